"""The hybrid with mixing by interpolation, which is right in one pass.

With common random numbers a group's members, and its log-likelihood v so far, are smooth functions
of its parameters. So the groups are the nodes of a spline (`_samplers/spline.py`), and the
posterior at any row is its weighted fine sample. When the groups no longer cover that evenly,
optimal transport moves them to it, and the spline's matrix carries v and every member along.

Each such move errs a little. So the groups are run again from the start whenever the rows have
doubled, which shows the error and removes it.
"""

import itertools
import math
from typing import Any

import numpy as np

from .._arrays import Array
from .._ensemble.filter import Rows, State, only_row
from .._parallel.layout import Layout
from .._problem.problem import Problem
from .._problem.readings import is_kept
from .._problem.settings import HybridSettings, is_changed
from .._samplers.spline import FINE_POINTS, NODE_POWER, Spline, nodes_for, sound_nodes
from .._weights import normalised
from .hybrid import Hybrid
from .transport import equally_weighted
from .weighing import EVIDENCE, TOTALS, TRANSPORTS

MOST_INTERPOLATED = 12  # parameters: beyond them the nodes are hundreds, and the fine sample thin
# Choices. Reruns beyond the doublings may take this many values of members, or about 0.1 s, in up
# to so many rows; and the first so many of the fine sample, or for each group, steer a transport.
_SPARE_VALUES, _MOST_SPARE_ROWS, _STEERING_POINTS, _POINTS_A_GROUP = 2**22, 2000, 256, 4
# In sds: a move of the nodes that is as good as none, and an error that a rerun must mend.
_STILL, _MENDED = 0.3, 0.3
# Moves beyond the first at a row, in the whole pass and for each parameter: they can shrink its sd
# by 1e6. And a choice: how often a rerun is repeated if it has found an error.
_MOVES_EACH, _MOST_MENDS = 15, 2
_SMALL_VALUES = 2**15  # of members, which fit in a cache, so that twice the nodes cost little
_ROWS_AT_ONCE = 8  # of history, whose fine samples fit in a cache
_CONVEX_ONLY = ("transport", "distance", "second_order", "tempering", "noise")


def interpolated_groups(problem: Problem, settings: HybridSettings) -> int | None:
    """L, or None if the settings call for convex mixing or leave too few groups for a spline."""
    parameters, walks = problem.parameters.count, any(settings.random_walk.values())
    is_convex = settings.mixing == "convex" or any(is_changed(settings, k) for k in _CONVEX_ONLY)
    is_convex |= bool(settings.align) or not settings.threshold or walks
    if is_convex or not 0 < parameters <= MOST_INTERPOLATED:
        return None
    if not is_changed(settings, "groups"):
        is_small = 2 * nodes_for(parameters) * settings.members * problem.states <= _SMALL_VALUES
        return max(settings.groups, (1 + is_small) * nodes_for(parameters))
    return settings.groups if settings.groups > nodes_for(parameters) // 2 + 1 else None


def group_count(problem: Problem, settings: HybridSettings) -> int:
    """L of the online pass, with either mixing."""
    return interpolated_groups(problem, settings) or settings.groups


class InterpolatingHybrid(Hybrid):
    def __init__(
        self, problem: Problem, settings: HybridSettings, layout: Layout, seed: int, time: float
    ) -> None:
        super().__init__(problem, settings, layout, seed, time)
        self.resolved |= {"mixing": "interpolation"}
        self.sample_size = FINE_POINTS
        self._spline: Spline | None = None
        self.last_rerun_row = self.most_rerun_rows = math.inf
        mixture, groups = self._mixture, layout.groups
        mixture.totals = np.append(mixture.totals, np.zeros(groups))
        mixture.log_likelihoods = self._values = mixture.totals[len(TOTALS) :]
        mixture.settled, mixture.power = np.zeros(groups), NODE_POWER
        self._groups.report_totals(TOTALS, mixture.totals)
        self._offsets = np.zeros(groups)  # each group's log-weight, less its log-likelihood
        values = groups * layout.members * problem.states
        self._spare_rows = min(_SPARE_VALUES // values, _MOST_SPARE_ROWS)
        # The rows taken; those of all reruns; the row of the next, and its repeats so far.
        self._taken, self._rerun_rows, self._due, self._mends = 0, 0, 2, 0
        self._goal, self._claimed = 0, np.zeros(groups)  # of a rerun, and v before it
        self._spare_moves = _MOVES_EACH * problem.parameters.count
        self._error = 0.0  # that the latest rerun showed, in sds

    def _spline_for(self, values: Array) -> Spline:
        is_sound, spline = sound_nodes(values), self._spline
        if spline is None or not np.array_equal(spline.is_sound, is_sound):
            self._spline = spline = Spline(self.problem.parameters.scores(self.unbounded), is_sound)
            self._natural = self.problem.parameters.from_scores(spline.points)
        return spline

    def set_parameters(self, unbounded: Array) -> None:
        super().set_parameters(unbounded)
        self._spline = None

    def _with_posterior(self, rows: Rows) -> Rows:
        """History whose parameters and evidence are the fine sample's, and not the groups'."""
        values = rows.pop("further_totals")
        changes = np.flatnonzero(np.diff(sound_nodes(values), axis=0).any(axis=1)) + 1
        edges = np.union1d(changes, np.r_[: len(values) : _ROWS_AT_ONCE, len(values)]).tolist()
        for some in itertools.starmap(slice, itertools.pairwise(edges)):
            spline = self._spline_for(values[some.start])
            logs = spline.fine_values(values[some]) + spline.log_volumes
            weights = np.exp(logs - (top := logs.max(axis=1, keepdims=True)))[:, None]
            weights /= (mass := weights.sum(axis=2, keepdims=True))
            rows["log_evidence"][some] = (top + np.log(mass[:, 0]))[:, 0]
            mean = weights @ self._natural.T
            squares = np.square(self._natural - mean.swapaxes(1, 2))
            rows["parameter_mean"][some] = mean[:, 0]
            rows["parameter_std"][some] = np.sqrt(squares @ weights.swapaxes(1, 2))[..., 0]
        return rows

    def _may_rerun(self, spare_rows: float = math.inf) -> bool:
        """A live filter keeps only its first rows, so after those it cannot."""
        row = self.readings.row
        is_allowed = self._rerun_rows + row <= min(self.most_rerun_rows, spare_rows)
        return row == self._taken <= self.last_rerun_row and is_allowed

    @property
    def reached(self) -> int:
        return self._goal or self.readings.row

    @property
    def rows_run(self) -> int:
        return self._rerun_rows + self.readings.row

    @property
    def next_rerun(self) -> float:
        return self.readings.row + self._due - self._taken

    def advance(self, stop: int, every: int = 0) -> list[Rows]:
        readings, history = self.readings, list[Rows]()
        while self.reached < stop:
            if self.catch_up(stop):
                continue
            before = readings.row
            history += map(self._with_posterior, self._take(int(min(stop, self.next_rerun)), every))
            self._taken += readings.row - before
            if self._groups.engine.pause[0]:
                self._settle()
                history += [self._moments()] if is_kept(readings, every) else []
        return history

    def catch_up(self, rows: int) -> bool:
        if not self._goal and self._taken >= self._due:
            if self._may_rerun():
                self._rewind()
            else:
                self._due *= 2
        if not self._goal:
            return False
        if self._run_again(rows):
            is_mended = self._error < _MENDED or self._mends == _MOST_MENDS
            self._due, self._mends = (
                (2 * self._due, 0) if is_mended else (self._due, self._mends + 1)
            )
            self._settle()
        return True

    def _rewind(self) -> None:
        self._goal, self._claimed = self.readings.row, self._values.copy()
        self._rerun_rows += self._goal
        self._groups.rewind()
        self._values[:] = 0
        self._set_weights(normalised(self._offsets)[0])

    def _run_again(self, rows: int) -> bool:
        """Take up to so many of a rerun's rows. True at its end."""
        readings, mixture = self.readings, self._mixture
        usual = readings.limits, mixture.threshold
        readings.limits, mixture.threshold = np.empty(0), 0
        try:
            self._take(min(self._goal, readings.row + rows), 0)
        finally:
            readings.limits, mixture.threshold = usual
        if readings.row < self._goal:
            return False
        spline, self._goal = self._spline_for(self._values), 0
        claimed = np.where(np.isfinite(self._claimed), self._claimed, self._values)
        error = spline.shift(spline.weights(claimed), spline.weights(self._values))
        self._error = self.layout.comm.broadcast(error)
        return True

    def _settle(self) -> None:
        """Transport the groups until they cover the posterior. A sharp row takes several moves."""
        while not self._transport():
            self._spare_moves -= 1
            if self._spare_moves < 0:  # No spline fits this posterior, and more moves are in vain.
                break
            if self._may_rerun(self._spare_rows + self._taken):
                self._rewind()
                self._run_again(self._goal)

    def _plan(self) -> tuple[Array, Array, Array, Array, Array, bool]:
        """The new nodes, the matrix to them, their v, offsets and nearest old ones, and if done."""
        spline = self._spline_for(self._values)
        weights, power = spline.for_nodes(self._values)
        steering = max(_STEERING_POINTS, _POINTS_A_GROUP * self.layout.groups)
        nodes = equally_weighted(spline.points, weights, spline.nodes, steering)
        matrix = spline.matrix(nodes)
        values = spline.values_at(nodes, self._values)
        # They now stand for the tempered target, and their weights take that to the posterior.
        offsets = (1 - power) * spline.log_volumes_at(nodes) - power * NODE_POWER * values
        even = np.full(FINE_POINTS, 1 / FINE_POINTS)
        is_done = power == 1 or spline.shift(weights, even) < _STILL
        return nodes, matrix, values, offsets - offsets.max(), spline.nearest(nodes), is_done

    def _transport(self) -> bool:
        """Returns whether the groups have arrived."""
        layout, tallies = self.layout, self._groups.engine.tallies
        nodes, matrix, values, self._offsets, nearest, is_done = layout.comm.on_root(self._plan)
        self._groups.interpolate(matrix)
        tallies[...] = layout.all_groups(tallies)[nearest][layout.local.groups]
        self._values[:] = self._mixture.settled[:] = values
        self.set_parameters(self.problem.parameters.unbounded(nodes))
        self._set_weights(normalised(self._values + self._offsets)[0])
        self._mixture.totals[EVIDENCE] = 0
        self._mixture.totals[TRANSPORTS] += 1
        return is_done

    def forget_earlier_rows(self) -> None:
        self._taken += 1  # It now differs from the row in hand, however short that run was.
        self._rerun_rows = 0

    def _moments(self) -> Rows:
        return self._with_posterior(self._groups.moments())

    def estimate(self) -> dict[str, Any]:
        return only_row(self._moments())

    def posterior(self) -> tuple[Array, Array]:
        weights = self._spline_for(self._values).weights(self._values)
        return self._natural, weights

    def unbounded_sample(self) -> tuple[Array, Array]:
        spline = self._spline_for(self._values)
        return self.problem.parameters.unbounded(spline.points), spline.weights(self._values)

    def diagnostics(self) -> dict[str, Array]:
        spline, values = self._spline_for(self._values), self._values
        between = spline.shift(spline.weights(spline.left_out(values)), spline.weights(values))
        return {
            "fine_values": spline.fine_values(values),
            "log_volumes": spline.log_volumes,
            "interpolation_error": np.array(max(self._error, between)),
            "rerun_rows": np.array(self._rerun_rows),
        }

    def save(self) -> State:
        counts = (
            self._taken,
            self._rerun_rows,
            self._due,
            self._mends,
            self._goal,
            self._spare_moves,
        )
        own = np.array([self._offsets, self._mixture.settled, self._claimed])
        return super().save() | {
            "nodes": own,
            "counts": np.array(counts),
            "error": np.array(self._error),
        }

    def restore(self, state: State) -> None:
        super().restore(state)
        self._offsets, self._mixture.settled[:], self._claimed = state["nodes"].copy()
        self._taken, self._rerun_rows, self._due, self._mends, self._goal, self._spare_moves = (
            state["counts"].tolist()
        )
        self._error = float(state["error"])

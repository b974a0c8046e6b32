"""Running the engine for L groups, and saving where it stands.

A group holds the state's distribution as members (`sampled.py`) or as a covariance (`kalman.py`).
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._arrays import Array
from .._kernels.positive import reflect
from .._parallel.layout import Layout
from .._problem.covariance import Covariance
from .._problem.problem import Problem
from .._problem.readings import Readings, begin_series, opens_series, rewind
from .allocation import allocate
from .analyses.contract import TOTAL
from .engine import Engine, take_rows
from .filter import Rows, State, divergence
from .history import record, take_history
from .members import refresh_parameters

# Each series has this many places in the noise's stream, so its noise depends on no other.
_DRAWS_A_SERIES = 2**24


class Groups(ABC):
    """`joint` parameters are carried by the members, and `lagged` rows by a smoother."""

    engine: Engine
    snapshot_members: int
    resolved: dict[str, Any]  # the settings that the problem has decided

    def __init__(
        self, problem: Problem, layout: Layout, readings: Readings, joint: int, lagged: int
    ) -> None:
        self.problem, self.layout, self.readings = problem, layout, readings
        self.ensemble = allocate(problem, layout, joint, lagged)
        self.members = self.ensemble.members
        self.weights = np.full(layout.groups, 1 / layout.groups)
        self._totals: list[str] = []
        self._scored: list[Rows] = []
        self._of_series: Array | None = None  # (series, Na, group), if each has its own `a`

    @abstractmethod
    def _spread_start(self, a: Array, covariance: Covariance) -> Array:
        """Set the states to x0 at these parameters. Returns the groups that have no covariance."""

    @abstractmethod
    def _set_noise_levels(self, a: Array) -> Array:
        """Take Q and R at each local group's parameters. Returns the groups that have none."""

    @abstractmethod
    def moments_of(self, rows: Array) -> tuple[Array, Array]:
        """Each local group's mean, as a column, and covariance."""

    @abstractmethod
    def state_means(self, rows: slice) -> Array:
        """Of each local group."""

    def _give_parameters(self, a: Array) -> Array:
        """From the `a` of all groups, as columns. Returns the local ones."""
        own = a[:, self.layout.local.groups]
        self.ensemble.natural[...] = own.T[..., None]
        return own

    def set_parameters(self, a: Array) -> None:
        own = self._give_parameters(a)
        if self.problem.Q.varies or self.problem.R.varies:
            self._lose(self._set_noise_levels(own))

    def give_each_series(self, a: Array) -> None:
        """Its own parameters, as (series, Na, group)."""
        self._of_series = a
        self._open_series()

    def _open_series(self) -> None:
        if self._of_series is not None:
            self._give_parameters(self._of_series[self.readings.in_series])
        self.start_afresh()
        self._resume_series()
        self.engine.noise.overdue[...] = 0

    def _resume_series(self) -> None:
        if self._of_series is not None:
            self.set_parameters(self._of_series[self.readings.in_series])

    def _lose(self, is_undefined: Array) -> None:
        """Groups whose parameters make no sense diverge at the next row."""
        self.members[np.flatnonzero(is_undefined), 0] = np.nan

    def start_afresh(self) -> None:
        """Draw the states from x0, for the series in hand. The parameters stay as they are."""
        ensemble, origin, readings = self.ensemble, self.problem.origin, self.readings
        ensemble.draws, ensemble.predicted[...] = readings.in_series * _DRAWS_A_SERIES, 0
        if not len(self.members):
            return
        a = ensemble.natural[0] if ensemble.joint else ensemble.natural[..., 0].T
        covariance = origin.covariance(readings.in_series, readings.start_inputs)
        self._lose(self._spread_start(np.ascontiguousarray(a), covariance))

    def _start_means(self, a: Array) -> Array:
        """(group, state, member), with a length of 1 where all are alike."""
        readings = self.readings
        means = self.problem.origin.means(a, readings.in_series, readings.start_inputs)
        return means[None] if self.ensemble.joint else means.T[..., None]

    def rewind(self) -> None:
        """Stand before the first row again, with the present parameters."""
        rewind(self.readings)
        engine = self.engine
        engine.row.scores[...] = engine.tallies[...] = engine.noise.overdue[...] = 0
        self.start_afresh()
        if self.problem.Q.varies or self.problem.R.varies:
            self._lose(self._set_noise_levels(self.ensemble.natural[..., 0].T))

    def interpolate(self, matrix: Array) -> None:
        """Group i becomes Σ matrix[i, k] group k, where some entries may be negative."""
        from scipy.sparse import csr_array

        self.layout.mix_groups(self.members, csr_array(matrix))
        self.engine.row.scores[:, TOTAL] = 0
        reflect(self.ensemble.positive, self.members)

    def report_totals(self, names: list[str], values: Array) -> None:
        """The history is to take these values as root has them after each row."""
        history, self._totals = self.engine.history, names
        history.totals, count = values, max(len(names), len(values))  # An idle rank has no values.
        history.rows = np.zeros((len(history.rows), 2, history.own.shape[2] + count))

    def report_innovations(self) -> None:  # noqa: B027 (most analyses always do)
        """Find the normalised innovations even where they cost extra."""

    def take(self, stop: int, every: int) -> list[Rows]:
        """Run up to a row, or until the engine pauses. Returns the history of every n-th row."""
        engine, found = self.engine, []
        engine.pause[0], engine.history.every = False, every
        while self.readings.row < stop and not engine.pause[0]:
            if opens_series(self.readings):
                begin_series(self.readings)
                self._open_series()
            take_rows(engine, stop)
            found += [self._take_history()] if engine.history.count else []
        return found

    def take_scored_readings(self) -> list[Rows]:
        found, self._scored[:] = list(self._scored), []
        return found

    def moments(self) -> Rows:
        """One row of history, as things stand, without any group that has just been lost."""
        weights, is_lost = self.weights.copy(), np.isnan(self.members[:, 0, 0])
        if 0 < (lost := weights * self.layout.all_groups(1.0 * is_lost)).sum() < weights.sum():
            self.weights[:] = (weights - lost) / (weights - lost).sum()
        record(self.engine.history, self.readings.time)
        self.weights[:] = weights
        return self._take_history()

    def _take_history(self) -> Rows:
        history = self.engine.history
        rows = take_history(history, self.problem.parameters.estimated_rows, self._totals)
        if not (is_sound := np.isfinite(rows["state_std"]).all(axis=1)).all():
            raise divergence(history.times[is_sound.argmin()])
        return rows

    def log_likelihoods(self) -> Array:
        """Of all groups: -inf where a reading was impossible, and NaN where a group diverged."""
        totals = self.layout.all_groups(self.engine.row.scores[:, TOTAL])
        return np.where(np.isfinite(totals) | self._ruled_out(), totals, np.nan)

    def _ruled_out(self) -> Array:
        dissent = self.layout.team.sum(1.0 - self.engine.row.is_ruled_out)
        return self.layout.all_groups(dissent) == 0

    def averaged_tallies(self) -> Array:
        weights = self.weights[self.layout.local.groups] * self.layout.team.is_root
        return self.layout.comm.sum(np.einsum("g,g...", weights, self.engine.tallies, order="C"))

    def copy_rows(self, rows: Array, targets: Array) -> None:
        self.members[:, targets] = self.members[:, rows]

    def snapshot(self) -> tuple[Array, Array]:
        natural = self.ensemble.natural[:, self.problem.parameters.estimated_rows]
        return self.members[:, : self.problem.states], natural

    def save(self) -> State:
        engine = self.engine
        return {
            "draws": np.array(self.ensemble.draws),
            "scores": self.layout.all_groups(engine.row.scores),
            "ruled_out": self._ruled_out(),
            "tallies": self.layout.all_groups(engine.tallies),
            # A network has none, and its width differs from one file to the next.
            "overdue": engine.noise.overdue[: 1 if self.problem.network else None],
        }

    def restore(self, state: State) -> None:
        engine, own = self.engine, self.layout.local.groups
        engine.row.scores[...], engine.tallies[...] = state["scores"][own], state["tallies"][own]
        engine.row.is_ruled_out[...] = state["ruled_out"][own] if "ruled_out" in state else False
        self.ensemble.draws, engine.noise.overdue[...] = int(state["draws"]), state["overdue"]
        refresh_parameters(self.ensemble)
        self._resume_series()

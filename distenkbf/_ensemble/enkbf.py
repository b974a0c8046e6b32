"""The ensemble Kalman-Bucy filter as a method: one group, whose members carry the parameters."""

from typing import Any

import numpy as np

from .._arrays import Array
from .._kernels.records import Pointer
from .._parallel.layout import Layout
from .._problem.problem import Problem
from .._problem.readings import is_kept
from .._problem.settings import EnsembleSettings
from .analyses.contract import TOTAL
from .failures import Replacer
from .filter import Filter, Rows, State, divergence, gaussian_interval, only_row
from .members import refresh_parameters, restore_positive
from .noise.source import Moments, NoisePlan
from .outliers import Watch, share_out_outliers, watch_for_outliers
from .sampled import AnalysisMaker, SampledGroups

# The most parameters whose Gaussian a few filter runs can check.
MOST_CHECKED = 12


class EnKBF(Filter):
    layout: Layout
    snapshots_members = True

    def __init__(
        self,
        problem: Problem,
        settings: EnsembleSettings,
        layout: Layout,
        seed: int,
        time: float,
        analysis: AnalysisMaker | None = None,
    ) -> None:
        super().__init__(problem, time, settings.dt)
        self.layout, self.sample_size, self._seed = layout, layout.members, seed
        plan = NoisePlan(seed, Moments.DECORRELATED if analysis else Moments.EXACT)
        self._group = group = SampledGroups(
            problem, settings, layout, self.readings, None, plan, analysis
        )
        group.report_innovations()
        group.report_totals(["log_evidence"], group.row.scores[:1, TOTAL].reshape(-1))
        self.members, self.resolved = group.members, group.resolved
        self.snapshot_members = layout.members
        self._replacer = Replacer(group.engine.failures, layout, self.readings, seed)
        failures, is_shaped = group.engine.failures, group.row.noise.draws.is_shaped
        failures.after_steps = is_shaped
        failures.before_analyses = not is_shaped or problem.model.sigma is not None
        self._watch = Watch(ensemble=group.ensemble, pause=group.engine.pause)
        if analysis is None and is_shaped:
            group.engine.after_row = Pointer(watch_for_outliers, self._watch)

    def advance(self, stop: int, every: int = 0) -> list[Rows]:
        readings, group, history = self.readings, self._group, []
        while readings.row < stop:
            history += group.take(stop, every)
            if not group.engine.pause[0]:
                break
            if not (group.row.scores[:, TOTAL] > -np.inf).any():
                raise divergence(readings.time)
            rows = slice(group.ensemble.states, group.ensemble.predicted_row)
            share_out_outliers(self.layout, self.members, rows, self._seed, self._watch.rows)
            refresh_parameters(group.ensemble)
            restore_positive(group.ensemble)
            history += [group.moments()] if is_kept(readings, every) else []
        return history

    def estimate(self) -> dict[str, Any]:
        return only_row(self._group.moments())

    def take_scored_readings(self) -> list[Rows]:
        return self._group.take_scored_readings()

    def snapshot(self) -> tuple[Array, Array]:
        return self._group.snapshot()

    def _whole(self, rows: Array) -> tuple[Array, Array]:
        layout = self.layout
        sample = np.zeros((rows.shape[1], layout.members))
        if layout.local_groups:
            sample[:, layout.local.members] = rows[0]
        return layout.comm.sum(sample), np.full(layout.members, 1 / layout.members)

    def posterior(self) -> tuple[Array, Array]:
        return self._whole(self.snapshot()[1])

    def unbounded_sample(self) -> tuple[Array, Array] | None:
        rows = self.members[:, self.problem.states : self._group.ensemble.predicted_row]
        return self._whole(rows) if 0 < rows.shape[1] <= MOST_CHECKED else None

    def interval(self) -> dict[str, Array]:
        rows = self.members[:, self.problem.states : self._group.ensemble.predicted_row]
        return gaussian_interval(self.problem, self._whole(rows)[0])

    def innovation_tallies(self) -> Array:
        return self.layout.all_groups(self._group.engine.tallies)[0]

    def save(self) -> State:
        return self._group.save() | {"rows": np.array(self._watch.rows)} | self.diagnostics()

    def restore(self, state: State) -> None:
        self._group.restore(state)
        self._watch.rows, self._replacer.tally[:] = int(state["rows"]), state.get("replaced", 0)

    def forget_earlier_rows(self) -> None:
        self._replacer.tally[:] = 0

    def diagnostics(self) -> dict[str, Array]:
        return {"replaced": self.layout.comm.broadcast(self._replacer.tally.copy())}

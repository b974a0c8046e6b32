"""The ensemble Kalman-Bucy filter as a method: one group, whose members carry the parameters."""

from typing import Any

import numpy as np

from .._arrays import Array
from .._parallel.layout import Layout
from .._problem.problem import Problem
from .._problem.settings import EnsembleSettings
from .analysis import TOTAL
from .draws import protected_parameters
from .filter import Filter, Rows, State, divergence, only_row
from .groups import AnalysisMaker, Groups
from .members import refresh_parameters
from .outliers import share_out_outliers

_INSPECTION_ROWS = 128


class EnKBF(Filter):
    layout: Layout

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
        self.layout, self.sample_size, self._seed, self._rows = layout, layout.members, seed, 0
        self._group = Groups(problem, settings, layout, seed, self.readings, analysis=analysis)
        self._group.report_totals(["log_evidence"], self._group.scores[:1, TOTAL].reshape(-1))
        self.members, self.resolved = self._group.members, {"innovation": self._group.innovation}
        self._inspects = (
            analysis is None and self._group.joint and self._group.noise.draws.is_shaped
        )

    def advance(self, stop: int, every: int = 0) -> list[Rows]:
        readings, group, history = self.readings, self._group, []
        while (first := readings.row) < stop:
            until = stop
            if self._inspects:
                if self._rows and not self._rows % _INSPECTION_ROWS:
                    self._inspect()
                until = min(stop, first + _INSPECTION_ROWS - self._rows % _INSPECTION_ROWS)
            history += group.take(until, every)
            self._rows += readings.row - first
            if group.pause[0]:
                raise divergence(readings.time)
        return history

    def _inspect(self) -> None:
        ensemble = self._group.ensemble
        rows = slice(ensemble.states, ensemble.predicted_row)
        if self.layout.local_groups:
            share_out_outliers(self.layout, self.members, rows, self._seed, self._rows)
            refresh_parameters(ensemble)

    def estimate(self) -> dict[str, Any]:
        return only_row(self._group.moments())

    def snapshot(self) -> tuple[Array, Array]:
        return self._group.snapshot()

    def posterior(self) -> tuple[Array, Array]:
        layout = self.layout
        sample = np.zeros((self.problem.parameters.count, layout.members))
        if layout.local_groups:
            sample[:, layout.local.members] = self.snapshot()[1][0]
        return layout.comm.sum(sample), np.full(layout.members, 1 / layout.members)

    def innovation_tallies(self) -> Array:
        return self.layout.all_groups(self._group.tallies)[0]

    def save(self) -> State:
        return self._group.save() | {"rows": np.array(self._rows)}

    def restore(self, state: State) -> None:
        self._group.restore(state)
        self._rows = int(state["rows"])

    def doubts(self) -> list[str]:
        count, members = self._group.joint, self.layout.members
        if protected_parameters(members, count) < count:
            return [
                f"{members} members are few for {count} parameters, so the error bars may be too "
                f"narrow. Raise filter.members to {3 * (count + 1)} or more."
            ]
        return []

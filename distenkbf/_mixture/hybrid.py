"""The EnKBF-ETPF hybrid (Angwenyi, de Wiljes and Reich): L parameter values, M states each.

Each group runs the EnKBF with its own parameters, and its log-weight grows by the log density of
each row. When the effective number of groups falls to the threshold, optimal transport moves the
parameters. The states follow as in `interpolation.py`, or as in the paper (`convex.py`).
"""

import math
from typing import Any

import numpy as np

from .._arrays import Array
from .._baselines.feedback import feedback_analysis, feedback_settings
from .._ensemble.filter import Filter, Rows, State, divergence, only_row
from .._ensemble.groups import Groups
from .._ensemble.kalman import KalmanGroups
from .._ensemble.noise.source import Moments, NoisePlan
from .._ensemble.sampled import AnalysisMaker, SampledGroups
from .._errors import InputError
from .._parallel.layout import Layout
from .._problem.problem import Problem
from .._problem.readings import Readings
from .._problem.settings import EnsembleSettings, HybridSettings
from .._samplers.lattice import stratified_normals
from .weighing import EVIDENCE, weigh_groups


def state_filters(
    problem: Problem,
    settings: HybridSettings,
    layout: Layout,
    readings: Readings,
    a: Array | None,
    plan: NoisePlan,
    analysis: AnalysisMaker | None = None,
    lagged: int = 0,
) -> Groups:
    """The settings' `state_filter`, with a group for each column of parameters."""
    if settings.state_filter == "kalman_bucy":
        assert a is not None
        return KalmanGroups(problem, settings, layout, readings, a, plan.seed, lagged)
    own: EnsembleSettings = settings
    if settings.state_filter == "feedback_particle":
        own, analysis = (
            feedback_settings(problem, settings),
            feedback_analysis(problem, layout.team),
        )
        plan = plan._replace(moments=Moments.DECORRELATED)
    return SampledGroups(problem, own, layout, readings, a, plan, analysis, lagged)


class Hybrid(Filter):
    layout: Layout

    def __init__(
        self, problem: Problem, settings: HybridSettings, layout: Layout, seed: int, time: float
    ) -> None:
        super().__init__(problem, time, settings.dt)
        priors, groups = problem.parameters, layout.groups
        if not priors.count:
            raise InputError(
                "The hybrid needs a parameter with a prior; for the state alone use method = "
                '"enkbf".'
            )
        self.layout, self.sample_size, self._settings = layout, groups, settings
        self.unbounded = priors.unbounded(stratified_normals(priors.count, groups, seed))
        is_shared = settings.noise == "shared"
        moments = Moments.EXACT_IF_AMPLE if settings.threshold > 0 else Moments.EXACT
        plan, a = NoisePlan(seed, moments, None if is_shared else 0), priors.natural(self.unbounded)
        self._groups = state_filters(problem, settings, layout, self.readings, a, plan)
        self._groups.report_innovations()
        self._mixture = weigh_groups(self._groups, settings.threshold)
        self.members, self.log_weights = self._groups.members, self._mixture.log_weights
        self.snapshot_members = self._groups.snapshot_members
        self.snapshots_members = isinstance(self._groups, SampledGroups)
        self.resolved = self._groups.resolved | {"groups": groups, "align": False}

    def _take(self, stop: int, every: int) -> list[Rows]:
        """Up to a row, or until a transport falls due."""
        history = self._groups.take(stop, every)
        if self._mixture.totals[EVIDENCE] == -math.inf:
            raise divergence(self.readings.time, "Every group's state")
        return history

    def set_parameters(self, unbounded: Array) -> None:
        self.unbounded = np.ascontiguousarray(unbounded)
        self._groups.set_parameters(self.problem.parameters.natural(self.unbounded))

    def start_at(self, unbounded: Array) -> None:
        """Other first values than the prior's draws."""
        self.set_parameters(unbounded)
        self._groups.start_afresh()

    def _set_weights(self, log_weights: Array) -> None:
        self.log_weights[:], self._groups.weights[:] = log_weights, np.exp(log_weights)

    def estimate(self) -> dict[str, Any]:
        return only_row(self._groups.moments())

    def group_weights(self) -> Array:
        return np.exp(self.log_weights)

    def take_scored_readings(self) -> list[Rows]:
        return self._groups.take_scored_readings()

    def snapshot(self) -> tuple[Array, Array]:
        return self._groups.snapshot()

    def innovation_tallies(self) -> Array:
        return self._groups.averaged_tallies()

    def save(self) -> State:
        return self._groups.save() | {
            "unbounded": self.unbounded,
            "log_weights": self.log_weights,
            "progress": self._mixture.totals,
        }

    def restore(self, state: State) -> None:
        self._groups.restore(state)
        self.set_parameters(state["unbounded"])
        self._set_weights(state["log_weights"])
        self._mixture.totals[:] = state["progress"]

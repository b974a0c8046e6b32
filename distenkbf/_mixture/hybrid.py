"""The EnKBF-ETPF hybrid (Angwenyi, de Wiljes and Reich): L parameter values, M states each.

Each group runs the EnKBF with its own parameters, and its log-weight grows by the log density
of each row. When the effective number of groups falls to the threshold, optimal transport
mixes parameters and states into equally weighted groups.
"""

import math
from typing import Any

import numpy as np

from .._arrays import Array, blocks
from .._baselines.feedback import feedback_analysis, feedback_settings
from .._ensemble.analyses.contract import TOTAL
from .._ensemble.filter import Filter, Rows, State, divergence, only_row, walk_rates
from .._ensemble.groups import Groups
from .._ensemble.kalman import KalmanGroups
from .._ensemble.noise.source import Moments, NoisePlan
from .._ensemble.sampled import AnalysisMaker, SampledGroups
from .._errors import InputError
from .._kernels.random import Normals, Purpose
from .._parallel.layout import Layout
from .._problem.problem import Problem
from .._problem.readings import Readings, is_kept, opens_series
from .._problem.settings import EnsembleSettings, HybridSettings
from .._weights import normalised, tempering_power
from .alignment import align
from .lattice import stratified_normals
from .transport import mixing_matrix, restore_covariance, squared_distances
from .weighing import EVIDENCE, TRANSPORTS, weigh_groups

# Tempering lets one transport spend no more of the groups than leaves this share effective.
_TEMPERED_SHARE = 0.5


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
        self._aligns = not is_shared if settings.align is None else settings.align
        self._aligns &= settings.state_filter != "kalman_bucy"
        self.snapshot_members = self._groups.snapshot_members
        self.resolved = self._groups.resolved | {"align": self._aligns}
        self._walk = walk_rates(priors, settings.random_walk)
        self._walk_normals = Normals(seed, Purpose.WALK)

    def advance(self, stop: int, every: int = 0) -> list[Rows]:
        readings, groups, history = self.readings, self._groups, []
        while readings.row < stop:
            if self._walk is not None and not opens_series(readings):
                self._take_random_walk(self._walk, readings.times[readings.row] - readings.time)
            history += groups.take(stop if self._walk is None else readings.row + 1, every)
            if self._mixture.totals[EVIDENCE] == -math.inf:
                raise divergence(readings.time, "Every group's state")
            if groups.engine.pause[0]:
                self._transport()
                history += [groups.moments()] if is_kept(readings, every) else []
        return history

    def _take_random_walk(self, rates: Array, span: float) -> None:
        ensemble = self._groups.ensemble
        kicks = self._walk_normals.draw(len(rates), self.layout.groups, ensemble.draws)
        ensemble.draws += 1
        self.set_parameters(self.unbounded + span**0.5 * rates[:, None] * kicks)

    def set_parameters(self, unbounded: Array) -> None:
        self.unbounded = np.ascontiguousarray(unbounded)
        self._groups.set_parameters(self.problem.parameters.natural(self.unbounded))

    def start_at(self, unbounded: Array) -> None:
        """Other first values than the prior's draws."""
        self.set_parameters(unbounded)
        self._groups.start_afresh()

    def _set_weights(self, log_weights: Array) -> None:
        self.log_weights[:], self._groups.weights[:] = log_weights, np.exp(log_weights)

    def _transport(self) -> None:
        settings, layout, inner = self._settings, self.layout, self._groups
        alive = np.isfinite(self.log_weights)
        wanted = min(_TEMPERED_SHARE, settings.threshold) * alive.sum()
        power = tempering_power(self.log_weights, wanted) if settings.tempering else 1.0
        weights = np.exp(normalised(power * self.log_weights)[0])
        spread = np.empty(0)
        if self._aligns or settings.distance == "extended":
            inner.weights[:] = weights
            mixed = self.estimate()
            mean, spread = mixed["state_mean"], mixed["state_std"]
            spread[spread <= 1e-12 * abs(mean)] = 0
        state_cost = self._state_distances(spread) if settings.distance == "extended" else None
        blur = settings.regularisation if settings.transport == "sinkhorn" else None
        mixing = layout.comm.on_root(
            lambda: mixing_matrix(weights, self.unbounded, blur, state_cost)
        )
        if self._aligns:
            align(layout, self.members, weights, spread)
        layout.mix_groups(self.members, mixing)
        tallies = layout.all_groups(inner.engine.tallies)
        inner.engine.tallies[...] = (
            mixing[layout.local.groups] @ tallies.reshape(len(tallies), -1)
        ).reshape(inner.engine.tallies.shape)
        inner.engine.row.scores[:, TOTAL] = 0
        moved = (mixing @ self.unbounded.T).T
        self.set_parameters(
            restore_covariance(moved, self.unbounded, weights) if settings.second_order else moved
        )
        # The part of the weights that tempering held back travels with the groups.
        held_back = mixing @ ((1 - power) * np.where(alive, self.log_weights, 0))
        self._set_weights(normalised(held_back)[0])
        self._mixture.totals[TRANSPORTS] += 1

    def _state_distances(self, spread: Array) -> Array:
        """On root, between the groups' state means, each in units of its sd in the mixture."""
        layout = self.layout
        cost = np.zeros((layout.groups, layout.groups) if layout.comm.is_root else 0)
        for rows in blocks(0, len(spread), layout.groups):
            means = layout.all_groups(self._groups.state_means(rows))
            if layout.comm.is_root:
                cost += squared_distances(
                    (means / np.where(spread[rows] > 0, spread[rows], np.inf)).T
                )
        return cost

    def estimate(self) -> dict[str, Any]:
        return only_row(self._groups.moments())

    def posterior(self) -> tuple[Array, Array]:
        return self.problem.parameters.estimated(self.unbounded), np.exp(self.log_weights)

    def unbounded_sample(self) -> tuple[Array, Array]:
        return self.unbounded, self.group_weights()

    def group_weights(self) -> Array:
        return np.exp(self.log_weights)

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

"""The EnKBF-ETPF hybrid (Angwenyi, de Wiljes and Reich): L parameter values, M states each.

Each group runs the EnKBF with its own parameters, and its log-weight grows by the log density
of each row. When the effective number of groups falls to the threshold, optimal transport
mixes parameters and states into equally weighted groups.
"""

import math
from typing import Any

import numpy as np

from .._arrays import Array, blocks
from .._baselines.feedback import FeedbackParticleFilter
from .._ensemble.enkbf import EnKBF
from .._ensemble.filter import Filter, State, walk_rates
from .._ensemble.weights import effective_size, normalised, tempering_power, weighted_mean_and_std
from .._errors import InputError
from .._kernels.random import Normals, Purpose
from .._kernels.scores import DENSITY, LATEST, TOTAL
from .._parallel.layout import Layout
from .._problem.problem import Problem
from .._problem.settings import HybridSettings
from .alignment import align
from .lattice import stratified_normals
from .transport import mixing_matrix, restore_covariance, squared_distances

# Tempering lets one transport spend no more of the groups than leaves this share effective.
_TEMPERED_SHARE = 0.5


def state_filter(
    problem: Problem,
    settings: HybridSettings,
    layout: Layout,
    seed: int,
    time: float,
    parameters: Array,
    shared_noise: bool,
) -> EnKBF:
    kind = EnKBF if settings.state_filter == "enkbf" else FeedbackParticleFilter
    return kind(problem, settings, layout, seed, time, parameters, shared_noise)


class Hybrid(Filter):
    layout: Layout

    def __init__(
        self, problem: Problem, settings: HybridSettings, layout: Layout, seed: int, time: float
    ) -> None:
        super().__init__(problem, time)
        priors, groups = problem.parameters, layout.groups
        if not priors.count:
            raise InputError(
                "The hybrid needs a parameter with a prior; for the state alone use method = "
                '"enkbf".'
            )
        self.layout, self.sample_size, self._settings = layout, groups, settings
        self.unbounded = priors.unbounded(stratified_normals(priors.count, groups, seed))
        is_shared = settings.noise == "shared"
        self._inner = state_filter(problem, settings, layout, seed, time, self.unbounded, is_shared)
        self.members, self.gate = self._inner.members, self._inner.gate
        self._aligns = not is_shared if settings.align is None else settings.align
        self.resolved = self._inner.resolved | {"align": self._aligns}
        self._walk = walk_rates(priors, settings.random_walk)
        self._walk_normals = Normals(seed, Purpose.WALK)
        self.log_weights = np.full(groups, -math.log(groups))
        self._evidence, self._size, self._transports = 0.0, float(groups), 0

    def advance(self, time: float, reading: Array, carried: Array | None) -> None:
        inner, span, self.time = self._inner, time - self.time, time
        if self._walk is not None and span:
            kicks = self._walk_normals.draw(
                len(self._walk), self.layout.groups, inner.ensemble.draws
            )
            inner.ensemble.draws += 1
            self._set_parameters(self.unbounded + span**0.5 * self._walk[:, None] * kicks)
        inner.advance(time, reading, carried)
        densities = self.layout.all_groups(inner.scores[:, DENSITY])
        log_weights = self.log_weights + densities
        if log_weights.max() == -np.inf:
            raise self._divergence("Every group's state")
        self.log_weights, gain = normalised(log_weights)
        self._evidence += gain
        self._size = effective_size(self.log_weights)
        threshold = self._settings.threshold * self.layout.groups
        if self._size <= threshold or (threshold and densities.min() == -np.inf):
            self._transport()

    def _set_parameters(self, unbounded: Array) -> None:
        self.unbounded = np.ascontiguousarray(unbounded)
        self._inner.ensemble.set_group_parameters(self.unbounded)

    def _transport(self) -> None:
        settings, layout, inner = self._settings, self.layout, self._inner
        alive = np.isfinite(self.log_weights)
        wanted = min(_TEMPERED_SHARE, settings.threshold) * alive.sum()
        power = tempering_power(self.log_weights, wanted) if settings.tempering else 1.0
        weights = np.exp(normalised(power * self.log_weights)[0])
        spread = np.empty(0)
        if self._aligns or settings.distance == "extended":
            mean, spread = inner.moments(self.members, self.problem.states, weights)
            spread[spread <= 1e-12 * abs(mean)] = 0
        state_cost = self._state_distances(spread) if settings.distance == "extended" else None
        blur = settings.regularisation if settings.transport == "sinkhorn" else None
        mixing = layout.comm.on_root(
            lambda: mixing_matrix(weights, self.unbounded, blur, state_cost)
        )
        if self._aligns:
            align(layout, self.members, weights, spread)
        layout.mix_groups(self.members, mixing)
        tallies = layout.all_groups(inner.tallies)
        inner.tallies[...] = (
            mixing[layout.local.groups] @ tallies.reshape(len(tallies), -1)
        ).reshape(inner.tallies.shape)
        inner.scores[:, TOTAL] = 0
        moved = (mixing @ self.unbounded.T).T
        self._set_parameters(
            restore_covariance(moved, self.unbounded, weights) if settings.second_order else moved
        )
        # The part of the weights that tempering held back travels with the groups.
        self.log_weights = normalised(
            mixing @ ((1 - power) * np.where(alive, self.log_weights, 0))
        )[0]
        self._transports += 1

    def _state_distances(self, spread: Array) -> Array:
        """On root, between the groups' state means, each in units of its sd in the mixture."""
        layout = self.layout
        cost = np.zeros((layout.groups, layout.groups) if layout.comm.is_root else 0)
        for rows in blocks(0, len(spread), layout.groups):
            sums = layout.team.sum(self.members[:, rows].sum(axis=2))
            means = layout.all_groups(sums / layout.members)
            if layout.comm.is_root:
                cost += squared_distances(
                    (means / np.where(spread[rows] > 0, spread[rows], np.inf)).T
                )
        return cost

    def estimate(self) -> dict[str, Any]:
        sample, weights = self.posterior()
        state = self._inner.moments(self.members, self.problem.states, weights)
        parameter = weighted_mean_and_std(sample, weights)
        return {
            "state_mean": state[0],
            "state_std": state[1],
            "parameter_mean": parameter[0],
            "parameter_std": parameter[1],
            "log_evidence": self._evidence,
            "ess": self._size,
            "transports": self._transports,
            "innovation": self._averaged(self._inner.tallies[:, LATEST]),
        }

    def posterior(self) -> tuple[Array, Array]:
        return self.problem.parameters.estimated(self.unbounded), np.exp(self.log_weights)

    def snapshot(self) -> tuple[Array, Array]:
        return self._inner.snapshot()

    def innovation_tallies(self) -> Array:
        return self._averaged(self._inner.tallies)

    def _averaged(self, values: Array) -> Array:
        """The weighted mean over all groups of values per local group."""
        layout = self.layout
        weights = np.exp(self.log_weights[layout.local.groups]) * layout.team.is_root
        return layout.comm.sum(np.einsum("g,g...->...", weights, values, order="C"))

    def save(self) -> State:
        return self._inner.save() | {
            "unbounded": self.unbounded,
            "log_weights": self.log_weights,
            "progress": np.array([self._evidence, self._size, self._transports]),
        }

    def restore(self, state: State) -> None:
        self._inner.time = self.time
        self._inner.restore(state)
        self._set_parameters(state["unbounded"])
        self.log_weights = state["log_weights"]
        self._evidence, self._size, transports = state["progress"].tolist()
        self._transports = int(transports)

    def doubts(self) -> list[str]:
        """About the online estimate; refinement replaces both it and these."""
        priors, groups = self.problem.parameters, self.layout.groups
        spread = weighted_mean_and_std(self.unbounded, np.exp(self.log_weights))[1]
        # Below the spacing of the first draws, the spread comes from interpolation, not data.
        spacing = np.linalg.norm(priors.root, axis=1) * 2.5 / groups ** (1 / priors.count)
        unresolved = (
            self._walk is None
            and (spread < np.minimum(spacing, np.linalg.norm(priors.root, axis=1) / 2)).any()
        )
        if unresolved or effective_size(self.log_weights) < min(3, groups / 2):
            remedy = (
                "Raise filter.groups"
                if self._walk is not None
                else "Set filter.refine = true, or raise filter.groups"
            )
            return [
                "The mixture has collapsed: the estimate rests on too few of the groups first "
                f"drawn, so its error bars may be far too narrow. {remedy}."
            ]
        return []

"""The paper's mixing: each new group is a convex combination of the old, member by member.

That can only contract, and it forgets how the likelihood varies between the groups.
"""

import numpy as np

from .._arrays import Array, blocks
from .._ensemble.analyses.contract import TOTAL
from .._ensemble.filter import Rows, walk_rates
from .._kernels.random import Normals, Purpose
from .._parallel.layout import Layout
from .._problem.problem import Problem
from .._problem.readings import is_kept, opens_series
from .._problem.settings import HybridSettings
from .._weights import normalised, tempering_power
from .alignment import align
from .hybrid import Hybrid
from .transport import mixing_matrix, restore_covariance, squared_distances
from .weighing import TRANSPORTS

# Tempering lets one transport spend no more of the groups than leaves this share effective.
_TEMPERED_SHARE = 0.5


class ConvexHybrid(Hybrid):
    def __init__(
        self, problem: Problem, settings: HybridSettings, layout: Layout, seed: int, time: float
    ) -> None:
        super().__init__(problem, settings, layout, seed, time)
        self._aligns = settings.noise != "shared" if settings.align is None else settings.align
        self._aligns &= settings.state_filter != "kalman_bucy"
        self.resolved |= {"align": self._aligns, "mixing": "convex"}
        self._walk = walk_rates(problem.parameters, settings.random_walk)
        self._walk_normals = Normals(seed, Purpose.WALK)

    def advance(self, stop: int, every: int = 0) -> list[Rows]:
        readings, groups, history = self.readings, self._groups, []
        while readings.row < stop:
            if self._walk is not None and not opens_series(readings):
                self._take_random_walk(self._walk, readings.times[readings.row] - readings.time)
            history += self._take(stop if self._walk is None else readings.row + 1, every)
            if groups.engine.pause[0]:
                self._transport()
                history += [groups.moments()] if is_kept(readings, every) else []
        return history

    def _take_random_walk(self, rates: Array, span: float) -> None:
        ensemble = self._groups.ensemble
        kicks = self._walk_normals.draw(len(rates), self.layout.groups, ensemble.draws)
        ensemble.draws += 1
        self.set_parameters(self.unbounded + span**0.5 * rates[:, None] * kicks)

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

    def posterior(self) -> tuple[Array, Array]:
        return self.problem.parameters.estimated(self.unbounded), self.group_weights()

    def unbounded_sample(self) -> tuple[Array, Array]:
        return self.unbounded, self.group_weights()

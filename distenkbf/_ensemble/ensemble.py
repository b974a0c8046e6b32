"""This rank's members, and everything that happens to them between analyses.

`members` is (group, row, member). Its rows are the state, then any parameters estimated with
it, then the observation P that each member predicts for the row of data in hand.
"""

import math

import numpy as np

from .._arrays import BLOCK_VALUES, Array, blocks
from .._kernels.maps import add_mapped
from .._kernels.moments import weighted_moments
from .._kernels.random import Normals, Purpose
from .._parallel.layout import Layout
from .._problem.problem import Problem
from .decorrelation import Decorrelator
from .filter import matched_scores
from .noise import NoiseTerms, noisy_components, operator_map, root_map

# A model call covers several small groups, or part of a huge one, which bounds its temporaries.
_SMALLEST_CALL, _LARGEST_CALL = BLOCK_VALUES // 8, BLOCK_VALUES * 16


class Ensemble:
    """`group_parameters` is (parameter, group), unbounded; without it each member has its own."""

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        seed: int,
        group_parameters: Array | None = None,
        shared_noise: bool = True,
    ) -> None:
        self.problem, self.layout = problem, layout
        parameters, (groups, members) = problem.parameters, layout.local.shape
        self.states = problem.states
        self.joint = parameters.count if group_parameters is None else 0
        self.predicted_row = self.states + self.joint
        self.members = np.zeros((groups, self.predicted_row + problem.observed, members))
        self.predicted = self.members[:, self.predicted_row :]
        self.natural = np.empty((groups, len(parameters.fixed), members))
        self.natural[...] = parameters.fixed[:, None]
        self._needs_transform = self.joint > 0
        if self.joint == len(parameters.fixed) and parameters.all_normal:
            self.natural = self.members[:, self.states : self.predicted_row]
            self._needs_transform = False

        self.model_draws = problem.brownian_motions or len(noisy_components(problem.Q))
        self.all_draws = self.model_draws + len(noisy_components(problem.R))
        self._noise_groups = min(groups, 1) if shared_noise else groups
        self._origin = (
            0 if shared_noise else layout.local.groups.start,
            layout.local.members.start,
        )
        self.normals = Normals(seed, Purpose.FILTER, *self._origin)
        self.draws = 0
        self.decorrelator, self.noise_scale = None, 1.0
        if self.joint:
            drawn = parameters.unbounded(matched_scores(self.joint, layout.members, seed))
            self.members[:, self.states : self.predicted_row] = drawn[:, layout.local.members]
            # With few members to spare, the projection would distort the noise.
            if layout.members >= 3 * (self.joint + 1):
                height = max(self.all_draws, self.states)
                self.decorrelator = Decorrelator(layout, self.states, parameters.mean, height)
                self.noise_scale = self.decorrelator.rescale
        self._operator = None if problem.operator.function else operator_map(problem.operator)
        self._tiles = self._cut_tiles()
        self._views = [(self.members[g, : self.states], self.natural[g]) for g in range(groups)]
        if any(g.stop - g.start > 1 or m.stop - m.start < members for g, m in self._tiles):
            self._views = []
        self.set_group_parameters(group_parameters)
        self._start(seed)
        self.noise = np.empty((self._noise_groups, self.all_draws, members))

    def _cut_tiles(self) -> list[tuple[slice, slice]]:
        groups, members = self.layout.local.shape
        return [
            (some_groups, some_members)
            for some_groups in blocks(0, groups, self.states * members, _SMALLEST_CALL)
            for some_members in blocks(0, members, self.states, _LARGEST_CALL)
        ]

    def set_group_parameters(self, unbounded: Array | None) -> None:
        parameters = self.problem.parameters
        if unbounded is None:
            self._group_a = parameters.probes(1)
            self.refresh_parameters()
        else:
            self._group_a = parameters.natural(unbounded[:, self.layout.local.groups])
            self.natural[...] = self._group_a.T[..., None]
        problem = self.problem
        if not hasattr(self, "terms") or problem.Q.varies or problem.R.varies:
            self.terms: NoiseTerms = NoiseTerms.build(problem, self._group_a)

    def refresh_parameters(self) -> None:
        """Call after the members' own parameters have changed."""
        if self._needs_transform:
            self.problem.parameters.fill(self.members, self.states, self.natural)

    def _start(self, seed: int) -> None:
        problem = self.problem
        self.members[:, : self.states] = problem.start[:, None]
        noisy = noisy_components(problem.start_cov)
        if len(noisy):
            white = np.empty((self._noise_groups, len(noisy), self.layout.local_members))
            Normals(seed, Purpose.START, *self._origin).fill(white, 0, len(noisy), 0)
            if self.decorrelator:
                self.decorrelator.apply(self.members, white, 0, len(noisy))
            root = root_map(problem.start_cov.stack(self._group_a), noisy)
            root.add(self.noise_scale, white, 0, self.members, 0)

    def draw(self, first: int, stop: int) -> None:
        """Fresh rows of `noise`: the model's come first, then the observation errors'."""
        self.draws += 1
        if first < stop:
            self.normals.fill(self.noise, first, stop, self.draws)
            if self.decorrelator:
                self.decorrelator.apply(self.members, self.noise, first, stop)

    def step(self, t: float, dt: float) -> None:
        """The model's noise-free step."""
        advance = self.problem.advance
        if self._views:
            for x, a in self._views:
                advance(t, x, a, dt)
            return
        for tile in self._tiles:
            x = _side_by_side(self.members[:, : self.states], tile)
            advance(t, x, _side_by_side(self.natural, tile), dt)
            self._store(x, tile, 0)

    def _store(self, rows: Array, tile: tuple[slice, slice], first: int) -> None:
        target = self.members[tile[0], first : first + len(rows), tile[1]]
        target[...] = rows.reshape(len(rows), len(target), -1).swapaxes(0, 1)

    def add_model_noise(self, dt: float) -> None:
        self.terms.model.add(self.noise_scale * dt**0.5, self.noise, 0, self.members, 0)

    def forecast(self, t: float, dt: float) -> None:
        """One step with its noise."""
        self.draw(0, self.model_draws)
        if not self.problem.brownian_motions:
            self.step(t, dt)
            self.add_model_noise(dt)
            return
        shape = (len(self.members), self.model_draws, self.layout.local_members)
        noise = np.broadcast_to(self.noise[:, : self.model_draws], shape)
        for tile in self._tiles:
            x = _side_by_side(self.members[:, : self.states], tile)
            a = _side_by_side(self.natural, tile)
            kicks = self.noise_scale * dt**0.5 * _side_by_side(noise, tile)
            self.problem.model.advance_with_sigma(t, x, a, dt, kicks)
            self._store(x, tile, 0)

    def add_prediction(self, t: float, factor: float) -> None:
        """P += factor * h(X)"""
        if operator := self._operator:
            members = self.members
            add_mapped(
                operator.places, operator.values, factor, members, 0, members, self.predicted_row
            )
            return
        for tile in self._tiles:
            x = _side_by_side(self.members[:, : self.states], tile)
            a = _side_by_side(self.natural, tile)
            total = _side_by_side(self.predicted, tile) + factor * self.problem.operator(t, x, a)
            self._store(total, tile, self.predicted_row)

    def moments(self, rows: Array, count: int, weights: Array) -> Array | None:
        """The (2, count) mean and sd of the first rows over all ranks; None unless finite."""
        layout, found = self.layout, np.zeros((2, count))
        local, correction = weights[layout.local.groups], layout.members / (layout.members - 1)
        finite = weighted_moments(rows, local, correction, found)
        if layout.comm.size > 1:
            share = local.sum() * layout.local_members / layout.members
            mean = layout.comm.sum(share * found[0])
            squares = layout.comm.sum(share * (found[1] ** 2 + correction * (found[0] - mean) ** 2))
            found[0], found[1], finite = mean, np.sqrt(squares), math.isfinite(squares.sum())
        return found if finite else None


def _side_by_side(array: Array, tile: tuple[slice, slice]) -> Array:
    """A tile as a contiguous (row, member) array, its groups' members next to one another."""
    part = array[tile[0], :, tile[1]].swapaxes(0, 1)
    return np.ascontiguousarray(part).reshape(len(part), part.shape[1] * part.shape[2])

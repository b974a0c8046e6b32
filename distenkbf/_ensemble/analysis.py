"""The ensemble Kalman analysis, in whichever of observation and ensemble space is smaller.

Both pass over the ensemble's rows a block at a time, so that no rank holds more than its
share and one block. The equations are in the two kernel modules of the same names.
"""

import numpy as np

from .._arrays import BLOCK_VALUES, Array, blocks
from .._kernels.ensemble_space import add_observed_block, solve_transforms, transform_block
from .._kernels.moments import begin_sums, form_residuals, sum_products
from .._kernels.observation_space import add_gain, solve_innovations
from .._kernels.random import Normals, Purpose
from .._kernels.scores import SQUARE_ROOT, STOCHASTIC
from .ensemble import Ensemble

_NO_TAPER: Array = np.empty((0, 0))


class Analysis:
    """`solved` holds each member's observation noise E before `update`, and U after it."""

    def __init__(self, ensemble: Ensemble, scores: Array, tallies: Array) -> None:
        self.layout = ensemble.layout
        self.members = ensemble.members
        self.row = ensemble.predicted_row
        self.scores, self.tallies = scores, tallies
        self.groups, self.size, self.local = ensemble.predicted.shape
        self.solved = np.zeros((self.groups, self.size, self.local))
        self.residuals = np.ones((self.groups, self.size + 1, self.local))

    def blocks(self, first: int, stop: int) -> list[slice]:
        raise NotImplementedError

    def update(
        self,
        reading: Array,
        levels: Array,
        dt: float,
        span: float,
        innovation: int,
        rows: list[slice],
    ) -> bool:
        """Score the reading and update the blocks of rows; False if a local group diverged."""
        raise NotImplementedError

    def finish_solved(self, reading: Array, levels: Array, dt: float, span: float) -> None:
        """Call before using U, which the update itself may not have needed."""


class ObservationSpace(Analysis):
    def __init__(
        self, ensemble: Ensemble, scores: Array, tallies: Array, tapers: tuple[Array, Array] | None
    ) -> None:
        super().__init__(ensemble, scores, tallies)
        self._row_taper, self._taper = tapers or (_NO_TAPER, _NO_TAPER)
        height = self.blocks(0, self.members.shape[1])[0].stop
        self._sums = np.zeros((self.groups, self.size + 1 + height, self.size + 1))
        self._work = np.zeros((4, self.size, self.size))
        self.arguments = (
            self.residuals,
            self._sums,
            self.solved,
            self._work,
            self._row_taper,
            self._taper,
        )

    def blocks(self, first: int, stop: int) -> list[slice]:
        return blocks(first, stop, self.size + 1, BLOCK_VALUES // 2) or [slice(first, first)]

    def update(
        self,
        reading: Array,
        levels: Array,
        dt: float,
        span: float,
        innovation: int,
        rows: list[slice],
    ) -> bool:
        members, residuals, sums, scores = self.members, self.residuals, self._sums, self.scores
        head, is_split = self.size + 1, self.layout.is_split
        first, stop = rows[0].start, rows[0].stop
        begin_sums(members, self.row, reading, residuals, members, first, stop, sums)
        if is_split:
            self.layout.team.sum(sums[0, : head + stop - first])
        healthy = solve_innovations(
            sums, residuals, reading, levels, dt, span, self._taper, innovation,
            self._work, self.solved, scores, self.tallies,
        )  # fmt: skip
        healthy &= add_gain(members, first, stop, sums, self._row_taper, self.solved, scores)
        for block in rows[1:]:
            first, stop = block.start, block.stop
            sum_products(members, first, stop, residuals, sums)
            if is_split:
                self.layout.team.sum(sums[0, head : head + stop - first])
            healthy &= add_gain(members, first, stop, sums, self._row_taper, self.solved, scores)
        return healthy


class EnsembleSpace(Analysis):
    def __init__(self, ensemble: Ensemble, scores: Array, tallies: Array, seed: int) -> None:
        super().__init__(ensemble, scores, tallies)
        members = self.layout.members
        normal = np.eye(1, members)[0] - members**-0.5
        reflection = np.eye(members) - np.outer(normal, normal / normal[0])
        self._basis = np.ascontiguousarray(reflection[:, self.layout.local.members])
        rotation = np.linalg.qr(Normals(seed, Purpose.ROTATION).draw(members - 1, members - 1))[0]
        self._rotated_basis = np.vstack([self._basis[:1], rotation @ self._basis[1:]])
        self._observed_blocks = self.blocks(0, self.size)
        self._work = np.zeros((self.blocks(0, self.members.shape[1])[0].stop, members))
        self._grams = np.zeros((self.groups, members + 1, members))
        self._transforms = np.zeros((self.groups, members, self.local))

    def blocks(self, first: int, stop: int) -> list[slice]:
        return blocks(first, stop, self.layout.members, BLOCK_VALUES // 4)

    def update(
        self,
        reading: Array,
        levels: Array,
        dt: float,
        span: float,
        innovation: int,
        rows: list[slice],
    ) -> bool:
        form_residuals(self.members, self.row, reading, self.residuals)
        if innovation == STOCHASTIC:
            self._transforms.fill(0)
        for block in self._observed_blocks:
            whole, offset = self.layout.all_members(self.residuals, block)
            add_observed_block(
                whole, offset, block.start, block.stop, reading, levels, dt, span, innovation,
                self.solved, self._work, self._grams, self._transforms, self.scores, self.tallies,
            )  # fmt: skip
        basis = self._rotated_basis if innovation == SQUARE_ROOT else self._basis
        healthy = solve_transforms(self._grams, innovation, basis, self._transforms, self.scores)
        return self._transform(self.members, rows) and healthy

    def _transform(self, array: Array, rows: list[slice]) -> bool:
        healthy = True
        for block in rows:
            whole, offset = self.layout.all_members(array, block)
            healthy &= transform_block(
                whole,
                offset,
                self._transforms,
                self._work,
                array,
                block.start,
                block.stop,
                self.scores,
            )
        return healthy

    def finish_solved(self, reading: Array, levels: Array, dt: float, span: float) -> None:
        # S U = D - E, and the update has taken Cov(P, P) U off D: what remains is N U.
        self._transform(self.residuals, self._observed_blocks)
        variances = dt * levels[:, 0] + span * levels[:, 1]
        weights = np.where(np.isnan(reading)[:, None], 0, variances**-0.5)
        residuals = self.residuals[:, :-1]
        residuals *= weights
        np.subtract(residuals, self.solved, out=self.solved)
        self.solved *= weights

"""The analysis with S = Cov(P, P) + N factored, for fewer observations than members.

With D = y - P, every innovation gives Z += Cov(Z, P) U, where

    stochastic      U = S⁻¹ (D - E), with E drawn from N(0, N)
    deterministic   U = S⁻¹ (D + D̄) / 2
    square root     U = L⁻ᵀ (L⁻¹ D̄ + (L + chol N)⁻¹ (D - D̄)), L = chol S   (Andrews 1968)

A missing component has a zero residual and a unit variance, which leaves the others' blocks.
Rows pass through a block at a time, so that no rank holds more than its share and one block.
"""

import math

import numpy as np

from ..._arrays import BLOCK_VALUES, Array
from ..._kernels.compile import kernel
from ..._kernels.lanes import assign, assign_line, multiply
from ..._kernels.linalg import cholesky, combine, products, solve_triangle
from ..._kernels.records import Matrix, Pointer, Record, Stack
from ..._kernels.team import team_sum
from .contract import (
    DENSITY,
    DISTANCE,
    SQUARE_ROOT,
    STOCHASTIC,
    Analysis,
    Row,
    form_residuals,
    settle,
    weighted_innovation,
)


class Space(Record):
    row: Row
    factor: Stack  # L
    noise: Stack  # N, with the missing components made independent
    white: Stack  # L⁻¹ D̄
    gains: Stack  # a block of -(M - 1) Cov(Z, P)
    row_taper: Matrix  # (row, observed) and (observed, observed); empty without localisation
    taper: Matrix


def make_space(row: Row, tapers: tuple[Array, Array] | None = None) -> Space:
    groups, size, _ = row.residuals.shape
    height = min(row.ensemble.members.shape[1], max(1, BLOCK_VALUES // 2 // size))
    row_taper, taper = tapers or (np.empty((0, 0)), np.empty((0, 0)))
    return Space(
        row=row,
        factor=np.zeros((groups, size, size)),
        noise=np.zeros((groups, size, size)),
        white=np.zeros((groups, size, 1)),
        gains=np.zeros((groups, height, size)),
        row_taper=row_taper,
        taper=taper,
    )


def observation_space(row: Row, tapers: tuple[Array, Array] | None) -> Analysis:
    space = make_space(row, tapers)
    return Analysis(score=Pointer(score_members, space), update=Pointer(update_members, space))


@kernel
def score_members(space: Space) -> None:
    row = space.row
    form_residuals(row)
    products(row.residuals, row.residuals, True, space.factor)
    team_sum(row.ensemble.team, space.factor)
    score_spread(space, 1.0 / (row.ensemble.count - 1))


@kernel
def score_spread(space: Space, scale: float) -> None:
    """Score the innovations, where Cov(P, P) is `scale` times what `factor` now holds."""
    row, factor, noise, white = space.row, space.factor, space.noise, space.white
    reading, total, scores, taper = row.readings.reading, row.noise.total, row.scores, space.taper
    groups, size, _ = factor.shape
    is_dense = total.shape[2] == size
    for i in range(size):
        for k in range(i + 1):
            is_noisy = (is_dense or i == k) and not math.isnan(reading[i] + reading[k])
            weight = scale * taper[i, k] if len(taper) else scale
            for g in range(groups):
                noise[g, i, k] = total[g, i, k * is_dense] if is_noisy else 1.0 * (i == k)
                factor[g, i, k] = noise[g, i, k] + weight * factor[g, i, k]
        for g in range(groups):
            white[g, i, 0] = row.innovations[g, i, 0]
            row.normalised[g, i] = white[g, i, 0] / math.sqrt(factor[g, i, i])
    cholesky(factor)
    solve_triangle(factor, False, white)
    for g in range(groups):
        distance = 0.0
        for i in range(size):
            distance += white[g, i, 0] ** 2
        scores[g, DISTANCE], scores[g, DENSITY] = distance, 0.0
    settle(row, factor)


@kernel
def _solve_one(space: Space) -> None:
    """For a single component, where each innovation is a line in the member's D."""
    row, factor = space.row, space.factor
    solved, residuals = row.solved, row.residuals
    for g in range(len(solved)):
        root, mean_innovation = factor[g, 0, 0], row.innovations[g, 0, 0]
        weight = 1.0 / root**2
        if row.innovation == STOCHASTIC:
            weighted_innovation(solved[g, 0], residuals[g, 0], mean_innovation, weight)
        else:
            other = math.sqrt(space.noise[g, 0, 0]) if row.innovation == SQUARE_ROOT else root
            assign_line(
                solved[g, 0],
                weight * mean_innovation,
                1.0 / (root * (root + other)),
                residuals[g, 0],
            )


@kernel
def _solve_innovations(space: Space) -> None:
    row, factor, noise = space.row, space.factor, space.noise
    solved, residuals, innovations, innovation = (
        row.solved,
        row.residuals,
        row.innovations,
        row.innovation,
    )
    groups, size, _ = solved.shape
    for i in range(size):
        is_missing = math.isnan(row.readings.reading[i])
        for g in range(groups):
            if innovation == SQUARE_ROOT or is_missing:
                assign(solved[g, i], residuals[g, i])
            elif innovation == STOCHASTIC:
                weighted_innovation(solved[g, i], residuals[g, i], innovations[g, i, 0], 1.0)
            else:
                assign_line(solved[g, i], innovations[g, i, 0], 0.5, residuals[g, i])
    if innovation == SQUARE_ROOT:
        for i in range(size):  # N may be singular.
            for g in range(groups):
                noise[g, i, i] += 1e-14 * noise[g, i, i] + 1e-300
        cholesky(noise)
        for i in range(size):
            for k in range(i + 1):
                for g in range(groups):
                    noise[g, i, k] += factor[g, i, k]
        solve_triangle(noise, False, solved)
        for i in range(size):
            for g in range(groups):
                assign_line(solved[g, i], space.white[g, i, 0], 1.0, solved[g, i])
    else:
        solve_triangle(factor, False, solved)
    solve_triangle(factor, True, solved)


@kernel
def update_members(space: Space) -> None:
    row, ensemble, height = space.row, space.row.ensemble, space.gains.shape[1]
    if row.solved.shape[1] == 1:
        _solve_one(space)
    else:
        _solve_innovations(space)
    for first in range(row.first, row.stop, height):
        stop = min(first + height, row.stop)
        rows, gains = ensemble.members[:, first:stop], space.gains[:, : stop - first]
        products(rows, row.residuals, False, gains)
        team_sum(ensemble.team, gains)
        if len(space.row_taper):
            for g in range(len(gains)):
                for i in range(stop - first):
                    multiply(gains[g, i], space.row_taper[first + i])
        combine(rows, -1.0 / (ensemble.count - 1), gains, row.solved, rows)

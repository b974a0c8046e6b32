"""The analysis as an M by M transform, for many observations with independent noise.

With D = y - P, whitened anomalies Y = N^-½ (D - D̄) / √(M-1), A = I + YᵀY and b = Yᵀ N^-½ D̄, the
new anomalies are the old ones times W - A⁻¹ b / √(M-1), where W is

    stochastic      A⁻¹ (I + Yᵀ N^-½ E / √(M-1))
    deterministic   (I + A⁻¹) / 2
    square root     chol(A)⁻ᵀ Ω

Anomalies are first reflected so that the direction of the mean is the first axis. A Cholesky
factor then keeps the mean as the symmetric root would, without an eigendecomposition. Alone it
would pile the spread onto the first members, so a random rotation Ω shares it out again.
"""

import math

import numpy as np

from ..._arrays import BLOCK_VALUES
from ..._kernels.compile import kernel, swapped
from ..._kernels.lanes import (
    aligned,
    assign,
    assign_line,
    multiply,
    total,
)
from ..._kernels.linalg import add_gram, cholesky, fill, multiply_stacks, solve_triangle
from ..._kernels.random import Normals, Purpose
from ..._kernels.records import Matrix, Pointer, Record, Stack, Vector
from ..._kernels.team import team_sum
from ..._parallel.layout import Layout
from ..members import squares_about
from .contract import (
    DENSITY,
    DETERMINISTIC,
    DISTANCE,
    SQUARE_ROOT,
    STOCHASTIC,
    Analysis,
    Row,
    form_residuals,
    settle,
    weighted_innovation,
)


class _Space(Record):
    row: Row
    factor: Stack  # chol A
    pulls: Stack  # (group, 1, M): chol(A)⁻¹ b
    transforms: Stack  # (group, M, this rank's members)
    first_member: int
    basis: Matrix  # this rank's columns of the matrix that undoes the reflection
    rotated_basis: Matrix
    block: Stack  # one group's reflected anomalies, with all the team's members
    means: Vector  # of that block's rows
    needs_solved: bool


def ensemble_space(row: Row, layout: Layout, seed: int, needs_solved: bool) -> Analysis:
    """U is not needed for the update itself, and is only worked out if `needs_solved`."""
    (groups, local), members = layout.local.shape, layout.members
    normal = np.eye(1, members)[0] - members**-0.5
    reflection = np.eye(members) - np.outer(normal, normal / normal[0])
    basis = np.ascontiguousarray(reflection[:, layout.local.members])
    rotation = np.linalg.qr(Normals(seed, Purpose.ROTATION).draw(members - 1, members - 1))[0]
    height = min(row.ensemble.members.shape[1], max(1, BLOCK_VALUES // 4 // members))
    space = _Space(
        row=row,
        factor=aligned(groups, members, members),
        pulls=np.zeros((groups, 1, members)),
        transforms=aligned(groups, members, local),
        first_member=layout.local.members.start,
        basis=basis,
        rotated_basis=np.vstack([basis[:1], rotation @ basis[1:]]),
        block=aligned(1, height, members),
        means=np.zeros(height),
        needs_solved=needs_solved,
    )
    return Analysis(score=Pointer(_score, space), update=Pointer(_update, space))


@kernel
def _reflect(space: _Space, rows: Matrix) -> None:
    """Fill `block` and `means` from some of a group's rows."""
    block, team, first = space.block[:, : len(rows)], space.row.ensemble.team, space.first_member
    members = block.shape[2]
    if team.is_split:
        fill(block, 0.0)
        for i in range(len(rows)):
            assign(block[0, i, first : first + rows.shape[1]], rows[i])
        team_sum(team, block)
        rows = block[0]
    per_member, lever = 1.0 / members, 1.0 / (math.sqrt(members) - 1)
    for i in range(len(rows)):
        space.means[i] = mean = per_member * total(rows[i])[0]
        assign_line(block[0, i], lever * (rows[i, 0] - mean) - mean, 1.0, rows[i])
        block[0, i, 0] = 0.0


@kernel
def _score(space: _Space) -> None:
    row, factor, pulls, block = space.row, space.factor, space.pulls, space.block
    reading, scores, (_, height, members) = row.readings.reading, row.scores, block.shape
    form_residuals(row)
    fill(pulls, 0.0)
    for g in range(len(factor)):
        distance = log_volume = 0.0
        for first in range(0, len(reading), height):
            count = min(height, len(reading) - first)
            _reflect(space, row.residuals[g, first : first + count])
            for i in range(count):
                k = first + i
                variance = 1.0 if math.isnan(reading[k]) else row.noise.total[g, k, 0]
                mean_innovation = row.innovations[g, k, 0] / math.sqrt(variance)
                multiply(block[0, i], 1.0 / math.sqrt(variance * (members - 1)))
                assign_line(pulls[g, 0], pulls[g, 0], mean_innovation, block[0, i])
                row.normalised[g, k] = mean_innovation / math.sqrt(
                    1 + squares_about(block[0, i], 0.0)[0]
                )
                distance, log_volume = (
                    distance + mean_innovation**2,
                    log_volume + math.log(variance),
                )
            add_gram(swapped(block[:, :count]), 1.0, 1.0 if first else 0.0, factor[g : g + 1])
        for j in range(members):
            factor[g, j, j] += 1.0
        cholesky(factor[g : g + 1])
        solve_triangle(factor[g : g + 1], False, swapped(pulls[g : g + 1]))
        scores[g, DISTANCE], scores[g, DENSITY] = (
            distance - squares_about(pulls[g, 0], 0.0)[0],
            log_volume,
        )
    settle(row, factor)


@kernel
def _solve_transform(space: _Space, g: int) -> None:
    row, block, out = space.row, space.block, space.transforms[g : g + 1]
    factor, reading, (_, height, members) = (
        space.factor[g : g + 1],
        row.readings.reading,
        block.shape,
    )
    basis = space.rotated_basis if row.innovation == SQUARE_ROOT else space.basis
    weight = 0.5 if row.innovation == DETERMINISTIC else 1.0
    for j in range(members):
        assign_line(out[0, j], 0.0, weight, basis[j])
    for first in range(0, len(reading) if row.innovation == STOCHASTIC else 0, height):
        stop = min(first + height, len(reading))
        _reflect(space, row.residuals[g, first:stop])
        for k in range(first, stop):
            is_missing = math.isnan(reading[k])
            multiply(block[0, k - first], 0.0 if is_missing else 1.0 / row.noise.total[g, k, 0])
        anomalies, errors = swapped(block[:, : stop - first]), row.solved[g : g + 1, first:stop]
        multiply_stacks(anomalies, errors, 1.0 / (members - 1), 1.0, out)
    if row.innovation != SQUARE_ROOT:
        solve_triangle(factor, False, out)
    for j in range(members):
        assign_line(out[0, j], -space.pulls[g, 0, j] / math.sqrt(members - 1), 1.0, out[0, j])
    solve_triangle(factor, True, out)
    for j in range(members if row.innovation == DETERMINISTIC else 0):
        assign_line(out[0, j], out[0, j], 0.5, basis[j])


@kernel
def _transform(space: _Space, g: int, rows: Stack) -> None:
    height = space.block.shape[1]
    for first in range(0, rows.shape[1], height):
        part = rows[g : g + 1, first : first + height]
        _reflect(space, part[0])
        for i in range(part.shape[1]):
            assign(part[0, i], space.means[i])
        anomalies = space.block[:, : part.shape[1]]
        multiply_stacks(anomalies, space.transforms[g : g + 1], 1.0, 1.0, part)


@kernel
def _update(space: _Space) -> None:
    row, reading = space.row, space.row.readings.reading
    for g in range(len(space.factor)):
        _solve_transform(space, g)
        _transform(space, g, row.ensemble.members[:, row.first : row.stop])
        if space.needs_solved and row.innovation == STOCHASTIC:
            # S U = D - E, and the transform takes Cov(P, P) U off D: what remains is N U.
            _transform(space, g, row.residuals)
            for k in range(len(reading)):
                weight = 0.0 if math.isnan(reading[k]) else 1.0 / row.noise.total[g, k, 0]
                weighted_innovation(
                    row.solved[g, k], row.residuals[g, k], row.innovations[g, k, 0], weight
                )

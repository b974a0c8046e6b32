"""A reading's density that does not take the forecast for a Gaussian.

Each member's P is the centre of a kernel, drawn in towards the mean so that the mixture keeps the
ensemble's covariance (West 1993). For a Gaussian forecast that is the usual score, up to sampling
error, so their difference shows what the Gaussian one misses. The update stays the Kalman one.
"""

import math

import numpy as np

from ..._kernels.compile import kernel
from ..._kernels.lanes import assign_line
from ..._kernels.linalg import cholesky, solve_triangle
from ..._kernels.records import Pointer, Record, Stack, Vector
from .contract import DENSITY, DISTANCE, Analysis, Row, settle
from .observation_space import Space, make_space, score_members, update_members

# The share of the forecast's variance that lies within a kernel.
_WITHIN = 0.1


class _Kernels(Record):
    space: Space
    factor: Stack  # of a kernel's covariance
    distances: Vector


def kernel_analysis(row: Row) -> Analysis:
    """For groups that are whole."""
    space = make_space(row)
    kernels = _Kernels(
        space=space, factor=np.zeros(space.factor.shape), distances=np.zeros(row.ensemble.count)
    )
    return Analysis(score=Pointer(_score, kernels), update=Pointer(update_members, space))


@kernel
def _score(kernels: _Kernels) -> None:
    space, factor, distances = kernels.space, kernels.factor, kernels.distances
    row, root, white = space.row, space.factor, space.row.solved
    groups, size, members = white.shape
    score_members(space)
    for g in range(groups):
        for i in range(size):
            for k in range(i + 1):
                factor[g, i, k] = (1 - _WITHIN) * space.noise[g, i, k]
                for j in range(k + 1):
                    factor[g, i, k] += _WITHIN * root[g, i, j] * root[g, k, j]
            innovation = row.innovations[g, i, 0]
            assign_line(white[g, i], innovation, math.sqrt(1 - _WITHIN), row.residuals[g, i])
    cholesky(factor)
    solve_triangle(factor, False, white)
    for g in range(groups):
        nearest, total = math.inf, 0.0
        for j in range(members):
            distances[j] = 0.0
            for i in range(size):
                distances[j] += white[g, i, j] ** 2
            nearest = min(nearest, distances[j])
        for j in range(members):
            total += math.exp((nearest - distances[j]) / 2)
        row.scores[g, DISTANCE] = nearest - 2 * math.log(total / members)
        row.scores[g, DENSITY] = 0.0
    settle(row, factor)

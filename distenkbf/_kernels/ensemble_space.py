"""The analysis as an M by M transform, for many observations with independent noise.

With whitened anomalies Y = N^-½ (D - D̄) / √(M-1), A = I + YᵀY and b = Yᵀ N^-½ D̄, the new
anomalies are the old ones times W - A⁻¹ b / √(M-1), where W is

    stochastic      A⁻¹ (I + Yᵀ N^-½ E / √(M-1))
    deterministic   (I + A⁻¹) / 2
    square root     chol(A)⁻ᵀ Ω

Anomalies are first reflected so that the direction of the mean is the first axis. A Cholesky
factor then keeps the mean as the symmetric root would, without an eigendecomposition. Alone it
would pile the spread onto the first members, so a random rotation Ω shares it out again.
"""

import math

from .._arrays import Array
from .compile import helper, kernel
from .linalg import (
    add_column_products,
    add_gram,
    add_product,
    add_rows,
    cholesky,
    solve_triangle,
    solve_vector,
)
from .moments import row_sum
from .scores import (
    DENSITY,
    DETERMINISTIC,
    DISTANCE,
    LARGEST_STATE,
    LOG_TWO_PI,
    SQUARE_ROOT,
    STOCHASTIC,
    settle,
    tally,
)


@helper
def _reflect(row: Array, scale: float, out: Array) -> float:
    """Write the scaled, reflected anomalies of a whole row; return its mean."""
    mean = row_sum(row) / len(row)
    shift = (row[0] - mean) / (len(row) ** 0.5 - 1) - mean
    for j in range(len(row)):
        out[j] = scale * (row[j] + shift)
    out[0] = 0.0
    return mean


@kernel
def add_observed_block(
    residuals: Array,
    offset: int,
    first: int,
    stop: int,
    reading: Array,
    levels: Array,
    dt: float,
    span: float,
    innovation: int,
    errors: Array,
    work: Array,
    grams: Array,
    transforms: Array,
    scores: Array,
    tallies: Array,
) -> None:
    """Add components to YᵀY, to b (the last row of `grams`) and to Yᵀ N^-½ E."""
    members = residuals.shape[2]
    for g in range(len(grams)):
        level, pull = levels[min(g, len(levels) - 1)], grams[g, members]
        if first == 0:
            scores[g, DENSITY] = scores[g, DISTANCE] = 0.0
            for i in range(members + 1):
                for j in range(members):
                    grams[g, i, j] = 0.0
        for k in range(first, stop):
            variance = dt * level[0, k, 0] + span * level[1, k, 0]
            weight = 0.0 if math.isnan(reading[k]) else variance**-0.5
            white = work[k - first]
            miss = weight * _reflect(
                residuals[g, offset + k - first], weight / (members - 1) ** 0.5, white
            )
            spread = 1.0
            for j in range(members):
                pull[j] += miss * white[j]
                spread += white[j] ** 2
            if weight > 0:
                tally(tallies[g], k, miss / spread**0.5)
                scores[g, DISTANCE] += miss**2
                scores[g, DENSITY] += LOG_TWO_PI + math.log(variance)
            if innovation == STOCHASTIC:
                for j in range(errors.shape[2]):
                    errors[g, k, j] *= weight
        add_gram(work[: stop - first], grams[g][:members])
        if innovation == STOCHASTIC:
            add_column_products(work[: stop - first], errors[g][first:stop], transforms[g])


@kernel
def solve_transforms(
    grams: Array, innovation: int, basis: Array, transforms: Array, scores: Array
) -> bool:
    """`basis` is this rank's columns of the matrix that undoes the reflection."""
    members, local = transforms.shape[1:]
    scale = (members - 1) ** -0.5
    healthy = True
    for g in range(len(grams)):
        factor, pull, out = grams[g][:members], grams[g, members], transforms[g]
        for i in range(members):
            factor[i, i] += 1.0
        log_volume = scores[g, DENSITY] if cholesky(factor) else math.inf
        for i in range(members):
            log_volume += 2 * math.log(factor[i, i])
        distance = scores[g, DISTANCE] - solve_vector(factor, pull)
        healthy &= settle(scores[g], distance, log_volume)

        weight = 0.5 if innovation == DETERMINISTIC else 1.0
        for i in range(members):
            for j in range(local):
                errors = scale * out[i, j] if innovation == STOCHASTIC else 0.0
                out[i, j] = errors + weight * basis[i, j]
        if innovation != SQUARE_ROOT:
            solve_triangle(factor, out, False)
        for i in range(members):
            shift = scale * pull[i]
            for j in range(local):
                out[i, j] -= shift
        solve_triangle(factor, out, True)
        if innovation == DETERMINISTIC:
            add_rows(members, 0.5, basis, out)
    return healthy


@kernel
def transform_block(
    whole: Array,
    offset: int,
    transforms: Array,
    work: Array,
    ensemble: Array,
    first: int,
    stop: int,
    scores: Array,
) -> bool:
    """Replace a block of rows; `whole` holds the same rows with every rank's members."""
    healthy = True
    for g in range(len(transforms)):
        is_sound = True
        for i in range(stop - first):
            mean, row = _reflect(whole[g, offset + i], 1.0, work[i]), ensemble[g, first + i]
            is_sound &= abs(mean) < LARGEST_STATE
            for j in range(len(row)):
                row[j] = mean
        if not is_sound:
            healthy &= settle(scores[g], math.inf, 0.0)
        add_product(work[: stop - first], transforms[g], 1.0, ensemble[g][first:stop])
    return healthy

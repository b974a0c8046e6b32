"""The analysis with S = Cov(P, P) + N factored, for fewer observations than members.

P is the predicted observation and D = y - P. Every innovation gives Z += Cov(Z, P) U, where

    stochastic      U = S⁻¹ (D - E), with E drawn from N(0, N)
    deterministic   U = S⁻¹ (D + D̄) / 2
    square root     U = L⁻ᵀ (L⁻¹ D̄ + (L + chol N)⁻¹ (D - D̄)), L = chol S   (Andrews 1968)

A missing component has a zero residual and a unit variance, which leaves the others' blocks.
"""

import math

from .._arrays import Array
from .compile import kernel
from .linalg import add_product, cholesky, solve_triangle, solve_vector
from .scores import DETERMINISTIC, LARGEST_STATE, LOG_TWO_PI, SQUARE_ROOT, STOCHASTIC, settle, tally


@kernel
def solve_innovations(
    sums: Array,
    residuals: Array,
    reading: Array,
    levels: Array,
    dt: float,
    span: float,
    taper: Array,
    innovation: int,
    work: Array,
    solved: Array,
    scores: Array,
    tallies: Array,
) -> bool:
    """Turn `solved` from E into U, where N = dt levels[0] + span levels[1]."""
    size, local = len(reading), residuals.shape[2]
    factor, noise, mean, white = work[0], work[1], work[2, 0], work[3, 0]
    healthy = True
    for g in range(len(residuals)):
        products, level, out = sums[g], levels[min(g, len(levels) - 1)], solved[g]
        members = products[size, size]
        log_volume = 0.0
        for i in range(size):
            mean[i] = white[i] = products[i, size] / members
            for k in range(i + 1):
                spread = (products[i, k] - members * mean[i] * mean[k]) / (members - 1)
                if math.isnan(reading[i]) or math.isnan(reading[k]):
                    noise[i, k] = 1.0 if i == k else 0.0
                elif level.shape[2] == size:
                    noise[i, k] = dt * level[0, i, k] + span * level[1, i, k]
                else:
                    noise[i, k] = dt * level[0, i, 0] + span * level[1, i, 0] if i == k else 0.0
                factor[i, k] = noise[i, k] + spread * (taper[i, k] if len(taper) else 1.0)
            if not math.isnan(reading[i]):
                tally(tallies[g], i, mean[i] / factor[i, i] ** 0.5)
                log_volume += LOG_TWO_PI
        if not cholesky(factor):
            log_volume = math.inf
        for i in range(size):
            log_volume += 2 * math.log(factor[i, i])
        healthy &= settle(scores[g], solve_vector(factor, white), log_volume)

        for i in range(size):
            read, written, centre = residuals[g, i], out[i], mean[i]
            if innovation == STOCHASTIC and not math.isnan(reading[i]):
                for j in range(local):
                    written[j] = read[j] - written[j]
            elif innovation == DETERMINISTIC:
                for j in range(local):
                    written[j] = 0.5 * (read[j] + centre)
            else:
                for j in range(local):
                    written[j] = read[j] - centre
        if innovation == SQUARE_ROOT:
            cholesky(noise)
            for i in range(size):
                for k in range(i + 1):
                    noise[i, k] += factor[i, k]
            solve_triangle(noise, out, False)
            for i in range(size):
                written, centre = out[i], white[i]
                for j in range(local):
                    written[j] += centre
        else:
            solve_triangle(factor, out, False)
        solve_triangle(factor, out, True)
    return healthy


@kernel
def add_gain(
    ensemble: Array, first: int, stop: int, sums: Array, taper: Array, solved: Array, scores: Array
) -> bool:
    """Z += Cov(Z, P) U for a block of rows whose sums with the residuals are in `sums`."""
    size = solved.shape[1]
    healthy = True
    for g in range(len(solved)):
        means, block = sums[g, size], sums[g][size + 1 : size + 1 + stop - first]
        members, is_sound = means[size], True
        per_member, per_degree = 1 / members, 1 / (members - 1)
        for i in range(stop - first):
            mean = block[i, size] * per_member
            is_sound &= abs(mean) < LARGEST_STATE
            for k in range(size):
                block[i, k] = (mean * means[k] - block[i, k]) * per_degree
            if len(taper):
                for k in range(size):
                    block[i, k] *= taper[first + i, k]
        if not is_sound:
            healthy &= settle(scores[g], math.inf, 0.0)
        add_product(block, solved[g], 1.0, ensemble[g][first:stop])
    return healthy

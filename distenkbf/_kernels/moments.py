"""Sums over a rank's members, and the updates that need only such sums."""

import math

from .._arrays import Array
from .compile import helper, kernel
from .linalg import add_product, cholesky, row_products, solve_triangle, solve_vector


@helper
def row_sum(row: Array) -> float:
    total = 0.0
    for j in range(len(row)):
        total += row[j]
    return total


@kernel
def form_residuals(ensemble: Array, row: int, centre: Array, residuals: Array) -> None:
    """centre - ensemble[:, row:], and zero where the centre is NaN."""
    for g in range(len(residuals)):
        for k in range(len(centre)):
            value, read, written = centre[k], ensemble[g, row + k], residuals[g, k]
            for j in range(len(written)):
                written[j] = value - read[j] if value == value else 0.0


@kernel
def sum_products(ensemble: Array, first: int, stop: int, residuals: Array, sums: Array) -> None:
    """Products of a block of rows with the residuals, stored below the residuals' own.

    The last residual row is all ones, so the last column holds plain sums.
    """
    for g in range(len(residuals)):
        row_products(ensemble[g][first:stop], residuals[g], sums[g][residuals.shape[1] :])


@kernel
def begin_sums(
    ensemble: Array,
    row: int,
    centre: Array,
    residuals: Array,
    other: Array,
    first: int,
    stop: int,
    sums: Array,
) -> None:
    """Form residuals, and their products with themselves and with a first block of rows.

    The centre is one that all ranks share, so no digits are lost to a large mean.
    """
    form_residuals(ensemble, row, centre, residuals)
    for g in range(len(residuals)):
        row_products(residuals[g], residuals[g], sums[g])
    sum_products(other, first, stop, residuals, sums)


@kernel
def project_out(
    noise: Array, first: int, stop: int, residuals: Array, sums: Array, centre: Array
) -> None:
    """Remove from the noise its regression on the residuals; move the centre to their mean."""
    head = residuals.shape[1]
    for g in range(len(residuals)):
        gram, products = sums[g][:head], sums[g][head : head + stop - first]
        for k in range(head - 1):
            centre[k] -= gram[k, head - 1] / gram[head - 1, head - 1]
            gram[k, k] *= 1 + 1e-12
        if cholesky(gram):
            solve_triangle(gram, residuals[g], False)
            for i in range(len(products)):
                solve_vector(gram, products[i])
            add_product(products, residuals[g], -1.0, noise[g][first:stop])
        for j in range(residuals.shape[2]):
            residuals[g, head - 1, j] = 1.0


@kernel
def sum_rows(ensemble: Array, sums: Array) -> None:
    for g in range(len(ensemble)):
        for i in range(sums.shape[1]):
            sums[g, i] = row_sum(ensemble[g, i])


@kernel
def inflate(
    ensemble: Array, first: int, stop: int, sums: Array, members: int, factor: float
) -> None:
    for g in range(len(ensemble)):
        for i in range(first, stop):
            mean, row = sums[g, i] / members, ensemble[g, i]
            for j in range(len(row)):
                row[j] = mean + factor * (row[j] - mean)


@kernel
def weighted_moments(ensemble: Array, weights: Array, correction: float, out: Array) -> bool:
    """Each row's mean and sd over the groups held here, merged as in Welford's method.

    Variances are multiplied by `correction`. Returns whether all is finite.
    """
    members = ensemble.shape[2]
    seen = 0.0
    for g in range(len(ensemble)):
        if weights[g] > 0:
            seen += weights[g]
            share = weights[g] / seen
            for i in range(out.shape[1]):
                row = ensemble[g, i]
                mean, squares = row_sum(row) / members, 0.0
                for j in range(members):
                    squares += (row[j] - mean) ** 2
                change = mean - out[0, i]
                out[0, i] += share * change
                out[1, i] = (1 - share) * (
                    out[1, i] + share * change**2
                ) + share * squares / members
    finite = True
    for i in range(out.shape[1]):
        out[1, i] = (correction * out[1, i]) ** 0.5
        finite &= out[1, i] < math.inf
    return finite


@kernel
def to_natural(unbounded: Array, first: int, transforms: Array, natural: Array) -> None:
    """Each transform is (row of `natural`, shape, offset, scale); shapes as in priors.Shape."""
    for g in range(len(natural)):
        for k in range(len(transforms)):
            read, written = unbounded[g, first + k], natural[g, int(transforms[k, 0])]
            shape, offset, scale = transforms[k, 1], transforms[k, 2], transforms[k, 3]
            if shape == 1:
                for j in range(len(read)):
                    written[j] = math.exp(read[j])
            elif shape == 2:
                for j in range(len(read)):
                    written[j] = offset + scale * 0.5 * math.erfc(-read[j] * 0.5**0.5)
            else:
                for j in range(len(read)):
                    written[j] = read[j]

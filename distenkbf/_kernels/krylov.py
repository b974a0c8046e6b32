"""Functions of A = I + YᵀY applied to one vector, without forming A or its eigenvectors.

Lanczos's method turns A into a tridiagonal T, in a few products when A is near I and in fewer than
its size always. The root comes from T^-½ = (2/π) ∫ (T + t²)⁻¹ dt over t > 0. With t = sinh u the
trapezoid rule is exact to 1e-12, and its nodes lie along the vector lanes.
"""

import math

import numpy as np

from .compile import helper, kernel
from .lanes import WIDTH, Lanes, aligned, assign, assign_line, row_sums, row_update, whole_vectors
from .records import Line, Matrix, Record, Vector, unset

_TOLERANCE = 1e-12
_SPACING, _MOST_NODES = 0.35, 96


class Krylov(Record):
    """Rows have zeros for padding, and matrices three rows to spare."""

    rows: Matrix  # Y
    count: int = unset()  # of those in use
    basis: Matrix
    size: int = unset()  # of the basis so far
    length: float = unset()  # of the vector
    diagonal: Vector
    beside: Vector
    pivots: Vector  # of T
    coefficients: Vector
    work: Matrix  # two rows
    squares: Vector  # t² at each node
    weights: Vector
    tails: Vector  # the rule's sum from each node on, where A no longer matters
    solved: Matrix  # (basis vector, node)


def make_krylov(most_rows: int, members: int) -> Krylov:
    width, most = whole_vectors(members), min(members, most_rows + 1)
    nodes = _SPACING * np.arange(2 * _MOST_NODES)
    weights = 2 / math.pi * _SPACING * np.cosh(nodes)
    weights[0] /= 2
    diagonal, beside, pivots, coefficients = np.zeros((4, most + 3))
    return Krylov(
        rows=aligned(1, most_rows + 3, width)[0],
        basis=aligned(1, most + 3, width)[0],
        diagonal=diagonal,
        beside=beside,
        pivots=pivots,
        coefficients=coefficients,
        work=aligned(1, 2, width)[0],
        squares=np.sinh(nodes) ** 2,
        weights=weights,
        tails=np.cumsum((weights / np.cosh(nodes) ** 2)[::-1])[::-1].copy(),
        solved=aligned(1, most + 1, _MOST_NODES)[0],
    )


@row_sums(1)
def dot(one: Lanes, other: Lanes) -> list[Lanes]:
    return [one * other]


@row_sums(4)
def four_dots(v: Lanes, p: Lanes, q: Lanes, r: Lanes, s: Lanes) -> list[Lanes]:
    return [p * v, q * v, r * v, s * v]


@row_update
def _add_four(
    out: Lanes, a: Lanes, p: Lanes, b: Lanes, q: Lanes, c: Lanes, r: Lanes, d: Lanes, s: Lanes
) -> Lanes:
    return out + ((a * p + b * q) + (c * r + d * s))


@helper
def _add_projections(rows: Matrix, count: int, sign: float, vector: Line, out: Line) -> None:
    """out += sign Σ (row · vector) row. The three rows after the last must be zero."""
    for k in range(0, count, 4):
        p, q, r, s = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
        a, b, c, d = four_dots(vector, p, q, r, s)
        _add_four(out, sign * a, p, sign * b, q, sign * c, r, sign * d, s)


@kernel
def span(krylov: Krylov, vector: Line) -> None:
    """Find T, in the basis that A and this vector span."""
    rows, basis, image, before = krylov.rows, krylov.basis, krylov.work[0], krylov.work[1]
    for k in range(3):
        assign(rows[krylov.count + k], 0.0)
    assign(image, vector)
    krylov.size, krylov.length = 0, math.sqrt(dot(vector, vector)[0])
    norm, residual, most = krylov.length, 1.0, len(basis) - 3
    while krylov.size < most and norm > 0 and residual > _TOLERANCE:
        k = krylov.size
        assign_line(basis[k], 0.0, 1 / norm, image)
        for later in range(k + 1, (k | 3) + 1):
            assign(basis[later], 0.0)
        assign(image, 0.0)
        _add_projections(rows, krylov.count, 1.0, basis[k], image)
        excess = dot(image, basis[k])[0]
        assign_line(image, image, -excess, basis[k])
        assign_line(image, image, -norm if k else 0.0, basis[max(k - 1, 0)])
        assign(before, image)  # Rounding would soon spoil the basis.
        _add_projections(basis, k + 1, -1.0, before, image)
        krylov.diagonal[k] = 1 + excess
        krylov.pivots[k] = 1 + excess - (norm**2 / krylov.pivots[k - 1] if k else 0.0)
        krylov.beside[k] = norm = math.sqrt(dot(image, image)[0])
        krylov.size, residual = k + 1, residual * norm / krylov.pivots[k]


@helper
def _expand(krylov: Krylov, out: Line) -> None:
    basis, coefficients = krylov.basis, krylov.coefficients
    assign(out, 0.0)
    for k in range(krylov.size):
        assign_line(out, out, krylov.length * coefficients[k], basis[k])


@kernel
def divide(krylov: Krylov, again: bool, out: Line) -> None:
    """out = A⁻¹ times the vector; or, `again`, times what the last call gave."""
    coefficients, beside, pivots, size = (
        krylov.coefficients,
        krylov.beside,
        krylov.pivots,
        krylov.size,
    )
    for k in range(size):
        given = coefficients[k] if again else 1.0 * (k == 0)
        coefficients[k] = (given - (beside[k - 1] * coefficients[k - 1] if k else 0.0)) / pivots[k]
    for k in range(size - 2, -1, -1):
        coefficients[k] -= beside[k] / pivots[k] * coefficients[k + 1]
    _expand(krylov, out)


@row_update
def _fraction(out: Lanes, diagonal: Lanes, shift: Lanes, square: Lanes, below: Lanes) -> Lanes:
    return out.number(1.0) / (diagonal + shift - square * below)


@row_update
def _follow(own: Lanes, beside: Lanes, above: Lanes) -> Lanes:
    return -(beside * above * own)


@kernel
def divide_by_root(krylov: Krylov, out: Line) -> None:
    """out = A^-½ times the vector."""
    size, diagonal, beside, largest = krylov.size, krylov.diagonal, krylov.beside, 1.0
    for k in range(size):
        largest += diagonal[k] - 1
    # Beyond √A by a factor of e¹⁰, the integrand is as for A = I.
    reach = min(math.log(largest) / 2 + 10, _MOST_NODES * _SPACING) if largest > 1 else 10.0
    nodes = min(_MOST_NODES, WIDTH * math.ceil(reach / _SPACING / WIDTH))
    solved, squares, weights = krylov.solved, krylov.squares[:nodes], krylov.weights[:nodes]
    assign(solved[size, :nodes], 0.0)
    for k in range(size - 1, -1, -1):
        _fraction(solved[k, :nodes], diagonal[k], squares, beside[k] ** 2, solved[k + 1])
    for k in range(size):
        if k:
            _follow(solved[k, :nodes], beside[k - 1], solved[k - 1])
        krylov.coefficients[k] = dot(weights, solved[k])[0] + krylov.tails[nodes] * (k == 0)
    _expand(krylov, out)

"""Products of matrices and tensors, in which a constant zero costs almost nothing."""

import math
from collections.abc import Iterator
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import numpy as np

from .._arrays import Array
from .dtypes import common_type, exact
from .graph import ZERO, Graph
from .recording import FUNCTIONS, OWNERS, TRUTH, Recording, combine_cells, record


class _ZeroTimes:
    """Zero times some of these lines: NaN if one of them is not finite, and otherwise zero.

    A matrix's rows share most of this work. A stretch of lines at either end is a running product,
    and one in the middle is made of aligned blocks, so a banded matrix costs 4 operations a row.
    """

    def __init__(self, graph: Graph, lines: Array) -> None:
        self._lines, self._times = lines, partial(graph.apply, "multiply")
        self._leading = list(accumulate(lines.tolist(), self._times, initial=ZERO))
        self._trailing = list(accumulate(lines[::-1].tolist(), self._times, initial=ZERO))
        self._blocks: dict[tuple[int, int], int] = {}

    def of(self, lines: Array) -> int:
        chosen = np.zeros(len(self._lines) + 2, bool)
        chosen[np.searchsorted(self._lines, lines) + 1] = True
        stretches = np.flatnonzero(np.diff(chosen)).reshape(-1, 2).tolist()
        parts = [part for start, end in stretches for part in self._parts(start, end)]
        # A product needs only one zero, so a lone line may come as it is.
        zeros = [line for line, is_zero in parts if is_zero] or [ZERO]
        return reduce(self._times, [*zeros, *(line for line, is_zero in parts if not is_zero)])

    def _parts(self, start: int, end: int) -> Iterator[tuple[int, bool]]:
        if start == 0:
            yield self._leading[end], True
        elif end == len(self._lines):
            yield self._trailing[end - start], True
        else:
            while start < end:
                length = min(start & -start, 1 << (end - start).bit_length() - 1)
                yield self._block(start, length), length > 1
                start += length

    def _block(self, start: int, length: int) -> int:
        if length == 1:
            return int(self._lines[start])
        if (start, length) not in self._blocks:
            first, second = (self._block(at, length // 2) for at in (start, start + length // 2))
            first = self._times(ZERO, first) if length == 2 else first
            self._blocks[start, length] = self._times(first, second)
        return self._blocks[start, length]


def _add_zero_terms(graph: Graph, totals: list[int], factors: Array, is_zero: Array) -> None:
    """Give the totals the NaN of 0 * inf and 0 * NaN. `factors` is (factor, total, term)."""
    may_not_be_finite = np.ones(len(graph.lines), bool)
    may_not_be_finite[list(graph.constants)] = ~np.isfinite(list(graph.constants.values()))
    matters = is_zero & may_not_be_finite[factors // OWNERS]
    zero_times = _ZeroTimes(graph, np.unique(factors[matters] // OWNERS))
    for i in np.flatnonzero(matters.any(axis=(0, 2))):
        lines, owners = np.divmod(factors[:, i][matters[:, i]], OWNERS)
        zeros = {zero_times.of(lines) * OWNERS + owner for owner in np.unique(owners).tolist()}
        totals[i] = reduce(partial(combine_cells, graph, "add"), zeros, totals[i])


def sparse_product(graph: Graph, matrix: Any, operand: Any) -> Recording:
    """A SciPy sparse matrix times an array. What the matrix does not store plays no part."""
    entries, operand = matrix.tocoo(), record(graph, operand)
    if matrix.format not in ("csr", "csc", "coo") and (matrix.tocsr().nnz != matrix.nnz):
        raise graph.refuse(f"it uses a {matrix.format} matrix that stores zeros")
    if operand.ndim > 2 or matrix.shape[1:] != operand.cells.shape[:1]:
        raise graph.refuse("it multiplies by a sparse matrix of another shape")
    values = record(graph, entries.data)
    totals = record(graph, np.zeros((matrix.shape[0], *operand.cells.shape[1:])))
    for row, column, value in zip(entries.row, entries.col, values, strict=True):
        totals[row] = totals[row] + value * operand[column]
    return exact(totals.typed(_factors(graph, values, operand)[0]))


def _sum_of_products(
    graph: Graph, dtype: Any, factors: list[Array], summed_axes: int = 1
) -> Recording:
    """Multiply arrays of cells and sum over the last axes."""
    factors = list(np.broadcast_arrays(*factors))
    graph.spend(factors[0].size // 100)
    shape = factors[0].shape[: factors[0].ndim - summed_axes]
    present = np.all([factor != 0 for factor in factors], axis=0)
    graph.spend(int(present.sum()) * len(factors))
    totals = [0] * math.prod(shape)
    targets = np.flatnonzero(present) // max(1, math.prod(factors[0].shape[len(shape) :]))
    for target, *cells in zip(targets, *(f[present].tolist() for f in factors), strict=True):
        term = reduce(partial(combine_cells, graph, "multiply"), cells)
        so_far = totals[target]
        totals[target] = combine_cells(graph, "add", so_far, term) if so_far else term
    if dtype.kind == "f" and not present.all():
        terms = np.stack(factors).reshape(len(factors), len(totals), -1)
        _add_zero_terms(graph, totals, terms, ~present.reshape(len(totals), -1))
    return exact(Recording(graph, np.array(totals, np.int64).reshape(shape), dtype))


def _factors(graph: Graph, *operands: Any) -> tuple[Any, list[Array]]:
    """The product's type, and the operands' cells."""
    recordings = [record(graph, operand) for operand in operands]
    dtype = common_type(*(each.holding(each.cells) for each in recordings))
    if dtype == TRUTH:
        raise graph.refuse("it multiplies matrices of truths")
    negative_zero = graph.constant(-0.0) * OWNERS
    return dtype, [np.where(each.cells == negative_zero, 0, each.cells) for each in recordings]


def _tensordot(graph: Graph, a: Any, b: Any, axes: Any = 2) -> Recording:
    dtype, (left, right) = _factors(graph, a, b)
    pair = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
    left_axes, right_axes = (list(side) if np.iterable(side) else [side] for side in pair)
    count = len(left_axes)
    left = np.moveaxis(left, left_axes, range(-count, 0))
    right = np.moveaxis(right, right_axes, range(-count, 0))
    left = np.expand_dims(left, tuple(range(left.ndim - count, left.ndim + right.ndim - 2 * count)))
    return _sum_of_products(graph, dtype, [left, right], count)


def _dot(graph: Graph, a: Any, b: Any) -> Any:
    a, b = record(graph, a), record(graph, b)
    if a.ndim and b.ndim:
        return _tensordot(graph, a, b, (-1, max(0, b.ndim - 2)))
    return a.holding(a.cells) * b.holding(b.cells)


def _matmul(graph: Graph, a: Recording, b: Recording) -> Any:
    if b.ndim <= 2 or a.ndim == 1:
        return _dot(graph, a, b)
    dtype, (left, right) = _factors(graph, a, b)
    return _sum_of_products(
        graph, dtype, [left[..., None, :], right.swapaxes(-1, -2)[..., None, :, :]]
    )


def _outer(graph: Graph, a: Any, b: Any) -> Any:
    return record(graph, a).reshape(-1, 1) * record(graph, b).reshape(1, -1)


def _einsum(graph: Graph, subscripts: str, *operands: Any, optimize: Any = False) -> Recording:
    given, arrow, kept = subscripts.replace(" ", "").partition("->")
    dtype, factors = _factors(graph, *operands)
    if not arrow:
        kept = "..." + "".join(sorted(c for c in given if c.isalpha() and given.count(c) == 1))
    # The axes of an ellipsis are labelled by digits, counting from the last.
    terms = [
        term.replace("...", "9876543210"[10 - (factor.ndim - len(term) + 3) :])
        for term, factor in zip(given.split(","), factors, strict=True)
    ]
    used = sorted(set("".join(terms)), reverse=True)
    kept = kept.replace("...", "".join(filter(str.isdigit, used)))
    labels = [*kept, *(label for label in used if label not in kept)]
    if len(factors) == 1 and len(labels) == len(kept):
        raise graph.refuse("it uses einsum for a view")
    aligned = []
    for term, factor in zip(terms, factors, strict=True):
        if len(set(term)) < len(term):
            raise graph.refuse("it uses einsum on a diagonal")
        ordered = factor.transpose([term.index(label) for label in labels if label in term])
        aligned.append(ordered[tuple(slice(None) if label in term else None for label in labels)])
    return _sum_of_products(graph, dtype, aligned, len(labels) - len(kept))


FUNCTIONS.update(
    {
        np.matmul: _matmul,
        np.dot: _dot,
        np.outer: _outer,
        np.tensordot: _tensordot,
        np.einsum: _einsum,
    }
)

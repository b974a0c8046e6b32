"""Gram matrices, triangular solves and Cholesky factors of middling size, a tile at a time.

At a hundred rows BLAS's triangular routines spend longer packing their operands than computing.
Rows that lie in the cache need no packing. A tile is six rows of two vectors, which stay in
registers for the whole of a sum.
Each entry is summed in the same order whatever its place, and so on any rank count.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from .compile import instruction, kernel
from .lanes import has_avx512, masked, splat
from .records import Matrix

_HEIGHT = 6
_SQUARE = 4  # the side of a block that is transposed in registers
_INDEX, _INT, _DOUBLE = ir.IntType(64), ir.IntType(32), ir.DoubleType()
_FUSED = ["contract"]


class _Block:
    """A matrix as generated code sees it."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        array, self._builder = context.make_array(kind)(context, builder, value), builder
        self._data = builder.bitcast(array.data, cgutils.voidptr_t)
        self.shape, self._strides = (
            cgutils.unpack_tuple(builder, n) for n in (array.shape, array.strides)
        )

    def at(self, row: Any, column: Any, kind: Any = _DOUBLE) -> Any:
        builder = self._builder
        offset = builder.add(*map(builder.mul, (row, column), self._strides))
        return builder.bitcast(builder.gep(self._data, [offset]), kind.as_pointer())


class _Tile:
    """Of `out`, from a first row and column. Rows beyond its last repeat that one, unstored."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.builder, (self.top, self.left) = builder, values[3:5]
        self.weights, self.rows, self.out = (
            _Block(context, builder, *pair)
            for pair in zip(signature.args[:3], values, strict=False)
        )
        self.width = 16 if has_avx512(context) else 8
        self.vector, self.mask = ir.VectorType(_DOUBLE, self.width), None
        last = builder.sub(self.out.shape[0], _INDEX(1))
        wanted = [builder.add(self.top, _INDEX(i)) for i in range(_HEIGHT)]
        self.is_real = [builder.icmp_signed("<=", i, last) for i in wanted]
        self.places = [builder.select(*own, last) for own in zip(self.is_real, wanted, strict=True)]

    def splat(self, value: Any) -> Any:
        return splat(self.builder, value, self.width)

    def load(self, block: _Block, row: Any) -> Any:
        place = block.at(row, self.left, self.vector)
        if self.mask is None:
            return self.builder.load(place, align=8)
        return masked(
            self.builder, "load", self.vector, place, _INT(8), self.mask, self.vector(None)
        )

    def store(self, values: list[Any]) -> None:
        for value, row, is_real in zip(values, self.places, self.is_real, strict=True):
            with self.builder.if_then(is_real):
                place = self.out.at(row, self.left, self.vector)
                if self.mask is None:
                    self.builder.store(value, place, align=8)
                else:
                    masked(self.builder, "store", ir.VoidType(), value, place, _INT(8), self.mask)

    def weight(self, i: int, k: Any) -> Any:
        return self.builder.load(self.weights.at(self.places[i], k))

    def plus(self, total: Any, factor: Any, row: Any) -> Any:
        return self.builder.fadd(
            total, self.builder.fmul(self.splat(factor), row, flags=_FUSED), flags=_FUSED
        )

    def sums(self, inner: Any) -> list[Any]:
        builder = self.builder
        totals = [cgutils.alloca_once_value(builder, self.vector(None)) for _ in range(_HEIGHT)]
        with cgutils.for_range(builder, inner) as loop:
            row = self.load(self.rows, loop.index)
            for i, total in enumerate(totals):
                builder.store(
                    self.plus(builder.load(total), self.weight(i, loop.index), row), total
                )
        return [builder.load(total) for total in totals]

    def emit(self, body: Any) -> Any:
        """Once for whole vectors and once for a part. Returns the next tile's first column."""
        builder = self.builder
        rest = builder.sub(self.out.shape[1], self.left)
        with builder.if_else(builder.icmp_signed(">=", rest, _INDEX(self.width))) as (whole, part):
            with whole:
                self.store(body())
            with part:
                lanes = ir.VectorType(_INDEX, self.width)(list(range(self.width)))
                self.mask = builder.icmp_signed("<", lanes, self.splat(rest))
                self.store(body())
        return builder.add(self.left, _INDEX(self.width))


@instruction
def _add_tile(
    typing_context: Any,
    weights: Any,
    rows: Any,
    out: Any,
    top: Any,
    left: Any,
    factor: Any,
    keeps: Any,
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        tile, (factor, keeps) = _Tile(context, builder, signature, values), values[5:]

        def body() -> list[Any]:
            sums = tile.sums(tile.rows.shape[0])
            olds = [
                builder.select(keeps, tile.load(tile.out, i), tile.vector(None))
                for i in tile.places
            ]
            return [tile.plus(old, factor, new) for old, new in zip(olds, sums, strict=True)]

        return tile.emit(body)

    numbers = types.int64, types.int64, types.float64, types.boolean
    return types.int64(weights, rows, out, *numbers), generate


@instruction
def _solve_tile(typing_context: Any, lower: Any, rows: Any, out: Any, top: Any, left: Any) -> Any:
    """Forward substitution, where the rows above `top` have been solved. `rows` is `out`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        tile = _Tile(context, builder, signature, values)

        def body() -> list[Any]:
            solved = list[Any]()
            for i, total in enumerate(tile.sums(tile.top)):
                for k, earlier in enumerate(solved):
                    total = tile.plus(total, tile.weight(i, tile.places[k]), earlier)
                scale = tile.splat(builder.fdiv(_DOUBLE(1), tile.weight(i, tile.places[i])))
                solved.append(
                    builder.fmul(builder.fsub(tile.load(tile.out, tile.places[i]), total), scale)
                )
            return solved

        return tile.emit(body)

    return types.int64(lower, rows, out, types.int64, types.int64), generate


@instruction
def _turn_square(typing_context: Any, matrix: Any, top: Any, left: Any, swaps: Any) -> Any:
    """The block there goes to its mirror image, and that comes back if `swaps`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        block, vector = _Block(context, builder, matrix, values[0]), ir.VectorType(_DOUBLE, _SQUARE)

        def places(top: Any, left: Any) -> list[Any]:
            return [block.at(builder.add(top, _INDEX(i)), left, vector) for i in range(_SQUARE)]

        def turned(sources: list[Any]) -> list[Any]:
            rows = [builder.load(place, align=8) for place in sources]
            for span, picks in (
                (1, ([0, 4, 2, 6], [1, 5, 3, 7])),
                (2, ([0, 1, 4, 5], [2, 3, 6, 7])),
            ):
                rows = [
                    builder.shuffle_vector(
                        rows[i & ~span],
                        rows[i | span],
                        ir.VectorType(_INT, 4)(picks[bool(i & span)]),
                    )
                    for i in range(_SQUARE)
                ]
            return rows

        here, there = places(values[1], values[2]), places(values[2], values[1])
        going = turned(here)
        with builder.if_then(values[3]):
            for row, place in zip(turned(there), here, strict=True):
                builder.store(row, place, align=8)
        for row, place in zip(going, there, strict=True):
            builder.store(row, place, align=8)
        return context.get_dummy_value()

    return types.none(matrix, types.int64, types.int64, types.boolean), generate


@kernel
def mirror(matrix: Matrix, top: int, bottom: int, left: int, right: int, swaps: bool) -> None:
    """Copy a block to its mirror image, or swap the two. Of a diagonal block, the lower half."""
    for i in range(top, bottom, _SQUARE):
        done = left
        while i + _SQUARE <= bottom and done + _SQUARE <= (i if top == left else right):
            _turn_square(matrix, i, done, swaps)
            done += _SQUARE
        for row in range(i, min(i + _SQUARE, bottom)):
            for k in range(done, row if top == left else right):
                own = matrix[row, k]
                matrix[row, k], matrix[k, row] = matrix[k, row] if swaps else own, own


@kernel
def add_lower_gram(rows: Matrix, factor: float, keeps: bool, out: Matrix) -> None:
    """The lower half of out = factor * rows.T @ rows, plus what it `keeps`."""
    left = 0
    while left < len(out):
        following = len(out)
        for top in range(left // _HEIGHT * _HEIGHT, len(out), _HEIGHT):
            following = _add_tile(rows.T, rows, out, top, left, factor, keeps)
        left = following


@kernel
def _solve_rows(lower: Matrix, right: Matrix, first: int, left: int) -> None:
    """From this row and column on."""
    while left < right.shape[1]:
        following = right.shape[1]
        for top in range(first, len(right), _HEIGHT):
            following = _solve_tile(lower, right, right, top, left)
        left = following


@kernel
def solve_lower(lower: Matrix, is_transposed: bool, right: Matrix) -> None:
    """right = inv(lower) @ right, or inv(lower.T) @ right"""
    if is_transposed:
        _solve_rows(lower.T[::-1, ::-1], right[::-1], 0, 0)
    else:
        _solve_rows(lower, right, 0, 0)


@kernel
def factor_lower(matrix: Matrix) -> None:
    """Cholesky's factor, which is made by rows in the upper half and then turned over."""
    size = len(matrix)
    mirror(matrix, 0, size, 0, size, False)
    for top in range(0, size, _HEIGHT):
        end = min(top + _HEIGHT, size)
        corner, above = matrix[top:end, top:end], matrix[:top, top:end]
        _add_tile(above.T, above, corner, 0, 0, -1.0, True)
        for i in range(end - top):
            for k in range(i, end - top):
                rest = corner[i, k]
                for j in range(i):
                    rest -= corner[j, i] * corner[j, k]
                corner[i, k] = rest / corner[i, i] if k > i else math.sqrt(rest)
        _solve_rows(matrix.T, matrix[:end], top, end)
    mirror(matrix, 0, size, 0, size, True)

"""Matrix algebra on stacks, a matrix for each group: loops, tiles or SciPy's BLAS, by size.

Loops over small matrices take the groups innermost, where their square roots and divisions do
not wait for one another.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from .compile import helper, kernel, swapped
from .lanes import Lanes, assign, assign_line, multiply, row_sums, row_update
from .records import Stack
from .tiles import add_lower_gram, factor_lower, solve_lower

# Up to these sizes the matrix-matrix routines spend longer packing operands than computing.
_THIN, _SMALL = 6, 12
_TILED = 400  # and up to this one a strip of rows stays in the first cache, as tiles need
_N, _T, _U, _R = (ord(letter) for letter in "NTUR")


def _fortran(library: str, name: str) -> Any:
    """Bind a routine by symbol, not by address, so that its callers can be cached on disk."""
    symbol = f"distenkbf_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    @intrinsic
    def routine(typing_context: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointers = []
            for kind, value in zip(
                arguments, cgutils.unpack_tuple(builder, values[0]), strict=True
            ):
                if isinstance(kind, types.Array):
                    pointers.append(context.make_array(kind)(context, builder, value).data)
                else:
                    # A letter travels as the low byte of an integer.
                    passed = types.int32 if isinstance(kind, types.Integer) else types.float64
                    value = context.cast(builder, value, kind, passed)
                    pointers.append(cgutils.alloca_once_value(builder, value))
            prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            function = cgutils.get_or_insert_function(builder.module, prototype, symbol)
            builder.call(function, [builder.bitcast(p, cgutils.voidptr_t) for p in pointers])
            return context.get_dummy_value()

        return types.none(arguments), generate

    return routine


_dgemm = _fortran("blas", "dgemm")
_dsyrk = _fortran("blas", "dsyrk")
_dtrsm = _fortran("blas", "dtrsm")
_dpotrf = _fortran("lapack", "dpotrf")


@helper
def _order(stack: Stack) -> tuple[int, int]:
    """Whether Fortran must transpose a matrix, and its leading dimension."""
    if stack.strides[2] == 8:
        return _N, max(stack.strides[1] // 8, stack.shape[2])
    return _T, max(stack.strides[2] // 8, stack.shape[1])


@kernel
def multiply_stacks(left: Stack, right: Stack, factor: float, keep: float, out: Stack) -> None:
    """out = keep * out + factor * left @ right"""
    groups, rows, columns = out.shape
    (one, first), (other, second), lead = _order(right), _order(left), _order(out)[1]
    inner = left.shape[2]
    for g in range(groups):
        a, b, c = right[g], left[g], out[g]
        _dgemm((one, other, columns, rows, inner, factor, a, first, b, second, keep, c, lead))


@kernel
def add_gram(rows: Stack, factor: float, keep: float, out: Stack) -> None:
    """The lower triangle of out = keep * out + factor * rows @ rows.T, with `keep` 0 or 1."""
    (order, first), lead = _order(rows), _order(out)[1]
    groups, size, inner = rows.shape
    for g in range(groups):
        if order == _T and inner <= _TILED:
            add_lower_gram(rows[g].T, factor, keep > 0, out[g])
        else:
            _dsyrk((_U, _N + _T - order, size, inner, factor, rows[g], first, keep, out[g], lead))


@row_sums(4)
def _two_by_two(p: Lanes, q: Lanes, u: Lanes, v: Lanes) -> list[Lanes]:
    return [p * u, p * v, q * u, q * v]


@row_sums(2)
def _two_by_one(p: Lanes, q: Lanes, u: Lanes) -> list[Lanes]:
    return [p * u, q * u]


@row_sums(3)
def _three_by_one(p: Lanes, q: Lanes, r: Lanes, u: Lanes) -> list[Lanes]:
    return [p * u, q * u, r * u]


@row_sums(6)
def _gram_of_three(p: Lanes, q: Lanes, r: Lanes) -> list[Lanes]:
    return [p * p, q * p, q * q, r * p, r * q, r * r]


@row_sums(1)
def _one_by_one(p: Lanes, u: Lanes) -> list[Lanes]:
    return [p * u]


@kernel
def _column_of_products(left: Stack, right: Stack, k: int, first: int, out: Stack) -> None:
    """Column k, from a first row down."""
    groups, rows, _ = out.shape
    for i in range(first, rows, 3):
        if i + 2 < rows:
            for g in range(groups):
                three = _three_by_one(left[g, i], left[g, i + 1], left[g, i + 2], right[g, k])
                out[g, i, k], out[g, i + 1, k], out[g, i + 2, k] = three
        elif i + 1 < rows:
            for g in range(groups):
                two = _two_by_one(left[g, i], left[g, i + 1], right[g, k])
                out[g, i, k], out[g, i + 1, k] = two
        else:
            for g in range(groups):
                out[g, i, k] = _one_by_one(left[g, i], right[g, k])[0]


@kernel
def products(left: Stack, right: Stack, is_symmetric: bool, out: Stack) -> None:
    """out = left @ right.T; if that is symmetric, its lower triangle alone."""
    groups, rows, columns = out.shape
    if min(rows, columns) > _THIN:
        if is_symmetric:
            add_gram(left, 1.0, 0.0, out)
        else:
            multiply_stacks(left, swapped(right), 1.0, 0.0, out)
        return
    if rows < columns:
        left, right, out, rows, columns = right, left, swapped(out), columns, rows
    # Several products a loop, since fetching a row costs more than multiplying it.
    if is_symmetric and rows == 3:
        for g in range(groups):
            sums, found = out[g], _gram_of_three(left[g, 0], left[g, 1], left[g, 2])
            sums[0, 0], sums[1, 0], sums[1, 1], sums[2, 0], sums[2, 1], sums[2, 2] = found
        return
    for top in range((rows + 1) // 2):
        i, n = 2 * top, min(2 * top + 1, rows - 1)
        for half in range(min(top + 1, columns // 2) if is_symmetric else columns // 2):
            k = 2 * half
            for g in range(groups):
                four = _two_by_two(left[g, i], left[g, n], right[g, k], right[g, k + 1])
                out[g, i, k], out[g, i, k + 1], out[g, n, k], out[g, n, k + 1] = four
    if columns % 2:
        _column_of_products(left, right, columns - 1, columns - 1 if is_symmetric else 0, out)


@row_update
def _add_two(out: Lanes, base: Lanes, a: Lanes, x: Lanes, b: Lanes, y: Lanes) -> Lanes:
    return base + a * x + b * y


@row_update
def _add_three(
    out: Lanes, base: Lanes, a: Lanes, x: Lanes, b: Lanes, y: Lanes, c: Lanes, z: Lanes
) -> Lanes:
    return base + a * x + b * y + c * z


@kernel
def combine(base: Stack, factor: float, weights: Stack, rows: Stack, out: Stack) -> None:
    """out = base + factor * weights @ rows, where `base` may be `out` itself."""
    groups, height, inner = weights.shape
    if inner > _THIN:
        if base.ctypes.data != out.ctypes.data:
            for g in range(groups):
                for i in range(height):
                    assign(out[g, i], base[g, i])
        multiply_stacks(weights, rows, factor, 1.0, out)
        return
    for i in range(height):
        for k in range(0, inner, 3):
            source = out if k else base
            if k + 2 < inner:
                for g in range(groups):
                    w, x = weights[g, i], rows[g]
                    a, b, c = factor * w[k], factor * w[k + 1], factor * w[k + 2]
                    _add_three(out[g, i], source[g, i], a, x[k], b, x[k + 1], c, x[k + 2])
            elif k + 1 < inner:
                for g in range(groups):
                    a, b = factor * weights[g, i, k], factor * weights[g, i, k + 1]
                    _add_two(out[g, i], source[g, i], a, rows[g, k], b, rows[g, k + 1])
            else:
                for g in range(groups):
                    assign_line(out[g, i], source[g, i], factor * weights[g, i, k], rows[g, k])


@kernel
def cholesky(stack: Stack) -> None:
    """Overwrite the lower triangles with their factors. A failure leaves a pivot that is not
    positive, or is NaN. The upper triangles are spoilt."""
    groups, size, _ = stack.shape
    if size > _SMALL:
        for g in range(groups):
            if size <= _TILED:
                factor_lower(stack[g])
            else:
                _dpotrf((_U, size, stack[g], _order(stack)[1], 0))
        return
    for i in range(size):
        for k in range(i + 1):
            for j in range(k):
                for g in range(groups):
                    stack[g, i, k] -= stack[g, i, j] * stack[g, k, j]
            for g in range(groups):
                stack[g, i, k] = stack[g, i, k] / stack[g, k, k] if k < i else stack[g, i, i] ** 0.5


@kernel
def solve_triangle(lower: Stack, transposed: bool, right: Stack) -> None:
    """right = inv(lower) @ right, or inv(lower.T) @ right"""
    groups, size, columns = right.shape
    if size > _SMALL:
        order, first, lead = _T if transposed else _N, _order(lower)[1], right.strides[1] // 8
        for g in range(groups):
            if size <= _TILED:
                solve_lower(lower[g], transposed, right[g])
            else:
                _dtrsm((_R, _U, order, _N, columns, size, 1.0, lower[g], first, right[g], lead))
        return
    factor = swapped(lower) if transposed else lower
    for count in range(size):
        i = size - 1 - count if transposed else count
        for earlier in range(count):
            k = size - 1 - earlier if transposed else earlier
            if columns == 1:
                for g in range(groups):
                    right[g, i, 0] -= factor[g, i, k] * right[g, k, 0]
            else:
                for g in range(groups):
                    assign_line(right[g, i], right[g, i], -factor[g, i, k], right[g, k])
        if columns == 1:
            for g in range(groups):
                right[g, i, 0] /= factor[g, i, i]
        else:
            for g in range(groups):
                multiply(right[g, i], 1.0 / factor[g, i, i])


@kernel
def fill(stack: Stack, value: float) -> None:
    for i in range(stack.shape[1]):
        for g in range(len(stack)):
            assign(stack[g, i], value)

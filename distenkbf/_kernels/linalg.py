"""Row-major matrix algebra inside kernels: loops when thin, SciPy's BLAS and LAPACK otherwise."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from .._arrays import Array
from .compile import helper

# Up to these sizes the matrix-matrix routines spend longer packing operands than computing.
_THIN, _SMALL = 4, 6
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
_daxpy = _fortran("blas", "daxpy")
_dsyrk = _fortran("blas", "dsyrk")
_dtrsm = _fortran("blas", "dtrsm")
_dpotrf = _fortran("lapack", "dpotrf")


@helper
def row_products(left: Array, right: Array, out: Array) -> None:
    """out = left @ right.T"""
    rows, inner = left.shape
    columns = len(right)
    if columns > _THIN:
        _dgemm((_T, _N, columns, rows, inner, 1.0, right, inner, left, inner, 0.0, out, columns))
        return
    # Two columns a pass, since fetching a row costs more than multiplying it.
    for k in range(0, columns, 2):
        partner = min(k + 1, columns - 1)
        one, other = right[k], right[partner]
        for i in range(rows):
            row, first, second = left[i], 0.0, 0.0
            for j in range(inner):
                first += row[j] * one[j]
                second += row[j] * other[j]
            out[i, k], out[i, partner] = first, second


@helper
def add_product(left: Array, right: Array, factor: float, out: Array) -> None:
    """out += factor * left[:, :len(right)] @ right"""
    inner, columns = right.shape
    rows, stride = left.shape
    if inner > _THIN:
        _dgemm(
            (_N, _N, columns, rows, inner, factor, right, columns, left, stride, 1.0, out, columns)
        )
        return
    for k in range(0, inner, 2):
        partner = min(k + 1, inner - 1)
        one, other = right[k], right[partner]
        for i in range(rows):
            row, first, second = out[i], factor * left[i, k], factor * left[i, partner]
            if partner == k:
                for j in range(columns):
                    row[j] += first * one[j]
            else:
                for j in range(columns):
                    row[j] += first * one[j] + second * other[j]


@helper
def add_rows(count: int, factor: float, source: Array, target: Array) -> None:
    """target[:count] += factor * source[:count]"""
    _daxpy((count * source.shape[1], factor, source, 1, target, 1))


@helper
def add_dense(values: Array, rows: int, right: Array, factor: float, out: Array) -> None:
    """out += factor * values.reshape(rows, -1) @ right"""
    inner, columns = right.shape
    _dgemm((_N, _N, columns, rows, inner, factor, right, columns, values, inner, 1.0, out, columns))


@helper
def add_column_products(left: Array, right: Array, out: Array) -> None:
    """out += left.T @ right"""
    inner, rows = left.shape
    columns = right.shape[1]
    _dgemm((_N, _T, columns, rows, inner, 1.0, right, columns, left, rows, 1.0, out, columns))


@helper
def add_gram(matrix: Array, out: Array) -> None:
    """The lower triangle of out += matrix.T @ matrix"""
    inner, size = matrix.shape
    _dsyrk((_U, _N, size, inner, 1.0, matrix, size, 1.0, out, size))


@helper
def cholesky(matrix: Array) -> bool:
    """Overwrite the lower triangle with its factor; False unless positive definite."""
    size = len(matrix)
    if size > _SMALL:
        # On failure LAPACK leaves the offending pivot, not positive, on the diagonal.
        _dpotrf((_U, size, matrix, size, 0))
    else:
        for i in range(size):
            for k in range(i + 1):
                rest = matrix[i, k]
                for j in range(k):
                    rest -= matrix[i, j] * matrix[k, j]
                matrix[i, k] = rest / matrix[k, k] if k < i else rest**0.5
    positive = True
    for i in range(size):
        positive &= 0.0 < matrix[i, i] < 1e300
    return positive


@helper
def solve_triangle(lower: Array, right: Array, transposed: bool) -> None:
    """right = inv(lower) @ right, or inv(lower.T) @ right"""
    size, columns = right.shape
    if size > _SMALL:
        _dtrsm(
            (_R, _U, _T if transposed else _N, _N, columns, size, 1.0, lower, size, right, columns)
        )
        return
    for count in range(size):
        i = size - 1 - count if transposed else count
        for earlier in range(count):
            k = size - 1 - earlier if transposed else earlier
            weight = lower[k, i] if transposed else lower[i, k]
            for j in range(columns):
                right[i, j] -= weight * right[k, j]
        inverse = 1.0 / lower[i, i]
        for j in range(columns):
            right[i, j] *= inverse


@helper
def solve_vector(lower: Array, vector: Array) -> float:
    """vector = inv(lower) @ vector; returns its squared length."""
    length = 0.0
    for i in range(len(vector)):
        rest = vector[i]
        for k in range(i):
            rest -= lower[i, k] * vector[k]
        vector[i] = rest / lower[i, i]
        length += vector[i] ** 2
    return length

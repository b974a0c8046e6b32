"""Fixed matrices (H, noise factors, cross terms), applied at the cost of their entries."""

import numpy as np

from .._arrays import Array
from .calls import Function
from .compile import kernel
from .lanes import assign_line
from .linalg import multiply_stacks
from .records import Indices, Matrix, Record, Stack, Vector, unset

_DENSE_FROM = 64


class LinearMap(Record):
    """A matrix for each group: whole, or as entries in common places. Left empty, it is zero."""

    whole: Stack = unset()
    rows: Indices = unset()
    columns: Indices = unset()
    values: Matrix = unset()
    row_scales: Vector = unset()  # if any; a whole matrix takes the first for all its rows
    is_implicit: bool = unset()  # too large to hold, and applied by this function:
    function: Function = unset()  # out += dt × the matrix @ noise


def map_of_entries(rows: Array, columns: Array, values: Array, groups: int) -> LinearMap:
    """`values` has a row for each group, or one for all."""
    present = values.any(axis=0)
    return LinearMap(
        rows=rows[present].astype(np.int64),
        columns=columns[present].astype(np.int64),
        values=np.broadcast_to(values[:, present].astype(float), (groups, present.sum())),
    )


def map_of_matrices(matrices: Array, groups: int) -> LinearMap:
    rows, columns = np.nonzero(matrices.any(axis=0))
    if len(rows) < max(_DENSE_FROM, matrices[0].size // 4):
        return map_of_entries(rows, columns, matrices[:, rows, columns], groups)
    whole = np.ascontiguousarray(matrices, float)
    return LinearMap(whole=np.broadcast_to(whole, (groups, *whole.shape[1:])))


@kernel
def add_mapped(matrix: LinearMap, factor: float, source: Stack, target: Stack) -> None:
    """target += factor * matrix @ source, on as many leading rows as the matrix has."""
    whole, values, scales = matrix.whole, matrix.values, matrix.row_scales
    if matrix.is_implicit:
        call = matrix.function.call
        call.noise, call.out, call.dt = source, target, factor
        matrix.function.run()
    if len(whole):
        scale = scales[0] if len(scales) else 1.0
        multiply_stacks(whole, source, factor * scale, 1.0, target[:, : whole.shape[1]])
    for entry in range(len(matrix.rows)):
        i, k = matrix.rows[entry], matrix.columns[entry]
        scale = factor * scales[i] if len(scales) else factor
        for g in range(len(target)):
            assign_line(target[g, i], target[g, i], scale * values[g, entry], source[g, k])

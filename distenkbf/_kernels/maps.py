"""Fixed matrices (H, noise factors, cross terms), applied at the cost of their entries."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .compile import kernel
from .linalg import add_dense, add_rows

_DENSE_FROM = 64


@kernel
def add_mapped(
    places: Array,
    values: Array,
    factor: float,
    source: Array,
    source_row: int,
    target: Array,
    target_row: int,
) -> None:
    """target[:, target_row:] += factor * matrix @ source[:, source_row:]

    `places` holds each entry's row and column, or for a dense matrix its shape alone.
    A single group of values or of sources serves every group of targets.
    """
    longest = 2**30 // target.shape[2]
    for g in range(len(target)):
        entries, rows = values[min(g, len(values) - 1)], source[min(g, len(source) - 1)]
        if len(places) != len(entries):
            right = rows[source_row : source_row + places[0, 1]]
            add_dense(entries, places[0, 0], right, factor, target[g][target_row:])
            continue
        entry = 0
        while entry < len(entries):
            # A run of equal entries along a diagonal is one long vector operation.
            row, column, weight, run = places[entry, 0], places[entry, 1], entries[entry], 1
            while (
                run < min(len(entries) - entry, longest)
                and entries[entry + run] == weight
                and places[entry + run, 0] - row == run == places[entry + run, 1] - column
            ):
                run += 1
            add_rows(
                run, factor * weight, rows[source_row + column :], target[g][target_row + row :]
            )
            entry += run


@dataclass(frozen=True)
class LinearMap:
    """One matrix a group, or one for all, with a common pattern of entries."""

    places: Array
    values: Array

    @classmethod
    def of_entries(cls, rows: Array, columns: Array, values: Array) -> "LinearMap":
        present = values.any(axis=0)
        places = np.column_stack([rows[present], columns[present]]).astype(np.int64)
        return cls(np.ascontiguousarray(places), np.ascontiguousarray(values[:, present], float))

    @classmethod
    def of_matrices(cls, matrices: Array) -> "LinearMap":
        rows, columns = np.nonzero(matrices.any(axis=0))
        if len(rows) >= max(_DENSE_FROM, matrices[0].size // 4):
            values = np.ascontiguousarray(matrices.reshape(len(matrices), -1))
            return cls(np.array([matrices.shape[1:]], dtype=np.int64), values)
        return cls.of_entries(rows, columns, matrices[:, rows, columns])

    def with_rows_scaled(self, scales: Array) -> "LinearMap":
        if len(self.places) == self.values.shape[1]:
            return replace(self, values=self.values * scales[self.places[:, 0]])
        return replace(self, values=self.values * np.repeat(scales, self.places[0, 1]))

    def add(
        self, factor: float, source: Array, source_row: int, target: Array, target_row: int
    ) -> None:
        add_mapped(self.places, self.values, factor, source, source_row, target, target_row)


NO_MAP = LinearMap(np.empty((0, 2), np.int64), np.empty((1, 0)))

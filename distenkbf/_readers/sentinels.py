"""Numbers such as -999 that mark a missing value, though nothing declares them."""

import numpy as np

from .._arrays import Array
from .._errors import InputError
from .columns import Columns
from .options import ReadOptions

_NINES = [
    float(f"{'9' * whole}.{'9' * fraction}") for whole in range(2, 8) for fraction in range(5)
]
_HUGE = [32767, 32768, 65535, 1e20, 1e30, 1e31, 1e32, 1e34, 1e35, 1e36, 9.9e37, 9.96921e36]
_MARKS = np.array(
    [-9.9, -9.99, -9.999, *(sign * size for size in _NINES + _HUGE for sign in (1, -1))]
)


def _is_mark(values: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), _MARKS.astype(np.float32))


def stand_apart(suspects: Array, rest: Array) -> Array:
    """Further from the rest than those are spread, or far below zero where no other is."""
    if not len(rest):
        return np.ones(len(suspects), bool)
    low, high = rest.min(), rest.max()
    is_far = np.maximum(low - suspects, suspects - high) > high - low
    return is_far | ((suspects <= -99) & (low >= 0))


def _suspect_rows(values: Array) -> Array:
    is_mark = _is_mark(values)
    rows, rest = np.flatnonzero(is_mark), values[~is_mark & ~np.isnan(values)]
    # A few values say little about their spread, but then nobody measures -999.
    if len(rest) < 3 and (len(rest) or len(rows) < 3):
        return rows[values[rows] <= -999]
    return rows[stand_apart(values[rows], rest)]


def check_sentinels(
    table: Columns, columns: list[int], values: Array, options: ReadOptions
) -> None:
    """Refuse them, unless observations.missing shows that its author has given them thought."""
    if options.missing == [] or not values.size:
        return
    extremes = np.stack([np.fmin.reduce(values), np.fmax.reduce(values)])
    found: dict[str, str] = {}
    for k in np.flatnonzero(_is_mark(extremes).any(axis=0)):
        rows = _suspect_rows(values[:, k])
        for row in np.sort(rows[np.unique(values[rows, k], return_index=True)[1]]):
            found.setdefault(f"{values[row, k]:.7g}", table.place(row, columns[k]))
    if not found:
        return
    mark, place = next(iter(found.items()))
    doubt = f"{place}: {mark} looks like a mark for a missing value"
    if options.missing is None:
        raise InputError(
            f"{doubt}. If it is, set observations.missing = [{', '.join(found)}]; if it is a "
            "reading, set observations.missing = []."
        )
    table.notes.append(f"{doubt}, but is used, since observations.missing does not list it.")

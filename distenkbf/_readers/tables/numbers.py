"""Cells of text into numbers, with no guess where two readings are possible."""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import reduce

import numpy as np

from ..._arrays import Array
from ..._errors import InputError
from ..options import ReadOptions, listed
from .columns import MISSING, Columns, distinct, text_of, texts

_TIDY = str.maketrans(
    {
        "−": "-",
        "–": "-",
        "\u00a0": " ",
        "\u202f": " ",
        "\u2009": " ",
        "’": "'",
        "\u200b": None,
        "\ufeff": None,
    }
)
NUMBER = re.compile(r"[-+−]?(\d[\d.,' ’\u00a0\u202f]*|[.,]\d+)(?<![ ,])([eEdD][-+−]?\d+)?")
# "1,234" and "1.234" are a fraction to some and a thousand to others.
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_FORMS = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{other}' ]\d{{3}})+)"
        rf"([{mark}]\d*)?|[{mark}]\d+)([eEdD][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_TO_PLAIN = {
    mark: str.maketrans({mark: ".", other: None, "'": None, " ": None, "d": "e", "D": "e"})
    for mark, other in (".,", ",.")
}
# For each byte: 1 for a digit, 0 for the rest of a plain number, and 2 for anything else.
_CLASSES = {
    mark: bytes(
        1 if byte in b"0123456789" else 0 if chr(byte) in f"\0 +-eE{mark}" else 2
        for byte in range(256)
    )
    for mark in ".,"
}


def _tidy(cell: str) -> str:
    return cell.translate(_TIDY).strip().removeprefix("'")


def _number(cell: str, mark: str) -> float | None:
    if _FORMS[mark].fullmatch(cell) or _FORMS[mark].fullmatch(cell := _tidy(cell)):
        return float(cell.translate(_TO_PLAIN[mark]))
    return np.inf if cell.lower().lstrip("+-") in ("inf", "infinity", "∞") else None


def _telling_cells(columns: list[Array], point_is_usual: bool) -> Iterator[str]:
    """The first of every column; then the rest of those that could tell another story."""
    for cells in columns:
        yield from texts(cells[:200])
    for cells in columns:
        raw = cells.tobytes() if cells.dtype.kind == "S" else b","
        if b"," in raw or (b"." in raw and not point_is_usual):
            yield from map(text_of, cells[200:])


def decimal_mark(columns: list[Array], source: str, point_is_usual: bool) -> str:
    """The mark of the first cell that can be read in only one way."""
    doubtful = None
    for cell in map(_tidy, _telling_cells(columns, point_is_usual)):
        if "," in cell or "." in cell:
            fits = [mark for mark, form in _FORMS.items() if form.fullmatch(cell)]
            if len(fits) == 1:
                return fits[0]
            if _EITHER.fullmatch(cell) and ("," in cell or not point_is_usual):
                doubtful = doubtful or cell
    if doubtful:
        raise InputError(
            f"{source}: '{doubtful}' could be a fraction or over a thousand, and no other cell "
            'settles it. Set observations.decimal = "." or ",".'
        )
    return "."


def _convert_plain(cells: Array, mark: str, values: Array) -> Array:
    """Fill in what NumPy can convert at once, and return the rows that are left."""
    with suppress(ValueError, TypeError, OverflowError):
        if cells.dtype.kind == "S":
            classes = np.frombuffer(cells.tobytes().translate(_CLASSES[mark]), np.uint8)
            is_plain = reduce(np.maximum, classes.reshape(len(cells), -1).T) == 1
            pointed = cells[is_plain].tobytes().replace(b",", b".")
            values[is_plain] = np.frombuffer(pointed, cells.dtype).astype(float)
            return np.flatnonzero(~is_plain)
        if cells.dtype.kind == "O" and str not in set(map(type, cells.tolist())):
            values[:] = cells.astype(float)
            return np.arange(0)
    return np.arange(len(cells))


def _parse_text(table: Columns, column: int, markers: set[str]) -> Array:
    cells, mark = table.cells[column], table.decimal
    values = np.empty(len(cells))
    rest = _convert_plain(cells, mark, values)
    codes, words = distinct(cells[rest])
    found = [np.nan if _tidy(word).lower() in markers else _number(word, mark) for word in words]
    if None in found:
        cell = words[found.index(None)]
        is_mixed = any(form.fullmatch(_tidy(cell)) for form in _FORMS.values())
        cause = (
            f"does not use the decimal mark '{mark}' of the rest" if is_mixed else "is not a number"
        )
        raise InputError(
            f"{table.place(rest[(codes == found.index(None)).argmax()], column)}: '{cell:.40}' "
            f"{cause}. Correct it, list it in observations.missing, or leave the column out with "
            "observations.columns."
        )
    values[rest] = np.array(found, float)[codes]
    return values


def missing_words(options: ReadOptions) -> set[str]:
    return MISSING | {mark.lower() for mark in listed(options.missing) if isinstance(mark, str)}


def leading_numbers(table: Columns, column: int, count: int) -> Array:
    """The first few cells, with NaN for whatever is not a number."""
    cells = table.cells[column][:count]
    if cells.dtype.kind in "fiu":
        return np.where(np.isfinite(cells), cells, np.nan)
    values = np.array([_number(text_of(cell), table.decimal) for cell in cells.tolist()], float)
    return np.where(np.isfinite(values), values, np.nan)


def numbers(table: Columns, column: int, options: ReadOptions) -> Array:
    """A column as floats, with NaN for missing. Numbers that mark a gap are left in."""
    cells = table.cells[column]
    if cells.dtype.kind in "fiub":
        values = cells.astype(float)
    elif cells.dtype.kind in "OUS":
        values = _parse_text(table, column, missing_words(options))
    else:
        raise InputError(
            f"{table.source}: column '{table.name(column)}' holds {cells.dtype}, not real "
            "numbers. Choose the observed columns with observations.columns."
        )
    if np.isinf(values).any():
        raise InputError(
            f"{table.place(np.isinf(values).argmax(), column)}: the value is infinite (inf). "
            "Correct it, or leave the cell empty if it is missing."
        )
    return values


def is_marked(values: Array, options: ReadOptions) -> Array:
    """Which are numbers that observations.missing lists."""
    found = np.zeros(values.shape, bool)
    for given in listed(options.missing):
        mark = _number(given, ".") if isinstance(given, str) else given
        if mark is not None:
            found |= abs(values - mark) <= 1e-7 * abs(mark)
    return found

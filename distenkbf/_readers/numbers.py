"""Cells of text into numbers, with no guess where two readings are possible."""

import re
from collections.abc import Iterable

import numpy as np

from .._arrays import Array
from .._errors import InputError
from .options import Columns, ReadOptions

MISSING = {
    "",
    "na",
    "n/a",
    "#n/a",
    "#na",
    "<na>",
    "nan",
    "-nan",
    "nat",
    "null",
    "none",
    "missing",
    "-",
    "--",
    "–",
    "—",
    ".",
}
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
_SENTINELS = (
    -999.0,
    -999.9,
    -999.99,
    -99.99,
    -9999.0,
    -9999.9,
    -99999.0,
    9999.0,
    99999.0,
    1e20,
    -1e30,
    1e30,
)


def _tidy(cell: str) -> str:
    return cell.translate(_TIDY).strip().removeprefix("'")


def decimal_mark(cells: Iterable[str], source: str, point_is_usual: bool) -> str:
    """The mark of the first cell that can be read in only one way."""
    doubtful = None
    for cell in cells:
        if "," in cell or "." in cell:
            cell = _tidy(cell)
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


def _parse_text(table: Columns, column: int, markers: set[str]) -> Array:
    cells, mark = table.cells[column], table.decimal
    form, values = _FORMS[mark], np.empty(len(cells))
    to_plain = str.maketrans(
        {mark: ".", ".,".replace(mark, ""): None, "'": None, " ": None, "d": "e", "D": "e"}
    )
    for row, cell in enumerate(cells.tolist()):
        if not isinstance(cell, str):
            cell = "" if cell is None else str(cell)
        if form.fullmatch(cell) or form.fullmatch(cell := _tidy(cell)):
            values[row] = float(cell.translate(to_plain))
        elif cell.lower() in markers:
            values[row] = np.nan
        elif cell.lower().lstrip("+-") in ("inf", "infinity", "∞"):
            values[row] = np.inf
        else:
            is_mixed = any(other.fullmatch(cell) for other in _FORMS.values())
            cause = (
                f"does not use the decimal mark '{mark}' of the rest"
                if is_mixed
                else "is not a number"
            )
            raise InputError(
                f"{table.place(row, column)}: '{cell:.40}' {cause}. Correct it, list it in "
                "observations.missing, or leave the column out with observations.columns."
            )
    return values


def numbers(table: Columns, column: int, options: ReadOptions) -> Array:
    """A column as floats, with NaN for missing."""
    cells = table.cells[column]
    if cells.dtype.kind in "fiu":
        values = cells.astype(float)
    elif cells.dtype.kind not in "OUS":
        raise InputError(
            f"{table.source}: column '{table.names[column]}' holds {cells.dtype}, not real "
            "numbers. Choose the observed columns with observations.columns."
        )
    else:
        try:
            if table.decimal != "." or "_" in "".join(cells):
                raise ValueError
            values = cells.astype(float)
        except (ValueError, TypeError):
            values = _parse_text(
                table, column, MISSING | {str(marker).lower() for marker in options.markers}
            )
    for marker in options.markers:
        if not isinstance(marker, str):
            values[np.isclose(values, marker, rtol=1e-7, atol=0)] = np.nan
    if np.isinf(values).any():
        raise InputError(
            f"{table.place(np.isinf(values).argmax(), column)}: the value is infinite (inf). "
            "Correct it, or leave the cell empty if it is missing."
        )
    return values


def refuse_sentinels(table: Columns, column: int, values: Array) -> None:
    """A round number far from all others is probably someone's mark for a missing value."""
    suspects = np.isin(values, _SENTINELS)
    if suspects.any() and len(rest := values[~suspects & ~np.isnan(values)]) > 2:
        far = suspects & (abs(values - np.median(rest)) > 3 * np.ptp(rest))
        if far.any():
            raise InputError(
                f"{table.place(far.argmax(), column)}: {values[far][0]:g} looks like a mark for a "
                f"missing value. If it is, set observations.missing = [{values[far][0]:g}]; if "
                "it is a reading, set observations.missing = []."
            )

"""Delimited text: find the delimiter, the header and the data, and let pandas split the cells."""

import csv
import io
import re
from collections import Counter
from itertools import chain

import numpy as np

from .._errors import InputError
from .numbers import MISSING, NUMBER, decimal_mark
from .options import Columns, ReadOptions
from .times import DATE

_DELIMITERS = ("\t", ";", ",", "|", " ")
# A spreadsheet's error values also start with #.
_COMMENT = re.compile(r'\s*"?(#(?!N/?A\b|[A-Z/0]+[!?]|#+[,;\t])|%|//|!)')
_TRAILING_COMMENT = re.compile(r"\s+#\s.*")
_DATE_AND_CLOCK = re.compile(r"(?<!\S)(\d+[-/.]\d+[-/.]\d+) (\d+:\d\S*( [AP]M)?)")
_PREAMBLE_LINES = 1000


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = _DATE_AND_CLOCK.sub(r'"\1 \2"', line.strip().replace("\t", " "))
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        ]
    except csv.Error:
        return [line]


def _is_value(cell: str) -> bool:
    # Spaces within a number only ever separate thousands.
    return bool(
        (NUMBER.fullmatch(cell) and not re.search(r" (?!\d{3}\b)", cell))
        or (DATE.fullmatch(cell) and not re.search(r"[;\t|]|,\S", cell))
    )


def _choose_delimiter(sample: list[str], options: ReadOptions) -> str:
    """The one that splits most lines into cells that are values."""

    def merit(delimiter: str) -> float:
        rows = [_split(line, delimiter) for line in sample]
        if sum(len(row) > 1 for row in rows) < len(rows) / 2:
            return 0
        cells = list(chain(*rows))
        return sum(_is_value(cell) or cell.lower() in MISSING for cell in cells) / len(cells)

    merits = {
        d: merit(d)
        for d in _DELIMITERS
        if not (d == "," == options.decimal and '"' not in sample[-1])
    }
    # Tabs and semicolons never stand within a value, so any that split the lines settle it.
    best = next((d for d in "\t;" if merits[d]), max(merits, key=merits.__getitem__))
    return best if merits[best] else "\t"


def _first_data_row(rows: list[list[str]], valued: list[int]) -> int:
    """`valued` lists the columns that usually hold values. A doubtful row counts as data."""
    after_header = False
    for index, row in enumerate(rows):
        cells = [row[k] for k in valued if k < len(row)]
        values = sum(map(_is_value, cells))
        is_full = len(cells) == len(valued)
        if after_header and cells and re.match(r"[-+.]?\d(?!/)", cells[0]):
            return index
        if values and (after_header or (is_full and _is_value(cells[0]))):
            return index
        if (
            is_full
            and values
            and re.match(r".?[\d.,]+.?$", cells[0])
            and cells[0][:1] not in "xXyYtT"
        ):
            return index
        if (
            is_full
            and (after_header or any(cells))
            and all(cell.lower() in MISSING for cell in cells)
        ):
            return index
        after_header = is_full and not values and all(cells[1:])
    return len(rows)


def _header(candidates: list[list[str]], width: int, options: ReadOptions) -> list[str] | None:
    """The line above the data that has the names asked for, else the last that is not units."""
    full = [
        row
        for row in candidates
        if len(row) == width
        and sum(map(bool, row)) >= max(1, width - 2, min(width, 2) - (not row[0]))
    ]
    asked = {
        str(name).casefold()
        for name in [options.time, *(options.wanted or [])]
        if isinstance(name, str)
    }

    def merit(indexed: tuple[int, list[str]]) -> tuple[int, bool, int]:
        index, row = indexed
        are_units = all(re.fullmatch(r"[(\[].*[)\]]|[-=: ]*", cell) for cell in row)
        return len(asked & {cell.casefold() for cell in row}), not are_units, index

    return max(enumerate(full), key=merit)[1] if full else None


def _check_widths(
    lines: list[str], numbers: list[int], delimiter: str, width: int, source: str
) -> None:
    for line, number in zip(lines, numbers, strict=True):
        if '"' not in line and line.count(delimiter) == width - 1:
            continue
        cells = _split(line, delimiter)
        if len(cells) < width or any(cells[width:]) or line.count('"') % 2:
            raise InputError(
                f"{source}, row {number}: '{line[:50]}' has {len(cells)} cells where the "
                f"other rows have {width}. Complete it (NA marks a missing value), or start it "
                "with # if it is a remark."
            )


def read_text(
    text: str, source: str, options: ReadOptions, delimiter: str | None = None
) -> Columns:
    import pandas as pd

    everything = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', everything[0]):
        delimiter, everything[0] = declared[1], ""
    blank = ' \t,;|"\u00a0' if options.has_time else " "
    numbers = [
        n
        for n, line in enumerate(everything, 1)
        if line[:1].isdigit() or (line.strip(blank) and not _COMMENT.match(line))
    ]
    lines = [everything[n - 1] for n in numbers]
    if not lines:
        raise InputError(f"{source} holds no data.")
    if "#" in text:
        lines = [_TRAILING_COMMENT.sub("", line) if "#" in line else line for line in lines]
    sample = lines[len(lines) // 2 :][:30] if len(lines) > 60 else lines[len(lines) // 3 :]
    delimiter = delimiter or _choose_delimiter(sample, options)
    rows = [_split(line, delimiter) for line in sample]
    width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
    valued = [
        k for k in range(width) if any(len(row) == width and _is_value(row[k]) for row in rows)
    ]
    head = [
        _split(line, delimiter) for line in lines[: min(_PREAMBLE_LINES, max(20, 10**6 // width))]
    ]
    first = _first_data_row(head, valued) if valued else len(head)
    if first == len(head):
        raise InputError(
            f"{source} holds no table of numbers. Check the file, and observations.sheet if it is "
            "a workbook."
        )

    # NumPy's savetxt writes the header as a comment.
    remarks = [
        line.lstrip("#%/! ")
        for line in everything[: numbers[first] - 1][-1:]
        if _COMMENT.match(line)
    ]
    above = [row[:width] if not any(row[width:]) else row for row in head[:first]]
    above = [
        row + [""] if len(row) == width - 1 and not any(r[-1] for r in rows) else row
        for row in above
    ]
    names = _header(above, width, options) or _header(
        [_split(line, delimiter) for line in remarks], width, options
    )
    if names is None and above and len(above[-1]) > 1 and all(above[-1]) and delimiter != " ":
        raise InputError(
            f"{source}, row {numbers[first - 1]}: the header has {len(above[-1])} names, but the "
            f"rows below have {width} cells. If commas are both delimiter and decimal mark, save "
            "the file with semicolons."
        )
    header_line = lines[first - 1] if first else None
    kept = [k for k in range(first, len(lines)) if lines[k] != header_line]
    lines, numbers = [lines[k] for k in kept], [numbers[k] for k in kept]
    if not options.has_time and width == 1:
        for n in range(numbers[0], numbers[-1]):
            if not everything[n - 1].strip():
                raise InputError(
                    f"{source}, row {n} is blank, and there is no time column to tell whether a "
                    "reading is missing. Write NA there, or delete the row."
                )

    if delimiter == " ":
        quoted = ":" in lines[0] or '"' in text
        lines = ["\t".join(_split(line, " ") if quoted else line.split()) for line in lines]
    separator = "\t" if delimiter == " " else delimiter
    _check_widths(lines, numbers, separator, width, source)
    frame = pd.read_csv(
        io.StringIO("\n".join(lines)),
        sep=separator,
        header=None,
        usecols=range(width),
        dtype=object,
        na_filter=False,
        skipinitialspace=True,
        skip_blank_lines=False,
    )
    cells = [frame[k].to_numpy() for k in range(width)]
    decimal = options.decimal or decimal_mark(
        chain(*(cells[k] for k in valued)), source, delimiter != ";"
    )
    return Columns(
        source, names or [f"column {k}" for k in range(width)], cells, np.array(numbers), decimal
    )

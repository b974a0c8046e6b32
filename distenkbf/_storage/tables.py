"""CSV files in which a name stays text, whatever a spreadsheet might make of it."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from .._arrays import Array, blocks
from .._parallel.comm import Comm
from .names import replacing

_FORMULA = re.compile(r"(?!-\d+(\.\d+)?$)\s*[-+=@]")


def text_cell(text: str) -> str:
    """An apostrophe is the spreadsheets' own mark for text."""
    return f"'{text}" if _FORMULA.match(text) else text


def number_cell(value: float) -> str:
    return "" if value != value else repr(value).removesuffix(".0")


def rows_of(columns: Sequence[Array]) -> Iterator[tuple[str, ...]]:
    """From columns of numbers or of text, a block at a time."""
    for rows in blocks(0, len(columns[0]), len(columns), 2**18):
        cells = (
            map(text_cell if column.dtype.kind == "U" else number_cell, column[rows].tolist())
            for column in columns
        )
        yield from zip(*cells, strict=True)


def write_csv(path: Path, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    with replacing(Comm(), path) as beside, open(beside, "w", newline="", encoding="utf-8") as file:
        # Bare, these would pass for another delimiter or the start of a remark.
        is_odd = any(re.search(r"[;|\t#]", heading) for heading in headings)
        quoting: Any = csv.QUOTE_ALL if is_odd else csv.QUOTE_MINIMAL
        csv.writer(file, lineterminator="\n", quoting=quoting).writerow(map(text_cell, headings))
        csv.writer(file, lineterminator="\n").writerows(rows)

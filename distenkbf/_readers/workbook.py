"""Excel workbooks. A sheet is rewritten as text, so that one reader finds every table's header."""

import datetime
import zipfile
from pathlib import Path
from typing import Any

from .._errors import InputError
from .options import Columns, ReadOptions, find
from .text import read_text

MAX_UNPACKED_BYTES = 10**9


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float):
        # A trailing zero keeps 1.234 from looking like a thousand.
        return repr(value) + "0" * ("e" not in repr(value))
    return "" if value is None else " ".join(str(value).replace('"', "'").split())


def _cells(path: Path, computed: bool) -> dict[str, list[tuple[Any, ...]]]:
    import openpyxl

    with open(path, "rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=computed)
        for sheet in book.worksheets:
            sheet.reset_dimensions()
        return {sheet.title: list(sheet.iter_rows(values_only=True)) for sheet in book.worksheets}


def _holds_a_table(rows: list[tuple[Any, ...]]) -> bool:
    return (
        sum(any(_as_text(cell).lstrip("-")[:1].isdigit() for cell in row) for row in rows[:2000])
        > 2
    )


def read_workbook(path: Path, options: ReadOptions) -> Columns:
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{path.name} unpacks to over {MAX_UNPACKED_BYTES:.0e} bytes, the limit. Save it "
                "as CSV."
            )
    sheets = _cells(path, True)
    titles = [title for title, rows in sheets.items() if _holds_a_table(rows)] or list(sheets)[:1]
    if options.sheet is not None:
        titles = [list(sheets)[find(options.sheet, list(sheets), path.name, "sheet")]]
    if len(titles) > 1:
        raise InputError(
            f"{path.name} has tables on several sheets ({', '.join(titles)}). Choose one with "
            "observations.sheet."
        )
    rows = sheets[titles[0]]
    width = max(map(len, rows), default=0)
    if any(None in row for row in rows):
        for number, (row, written) in enumerate(
            zip(rows, _cells(path, False)[titles[0]], strict=True), 1
        ):
            if any(
                value is None and str(formula).startswith("=")
                for value, formula in zip(row, written, strict=True)
            ):
                raise InputError(
                    f"{path.name}, row {number}: a formula has no stored value. Open the workbook "
                    "in a spreadsheet program and save it again, or write NA() for a missing value."
                )
    text = "\n".join("\t".join([*map(_as_text, row), *[""] * (width - len(row))]) for row in rows)
    return read_text(text, path.name, options, "\t")

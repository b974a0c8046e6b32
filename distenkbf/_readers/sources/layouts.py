"""Tables whose rows are not simply one reading after another."""

from dataclasses import replace

import numpy as np

from ..._errors import InputError
from ..options import ReadOptions
from ..tables import names
from ..tables.columns import MISSING, Columns, text_at, texts
from ..tables.numbers import leading_numbers


def without_numbered_header(table: Columns, options: ReadOptions, is_path: bool) -> Columns:
    """pandas names columns 0, 1, ... where they have no names, but writes a reading 0 as 0.0."""
    is_headless = all(map(names.is_unnamed, table.names))
    if not is_headless or len(table.rows) < 3 or any(c.dtype.kind != "S" for c in table.cells):
        return table
    top = [text_at(cells, 0) for cells in table.cells]
    numbered = top[1:] if not top[0] else top
    if not numbered or numbered != [str(k) for k in range(len(numbered))]:
        return table
    if top[0]:
        below = [cell.lower() for cells in table.cells for cell in texts(cells[1:50])]
        are_floats = all("." in cell or "e" in cell or cell in MISSING for cell in below)
        # Times may well start at 0, and so may a path.
        is_start = (
            leading_numbers(table, 0, 2)[1] > 0 if options.has_time else is_path and len(top) == 1
        )
        if is_start or not are_floats:
            return table
    table.notes.append(
        f"Row {table.rows[0]} is taken as a header that numbers the columns; if it holds readings, "
        "write 0 as 0.0."
    )
    return table.only(slice(1, None))


def unfold_months(table: Columns, options: ReadOptions) -> Columns:
    """A row a year and a column a month is one monthly series, unless columns are asked for."""
    if len(table.names) < 13 or options.wanted or options.dt is not None:
        return table
    months = [names.month_number(name) for name in table.names]
    years = leading_numbers(table, 0, 1000)
    if not ((years % 1 == 0) & (years > 1000) & (years < 2500)).all():
        return table
    if months[1:13] != list(range(1, 13)):
        is_text = table.cells[0].dtype.kind == "S"
        if is_text and len(months) == 13 and all(map(names.is_unnamed, table.names)):
            raise InputError(
                f"{table.source} may have a row for each year and a column for each month. If so, "
                "add a header: year, Jan, Feb, and so on. If it holds twelve components, list them "
                "in observations.columns."
            )
        return table
    table.notes.append("The columns of months are read as one monthly series.")
    cells = np.stack(table.cells[1:13], axis=1)
    order = np.arange(12)[:: -1 if (np.diff(years) < 0).any() else 1]
    return replace(
        table,
        names=[table.names[0] if options.time else "year", "month", "value"],
        cells=[
            np.repeat(table.cells[0], 12),
            np.tile(order + 1, len(cells)),
            cells[:, order].ravel(),
        ],
        rows=np.repeat(table.rows, 12),
    )

"""From raw columns to `Data`: choose the columns, order the rows, and refuse what is ambiguous."""

from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import InputError
from .._problem.data import Data
from .numbers import MISSING, NUMBER, numbers, refuse_sentinels
from .options import TIME_NAMES, Columns, ReadOptions, find
from .sources import open_source
from .times import join_date_and_clock, read_times

_EARTH_RADIUS_KM = 6371.0


def _is_padding(table: Columns, column: int) -> bool:
    """Left by a trailing delimiter, or by empty columns in a sheet."""
    cells, name = table.cells[column], table.names[column]
    return (
        cells.dtype.kind == "O"
        and name in ("", f"column {column}")
        and not any(str(cell).strip() for cell in cells)
    )


def _is_remarks(table: Columns, column: int) -> bool:
    """Some text and no number at all; text among numbers is an error instead."""
    cells = table.cells[column]
    if cells.dtype.kind not in "OU" or any(NUMBER.fullmatch(str(cell).strip()) for cell in cells):
        return False
    return any(str(cell).strip().lower() not in MISSING for cell in cells)


def _is_row_counter(table: Columns, column: int) -> bool:
    counts = [str(cell).strip() for cell in table.cells[column][:50]]
    is_unnamed = table.names[column].lower() in ("", "index", "unnamed: 0", "#")
    return is_unnamed and any(
        counts == [str(first + k) for k in range(len(counts))] for first in (0, 1)
    )


def _choose(table: Columns, options: ReadOptions) -> tuple[int | None, list[int]]:
    """The time column, if there is one, and the observed ones."""
    present = [k for k in range(len(table.names)) if not _is_padding(table, k)]
    if table.are_chosen:
        return (0, present[1:]) if options.has_time else (None, present)
    if len(present) > 1 + options.has_time and _is_row_counter(table, present[0]):
        table.notes.append("The unnamed first column only counts the rows, and is left out.")
        present = present[1:]
    observed = [find(name, table.names, table.source) for name in options.wanted or []]
    time = None
    if options.time is not None:
        time = find(options.time, table.names, table.source)
    elif options.has_time:
        named = [k for k in present if table.names[k].lower() in TIME_NAMES]
        time = present[0]
        if named and named[0] != time and not table.names[time].lower().startswith(TIME_NAMES):
            time = named[0]
            table.notes.append(f"The column '{table.names[time]}' is taken as the time.")
    if time in observed:
        raise InputError(
            f"{table.source}: '{table.names[time]}' cannot be both the time and observed. Set "
            "observations.time."
        )
    if not observed and options.geographic:
        observed = [
            k
            for start in ("lon", "lat")
            for k in present
            if table.names[k].lower().startswith(start)
        ]
    if not observed:
        observed = [k for k in present if k != time and not _is_remarks(table, k)]
        others = [k for k in present if time is None or table.cells[k] is not table.cells[time]]
        if remarks := [table.names[k] for k in others if k not in observed]:
            table.notes.append(f"Columns of text are left out: {', '.join(remarks)}.")
        if remarks and not observed:
            raise InputError(f"{table.source} has no column of numbers besides the time.")
    if not observed:
        raise InputError(
            f"{table.source} has one column, which is taken as the time. If it holds readings, "
            "give their spacing as observations.dt."
        )
    return time, observed


def _order(table: Columns, times: Array, rows: Array) -> slice:
    """Forwards, or backwards if the newest row is first."""
    steps = np.diff(times)
    direction = -1 if (steps < 0).sum() > (steps > 0).sum() else 1
    if (wrong := steps * direction <= 0).any():
        k = wrong.argmax()
        cause = "repeats that of" if steps[k] == 0 else "is out of order after"
        raise InputError(
            f"{table.place(rows[k + 1])}: the time {cause} row {table.rows[rows[k]]}. Sort "
            "the rows by time and merge repeats, or name the right column with observations.time."
        )
    if direction < 0:
        table.notes.append("The newest row is first; the rows are read in reverse.")
    return slice(None, None, direction)


def east_and_north(table: Columns, degrees: Array, rows: Array) -> Array:
    """Kilometres travelled east and north since the first fix, summed from fix to fix."""
    if degrees.shape[1] != 2:
        raise InputError(
            f"{table.source}: geographic data need two columns, longitude then latitude; set "
            "observations.columns."
        )
    if (outside := (abs(degrees) > [360, 90]).any(axis=1)).any():
        raise InputError(
            f"{table.place(rows[outside.argmax()])}: {degrees[outside.argmax()]} is not a "
            "longitude and a latitude in degrees. List the longitude first in observations.columns."
        )
    fixes = ~np.isnan(degrees).any(axis=1)
    longitude, latitude = np.radians(degrees[fixes].T)
    turns = (np.diff(longitude) + np.pi) % (2 * np.pi) - np.pi
    east = np.cumsum(np.append(0, turns * np.cos((latitude[1:] + latitude[:-1]) / 2)))
    found = np.full_like(degrees, np.nan)
    found[fixes] = _EARTH_RADIUS_KM * np.column_stack(
        [east[: len(latitude)], latitude - latitude[:1]]
    )
    return found


def _with_starting_row(
    table: Columns, times: Array, values: Array, options: ReadOptions
) -> tuple[Array, Array]:
    """A difference ends at its row's time. A first row that is blank or zero marks the start."""
    blank = np.full((1, values.shape[1]), np.nan)
    if options.has_time and not np.nan_to_num(values[0]).any():
        return times, np.vstack([blank, values[1:]])
    if not options.has_time:
        return np.arange(len(times) + 1) * options.dt, np.vstack([blank, values])  # type: ignore[operator]
    steps = np.diff(times)
    if not len(steps) or np.ptp(steps) > 1e-3 * steps[0]:
        raise InputError(
            f"{table.source} holds differences at uneven times, so the start of the first is "
            "unknown. Add a first row with the starting time and empty values."
        )
    return np.append(times[0] - steps[0], times), np.vstack([blank, values])


def read_data(source: Any, options: ReadOptions, differences: bool) -> Data:
    table = open_source(source, options)
    join_date_and_clock(table)
    time, observed = _choose(table, options)
    values = np.column_stack([numbers(table, k, options) for k in observed])
    if options.missing is None and not table.are_chosen:
        for k, column in zip(observed, values.T, strict=True):
            refuse_sentinels(table, k, column)
    rows, unit = np.arange(len(values)), options.time_unit or ""
    if time is not None and options.dt is None:
        times, unit = read_times(table, time, options)
        if (orphans := np.isnan(times) & ~np.isnan(values).all(axis=1)).any():
            raise InputError(
                f"{table.place(orphans.argmax())} has readings but no time. Fill it in, or delete "
                "the row."
            )
        rows = rows[~np.isnan(times)]
        rows = rows[_order(table, times[rows], rows)]
        times, values = times[rows], values[rows]
    else:
        times = rows * options.dt  # type: ignore[operator]
    names = [table.names[k] or f"column {k}" for k in observed]
    if np.isnan(values).all():
        raise InputError(
            f"{table.source} holds no readings in {', '.join(names[:6])}: all are missing."
        )
    if empty := [
        name for name, column in zip(names, values.T, strict=True) if np.isnan(column).all()
    ]:
        table.notes.append(f"There is no reading at all in {', '.join(empty[:6])}.")
    if options.geographic:
        if names[0].lower().startswith("lat"):
            values = values[:, ::-1]
        values, names = east_and_north(table, values, rows), ["east (km)", "north (km)"]
    if differences:
        times, values = _with_starting_row(table, times, values, options)
    return Data(
        np.ascontiguousarray(times, float), np.ascontiguousarray(values), names, unit, table.notes
    )

"""A time column, of numbers, dates or CF offsets, into the model's time."""

import itertools
import re
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import InputError, suggest
from .numbers import MISSING, NUMBER, numbers
from .options import Columns, ReadOptions

_SECONDS = {
    "milliseconds": 1e-3,
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": 86400,
    "weeks": 604800,
}
_MONTHS = {"months": 1, "years": 12}
_ORIGIN = re.compile(r"(\w+) since (\d{4}-\d\d-\d\d(?:T[\d:]{8})?)")
_SHORT = {
    "ms": "milliseconds",
    "s": "seconds",
    "sec": "seconds",
    "min": "minutes",
    "h": "hours",
    "hr": "hours",
    "d": "days",
}
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
DATE = re.compile(
    rf"(\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d{{4}}-W?\d\d$|\d+:\d\d"
    rf"|(\w+,? )?(\d\d?[-. ]+)?{_MONTH}[a-z]*[-., ]+\d+).*",
    re.I,
)
_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b(.*)")


def _unit(name: str, table: Columns) -> str:
    unit = name.strip().lower()
    unit = _SHORT.get(unit, unit.removesuffix("s") + "s")
    if unit not in _SECONDS | _MONTHS:
        raise InputError(
            f"{table.source}: the time unit '{name}' is not known. "
            f"{suggest(name, _SECONDS | _MONTHS)}"
        )
    return unit


def _in_iso_order(table: Columns, column: int, cells: list[str]) -> list[str]:
    """Rewrite 31/01/2024 and 01/31/2024, once some cell has shown which this file means."""
    parts = [_DAY_AND_MONTH.fullmatch(cell) for cell in cells]
    found = [part for part in parts if part]
    if not found:
        return cells
    day_first = any(int(part[1]) > 12 or part[2] == "." for part in found)
    # Two digits could also be a year written first.
    if day_first == any(int(part[3]) > 12 for part in found) or any(
        len(part[4]) == 2 for part in found
    ):
        row, mark = parts.index(found[0]), found[0][2]
        year = "%y" if len(found[0][4]) == 2 else "%Y"
        clock = {0: "", 1: " %H:%M"}.get(found[0][5].count(":"), " %H:%M:%S")
        raise InputError(
            f"{table.place(row, column)}: the date '{cells[row]}' is ambiguous, day or month "
            "first. "
            f'Set observations.date_format = "%d{mark}%m{mark}{year}{clock}" or '
            f'"%m{mark}%d{mark}{year}{clock}".'
        )
    day, month = (1, 3) if day_first else (3, 1)
    return [
        f"{p[4]}-{p[month]:0>2}-{p[day]:0>2}{p[5]}" if p else cell
        for p, cell in zip(parts, cells, strict=True)
    ]


def _parse_dates(table: Columns, column: int, options: ReadOptions) -> Array:
    import pandas as pd

    given = [str(cell).strip() for cell in table.cells[column].tolist()]
    cells = ["" if cell.lower() in MISSING else cell for cell in given]
    sample = next(filter(None, cells), "")
    if options.date_format:
        try:
            dates = pd.to_datetime(cells, format=options.date_format, utc=True, errors="coerce")
        except ValueError as error:
            raise InputError(f"observations.date_format is not valid: {error}") from None
    elif re.fullmatch(r"\d+:\d\d(:[\d.]+)?", sample):
        clock = [cell + ":00" * (cell.count(":") == 1) for cell in cells]
        dates = pd.Timestamp(0, tz="UTC") + pd.to_timedelta(clock, errors="coerce")
    else:
        cells = _in_iso_order(table, column, cells)
        dates = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
        # With the year first or the month spelt out, pandas cannot guess wrongly.
        safe = re.compile(rf"\d{{4}}[-/.]\d\d?[-/.]\d.*|(?=.*\d{{4}}).*{_MONTH}.*", re.I)
        if dates.isna().sum() > cells.count("") and all(
            safe.fullmatch(cell) for cell in cells if cell
        ):
            dates = pd.to_datetime(cells, format="mixed", utc=True, errors="coerce")
    for row in np.flatnonzero(dates.isna()).tolist():
        if cells[row]:
            raise InputError(
                f"{table.place(row, column)}: '{given[row]:.40}' is not a time that can be read. "
                'Correct it, or give observations.date_format, such as "%d/%m/%Y %H:%M".'
            )
    return np.asarray(dates.tz_localize(None))


def _months(dates: Array) -> Array:
    """Calendar months, so that monthly data are evenly spaced."""
    month = dates.astype("datetime64[M]")
    start, end = month.astype(dates.dtype), (month + 1).astype(dates.dtype)
    return np.where(np.isnat(dates), np.nan, month.astype(float) + (dates - start) / (end - start))


def _since(unit: str, origin: np.datetime64 | None) -> str:
    """The unit as the result records it, from which figures and tables recover the dates."""
    if origin is None:
        return f"{unit} since the first row"
    return f"{unit} since {origin.astype('datetime64[s]')}".replace("T00:00:00", "")


def _real_date(offset: float, units: str, calendar: str) -> np.datetime64 | None:
    """None for a model's own calendar, whose days are not ours."""
    import netCDF4

    try:
        dates: Any = netCDF4.num2date(
            [offset],
            units,
            calendar,
            only_use_cftime_datetimes=False,
            only_use_python_datetimes=True,
        )
        return np.datetime64(dates[0])
    except (ValueError, OverflowError, TypeError):
        return None


def _from_dates(table: Columns, dates: Array, options: ReadOptions) -> tuple[Array, str]:
    if options.time_unit is None:
        raise InputError(
            f"{table.source} has dates for times. Say which unit the model's rates use, such as "
            'observations.time_unit = "days".'
        )
    unit, known = _unit(options.time_unit, table), dates[~np.isnat(dates)]
    if not len(known):
        return np.full(len(dates), np.nan), unit
    origin = known.min(keepdims=True)
    label = _since(unit, origin[0])
    if unit in _MONTHS:
        return (_months(dates) - _months(origin)) / _MONTHS[unit], label
    return (dates - origin) / np.timedelta64(1, "s") / _SECONDS[unit], label


def as_dates(times: Array, label: str) -> Array | None:
    """The model's times as dates again, to the millisecond; None if they never were dates."""
    found = _ORIGIN.fullmatch(label)
    if not found or found[1] not in _SECONDS | _MONTHS:
        return None
    try:
        unit, origin = found[1], np.array([found[2]], "datetime64[ms]")
    except ValueError:
        return None
    if unit in _SECONDS:
        return origin + np.round(times * _SECONDS[unit] * 1e3).astype("timedelta64[ms]")
    whole, part = np.divmod(_months(origin) + times * _MONTHS[unit], 1)
    month = whole.astype(int).astype("datetime64[M]")
    start, end = month.astype(origin.dtype), (month + 1).astype(origin.dtype)
    return start + np.round(part * (end - start).astype(float)).astype("timedelta64[ms]")


def _from_offsets(table: Columns, offsets: Array, options: ReadOptions) -> tuple[Array, str]:
    """CF times, such as "seconds since 1970-01-01"."""
    units = table.time_attributes["units"]
    calendar = table.time_attributes.get("calendar", "standard")
    own = _unit(units.split()[0], table)
    unit, known = _unit(options.time_unit or own, table), ~np.isnan(offsets)
    first = offsets[known].min(initial=np.inf)
    label = _since(unit, _real_date(first, units, calendar) if known.any() else None)
    for sizes in (_SECONDS, _MONTHS):
        if own in sizes and unit in sizes:
            return (offsets - first) * sizes[own] / sizes[unit], label
    import netCDF4

    try:
        dates: Any = netCDF4.num2date(offsets[known], units, calendar)
    except ValueError as error:
        raise InputError(
            f"{table.source}: '{units}' cannot be turned into {unit}: {error}"
        ) from None
    months = np.full(len(offsets), np.nan)
    months[known] = [
        12 * d.year + d.month + (d.day - 1 + (d.hour + d.minute / 60) / 24) / d.daysinmonth
        for d in dates
    ]
    return (months - np.nanmin(months)) / _MONTHS.get(unit, 1), label


def _are_packed_dates(values: Array) -> bool:
    """20240131 and the like, which as numbers would jump at every month's end."""
    month, day = values // 100 % 100, values % 100
    valid = (
        (values > 1e7)
        & (values < 2.2e7)
        & (values % 1 == 0)
        & (month >= 1)
        & (month <= 12)
        & (day >= 1)
        & (day <= 31)
    )
    return bool(len(values) and valid.all())


def join_date_and_clock(table: Columns) -> None:
    """A column of days followed by one of clock times becomes one column, named like the first."""
    if not len(table.rows):
        return
    sample = [str(cells[0]).strip() for cells in table.cells[:10]]
    for k, (day, clock) in enumerate(itertools.pairwise(sample)):
        day = day.removesuffix(" 00:00:00")
        if (
            DATE.fullmatch(day)
            and ":" not in day
            and re.fullmatch(r"\d\d?:\d\d(:[\d.]+)?( ?[AP]M)?", clock)
        ):
            pairs = zip(table.cells[k].tolist(), table.cells[k + 1].tolist(), strict=True)
            joined = [
                f"{str(day).strip().removesuffix(' 00:00:00')} {clock}" for day, clock in pairs
            ]
            table.cells[k] = table.cells[k + 1] = np.array(joined, dtype=object)
            table.notes.append(
                f"The columns '{table.names[k]}' and '{table.names[k + 1]}' together give the time."
            )
            return


def read_times(table: Columns, column: int, options: ReadOptions) -> tuple[Array, str]:
    """The times, NaN where missing, and their unit."""
    cells = table.cells[column]
    if cells.dtype.kind == "m":
        dates = (np.datetime64(0, "s") + cells).astype("datetime64[us]")
        times, label = _from_dates(table, dates, options)
        return times, _since(label.split()[0], None)
    if cells.dtype.kind == "M":
        return _from_dates(table, cells.astype("datetime64[us]"), options)
    sample = [str(cell).strip() for cell in cells[:20].tolist()]
    are_dates = cells.dtype.kind in "OU" and any(
        DATE.fullmatch(cell) and (cell.count(".") == 2 or not NUMBER.fullmatch(cell))
        for cell in sample
    )
    if are_dates or options.date_format:
        return _from_dates(table, _parse_dates(table, column, options), options)
    values = numbers(table, column, options)
    if " since " in table.time_attributes.get("units", ""):
        return _from_offsets(table, values, options)
    is_monthly = _are_packed_dates(values * 100 + 1) and (abs(np.diff(values)) == 89).any()
    if is_monthly or _are_packed_dates(values):
        table.cells[column], form = values.astype(int), "%Y%m" if is_monthly else "%Y%m%d"
        return read_times(table, column, options.model_copy(update={"date_format": form}))
    return values, options.time_unit or ""

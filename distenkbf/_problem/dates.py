"""Dates on a run's clock, whose label is like "days since 2021-09-15T06:30:26"."""

import datetime
import re
from typing import Any

_LABEL = re.compile(r"(\w+) since (\d+)-(\d+)-(\d+)(?:T(\d+):(\d+):(\d+))?(?: \((\w+)\))?")
_MONTHS = {"months": 1, "years": 12}
_MID_MONTH = range(14, 18)  # days, which a monthly record's clock takes for one


def calendar_of(label: str) -> str | None:
    """None if it does not count from a date."""
    return (found[8] or "proleptic_gregorian") if (found := _LABEL.fullmatch(label)) else None


def _date(parts: Any, calendar: str | None) -> Any:
    import cftime

    build: Any = cftime.datetime
    return build(*parts, calendar=calendar or "proleptic_gregorian")


def origin_of(label: str) -> Any:
    found = _LABEL.fullmatch(label)
    return found and _date([int(part or 0) for part in found.groups()[1:7]], found[8])


def time_of(date: Any, label: str) -> float | None:
    """None if that clock or its calendar has no such date."""
    if not (origin := origin_of(label)):
        return None
    if getattr(date, "tzinfo", None):
        date = date.astimezone(datetime.UTC)
    unit, parts = label.partition(" ")[0], date.timetuple()[:6]
    try:
        date = _date([*parts, getattr(date, "microsecond", 0)], origin.calendar)
        if unit not in _MONTHS:
            return float((date - origin) / datetime.timedelta(**{unit: 1}))
    except (ValueError, TypeError):
        return None
    shares = [(own.day - 1 + own.hour / 24) / own.daysinmonth for own in (date, origin)]
    is_whole = date.day == origin.day or (date.day in _MID_MONTH and origin.day in _MID_MONTH)
    months = 12 * (date.year - origin.year) + date.month - origin.month
    return float(months + (0 if is_whole else shares[0] - shares[1])) / _MONTHS[unit]

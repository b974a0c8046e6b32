"""Which columns of a table are its time, its readings, and the label of its series."""

import re

import numpy as np

from .._arrays import Array
from .._errors import InputError
from . import names
from .columns import MISSING, Columns, Labels, Roles, distinct, find, kinds_of_text, texts
from .dates import holds_clock, holds_dates
from .numbers import NUMBER, leading_numbers
from .options import Key, ReadOptions, keys_in

_SAMPLE = 1000


def labels_of(cells: Array) -> Labels:
    """A blank is no label, and 1.0 is the label 1."""
    codes, found = distinct(cells)
    places: dict[str, int] = {}
    merged = [
        -1
        if name.lower() in ("", "nan", "<na>", "nat") or (name == "NA" and _has_number(cells))
        else places.setdefault(re.sub(r"^(\d+)\.0+$", r"\1", name), len(places))
        for name in found
    ]
    return Labels(np.array(merged, np.int32)[codes], list(places))


def _has_number(cells: Array) -> bool:
    return any(map(NUMBER.fullmatch, texts(cells[:20]))) or any(
        map(NUMBER.fullmatch, kinds_of_text(cells))
    )


def _is_padding(table: Columns, column: int) -> bool:
    """Left by a trailing delimiter, or by empty columns in a sheet."""
    cells = table.cells[column]
    return (
        cells.dtype.kind in "OS"
        and names.is_unnamed(table.names[column])
        and not any(texts(cells[:20]))
        and not any(kinds_of_text(cells))
    )


def is_text(cells: Array) -> bool:
    """Some text and no number at all; text among numbers is an error instead."""
    if cells.dtype.kind not in "OUS":
        return cells.dtype.kind in "bMm"
    return not _has_number(cells) and any(
        cell.lower() not in MISSING for cell in kinds_of_text(cells)
    )


def _steps(table: Columns, column: int) -> Array:
    values = leading_numbers(table, column, _SAMPLE)
    return np.diff(values[~np.isnan(values)])


def _counts_rows(table: Columns, column: int) -> bool:
    if not names.is_counter(table.names[column]):
        return False
    values = leading_numbers(table, column, _SAMPLE)
    is_unnamed = not names.words(table.names[column])
    return bool((values % 1 == 0).all() and (is_unnamed or _mostly(abs(np.diff(values)) == 1)))


def _mostly(flags: Array) -> bool:
    return bool(flags.sum() > len(flags) / 2)


def _is_index(table: Columns, column: int) -> bool:
    """The row numbers that pandas and R write."""
    counts = leading_numbers(table, column, 50)
    return table.names[column].lower() in ("", "index", "unnamed: 0", "#", "rownames") and any(
        np.array_equal(counts, first + np.arange(len(counts))) for first in (0, 1)
    )


def _could_be_time(table: Columns, column: int, has_series: bool) -> bool:
    """Sorted, unless there are several series."""
    if holds_dates(table.cells[column]):
        return True
    steps = _steps(table, column)
    return bool(steps.any() and (has_series or (steps >= 0).all() or (steps <= 0).all()))


def _find_time(table: Columns, free: list[int], has_series: bool) -> int:
    """The first column, unless another has the better claim."""
    first = free[0]
    if table.names[first].lower().startswith(names.TIME_NAMES):
        return first
    is_fine = names.plain(table.names[first]) == "t" and (_steps(table, first) > 0).all()
    for k in free:
        if table.names[k].lower() in names.TIME_NAMES and not (is_fine and _repeats(table, k)):
            return k
    for k in free:
        is_year = names.plain(table.names[k]) in names.DATE_PARTS["year"]
        if is_year and (k == first or len(_with_finer_parts(table, k, free)) > 1):
            return k
    has_series = has_series or names.is_label(table.names[first])
    is_sound = _could_be_time(table, first, has_series) and not (
        _counts_rows(table, first) or names.is_label(table.names[first])
    )
    if is_sound and (names.hints_at_time(table.names[first]) or holds_dates(table.cells[first])):
        return first
    claims = [lambda k: names.is_time(table.names[k])]
    if not is_sound:
        claims += [
            lambda k: holds_dates(table.cells[k]),
            lambda k: names.hints_at_time(table.names[k]),
        ]
    for claim in claims:
        for k in free[1:]:
            if claim(k) and _could_be_time(table, k, has_series):
                return k
    is_years = (abs(leading_numbers(table, first, _SAMPLE) - 1900) < 300).all()
    if (
        len(free) > 2
        and _counts_rows(table, first)
        and not is_years
        and _could_be_time(table, free[1], False)
    ):
        raise InputError(
            f"{table.source}: '{table.name(first)}' may only count the rows, and "
            f"'{table.name(free[1])}' be the time. Say which is the time with observations.time."
        )
    return first


def _repeats(table: Columns, column: int) -> bool:
    """Whether a value stands twice within one series."""
    codes = distinct(table.cells[column][:_SAMPLE]).codes.tolist()
    series = table.series.codes[:_SAMPLE].tolist() if table.series else [0] * len(codes)
    return len(set(zip(codes, series, strict=True))) < len(codes)


def _with_finer_parts(table: Columns, time: int, free: list[int]) -> list[int]:
    """The time and the columns that go with it: a clock after a date, a month after a year."""
    cells = table.cells

    def named(part: str, taken: list[int]) -> list[int]:
        spellings = names.DATE_PARTS[part]
        return [k for k in free if k not in taken and names.plain(table.names[k]) in spellings][:1]

    for date, clock in ((time, time + 1), (time - 1, time)):
        is_pair = {date, clock} <= {time, *free} and holds_clock(cells[clock])
        if is_pair and holds_dates(cells[date], whole_days=True):
            return [date, clock]
    is_year = names.plain(table.names[time]) in names.DATE_PARTS["year"]
    if not (is_year or holds_dates(cells[time], whole_days=True)) or not _repeats(table, time):
        return [time]
    parts = [time]
    if is_year:
        if dated := [k for k in free if holds_dates(cells[k]) and not holds_clock(cells[k])]:
            return _with_finer_parts(table, dated[0], [k for k in free if k != dated[0]])
        month, day = named("month", parts), named("day", parts)
        days = month + day if month and day else named("day of year", parts) or day
        if not days:
            return parts + (month or named("quarter", parts))
        parts += days
    if not named("hour", parts):
        return parts + named("clock", parts)
    for part in ("hour", "minute", "second"):
        if not named(part, parts):
            break
        parts += named(part, parts)
    return parts


def _label_columns(table: Columns, free: list[int]) -> list[int]:
    """Those named like the label of a series, where it has several, each for several rows."""
    return [
        k
        for k in free
        if names.is_label(table.names[k])
        and 1 < len(labels_of(table.cells[k]).names) <= len(table.rows) / 2
    ]


def _choose_time(table: Columns, free: list[int], options: ReadOptions, roles: Roles) -> None:
    roles.time = [find(key, table.names, table.source) for key in options.time_keys]
    if not roles.time:
        rest = [k for k in free if k not in roles.observed]
        if not rest:
            raise InputError(
                f"{table.source} has no column left for the time. Name it with observations.time, "
                "or give the rows' spacing as observations.dt."
            )
        time = _find_time(table, rest, table.series is not None)
        roles.is_time_guessed = not (
            names.hints_at_time(table.names[time]) or holds_dates(table.cells[time])
        )
        if roles.is_time_guessed and free[0] in roles.observed:
            raise InputError(
                f"{table.source}: '{table.name(free[0])}' cannot be both the time and observed. "
                "Set observations.time, or observations.dt if there is no time column."
            )
        roles.time = [time]
    if len(roles.time) == 1:
        others = [k for k in free if k not in roles.time and k not in roles.observed]
        roles.time = _with_finer_parts(table, roles.time[0], others)
    for k in set(roles.time) & set(roles.observed):
        raise InputError(
            f"{table.source}: '{table.name(k)}' cannot be both the time and observed. Set "
            "observations.time."
        )


def _default_observed(table: Columns, free: list[int], options: ReadOptions) -> list[int]:
    if options.geographic and (found := names.positions({k: table.names[k] for k in free})):
        return found
    if not free:
        raise InputError(
            f"{table.source} has no column of readings besides the time. If that column holds "
            "readings, give their spacing as observations.dt."
        )
    numeric = [k for k in free if not is_text(table.cells[k])]
    if not numeric:
        raise InputError(f"{table.source} has no column of numbers besides the time.")
    observed = [
        k
        for k in numeric
        if not _counts_rows(table, k)
        and not (names.is_label(table.names[k]) and not _steps(table, k).any())
    ] or numeric
    if left_out := sorted(set(free) - set(observed)):
        table.notes.append(f"Text, labels and counters are left out: {table.listing(left_out)}.")
    return observed


def _choose_series(table: Columns, free: list[int], options: ReadOptions) -> int | None:
    if options.series_key is not None:
        return find(options.series_key, table.names, table.source)
    if table.series or not (labels := _label_columns(table, free)):
        return None
    if options.track is not None and len(labels) == 1:
        return labels[0]
    name = table.name(labels[0])
    if not options.wanted and not is_text(table.cells[labels[0]]):
        raise InputError(
            f"{table.source}: '{name}' seems to label several series. Set observations.series = "
            f'"{name}", with observations.track for just one of them. If the rows are one '
            "record, name its readings with observations.columns."
        )
    table.notes.append(
        f"The rows are read as one record; if '{name}' labels several, set observations.series."
    )
    return None


def choose(table: Columns, options: ReadOptions) -> Roles:
    """Also fills in the table's series, if a column labels them."""

    def located(keys: list[Key]) -> list[int]:
        return [find(key, table.names, table.source) for key in keys]

    roles = Roles(
        observed=located(options.wanted),
        errors=located(keys_in(options.errors)),
        inputs=located(options.input_keys),
    )
    present = [k for k in range(len(table.names)) if not _is_padding(table, k)]
    taken = {*roles.errors, *roles.inputs}
    named = set(located(options.named))
    label = _choose_series(table, [k for k in present if k not in named], options)
    if label is not None:
        table.series, table.series_name = labels_of(table.cells[label]), table.name(label)
        taken.add(label)
    free = [k for k in present if k not in taken]
    if len(free) > 1 + options.has_time and free[0] not in named and _is_index(table, free[0]):
        table.notes.append("The unnamed first column only counts the rows, and is left out.")
        free = free[1:]
    if options.has_time:
        _choose_time(table, free, options, roles)
    if not roles.observed:
        roles.observed = _default_observed(table, [k for k in free if k not in roles.time], options)
    return roles

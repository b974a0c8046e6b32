"""Several readings at one time, told from the misreadings that look like them."""

import numpy as np

from ..._arrays import Array
from ..._errors import InputError
from ..options import ReadOptions
from ..records import Rows
from ..times.stamps import REAL
from . import names
from .columns import Columns, Roles
from .contents import is_text, labels_of
from .numbers import leading_numbers
from .ordering import disorder, is_clock_change, steps_within


def _others(table: Columns, roles: Roles) -> list[int]:
    used = {*roles.time, *roles.errors, *roles.inputs}
    return [k for k in range(len(table.names)) if k not in used]


def _separating_labels(table: Columns, roles: Roles, rows: Array, is_repeat: Array) -> str | None:
    """The name of a column whose labels recur, and differ wherever the time repeats."""
    for k in _others(table, roles):
        if names.is_label(table.names[k]) or is_text(table.cells[k]):
            codes, labels = labels_of(table.cells[k][rows])
            is_apart = len(labels) <= len(rows) / 2 and np.diff(codes)[is_repeat].all()
            if is_apart and not names.plain(table.names[k]).startswith("rep"):
                return table.name(k)
    return None


def _finer_time(table: Columns, roles: Roles, pairs: Array) -> str | None:
    """The name of a column that may be the rest of the time, as a week is after a year."""
    parts = {spelling for spellings in names.DATE_PARTS.values() for spelling in spellings}
    others = _others(table, roles)
    for k in others if len(others) > 1 else ():
        name = table.names[k]
        if names.is_unnamed(name) or names.hints_at_time(name) or names.plain(name) in parts:
            values = leading_numbers(table, k, pairs.max() + 1)
            is_plausible = not names.is_unnamed(name) or (name and k == roles.time[-1] + 1)
            if is_plausible and (values[pairs[:, 1]] > values[pairs[:, 0]]).all():
                return table.name(k)
    return None


def vet_repeats(
    table: Columns, roles: Roles, order: Rows, values: Array, options: ReadOptions
) -> None:
    """Note them, or refuse them. Naming the time settles most doubts."""
    rows, series, stamps = order
    steps = steps_within(stamps.counts[rows], series)
    if not len(repeats := np.flatnonzero(steps == 0)):
        return
    pairs = np.column_stack([rows[repeats[:1000]], rows[repeats[:1000] + 1]])
    name = table.names[roles.time[0]]
    has_header = not (names.is_unnamed(name) or name.isdigit())
    is_hourly = (steps == 3600).mean() > 0.5
    if (roles.is_time_guessed and has_header) or (
        is_hourly and all(is_clock_change(stamps, *pair) for pair in pairs)
    ):
        raise disorder(table, roles, stamps, *pairs[0])

    start = f"{table.place(pairs[0, 1])}: the time repeats that of row {table.rows[pairs[0, 0]]}"
    label = None if table.series else _separating_labels(table, roles, rows, steps == 0)
    if label and names.is_label(label):
        raise InputError(
            f"{start}, with another '{label}'. Set observations.series = \"{label}\", or, if all "
            "are readings of one thing, rename that column 'replicate'."
        )
    doubt = label and (
        f"with another '{label}'. If that labels separate series, set observations.series = "
        f'"{label}"'
    )
    if len(repeats) >= max(2, len(steps) / 2):
        if finer := _finer_time(table, roles, pairs):
            doubt = (
                f"but '{finer}' goes on. If that is part of the time, list it in "
                "observations.time, or give the rows' spacing as observations.dt"
            )
        elif not table.series and (steps > 0).mean() <= (0.1 if roles.is_time_guessed else 0):
            doubt = "as most do. If other columns give the time, name them in observations.time"
        elif stamps.calendar == REAL and (steps == 60).sum() > (steps > 0).sum() / 2:
            doubt = "to the minute. If a spreadsheet has dropped the seconds, save them too"
    if doubt and options.time is None:
        keys = [*map(table.key, roles.time)]
        confirmed = keys[0] if len(keys) == 1 else f"[{', '.join(keys)}]"
        raise InputError(
            f"{start}, {doubt}. If these are several readings at one time, confirm it with "
            f"observations.time = {confirmed}."
        )
    table.notes.append(
        f"{len(repeats)} of the rows repeat the time of the one before, and count as further "
        "readings; if they belong to different subjects, name their label with observations.series."
    )
    if (values[repeats] == values[repeats + 1]).all():
        table.notes.append("They repeat its readings too: delete any line that was written twice.")

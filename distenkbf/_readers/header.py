"""Where a text table's data begin, and which of the lines above them names the columns."""

import re
from typing import NamedTuple

from . import names
from .columns import MISSING
from .dates import DATE
from .numbers import NUMBER
from .options import ReadOptions
from .units import unit_named

_UNIT = re.compile(
    r"[(\[].*[)\]]|[-=: ]*|\d+[sdn]|[^(\[ ]*[/°%^µ][^ ]*|deg.*|[mkcn]?(m|g|l|v|w|pa)|hpa|m?bar"
    r"|mo|dy|mn|utc|gmt|pp[mbt]|psu|meters?|metres?|ts|rn|avg|smp|tot",
    re.I,
)


class Line(NamedTuple):
    number: int
    text: str
    cells: list[str]


def is_value(cell: str) -> bool:
    # Spaces within a number only ever separate thousands.
    return len(cell) < 100 and bool(
        (NUMBER.fullmatch(cell) and not re.search(r" (?!\d{3}\b)", cell))
        or (DATE.fullmatch(cell) and not re.search(r"[;\t|]|,\S", cell))
    )


def _is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell) or unit_named(cell))


def first_data_line(lines: list[Line], valued: dict[int, bool]) -> int:
    """`valued` has the columns that usually hold values, and whether those are dates.

    The data begin with the first flawless row, or with flawed ones just above it, which then
    get their message and are not lost.
    """
    key = min(valued)

    def own(line: Line) -> list[str]:
        return [line.cells[k] for k in valued if k < len(line.cells)]

    def is_flawless(line: Line) -> bool:
        cells = own(line)
        return (
            len(cells) == len(valued)
            and is_value(cells[0])
            and bool(DATE.fullmatch(cells[0])) == valued[key]
            and all(is_value(cell) or cell.lower() in MISSING for cell in cells)
        )

    def is_heading(line: Line) -> bool:
        cells = own(line)
        if len(cells) < len(valued) or all(cell.lower() in MISSING for cell in cells):
            return False
        if _is_unit(cells[0]) and cells[0] and not cells[0][0].isdigit():
            return not any(
                is_value(cell) and not re.fullmatch(r"1(e-\d+)?", cell) for cell in cells
            )
        if all(re.fullmatch(r"\d+[sdn]|1/\w+", cell) for cell in cells):
            return True
        is_named = names.is_time(cells[0]) or cells[0] == "t"
        return is_named or not (any(map(is_value, cells)) or re.match(r"[-+.]?\d(?!/)", cells[0]))

    def looks_like_data(line: Line) -> bool:
        cells = own(line)
        if len(cells) < len(valued) or not any(cells):
            return False
        is_numeric = re.fullmatch(r"[^xXyYtT]?[\d.,]+.?", cells[0]) and any(map(is_value, cells))
        return bool(is_value(cells[0]) or is_numeric or all(c.lower() in MISSING for c in cells))

    starts = (k for k, line in enumerate(lines) if is_flawless(line))
    first = next(starts, len(lines))
    # A header may be numbers beside a name, or have remarks between it and the data.
    above = next((k for k in reversed(range(first)) if is_heading(lines[k])), None)
    for k in range(0 if above is None else above + 1, first):
        cells, follows = own(lines[k]), above is not None and k == above + 1
        is_flawed = cells and (
            any(map(is_value, cells))
            or re.match(r"[-+.]?\d(?!/)", cells[0])
            or all(cell.lower() in MISSING for cell in cells)
        )
        if looks_like_data(lines[k]) or (follows and is_flawed and all(lines[k - 1].cells[1:])):
            return k
    return first


def choose_header(
    lines: list[Line], width: int, options: ReadOptions, are_remarks: bool
) -> Line | None:
    """The line that has the names asked for, or else the last that is not units."""
    asked = {key.casefold() for key in options.named if isinstance(key, str)}
    full = [
        line
        for line in lines
        if len(line.cells) == width
        and sum(map(bool, line.cells)) >= max(1, width - 2, min(width, 2) - (not line.cells[0]))
    ]

    def merit(line: Line) -> tuple[int, bool, bool, int]:
        # A blank line parts a block of other facts from the header.
        is_near = full[-1].number - line.number == len(full) - 1 - full.index(line)
        has_time = not are_remarks and is_near and any(map(names.is_time, line.cells))
        are_units = sum(map(_is_unit, line.cells)) > width / 2
        found = len(asked & {cell.casefold() for cell in line.cells})
        return found, has_time, is_near and not are_units, line.number

    return max(full[-20:], key=merit, default=None)

"""Tables in the layout of NONMEM, in which some rows are doses and others readings."""

import numpy as np

from .._arrays import Array
from .._errors import InputError
from .options import ReadOptions
from .tables.columns import Columns, Roles, texts
from .tables.numbers import numbers

_NOT_READINGS = ("MDV", "EVID")  # a row with either above zero has no reading
_ONE_ROW_A_DOSE = "Write a row for each dose, and remove that column."
_UNREAD = {
    "ADDL": f"stands for further doses. {_ONE_ROW_A_DOSE}",
    "SS": f"stands for a steady state. {_ONE_ROW_A_DOSE}",
    "RATE": 'makes a dose an infusion. Give the rate as an input with the interpolation "hold", '
    "and a row with 0 at its end.",
}
_RESETS = (3, 4)  # values of EVID


def _special_columns(table: Columns, roles: Roles) -> dict[str, int]:
    used = roles.observed + roles.inputs
    return {name.strip().upper(): k for k, name in enumerate(table.names) if k not in used}


def dose_rows(
    table: Columns, roles: Roles, inputs: list[int], options: ReadOptions, kinds: tuple[str, ...]
) -> Array:
    """Those with an impulse. The table is refused if it says more of them than is read."""
    found, is_dose = _special_columns(table, roles), np.zeros(len(table.rows), bool)
    impulses = [k for k, kind in zip(inputs, kinds, strict=True) if kind == "impulse"]

    def column(k: int) -> Array:
        return np.nan_to_num(numbers(table, k, options))

    for k in impulses:
        is_dose |= (own := column(k) != 0)
        if "CMT" in found and len(set(texts(table.cells[found["CMT"]][own]))) > 1:
            raise InputError(
                f"{table.source}: the doses in '{table.name(k)}' go to several compartments. Give "
                "each compartment's a column of its own."
            )
    for name in (name for name in _UNREAD if impulses and name in found):
        if (is_set := column(found[name]) != 0).any():
            raise InputError(f"{table.place(is_set.argmax(), found[name])} {_UNREAD[name]}")
    if "EVID" in found and (resets := np.isin(column(found["EVID"]), _RESETS)).any():
        raise InputError(
            f"{table.place(resets.argmax(), found['EVID'])} resets the state. Give each such "
            "occasion a series label of its own, and write 1 for its dose."
        )
    return is_dose


def without_dose_rows(table: Columns, roles: Roles, values: Array, options: ReadOptions) -> Array:
    """The readings, with NaN in the rows that the table marks as having none."""
    kinds = options.forcing.kinds([*map(table.name, roles.inputs)]) if roles.inputs else ()
    found, is_dose = (
        _special_columns(table, roles),
        dose_rows(table, roles, roles.inputs, options, kinds),
    )
    marks = [name for name in _NOT_READINGS if name in found]
    is_marked = is_dose & (not marks and not np.nan_to_num(values[is_dose]).any())
    for name in marks:
        is_marked |= numbers(table, found[name], options) > 0
    if count := np.count_nonzero(is_marked & ~np.isnan(values).all(axis=1)):
        why = f"by their {' or '.join(marks)}" if marks else "since every row with a dose has 0"
        table.notes.append(f"{count} rows are no readings, {why}.")
    return np.where(is_marked[:, None], np.nan, values)

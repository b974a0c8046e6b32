"""Tables in the layout of NONMEM, in which some rows are doses and others readings."""

import numpy as np

from .._arrays import Array
from .._errors import InputError
from .options import ReadOptions
from .tables.columns import Columns, Roles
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


def without_dose_rows(table: Columns, roles: Roles, values: Array, options: ReadOptions) -> Array:
    """The readings, with NaN in the rows that the table marks as having none."""
    found = {name.strip().upper(): k for k, name in enumerate(table.names)}
    found = {name: k for name, k in found.items() if k not in roles.observed + roles.inputs}
    has_doses = roles.inputs and "impulse" in options.forcing.kinds(
        [*map(table.name, roles.inputs)]
    )
    for name in (name for name in _UNREAD if has_doses and name in found):
        if (is_set := np.nan_to_num(numbers(table, found[name], options)) != 0).any():
            raise InputError(f"{table.place(is_set.argmax(), found[name])} {_UNREAD[name]}")
    is_marked = np.zeros(len(values), bool)
    marks = [name for name in _NOT_READINGS if name in found]
    for name in marks:
        codes = numbers(table, found[name], options)
        if name == "EVID" and (resets := np.isin(codes, _RESETS)).any():
            raise InputError(
                f"{table.place(resets.argmax(), found[name])} resets the state. Give each such "
                "occasion a series label of its own, and write 1 for its dose."
            )
        is_marked |= codes > 0
    if count := np.count_nonzero(is_marked & ~np.isnan(values).all(axis=1)):
        table.notes.append(f"{count} rows are no readings, by their {' or '.join(marks)}.")
    return np.where(is_marked[:, None], np.nan, values)

"""Where the states, the fields among the parameters, and the readings are."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, finite_array
from ..._errors import InputError
from ..._problem.problem import Problem
from ..._problem.settings import Localisation


class Places(NamedTuple):
    rows: Array  # of the ensemble, that have a place
    of_rows: Array  # (those rows, axis)
    global_rows: Array  # the other parameters'
    of_readings: Array
    periods: Array  # 0 for an axis that is not periodic
    radius: float
    is_banded: bool

    @property
    def reach(self) -> float:
        return self.radius * (1 + 1e-12 if self.is_banded else 2)


def _as_places(given: object, count: int, key: str) -> Array:
    places = finite_array(given, key, copies=False)
    if places.ndim not in (1, 2) or len(places) != count:
        raise InputError(f"{key} needs {count} rows, but has shape {places.shape}.")
    return places.reshape(count, -1)


def find_places(problem: Problem, settings: Localisation, joint: int) -> Places:
    """`joint` is the number of parameters that the members carry."""
    model, operator, key = problem.model, problem.operator, "filter.localisation."
    given, period = settings.coordinates, settings.period
    if given is None:
        given = np.arange(problem.states) if model.coordinates is None else model.coordinates
        period = model.period if period is None else period
    states = _as_places(given, problem.states, key + "coordinates")
    if settings.observed_coordinates is not None:
        observed = _as_places(
            settings.observed_coordinates, operator.size, key + "observed_coordinates"
        )
    elif operator.selection is not None:
        observed = states[operator.selection]
    elif operator.matrix is not None and (np.count_nonzero(operator.matrix, axis=1) == 1).all():
        observed = states[abs(operator.matrix).argmax(axis=1)]
    else:
        raise InputError(
            "Localisation needs to know where the observations are: give "
            f"{key}observed_coordinates."
        )
    axes, fields = states.shape[1], problem.parameters.fields if joint else []
    periods = finite_array(0 if period is None else period, key + "period")
    others = {places.shape[1] for _, places in fields} | {observed.shape[1]}
    if others != {axes} or periods.shape not in ((), (axes,)) or (periods < 0).any():
        raise InputError(
            f"The states' coordinates have {axes} axes, so filter.localisation needs as many in "
            "observed_coordinates, in any parameter's coordinates, and in period (0 for an axis "
            "that is not periodic)."
        )
    rows = np.concatenate([np.arange(problem.states), *(problem.states + own for own, _ in fields)])
    return Places(
        rows=rows,
        of_rows=np.vstack([states, *(places for _, places in fields)]) if fields else states,
        global_rows=problem.states + problem.parameters.global_ones[:joint],
        of_readings=observed,
        periods=periods * np.ones(axes),
        radius=settings.radius,
        is_banded=settings.taper == "banded",
    )

"""Where the states, the fields among the parameters, and the readings are."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, finite_array
from ..._errors import InputError
from ..._grid.grid import Grid
from ..._problem.problem import Problem
from ..._problem.settings import Localisation

_KEY = "filter.localisation."


class Places(NamedTuple):
    rows: Array  # of the ensemble, that have a place and are not masked
    of_rows: Array  # (row of the ensemble, axis)
    global_rows: Array  # the other parameters'
    of_readings: Array  # of each component, or each of a network's readings
    periods: Array  # 0 for an axis that is not periodic
    radii: Array  # inf for an axis along which distance does not count
    is_banded: bool

    @property
    def reaches(self) -> Array:
        return self.radii * (1 + 1e-12 if self.is_banded else 2)


def _as_places(given: object, count: int, key: str, grid: Grid | None) -> Array:
    places = finite_array(given, key, copies=False)
    if places.ndim not in (1, 2) or len(places) != count:
        raise InputError(f"{key} needs {count} rows, but has shape {places.shape}.")
    return grid.places_at(places.reshape(count, -1), key) if grid else places.reshape(count, -1)


def _of_columns(
    problem: Problem, settings: Localisation, states: Array, grid: Grid | None
) -> Array:
    operator = problem.network.operator if problem.network else problem.operator
    if (given := settings.observed_coordinates) is not None:
        return _as_places(given, operator.size, _KEY + "observed_coordinates", grid)
    if operator.selection is not None:
        return states[operator.selection]
    if operator.matrix is not None:
        components, read = operator.matrix.nonzero()
        if np.array_equal(components, np.arange(operator.size)):
            return states[read]
    raise InputError(
        f"Localisation needs to know where the observations are: give {_KEY}observed_coordinates."
    )


def _radii(settings: Localisation, axes: int) -> Array:
    if isinstance(settings.radius, dict) or np.shape(settings.radius) not in ((), (axes,)):
        raise InputError(
            f"{_KEY}radius = {settings.radius} does not fit coordinates that have {axes} axes, "
            "and no names. Give one number, or a list with one for each axis."
        )
    return np.ones(axes) * settings.radius


def _require_reach(problem: Problem, places: Places) -> None:
    """A radius in degrees, where km are meant, would silently leave most readings unused."""
    if (network := problem.network) is None or network.places is None or not len(network.values):
        return
    H = network.H[:: max(1, len(network.values) // 1000)]
    own = np.repeat(network.places[:: max(1, len(network.values) // 1000)], np.diff(H.indptr), 0)
    gaps, periods = places.of_rows[H.indices] - own, places.periods
    gaps -= periods * np.rint(gaps / np.where(periods, periods, np.inf))
    nearest = np.minimum.reduceat(np.nansum((gaps / places.reaches) ** 2, axis=1), H.indptr[:-1])
    if (nearest >= 1).mean() > 1 / 2:
        grid = problem.model.grid
        units = "in km on the sphere" if grid and grid.is_sphere else "in the grid's own units"
        raise InputError(
            f"{_KEY}radius is so small that most readings reach no cell of the grid. It is "
            f"{units}; raise it."
        )


def find_places(problem: Problem, settings: Localisation, joint: int) -> Places:
    """`joint` is the number of parameters that the members carry."""
    model, network, period = problem.model, problem.network, settings.period
    grid = model.grid if settings.coordinates is None else None
    if (
        network
        and network.places is not None
        and not (grid and settings.observed_coordinates is None)
    ):
        raise InputError(
            f"model.grid and observations.positions say where all things are. Remove {_KEY}"
            "coordinates and observed_coordinates."
        )
    if grid:
        if period is not None and grid.is_sphere:
            raise InputError(f"The sphere needs no {_KEY}period; remove it.")
        states, period = grid.places, grid.periods if period is None else period
    elif settings.coordinates is None:
        given = np.arange(problem.states) if model.coordinates is None else model.coordinates
        states = _as_places(given, problem.states, _KEY + "coordinates", None)
        period = model.period if period is None else period
    else:
        states = _as_places(settings.coordinates, problem.states, _KEY + "coordinates", None)
    if network and network.places is not None:
        observed = network.places
    else:
        observed = _of_columns(problem, settings, states, grid)
        observed = observed[network.columns] if network else observed
    axes, fields = states.shape[1], problem.parameters.fields if joint else []
    if grid:
        fields = [(own, grid.places_at(at, "A parameter's coordinates")) for own, at in fields]
    periods = finite_array(0 if period is None else period, _KEY + "period")
    others = {places.shape[1] for _, places in fields} | {observed.shape[1]}
    if others != {axes} or periods.shape not in ((), (axes,)) or (periods < 0).any():
        raise InputError(
            f"The states' coordinates have {axes} axes, so filter.localisation needs as many in "
            "observed_coordinates, in any parameter's coordinates, and in period (0 for an axis "
            "that is not periodic)."
        )
    of_rows = np.vstack([states, np.zeros((joint, axes))]) if fields else states
    for own, places in fields:
        of_rows[problem.states + own] = places
    live = np.delete(np.arange(problem.states), model.masked)
    found = Places(
        rows=np.concatenate([live, *(problem.states + own for own, _ in fields)]),
        of_rows=of_rows,
        global_rows=problem.states + problem.parameters.global_ones[:joint],
        of_readings=observed,
        periods=periods * np.ones(axes),
        radii=grid.lengths(settings.radius, _KEY + "radius") if grid else _radii(settings, axes),
        is_banded=settings.taper == "banded",
    )
    _require_reach(problem, found)
    return found

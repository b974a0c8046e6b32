"""A netCDF file or an xarray object into a grid; and fields on that grid into states."""

import contextlib
import itertools
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import InputError, describe, suggest
from .._validation import Table, validate
from . import conventions
from .conventions import FROM_RADIANS, KEPT_ATTRIBUTES, LATITUDE, LONGITUDE, units_of
from .grid import Coordinate, Grid, Variable

_FILL = 1e30  # netCDF pads with 1e37, whether or not an attribute says so
_SAME_PLACE = 1e-5  # of a coordinate's size, which allows for single precision


class _Selection(Table):
    file: Any
    variables: list[str] | str | None = None


def is_dataset(given: Any) -> bool:
    return isinstance(given, str | os.PathLike) or hasattr(given, "coords")


@contextlib.contextmanager
def opened(given: Any, key: str) -> Iterator[tuple[Any, str]]:
    """As an xarray Dataset, with what to call it. Values are read only when they are asked for."""
    if hasattr(given, "coords"):
        is_array = not hasattr(given, "data_vars")
        yield (given.to_dataset(name=given.name or "state") if is_array else given), key
        return
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{key} = {given!r:.60} is not a netCDF file or an xarray object.")
    import xarray

    if not os.path.isfile(path := os.path.expanduser(given)):
        raise InputError(f"{key}: the file {path} does not exist. Check the path.")
    try:
        dataset = xarray.open_dataset(
            path, engine="netcdf4", decode_times=False, decode_timedelta=False, cache=False
        )
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{key}: cannot read {path} as netCDF ({describe(error)}).") from None
    with dataset:
        yield dataset, os.path.basename(path)


def numbers_in(array: Any) -> Array:
    """With NaN for what is missing."""
    values = np.array(array.values, float)
    values[abs(values) > _FILL] = np.nan
    return values


def outer_axes(dataset: Any, array: Any) -> list[str]:
    """Those that count times or members, and so are no part of a state."""
    return [
        dim
        for dim in array.dims
        if conventions.is_time_axis(dataset, dim) or conventions.is_member_axis(dataset, dim)
    ]


def _kept(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: np.ravel(attributes[key])[0].item() for key in KEPT_ATTRIBUTES if key in attributes
    }


def _coordinate(dataset: Any, name: str, source: str) -> Coordinate:
    array = dataset[name]
    array = array.isel(dict.fromkeys(outer_axes(dataset, array), 0))
    attributes = _kept(array.attrs)
    role, values = conventions.role_of(name, attributes), numbers_in(array)
    if role in (LATITUDE, LONGITUDE):
        values = conventions.in_degrees(name, role, values, attributes, source)
        attributes |= {"comment": FROM_RADIANS} if conventions.is_in_radians(attributes) else {}
        rotated = conventions.is_rotated(name, attributes)
        true = "degrees_north" if role == LATITUDE else "degrees_east"
        attributes |= {
            "units": "degrees" if rotated else true,
            "standard_name": "grid_" * rotated + role,
        }
    return Coordinate(name, role, tuple(array.dims), values, attributes)


def _candidates(dataset: Any, array: Any, dims: tuple[str, ...]) -> list[str]:
    """The coordinates on these axes. Files often leave a latitude among the data."""
    named = str(array.encoding.get("coordinates") or array.attrs.get("coordinates", "")).split()
    found = [
        name
        for name, own in dataset.variables.items()
        if (name in dataset.coords or _is_on_the_sphere(name, own))
        and own.dtype.kind in "fiu"
        and set() < set(own.dims) - set(outer_axes(dataset, own)) <= set(dims)
    ]
    return sorted(
        found,
        key=lambda name: (conventions.is_rotated(name, dataset[name].attrs), name not in named),
    )


def _is_on_the_sphere(name: str, variable: Any) -> bool:
    return conventions.role_of(name, variable.attrs) in (LATITUDE, LONGITUDE)


def _surface(found: list[Coordinate], source: str) -> list[Coordinate]:
    """Latitude and longitude, or a curvilinear plane's two coordinates, or none."""
    sphere = [next((c for c in found if c.role == r), None) for r in (LATITUDE, LONGITUDE)]
    if None not in sphere:
        return [own for own in sphere if own]
    plane = [own for own in found if len(own.dims) == 2 and own not in sphere]
    marked = [own for own in plane if own.role in ("x", "y")]
    # Beside axes that have coordinates of their own, others are such as depths and areas.
    is_placed = any(
        own.dims == (own.name,)
        and (np.diff(own.values) != 1).any()
        or own.role in ("x", "y")
        and len(own.dims) == 1
        for own in found
    )
    plane = marked if len(marked) == 2 or is_placed else plane
    if len(plane) == 2 and plane[0].dims == plane[1].dims:
        return plane
    angles = [
        own for own in found if own.role in ("x", "y") and conventions.is_angle(own.attributes)
    ]
    if len(angles) == 2:
        raise InputError(
            f"{source}: '{angles[0].name}' and '{angles[1].name}' are in degrees, but neither is "
            "marked as a latitude. Set their units to 'degrees_north' and 'degrees_east'."
        )
    return []


def _about_the_true_pole(dataset: Any, array: Any, pair: list[Coordinate]) -> list[Coordinate]:
    name = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping")
    mapping = dataset[name].attrs if name in dataset.variables else {}
    is_rotated = pair and conventions.is_rotated(pair[0].name, pair[0].attributes)
    if not (is_rotated and "grid_north_pole_latitude" in mapping and len(pair[0].dims) == 1):
        return pair
    true = conventions.unrotated(pair[0].values[:, None], pair[1].values, mapping)
    return [
        Coordinate(
            role,
            role,
            pair[0].dims + pair[1].dims,
            values,
            {"units": f"degrees_{towards}", "standard_name": role},
        )
        for role, towards, values in zip(
            (LATITUDE, LONGITUDE), ("north", "east"), true, strict=True
        )
    ]


def _require_one_space(variables: list[Variable], source: str) -> None:
    """Off the sphere, two axes that go by different names would never be compared."""
    for pair in itertools.combinations(variables, 2):
        one, other = ({own.role for own in each.coordinates} for each in pair)
        if one - other and other - one and LATITUDE not in one & other:
            raise InputError(
                f"{source}: '{pair[0].name}' has the axis '{min(one - other)}' and "
                f"'{pair[1].name}' has '{min(other - one)}'. If both measure one direction, give "
                'both the same attribute, such as axis = "X". Otherwise choose among them, with '
                "model.grid = { file = ..., variables = [...] }."
            )


def _placed(dataset: Any, name: str, first: int, source: str) -> Variable:
    array = dataset[name]
    dims = tuple(dim for dim in array.dims if dim not in outer_axes(dataset, array))
    found = [_coordinate(dataset, own, source) for own in _candidates(dataset, array, dims)]
    found = [own for own in found if np.isfinite(own.values).any()]
    chosen = _about_the_true_pole(dataset, array, _surface(found, source))
    for dim in (dim for dim in dims if not any(dim in own.dims for own in chosen)):
        counted = Coordinate(
            dim, conventions.role_of(dim, {}), (dim,), 1.0 * np.arange(array.sizes[dim]), {}
        )
        along = sorted((own for own in found if own.dims == (dim,)), key=lambda c: c.name != dim)
        own = [*along, counted][0]
        if own.role in (LATITUDE, LONGITUDE):  # One alone, as in a section, is a plain axis.
            wraps = own.role == LONGITUDE and np.ptp(own.values) * (1 + 1.5 / len(own.values)) > 360
            own = replace(
                own,
                role=f"{own.role} alone",
                attributes={"modulo": 360} | own.attributes if wraps else own.attributes,
            )
        chosen.append(replace(own, role=own.name) if own.role in {c.role for c in chosen} else own)
    chosen.sort(key=lambda own: min(map(dims.index, own.dims)))
    names = {own.name for own in chosen}
    others = tuple(own for own in found if own.dims == (own.name,) and own.name not in names)
    shape = tuple(array.sizes[dim] for dim in dims)
    return Variable(name, dims, shape, first, tuple(chosen), others, _kept(array.attrs))


def _is_missing(dataset: Any, variable: Variable) -> Array:
    """For each cell, whether it lacks a value at any time or in any member, or lacks a place."""
    array, missing = dataset[variable.name], np.zeros(variable.shape, bool)
    outer = outer_axes(dataset, array)
    for index in np.ndindex(*(array.sizes[dim] for dim in outer)):
        missing |= np.isnan(numbers_in(array.isel(dict(zip(outer, index, strict=True)))))
    for coordinate in variable.coordinates:
        missing |= np.isnan(variable.spread(coordinate))
    return missing.ravel()


def _fields(dataset: Any) -> list[str]:
    describing = conventions.describing_variables(dataset)
    return [
        name
        for name, own in dataset.data_vars.items()
        if own.dtype.kind in "fiu"
        and len(own.dims) > len(outer_axes(dataset, own))
        and name not in describing
        and not _is_on_the_sphere(name, own)
        and not str(name).endswith(("_bnds", "_bounds"))
    ]


def read_grid(given: Any) -> Grid:
    wanted = None
    if isinstance(given, Mapping) and not hasattr(given, "coords"):
        selection = validate(_Selection, given, "model.grid.")
        given, wanted = selection.file, selection.variables
    with opened(given, "model.grid") as (dataset, source):
        known = _fields(dataset)
        names = [wanted] if isinstance(wanted, str) else list(dict.fromkeys(wanted or known))
        for name in set(names) - set(known):
            raise InputError(f"{source} has no field '{name}'. {suggest(name, known)}")
        if not names:
            raise InputError(
                f"{source} has no variable of numbers on its axes. A grid needs one for each "
                "field of the state; zeros will do, with NaN for land."
            )
        variables: list[Variable] = []
        for name in names:
            first = variables[-1].rows.stop if variables else 0
            variables.append(_placed(dataset, name, first, source))
        _require_one_space(variables, source)
        missing = [_is_missing(dataset, variable) for variable in variables]
    for name in (name for name, own in zip(names, missing, strict=True) if own.all()):
        raise InputError(
            f"{source}: every cell of '{name}' is NaN at some time or has no place, and so "
            "would be masked. Give a file with values wherever the model has them."
        )
    return Grid(tuple(variables), np.flatnonzero(np.concatenate(missing)))


def _require_same_places(dataset: Any, variable: Variable, source: str) -> None:
    for own in (own for own in variable.coordinates if own.name in dataset.variables):
        other = _coordinate(dataset, own.name, source)
        if set(other.dims) != set(own.dims):
            continue
        gaps = variable.spread(other) - variable.spread(own)
        gaps = (gaps + 180) % 360 - 180 if own.role == LONGITUDE else gaps
        if (abs(gaps) > _SAME_PLACE * np.nanmax(abs(own.values))).any():
            ends = [f"{each.values.flat[0]:g} to {each.values.flat[-1]:g}" for each in (other, own)]
            raise InputError(
                f"{source} does not match the grid: its '{own.name}' runs from {ends[0]}, and the "
                f"grid's from {ends[1]}, or they differ between. Put both on the same cells, in "
                "the same order."
            )


def matching(dataset: Any, grid: Grid, source: str, suffix: str) -> list[Any]:
    """Its array for each of the grid's variables, with their axes last and in their order.

    An exported result has each under its name with a `suffix`.
    """
    found, known = [], _fields(dataset)
    for variable in grid.variables:
        names = [name for name in (variable.name, variable.name + suffix) if name in known]
        names += known * (len(known) == len(grid.variables) == 1)
        if not names:
            raise InputError(
                f"{source} does not match the grid: it has no '{variable.name}', but only "
                f"{', '.join(known[:12]) or 'coordinates'}. Add it, or leave it out of model.grid."
            )
        array = dataset[names[0]]
        sizes = {dim: array.sizes[dim] for dim in array.dims if dim in variable.dims}
        if sizes != dict(zip(variable.dims, variable.shape, strict=True)):
            raise InputError(
                f"{source} does not match the grid: '{names[0]}' has the axes "
                f"{dict(array.sizes)}, and the grid's has "
                f"{dict(zip(variable.dims, variable.shape, strict=True))}. Put both on the same "
                "cells, with the same names for the axes."
            )
        units = [units_of(own) for own in (array.attrs, variable.attributes)]
        if all(units) and units[0].casefold() != units[1].casefold():
            raise InputError(
                f"{source} does not match the grid: '{names[0]}' is in '{units[0]}', and the "
                f"grid's in '{units[1]}'. Convert one, and give both the same units."
            )
        _require_same_places(dataset, variable, source)
        found.append(array.transpose(..., *variable.dims))
    return found


def without_masked(values: Array, grid: Grid | None, what: str) -> Array:
    """A state's values with zeros at the masked cells, in place. All others must be finite."""
    if grid:
        values[grid.masked] = 0
    if len(lacking := np.flatnonzero(~np.isfinite(values))):
        if grid is None:
            raise InputError(f"{what} holds NaN or inf; every entry must be finite.")
        variable = next(own for own in grid.variables if lacking[0] < own.rows.stop)
        index = np.unravel_index(lacking[0] - variable.first, variable.shape)
        raise InputError(
            f"{what} does not match the grid: it has no value in {len(lacking):,} cells that are "
            f"not masked there, such as {variable.name}[{', '.join(map(str, index))}]. Fill them, "
            "or make them NaN in model.grid."
        )
    return values


def _from_dataset(given: Any, grid: Grid, key: str, suffix: str) -> Array:
    with opened(given, key) as (dataset, source):
        arrays = matching(dataset, grid, source, suffix)
        for array, variable in zip(arrays, grid.variables, strict=True):
            if array.size != np.prod(variable.shape):
                raise InputError(
                    f"{key} must be one field, but '{array.name}' has the axes "
                    f"{dict(array.sizes)}. Give one time, or several members as x0.ensemble."
                )
        return np.concatenate([numbers_in(array).ravel() for array in arrays])


def _filled(given: Any, shape: tuple[int, ...]) -> Array:
    """Flat, with NaN for what is masked. A transposed field would have the right size."""
    values: Array = np.ma.filled(np.ma.asarray(given, float), np.nan)
    if values.ndim > 1 and values.shape != shape:
        raise ValueError
    return values.ravel()


def as_states(given: Any, grid: Grid, key: str, suffix: str = "") -> Array:
    """From a number, a field, or a number or a field for each variable."""
    names = [variable.name for variable in grid.variables]
    if is_dataset(given):
        return without_masked(_from_dataset(given, grid, key, suffix), grid, key)
    if isinstance(given, Mapping):
        if given.keys() != set(names):
            raise InputError(
                f"{key} must have an entry for each of {', '.join(names)}, and no other."
            )
        given = [given[name] for name in names]
    found = np.empty(grid.states)
    try:
        if (isinstance(given, list | tuple) or np.ndim(given)) and len(given) == len(names):
            for variable, own in zip(grid.variables, given, strict=True):
                if is_dataset(own):
                    own = _from_dataset(own, Grid((variable,), grid.masked), key, suffix)
                found[variable.rows] = _filled(own, variable.shape)
        else:
            found[:] = _filled(given, grid.variables[0].shape)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"{key} does not match the grid, which is {grid.describe()}. Give one number, one for "
            "each variable, or one for each cell, in the order of those axes."
        ) from None
    return without_masked(found, grid, key)

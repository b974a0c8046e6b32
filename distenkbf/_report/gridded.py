"""A result's states on the model's grid, as a dataset that follows the CF conventions."""

from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import InputError
from .._grid.grid import Coordinate, Variable
from .._grid.recording import grid_in
from .._parallel.comm import Comm
from .._problem.dates import origin_of
from .._readers.times.clock import as_dates
from .._storage import names
from .._storage.results import Contents
from .._version import __version__
from .._weights import systematic_picks
from .summary import rows_reached

# The result's dataset, the ending of the name that it gets, and what it is.
_FIELDS = {
    "state_mean": ("mean", "filtered mean"),
    "state_std": ("std", "filtered standard deviation"),
    "smoothed_mean": ("smoothed_mean", "smoothed mean"),
    "smoothed_std": ("smoothed_std", "smoothed standard deviation"),
    "forecast_mean": ("forecast_mean", "forecast mean"),
    "forecast_std": ("forecast_std", "forecast standard deviation"),
    "truth_state": ("truth", "true value"),
}
_AXES = {"latitude": "Y", "longitude": "X", "x": "X", "y": "Y"}
_UNFILLED = {"_FillValue": None}  # CF allows a coordinate no missing value


def _time(axis: str, times: Array, unit: str) -> tuple[Any, ...]:
    if (dates := as_dates(times, unit)) is None and (origin := origin_of(unit)):
        days = {"years": 360, "months": 30} if origin.calendar == "360_day" else {}
        own = unit.partition(" ")[0]
        if own in days or own in ("days", "hours", "minutes", "seconds"):  # A model's own calendar.
            since = f"{'days' if own in days else own} since {origin.isoformat()}"
            attributes = {
                "standard_name": "time",
                "axis": "T",
                "units": since,
                "calendar": origin.calendar,
            }
            return axis, times * days.get(own, 1), attributes, _UNFILLED
    if dates is None:
        return (
            axis,
            times,
            {"long_name": axis, "units": unit.partition(" since ")[0] or "1"},
            _UNFILLED,
        )
    own, _, origin = unit.partition(" since ")
    own = own if own in ("seconds", "minutes", "hours") else "days"
    encoding = {"units": f"{own} since {origin}", "calendar": "proleptic_gregorian", "dtype": "f8"}
    attributes = {"standard_name": "time", "long_name": axis, "axis": "T"}
    return axis, dates.astype("M8[ns]"), attributes, encoding | _UNFILLED


def _coordinate(own: Coordinate) -> tuple[Any, ...]:
    axis = {"axis": _AXES[own.role]} if own.dims == (own.name,) and own.role in _AXES else {}
    attributes = {"long_name": own.name} | axis | own.attributes
    return own.dims, own.values, attributes, _UNFILLED if np.isfinite(own.values).all() else {}


def _field(variable: Variable, axis: str, values: Array, what: str) -> tuple[Any, ...]:
    attributes = dict(variable.attributes)
    attributes["long_name"] = f"{attributes.get('long_name', variable.name)}, {what}"
    if "standard_name" in attributes and what.endswith("deviation"):
        attributes["standard_name"] += " standard_error"
    own = values[:, variable.rows].reshape(len(values), *variable.shape)
    return (axis, *variable.dims), own, attributes


def _last_ensemble(arrays: dict[str, Array]) -> Array | None:
    """(member, state). A hybrid's members come from its groups by their weights."""
    if "ensemble_state" not in arrays or np.isnan(weights := arrays["ensemble_weight"][-1]).any():
        return None
    groups = arrays["ensemble_state"][-1]
    if len(groups) == 1:
        return np.asarray(groups[0])
    return np.asarray(
        groups[systematic_picks(weights, groups.shape[1]), np.arange(groups.shape[1])]
    )


def on_grid(contents: Contents) -> Any:
    import xarray

    arrays, attributes = contents.arrays, contents.attributes
    if (grid := grid_in(arrays, attributes)) is None:
        raise InputError(
            "This result has no grid. Give the model one as model.grid; or take the result as a "
            "table, with to_xarray() or an export to .csv."
        )
    if not (reached := rows_reached(contents)):
        raise InputError("This run has recorded no row yet, so there is nothing to export.")
    # Of rows that share a time, the last has seen all their readings.
    is_last = np.diff(arrays["time"][:reached], append=np.inf) != 0
    rows = {"time": slice(reached) if is_last.all() else np.flatnonzero(is_last)}
    is_finished = attributes["status"] == "finished"
    rows |= {"forecast_time": slice(None)} if is_finished and "forecast_time" in arrays else {}
    coordinates = {
        axis: _time(axis, arrays[axis][own], attributes["time_unit"]) for axis, own in rows.items()
    }
    if "series" in arrays:
        coordinates["series"] = "time", arrays["series"][rows["time"]]
    if (members := _last_ensemble(arrays)) is not None:
        about = {"standard_name": "realization", "long_name": "ensemble member", "units": "1"}
        coordinates["member"] = "member", np.arange(len(members), dtype=np.int32), about
    fields = {}
    for variable in grid.variables:
        coordinates |= {
            own.name: _coordinate(own) for own in variable.coordinates + variable.others
        }
        for name, (ending, what) in _FIELDS.items():
            if name in arrays and (axis := contents.dimensions[name][0]) in rows:
                fields[f"{variable.name}_{ending}"] = _field(
                    variable, axis, arrays[name][rows[axis]], what
                )
        if members is not None:
            fields[f"{variable.name}_ensemble"] = _field(
                variable, "member", members, "last ensemble"
            )
    about = {
        "Conventions": "CF-1.8",
        "title": f"The state as estimated by the {attributes['method']} filter",
        "source": f"distenkbf {__version__}",
        "history": f"Exported from a {attributes['status']} run",
    }
    about |= {"comment": attributes["warnings"]} if attributes["warnings"] else {}
    dataset = xarray.Dataset(fields, coordinates, about)
    dataset.encoding["unlimited_dims"] = {"time"}
    return dataset


def write_netcdf(contents: Contents, path: Path) -> int:
    """Returns the number of times."""
    dataset = on_grid(contents)
    with names.replacing(Comm(), path) as beside:
        dataset.to_netcdf(beside, engine="netcdf4")
    return int(dataset.sizes["time"])

"""Named variables, from netCDF, HDF5 or xarray, decoded by the CF conventions."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._errors import InputError
from .options import Columns, ReadOptions, find, require_modest

# netCDF pads unwritten values with these, whether or not an attribute says so.
_DEFAULT_FILLS = {
    "i2": -32767,
    "i4": -2147483647,
    "i8": -9223372036854775806,
    "u2": 65535,
    "u4": 4294967295,
}
_DEFAULT_FLOAT_FILL = 9.969209968386869e36
_TRACK_AXES = ("trajectory", "traj", "track", "station", "buoy")


class Variable(NamedTuple):
    """`values` has a shape and can be indexed, so that only what is wanted is read."""

    values: Any
    axes: tuple[str, ...]
    attributes: dict[str, Any]


def _decoded(variable: Variable, index: tuple[Any, ...]) -> Array:
    raw, attributes = np.asarray(variable.values[index]), variable.attributes
    if raw.dtype.kind == "S" or (
        raw.dtype.kind == "O" and raw.size and isinstance(raw.flat[0], bytes)
    ):
        return np.char.decode(raw.astype("S"), errors="replace")
    if raw.dtype.kind not in "fiu":
        return raw
    missing = np.zeros(raw.shape, bool)
    for key in ("_FillValue", "missing_value"):
        declared = np.asarray(attributes.get(key, []))
        if declared.dtype.kind in "fiu":
            missing |= np.isin(raw, declared.astype(raw.dtype))
    if raw.dtype.kind == "f":
        missing |= raw.astype(float) == _DEFAULT_FLOAT_FILL
    elif "_FillValue" not in attributes and raw.dtype.str[1:] in _DEFAULT_FILLS:
        missing |= raw == _DEFAULT_FILLS[raw.dtype.str[1:]]
    if str(attributes.get("_Unsigned")).lower() == "true" and raw.dtype.kind == "i":
        raw = raw.view(raw.dtype.str.replace("i", "u"))
    low, high = attributes.get(
        "valid_range", (attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf))
    )
    values = raw.astype(float) * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    return np.where(missing | (raw < low) | (raw > high), np.nan, values)


def _track_axis(variable: Variable) -> int:
    named = [k for k, axis in enumerate(variable.axes) if axis.lower() in _TRACK_AXES]
    return named[0] if named else int(np.argmin(variable.values.shape))


def _read(variable: Variable, track_axis: int | None, options: ReadOptions, source: str) -> Array:
    shape = list(variable.values.shape)
    index: list[Any] = [slice(None)] * len(shape)
    if track_axis is not None:
        tracks = shape.pop(track_axis)
        if (options.track is None and tracks > 1) or (options.track or 0) >= tracks:
            raise InputError(
                f"{source} has {tracks} tracks. Choose one with observations.track, from 0 to "
                f"{tracks - 1}."
            )
        index[track_axis] = options.track or 0
    require_modest(math.prod(shape), source)
    return _decoded(variable, tuple(index))


def _default_names(
    variables: dict[str, Variable], time: str | None, options: ReadOptions, source: str
) -> list[str]:
    others = [
        name
        for name, v in variables.items()
        if name != time and v.values.shape and v.axes != (name,)
    ]
    if options.geographic:
        others = [
            name for start in ("lon", "lat") for name in others if name.lower().startswith(start)
        ]
    if "observation" in others:
        return ["observation"]
    if len(others) != 1 + options.geographic:
        raise InputError(
            f"{source} holds {', '.join(variables)}. Name the observed variables with "
            "observations.columns."
        )
    return others


def read_variables(variables: dict[str, Variable], source: str, options: ReadOptions) -> Columns:
    known = list(variables)
    time, times, track_axis = None, None, None
    names, cells = [], []
    if options.has_time:
        time = known[
            find("time" if options.time is None else options.time, known, source, "variable")
        ]
        track_axis = (
            _track_axis(variables[time]) if len(variables[time].values.shape) == 2 else None
        )
        times = _read(variables[time], track_axis, options, source)
        if times.ndim != 1:
            raise InputError(
                f"{source}: the time variable '{time}' has shape {times.shape}, but must have "
                "one axis."
            )
        names, cells = [time], [times]
    for wanted in options.wanted or _default_names(variables, time, options, source):
        name = known[find(wanted, known, source, "variable")]
        variable = variables[name]
        shape, axis = variable.values.shape, track_axis
        along = [k for k, n in enumerate(shape) if k != axis and (times is None or n == len(times))]
        along.sort(
            key=lambda k: (
                not (time and set(variable.axes[k : k + 1]) & set(variables[time].axes))
                and variable.axes[k : k + 1] != ("time",)
            )
        )
        if axis is None and options.track is not None and len(shape) > 1 and along:
            axis = next(k for k in [_track_axis(variable), 0, 1] if k != along[0])
        if not along or (axis is not None and axis >= len(shape)):
            raise InputError(
                f"{source}: '{name}' has shape {shape}, which does not run along the time axis."
            )
        values = np.moveaxis(
            _read(variable, axis, options, source),
            along[0] - (axis is not None and axis < along[0]),
            0,
        )
        values = values.reshape(len(values), math.prod(values.shape[1:]))
        names += (
            [name] if values.shape[1] == 1 else [f"{name}[{k}]" for k in range(values.shape[1])]
        )
        cells += list(values.T)
    if len({len(column) for column in cells}) != 1:
        raise InputError(f"{source}: the variables {', '.join(names[:6])} differ in length.")
    attributes = (
        {key: str(value) for key, value in variables[time].attributes.items()} if time else {}
    )
    return Columns(
        source, names, cells, np.arange(len(cells[0])), time_attributes=attributes, are_chosen=True
    )


def read_netcdf(path: Path, options: ReadOptions) -> Columns:
    import netCDF4

    def walk(group: Any, prefix: str) -> dict[str, Variable]:
        found = {
            prefix + name: Variable(v, v.dimensions, v.__dict__)
            for name, v in group.variables.items()
        }
        for name, child in group.groups.items():
            found |= walk(child, f"{prefix}{name}/")
        return found

    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        return read_variables(walk(file, ""), path.name, options)


def read_hdf5(path: Path, options: ReadOptions) -> Columns | Array:
    """A file with a single dataset holds a table, which is returned as it is."""
    import h5py

    variables: dict[str, Variable] = {}

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            wanted = (
                "units",
                "calendar",
                "_FillValue",
                "missing_value",
                "_Unsigned",
                "scale_factor",
                "add_offset",
                "valid_range",
                "valid_min",
                "valid_max",
            )
            found = {key: item.attrs[key] for key in wanted if key in item.attrs}
            attributes = {
                key: v.decode() if isinstance(v, bytes) else v for key, v in found.items()
            }
            axes = tuple(axis[0].name.rpartition("/")[2] if len(axis) else "" for axis in item.dims)
            variables[name] = Variable(
                item,
                (name,) if item.is_scale and item.ndim == 1 else axes if all(axes) else (),
                attributes,
            )

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(collect)
        if len(variables) == 1 and not (options.wanted and options.wanted[0] in variables):
            return _read(next(iter(variables.values())), None, options, path.name)
        return read_variables(variables, path.name, options)


def read_xarray(source: Any, options: ReadOptions) -> Columns:
    dataset = source if hasattr(source, "data_vars") else source.to_dataset(name=source.name or "y")
    variables = {
        str(name): Variable(v, tuple(map(str, v.dims)), v.attrs)
        for name, v in dataset.variables.items()
    }
    if options.time is None and options.has_time and len(dataset.indexes) == 1:
        options = options.model_copy(
            update={"time": "time" if "time" in variables else str(*dataset.indexes)}
        )
    if options.columns is None and not options.geographic and "observation" not in variables:
        options = options.model_copy(
            update={
                "columns": [
                    str(name) for name in dataset.data_vars if name != (options.time or "time")
                ]
            }
        )
    return read_variables(variables, "The dataset", options)

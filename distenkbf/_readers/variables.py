"""Named variables into columns, with a row for each time of each track that is wanted."""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._errors import InputError
from . import names
from .cf import Variable, decoded
from .columns import Columns, Labels, Roles, find, require_modest
from .options import Key, ReadOptions, keys_in
from .ordering import require_track
from .roles import labels_of

_TRACK_AXES = ("trajectory", "traj", "track", "station", "buoy")


class _Layout(NamedTuple):
    along: str  # the axis of time
    across: str | None = None  # the axis of tracks
    owners: Array | None = None  # in a ragged file, the track of each place along the time axis


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]


def _named(key: Key, variables: dict[str, Variable], source: str) -> str:
    """A variable in a group needs the group's name only if another shares its own."""
    known = list(variables)
    inside = [name for name in known if _leaf(name) == key]
    if key not in known and len(inside) == 1:
        return inside[0]
    return known[find(key, known, source, "variable")]


def _default_time(variables: dict[str, Variable], source: str) -> str:
    arrays = {name: variable for name, variable in variables.items() if variable.shape}
    for claim in (
        lambda name, _: name.lower() == "time",
        lambda _, v: (
            str(v.attributes.get("standard_name")) == "time" or str(v.attributes.get("axis")) == "T"
        ),
        lambda name, _: names.is_time(_leaf(name)) or _leaf(name).lower() in ("t", "times"),
        lambda _, v: " since " in str(v.attributes.get("units")).lower() and len(v.shape) == 1,
    ):
        if len(found := [name for name, v in arrays.items() if claim(name, v)]) == 1:
            return found[0]
    raise InputError(
        f"{source} has no variable 'time' among {', '.join(list(arrays)[:24])}. Name it with "
        "observations.time, or give the rows' spacing as observations.dt."
    )


def _with_axes(variable: Variable, like: Variable) -> Variable:
    """Unless it shares an axis with the time, those of the same length are taken to be the same."""
    if variable.axes and not set(variable.axes).isdisjoint(like.axes):
        return variable
    unmatched = dict(zip(like.axes, like.shape, strict=True))
    axes = []
    for k, size in enumerate(variable.shape):
        own = variable.axes[k] if variable.axes else f"axis {k} of {size}"
        axes.append(next((axis for axis in unmatched if unmatched[axis] == size), own))
        unmatched.pop(axes[-1], None)
    return variable._replace(axes=tuple(axes))


def _sizes(variables: dict[str, Variable]) -> dict[str, int]:
    return {axis: n for v in variables.values() for axis, n in zip(v.axes, v.shape, strict=False)}


def _ragged(variables: dict[str, Variable], along: str, source: str) -> _Layout | None:
    rows = _sizes(variables)[along]
    for name, variable in variables.items():
        if len(variable.axes) != 1:
            continue
        if str(variable.attributes.get("sample_dimension")) == along:
            counts = np.nan_to_num(decoded(variable, (...,))).astype(int)
            if counts.sum() > rows or (counts < 0).any():
                raise InputError(
                    f"{source}: the tracks' lengths in '{name}' do not fit its {rows} rows."
                )
            owners = np.repeat(np.arange(len(counts)), counts)
            return _Layout(
                along, variable.axes[0], np.append(owners, [-1] * (rows - len(owners))).astype(int)
            )
        if "instance_dimension" in variable.attributes and variable.axes == (along,):
            owners = np.nan_to_num(decoded(variable, (...,)), nan=-1).astype(int)
            return _Layout(along, str(variable.attributes["instance_dimension"]), owners)
    return None


def _track_axis(variable: Variable, but: str | None = None) -> str | None:
    sizes = {axis: n for axis, n in zip(variable.axes, variable.shape, strict=True) if axis != but}
    return min(sizes, key=lambda axis: (axis.lower() not in _TRACK_AXES, sizes[axis]), default=None)


def _layout(
    variables: dict[str, Variable],
    first: Variable,
    time: Variable | None,
    asked: str | None,
    source: str,
    options: ReadOptions,
) -> _Layout:
    """`first` is an observed variable, and `asked` the axis that observations.series names."""
    if time and len(time.axes) == 2:
        across = asked if asked in time.axes else _track_axis(time)
        return _Layout(next(axis for axis in time.axes if axis != across), across)
    axes = [axis for axis in (time or first).axes if axis != asked] or list((time or first).axes)
    along = "time" if "time" in axes else axes[0]
    if ragged := _ragged(variables, along, source):
        return ragged
    if asked not in (None, along):
        return _Layout(along, asked)
    is_picked = options.track is not None and options.series is None
    return _Layout(along, _track_axis(first, but=along) if is_picked else None)


def _as_labels(variable: Variable) -> Array:
    """netCDF spells a name along a further axis, a letter at a time."""
    values = decoded(variable, (...,))
    if values.dtype == "S1" and values.ndim == 2:
        return np.ascontiguousarray(values).view(f"S{values.shape[1]}").ravel()
    return values


def _track_names(
    variables: dict[str, Variable], axis: str, count: int, label: str | None
) -> list[str]:
    """Their numbers, unless a variable gives each a name of its own."""
    identifiers = [name for name, v in variables.items() if "cf_role" in v.attributes]
    for name in [label, *identifiers, axis, f"{axis}_id"]:
        if name in variables and variables[name].axes[:1] == (axis,):
            cells = _as_labels(variables[name])
            if cells.ndim == 1 and len(labels_of(cells).names) == count:
                return labels_of(cells).names
    return [str(k) for k in range(count)]


def _default_observed(
    variables: dict[str, Variable],
    taken: list[str],
    data: list[str] | None,
    source: str,
    options: ReadOptions,
) -> list[str]:
    structure = {"sample_dimension", "instance_dimension", "cf_role"}
    bounds = {str(v.attributes.get("bounds")) for v in variables.values()}
    others = [
        name
        for name, v in variables.items()
        if name not in (*taken, *bounds)
        and v.shape
        and v.axes != (name,)
        and structure.isdisjoint(v.attributes)
    ]
    if options.geographic:
        others = [others[k] for k in names.positions(dict(enumerate(map(_leaf, others))))]
    elif "observation" in others:
        return ["observation"]
    elif data is not None and (found := [name for name in others if name in data]):
        return found
    if len(others) != 1 + options.geographic:
        raise InputError(
            f"{source} holds {', '.join(list(variables)[:40])}. Name the observed variables with "
            "observations.columns."
        )
    return others


def _rows_of(variable: Variable, places: dict[str, Array], picks: dict[str, int]) -> Array:
    """(row, component). `places` has each row's place on an axis; `picks`, the only one wanted."""
    values = decoded(variable, tuple(picks.get(axis, slice(None)) for axis in variable.axes))
    axes = [axis for axis in variable.axes if axis not in picks]
    shared = [axis for axis in places if axis in axes]
    values = np.moveaxis(values, [axes.index(axis) for axis in shared], range(len(shared)))
    rows = len(next(iter(places.values())))
    if not shared:
        values = np.broadcast_to(values, (rows, *values.shape))
    elif len(places) > 1:
        values = values[tuple(places[axis] for axis in shared)]
    if values.dtype == "S1" and values.ndim == 2:
        return np.ascontiguousarray(values).view(f"S{values.shape[1]}")
    return values.reshape(rows, math.prod(values.shape[1:]))


def _places(
    layout: _Layout, sizes: dict[str, int], source: str, options: ReadOptions
) -> dict[str, Array]:
    """Where each row lies on the axis of time, and on that of tracks."""
    along = np.arange(sizes[layout.along])
    if layout.across is None:
        return {layout.along: along}
    tracks = sizes[layout.across]
    require_track(tracks, source, options)
    if tracks > 1 and options.track is None and options.series is None:
        raise InputError(
            f"{source} has {tracks} tracks. Choose one with observations.track, from 0 to "
            f'{tracks - 1}, or read them all with observations.series = "{layout.across}".'
        )
    if layout.owners is not None:
        along = along[(layout.owners >= 0) & (layout.owners < tracks)]
        return {layout.along: along, layout.across: layout.owners[along]}
    wanted = np.arange(tracks) if options.track is None else np.array([options.track])
    require_modest(len(wanted) * len(along), source)
    return {layout.along: np.tile(along, len(wanted)), layout.across: np.repeat(wanted, len(along))}


def read_variables(
    variables: dict[str, Variable], source: str, options: ReadOptions, data: list[str] | None = None
) -> Columns:
    """`data` lists the variables that are all observed by default, where the source has such."""

    def named(keys: list[Key]) -> list[str]:
        return [_named(key, variables, source) for key in keys]

    chosen = {"time": named(options.time_keys)}
    if options.has_time and not chosen["time"]:
        chosen["time"] = [_default_time(variables, source)]
    extras = {"errors": named(keys_in(options.errors)), "inputs": named(options.input_keys)}
    key = options.series_key
    label = None if key is None or key in _sizes(variables) else named([key])[0]
    taken = [*chosen["time"], *extras["errors"], *extras["inputs"], label or ""]
    chosen["observed"] = named(options.wanted) or _default_observed(
        variables, taken, data, source, options
    )
    chosen |= extras

    leader = (chosen["time"] or chosen["observed"])[0]
    like = variables[leader]
    if not 0 < len(like.shape) <= (2 if chosen["time"] else 32):
        raise InputError(
            f"{source}: '{leader}' has shape {like.shape}, which gives no axis of time."
        )
    like = like._replace(axes=like.axes or tuple(f"axis {k}" for k in range(len(like.shape))))
    wanted = [name for group in chosen.values() for name in group] + [label] * bool(label)
    variables = variables | {name: _with_axes(variables[name], like) for name in wanted if name}
    asked = next(iter(variables[label].axes), None) if label else key
    first, time = variables[chosen["observed"][0]], like if chosen["time"] else None
    layout = _layout(
        variables, first, time, asked if isinstance(asked, str) else None, source, options
    )
    sizes = _sizes(variables) | _sizes({leader: like})
    if layout.across and layout.owners is not None:
        sizes.setdefault(layout.across, int(layout.owners.max(initial=0)) + 1)
    require_modest(sizes[layout.along], source)
    places = _places(layout, sizes, source, options)
    is_picked = layout.across and layout.owners is None and options.track is not None
    picks = {str(layout.across): int(options.track or 0)} if is_picked else {}
    read = [variables[name] for group in chosen.values() for name in group]
    require_modest(
        sum(
            math.prod(n for a, n in zip(v.axes, v.shape, strict=True) if a not in picks)
            for v in read
        ),
        source,
    )

    table = Columns(source, [], [], places[layout.along], roles=Roles())
    for role, group in chosen.items():
        for name in group:
            variable = variables[name]
            is_constant = role in ("errors", "inputs") and set(variable.axes) <= {layout.across}
            if layout.along not in variable.axes and not is_constant:
                raise InputError(
                    f"{source}: '{name}' has shape {variable.shape}, which does not run along the "
                    "time axis."
                )
            cells = list(_rows_of(variable, places, picks).T)
            getattr(table.roles, role).extend(
                range(len(table.cells), len(table.cells) + len(cells))
            )
            table.names += (
                [name] if len(cells) == 1 else [f"{name}[{k}]" for k in range(len(cells))]
            )
            table.cells += cells
    table.time_attributes = time.attributes if time else {}
    table.series_name = label or layout.across or table.series_name
    if label and layout.along in variables[label].axes:
        table.series = labels_of(_rows_of(variables[label], places, picks)[:, 0])
    elif key is not None and asked != layout.across:
        raise InputError(
            f"{source}: '{key}' does not tell its tracks apart. Set observations.series to "
            f"{layout.across or 'an axis other than time, or a variable of labels'}."
        )
    elif layout.across and (options.series is not None or options.track is not None):
        tracks = _track_names(variables, layout.across, sizes[layout.across], label)
        table.series = Labels(places[layout.across], tracks)
    return table

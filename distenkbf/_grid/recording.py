"""A grid as a result holds it: JSON in the attribute `grid`, and its coordinates as datasets."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._arrays import Array
from .grid import Coordinate, Grid, Variable

_PREFIX = "grid_"
Dataset = tuple[tuple[str, ...], Array]  # its axes, and its values


def recorded(grid: Grid) -> tuple[str, dict[str, Dataset]]:
    datasets: dict[str, Dataset] = {"state_masked": (("state",), 1.0 * ~grid.is_live)}

    def entry(own: Coordinate) -> dict[str, Any]:
        axes = tuple(_PREFIX + dim for dim in own.dims)
        for axis, size in zip(axes, own.values.shape, strict=True):
            datasets.setdefault(axis, ((axis,), np.arange(size)))
        datasets[_PREFIX + own.name] = axes, own.values
        return {"name": own.name, "role": own.role, "dims": own.dims, "attributes": own.attributes}

    variables = [
        own._asdict() | {key: [*map(entry, getattr(own, key))] for key in ("coordinates", "others")}
        for own in grid.variables
    ]
    return json.dumps(variables), datasets


def grid_in(arrays: Mapping[str, Array], attributes: Mapping[str, Any]) -> Grid | None:
    """A result's, if it has one."""
    if "grid" not in attributes:
        return None

    def coordinate(own: dict[str, Any]) -> Coordinate:
        values = arrays[_PREFIX + own["name"]]
        return Coordinate(own["name"], own["role"], tuple(own["dims"]), values, own["attributes"])

    variables = [
        own
        | {key: tuple(own[key]) for key in ("dims", "shape")}
        | {key: tuple(map(coordinate, own[key])) for key in ("coordinates", "others")}
        for own in json.loads(attributes["grid"])
    ]
    return Grid(tuple(Variable(**own) for own in variables), np.flatnonzero(arrays["state_masked"]))


def unmasked(arrays: Mapping[str, Array], values: Array) -> Array:
    """A result's (..., state) values, without any masked cells."""
    return values[..., arrays["state_masked"] == 0] if "state_masked" in arrays else values

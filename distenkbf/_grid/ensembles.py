"""A user's own members: an array, a netCDF file with a member axis, or one file a member.

They are read a few at a time, and each rank reads only its own.
"""

import glob
import os
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import InputError
from . import conventions
from .datasets import is_dataset, matching, numbers_in, opened, without_masked
from .grid import Grid

_KEY, _SUFFIX = "model.x0.ensemble", "_ensemble"


def _in_natural_order(paths: list[str]) -> list[str]:
    """member_2 comes before member_10."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), path))


def _files(given: Any) -> list[Any] | None:
    """One for each member, from a pattern or a list."""
    if isinstance(given, list | tuple) and given and all(map(is_dataset, given)):
        return list(given)
    if not isinstance(given, str | os.PathLike) or os.path.isfile(
        path := os.path.expanduser(given)
    ):
        return None
    if not (found := glob.glob(path)):
        raise InputError(
            f'{_KEY}: no file matches {path}. Give a path, or a pattern like "member_*.nc".'
        )
    return _in_natural_order(found)


def _member_axis(dataset: Any, array: Any, own_axes: int, source: str) -> str:
    outer = [dim for dim in array.dims[: array.ndim - own_axes] if array.sizes[dim] > 1]
    if len(outer) != 1 or conventions.is_time_axis(dataset, outer[0]):
        raise InputError(
            f"{source}: '{array.name}' has the axes {dict(array.sizes)}, but an ensemble needs "
            "the grid's and one more, such as 'member'. Rename a time axis that is to be it. For "
            'one file a member, give a pattern like "member_*.nc".'
        )
    return str(outer[0])


class Members:
    def __init__(self, given: Any, grid: Grid | None) -> None:
        self.given, self._grid, self._files = given, grid, None
        if (
            isinstance(given, str | os.PathLike)
            and str(given).endswith(".npy")
            and os.path.isfile(given)
        ):
            given = np.load(given, mmap_mode="r")
        elif is_dataset(given) or isinstance(given, list | tuple):
            self._files = _files(given)
        self._array = None if self._files or is_dataset(given) else self._as_array(given)
        if self._array is not None:
            self.count = len(self._array)
        elif self._files:
            self.count = len(self._files)
        else:
            self.count = self._count_in_file()
        if self.count < 2:
            raise InputError(f"{_KEY} has {self.count} member, but needs at least 2.")
        self.first = next(self.each(slice(0, 1)))

    def _as_array(self, given: Any) -> Array:
        try:
            array = (
                np.ma.filled(given.astype(float), np.nan) if np.ma.isMaskedArray(given) else given
            )
            array = array if isinstance(array, np.ndarray) else np.array(array, float)
        except (TypeError, ValueError):
            array = np.empty(0)
        if array.ndim < 2 or array.dtype.kind not in "fiu":
            raise InputError(f"{_KEY} must be a (members, states) array, or netCDF files.")
        grid = self._grid
        if grid and array.shape[1:] not in (
            (grid.states,),
            *[own.shape for own in grid.variables if own.rows.stop - own.first == grid.states],
        ):
            raise InputError(
                f"{_KEY}, of shape {array.shape}, does not match the grid, which is "
                f"{grid.describe()}. It needs a row of {grid.states} values for each member."
            )
        return array

    def _required_grid(self) -> Grid:
        if self._grid is None:
            raise InputError(
                f"{_KEY} is netCDF, which needs model.grid to say how its variables become "
                "states. One of the same files will do."
            )
        return self._grid

    def _by_member(self, dataset: Any, source: str) -> list[Any]:
        """Each variable's array, with the members first."""
        grid, found = self._required_grid(), []
        for array, own in zip(
            matching(dataset, grid, source, _SUFFIX), grid.variables, strict=True
        ):
            found.append(array.transpose(_member_axis(dataset, array, len(own.dims), source), ...))
        if len({len(array) for array in found}) > 1:
            raise InputError(f"{source}: its variables have different numbers of members.")
        return found

    def _count_in_file(self) -> int:
        with opened(self.given, _KEY) as (dataset, source):
            return len(self._by_member(dataset, source)[0])

    def _from_own_file(self, file: Any) -> Array:
        if str(file).endswith(".npy"):
            return without_masked(
                self._as_array(np.load(file)[None]).astype(float).ravel(), self._grid, str(file)
            )
        grid = self._required_grid()
        with opened(file, _KEY) as (dataset, source):
            arrays = matching(dataset, grid, source, "")
            values = np.concatenate([numbers_in(array).ravel() for array in arrays])
        if len(values) != grid.states:
            raise InputError(
                f"{source} holds several times or members, but each file of {_KEY} must hold one "
                "state. Keep only the time from which to start."
            )
        return without_masked(values, grid, source)

    def each(self, which: slice) -> Iterator[Array]:
        """The states of these members, with zeros at masked cells."""
        numbers, grid = range(self.count)[which], self._grid
        if self._array is not None:
            for k in numbers:
                values = np.array(self._array[k], float).ravel()
                yield without_masked(values, grid, f"Member {k} of {_KEY}")
        elif self._files:
            yield from map(self._from_own_file, self._files[which])
        else:
            with opened(self.given, _KEY) as (dataset, source):
                arrays = self._by_member(dataset, source)
                for k in numbers:
                    values = np.concatenate([numbers_in(array[k]).ravel() for array in arrays])
                    yield without_masked(values, grid, f"Member {k} of {source}")

    @cached_property
    def mean(self) -> Array:
        return sum(self.each(slice(None)), np.zeros(len(self.first))) / self.count

    def anomalies(self) -> Array:
        """(state, member), whose product with its own transpose is the covariance."""
        return (np.array(list(self.each(slice(None)))) - self.mean).T / np.sqrt(self.count - 1)

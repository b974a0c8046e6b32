"""Observed rows, and how a filter meets them one at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from .._arrays import Array, blocks

_HISTORY_ROWS = 2000
_HISTORY_VALUES = 2**23

# (time, reading, carried). `carried` is None for a complete row. Otherwise the reading has NaN,
# and `carried` marks the path components whose increment a later row will include.
Row = tuple[float, Array, Array | None]


@dataclass(frozen=True)
class Truth:
    """What a twin experiment hides from the filter. `recipe` identifies how it was made."""

    times: Array
    states: Array
    parameters: dict[str, float]
    recipe: dict[str, object]


@dataclass(frozen=True)
class Data:
    """Strictly increasing times, and a row of values for each, with NaN for missing."""

    times: Array
    values: Array
    names: list[str]
    time_unit: str = ""
    notes: list[str] = field(default_factory=list)
    truth: Truth | None = None

    def subsampled(self, stride: int, sums: bool) -> "Data":
        """Every `stride`-th row; with `sums`, each is the sum of the rows since the last."""
        values = self.values[::stride].copy()
        if sums:
            whole = self.values[1 : 1 + (len(values) - 1) * stride]
            values[1:] = whole.reshape(len(values) - 1, stride, -1).sum(axis=1)
        return replace(self, times=self.times[::stride].copy(), values=values)


def default_every(rows: int, width: int) -> int:
    """About 2000 rows of history, or fewer when each is very wide."""
    wanted = max(10, min(_HISTORY_ROWS, _HISTORY_VALUES // width))
    return max(1, round((rows - 1) / wanted))


def kept_rows(rows: int, every: int) -> Array:
    return np.unique(np.append(np.arange(0, rows, every), rows - 1))


def substeps(span: float, longest: float | None) -> int:
    """Model steps across a row. The slack keeps rounded times from adding a step."""
    if longest is None or span == 0:
        return 1 if span else 0
    return max(1, math.ceil(span / longest - 1e-4))


def path_increments(path: Array) -> Array:
    """Each value less the last one seen before it, so that a gap loses nothing."""
    seen = np.where(np.isnan(path), 0, np.arange(len(path))[:, None])
    latest = np.take_along_axis(path, np.maximum.accumulate(seen, axis=0), axis=0)
    increments = np.full_like(path, np.nan)
    np.subtract(path[1:], latest[:-1], out=increments[1:])
    return increments


class Feed:
    """The rows of a data set, with paths turned into increments."""

    def __init__(self, data: Data, is_path: bool) -> None:
        self.times, self._values, self._is_path = data.times, data.values, is_path
        self.readings = path_increments(data.values) if is_path else data.values

    def __len__(self) -> int:
        return len(self.times)

    def rows(self, start: int, stop: int) -> Iterator[Row]:
        for block in blocks(start, stop, self.readings.shape[1], 4096):
            readings = self.readings[block]
            carried: list[Array | None] = [None] * len(readings)
            for k in np.flatnonzero(np.isnan(readings).any(axis=1)).tolist():
                carried[k] = np.isnan(self._values[block.start + k]) & self._is_path
            yield from zip(self.times[block].tolist(), readings, carried, strict=True)

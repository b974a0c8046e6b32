"""What was observed, and how."""

import copy
from collections.abc import Callable
from typing import Any, Literal

from pydantic import PositiveFloat, PositiveInt

from .._arrays import Array
from .._errors import InputError
from .._problem.data import Data
from .._problem.kinds import KINDS
from .._problem.sensor import Sensor
from .._readers.options import ReadOptions
from .._validation import validate


class ObservationSettings(ReadOptions):
    kind: Literal["increments", "integrated", "discrete"]
    R: Any
    H: Any = None
    observe: Any = None
    h: Callable[..., Any] | None = None
    values: Literal["path", "differences"] = "path"
    gate: PositiveFloat | None = None
    subsample: PositiveInt = 1


class Observations:
    """The kind ("increments", "integrated" or "discrete"), the data, and how they were taken.

    `data` is a file's path, a table whose first column is time, a (times, values) pair, or a
    pandas or xarray object. Leave it out for `simulate` or a live `Filter`. The keywords are
    those of the run file's [observations] table: `R`, one of `H`, `observe` and `h` (by default
    every state is observed), and options for reading.
    """

    def __init__(self, kind: str, data: Any = None, **settings: Any) -> None:
        self._settings = found = validate(
            ObservationSettings, {"kind": kind, **settings}, "observations."
        )
        if sum(given is not None for given in (found.H, found.observe, found.h)) > 1:
            raise InputError(
                "Give only one of observations.H, observations.observe and observations.h."
            )
        described = KINDS[found.kind]
        if described.sees_model_noise and found.h is not None:
            raise InputError(
                "Observed increments are linear in the state, dY = H dX: give H or observe. For "
                'dY = h(X) dt use kind = "integrated".'
            )
        differences = found.values == "differences"
        if differences and (not described.accumulates or found.geographic):
            raise InputError(
                'values = "differences" does not apply to discrete readings or to geographic '
                "positions."
            )
        self._sensor = Sensor(
            described, found.H, found.observe, found.h, found.R, differences, found.gate
        )
        self._data: Data | None = None if data is None else self._thinned(self._read(data))

    def _read(self, source: Any) -> Data:
        from .._readers.assemble import read_data

        return read_data(source, self._settings, self._sensor.differences)

    def _thinned(self, data: Data) -> Data:
        stride = self._settings.subsample
        if len(data.times) <= stride and (stride > 1 or self._sensor.kind.accumulates):
            raise InputError(
                f"The data have {len(data.times)} rows, but at least {stride + 1} are needed"
                + (" for this observations.subsample." if stride > 1 else " to form an increment.")
            )
        return data if stride == 1 else data.subsampled(stride, self._sensor.differences)

    def _holding(self, data: Data) -> "Observations":
        filled = copy.copy(self)
        filled._data = self._thinned(data)
        return filled

    def _required_data(self) -> Data:
        if self._data is None:
            raise InputError(
                "The observations hold no data: give a data file, or a truth to simulate."
            )
        return self._data

    @property
    def times(self) -> Array:
        return self._required_data().times

    @property
    def values(self) -> Array:
        """(row, component), with NaN for missing."""
        return self._required_data().values

    def __repr__(self) -> str:
        held = (
            "no data"
            if self._data is None
            else "{} rows of {} components".format(*self.values.shape)
        )
        return f"<Observations: {self._sensor.kind.name}, {held}>"

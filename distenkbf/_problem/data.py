"""Observed rows, and which of them a history keeps."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._arrays import Array

_HISTORY_ROWS = 2000
_HISTORY_VALUES = 2**23


@dataclass(frozen=True)
class Truth:
    """What a twin experiment hides from the filter. `recipe` identifies how it was made."""

    times: Array
    states: Array
    parameters: dict[str, float]
    recipe: dict[str, object]
    # Its step, the integrator that this amounts to, if any, and whether it has a drift. None if
    # it is declared to be another model than the filter's.
    stepping: tuple[float, str | None, bool] | None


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

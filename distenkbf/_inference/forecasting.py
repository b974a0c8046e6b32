"""The state beyond the last row: the filter goes on through rows without readings."""

import math

import numpy as np

from .._arrays import Array
from .._ensemble.filter import Filter
from .._errors import Diverged, InputError
from .._problem.data import kept_rows
from .._problem.readings import feed
from .._problem.settings import Recipe

_MOST_KEPT, _MOST_ROWS = 1000, 10**7


class Horizon:
    """Rows at the data's usual spacing, which is what a discrete model's step means."""

    def __init__(self, times: Array, duration: float, method: Recipe) -> None:
        if method.name in ("multiscale", "kushner_stratonovich", "3dvar"):
            raise InputError(
                f'{method.name} cannot forecast. Use method = "enkbf" or "hybrid", or remove '
                "output.forecast."
            )
        spacing = float(np.median(np.diff(times))) if len(times) > 1 else method.dt or duration
        count = max(1, math.ceil(duration / spacing - 1e-4))
        if count > _MOST_ROWS:
            raise InputError(
                f"output.forecast = {duration:g} is {count:.3g} times the rows' spacing. Give it "
                "in the data's unit of time."
            )
        self._times = times[-1] + np.append(spacing * np.arange(1, count), duration)
        self._every = -(-count // _MOST_KEPT)
        self.times = self._times[kept_rows(count, self._every)]

    def forecast(self, filter: Filter) -> dict[str, Array]:
        """From a filter that has had its last row, and is then spent. Empty if it diverges."""
        blank = np.broadcast_to(np.nan, (len(self._times), filter.problem.observed))
        feed(filter.readings, self._times, blank)
        try:
            with np.errstate(all="ignore"):
                history = filter.advance(len(self._times), self._every)
        except Diverged:
            return {}
        return {
            f"forecast_{name}": np.concatenate([rows[f"state_{name}"] for rows in history])
            for name in ("mean", "std")
        }

"""The state beyond the last row: the filter goes on through rows without readings."""

import contextlib

import numpy as np

from .._arrays import Array
from .._ensemble.filter import Filter
from .._errors import Diverged, InputError
from .._problem.data import kept_rows
from .._problem.readings import feed, substeps
from .._problem.settings import Recipe

_MOST_KEPT, _MOST_ROWS = 1000, 10**6


class Horizon:
    """Rows at the data's usual spacing, which is what a discrete model's step means."""

    def __init__(self, times: Array, duration: float, method: Recipe) -> None:
        if method.name in ("multiscale", "kushner_stratonovich", "3dvar"):
            raise InputError(
                f'{method.name} cannot forecast. Use method = "enkbf" or "hybrid", or remove '
                "output.forecast."
            )
        spacing = float(np.median(np.diff(times))) if len(times) > 1 else method.dt or duration
        count = substeps(duration, spacing)
        if count > _MOST_ROWS:
            raise InputError(
                f"output.forecast = {duration:g} is {count:.3g} times the rows' spacing. Give it "
                "in the data's unit of time."
            )
        self._leads = np.append(spacing * np.arange(1, count), duration)
        self._every = -(-count // _MOST_KEPT)
        self.times = times[-1] + self._leads[kept_rows(count, self._every)]

    @property
    def spans(self) -> Array:
        return np.diff(self._leads, prepend=0)

    def forecast(self, filter: Filter) -> dict[str, Array]:
        """From a filter that has had its last row, and is then spent. NaN if any of it diverges."""
        readings, problem, rows = filter.readings, filter.problem, len(self._leads)
        feed(
            readings, readings.time + self._leads, np.broadcast_to(np.nan, (rows, problem.observed))
        )
        sound = np.count_nonzero(filter.group_weights())
        with contextlib.suppress(Diverged), np.errstate(all="ignore"):
            history = filter.advance(rows, self._every)
            # The groups that survive are no fair sample.
            if np.count_nonzero(filter.group_weights()) >= sound:
                return {
                    f"forecast_{name}": np.concatenate([part[f"state_{name}"] for part in history])
                    for name in ("mean", "std")
                }
        blank = np.full((len(self.times), problem.states), np.nan)
        return {"forecast_mean": blank, "forecast_std": blank}

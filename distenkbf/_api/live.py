"""A filter that is handed one observation at a time."""

import copy
import math
import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from .._ensemble.filter import Filter as AnyFilter
from .._errors import InputError
from .._inference.factory import make_filter
from .._parallel.comm import Comm
from .._parallel.job import blas_threads
from .._problem.model import Equation
from .._problem.problem import Problem
from .._problem.readings import feed
from .._problem.sensor import Sensor
from .._problem.settings import Recipe
from .experiment import checked_parts, checked_seed
from .method import Method
from .model import Model
from .observations import Observations


class Filter:
    """For live data, in one process. The first call to `assimilate` sets the time of x0.

    After each call, the history's names are attributes: `state_mean`, `parameter_std`,
    `log_evidence` and so on. They equal those of `run` on the same rows. A hybrid gives its
    online estimate, since refinement needs the whole record.
    """

    def __init__(
        self,
        model: Model,
        observations: Observations,
        method: Method | str = "enkbf",
        *,
        seed: int = 0,
    ) -> None:
        recipe = checked_parts(model, observations, method)._recipe
        if observations._settings.subsample > 1:
            raise InputError("A live filter uses every row that it is given; remove subsample.")
        self._begin(model._equation, observations._sensor, recipe, checked_seed(seed))

    def _begin(self, model: Equation, sensor: Sensor, method: Recipe, seed: int) -> None:
        self._given, self._method, self._seed = (model, sensor), method, seed
        self._dt = method.dt or 1e-3
        # Never compiled, since what its functions read may change between rows.
        self._problem = Problem(replace(model, compile=False), sensor, None, 0.0, self._dt)
        self.parameter = self._problem.parameters.names
        self._filter = self._start(0.0)
        self._estimate: dict[str, Any] | None = None
        self.time = -math.inf

    def _start(self, time: float) -> AnyFilter:
        return make_filter(self._problem, self._method, Comm(), self._seed, time, self._dt)

    def assimilate(self, time: float, values: Any) -> None:
        """One row, as a data file would hold it, with NaN for missing components."""
        row, size = np.array(values, dtype=float).ravel(), self._problem.observed
        if len(row) != size or np.isinf(row).any():
            raise InputError(f"A row needs {size} values, finite or NaN, not {values!r:.60}.")
        if not isinstance(time, numbers.Real):
            raise InputError(f"The time must be a number in the model's unit, not {time!r}.")
        if not self.time < time < math.inf:
            raise InputError(f"Times must increase, but {time} follows {self.time}.")
        if self.time == -math.inf:
            if self._problem.state_is_the_data and np.isnan(row).any():
                raise InputError("With H = I and R = 0, the path's first row must be complete.")
            self._filter = self._start(float(time))
        feed(self._filter.readings, np.array([time], float), row[None])
        with blas_threads(), np.errstate(all="ignore"):
            self._filter.advance(1)
        self.time, self._estimate = time, None

    def __getstate__(self) -> dict[str, Any]:
        """What a checkpoint would hold, since the engine's own records cannot be copied."""
        filter = self._filter
        kept = {
            "state": filter.save(),
            "members": filter.members,
            "anchors": filter.readings.anchors,
        }
        return {
            "made": (*self._given, self._method, self._seed),
            "time": self.time,
            "filter": copy.deepcopy(kept),
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self._begin(*saved["made"])
        if saved["time"] > -math.inf:
            self.time, kept = saved["time"], saved["filter"]
            self._filter = filter = self._start(float(self.time))
            filter.members[...], filter.readings.anchors[...] = kept["members"], kept["anchors"]
            filter.restore(kept["state"])

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_"):
            self._estimate = self._estimate or self._filter.estimate()
            if name in self._estimate:
                return self._estimate[name]
        raise AttributeError(f"This filter has no '{name}'.")

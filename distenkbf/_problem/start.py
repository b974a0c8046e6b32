"""The state at each series' first row, which may depend on the parameters and the inputs."""

import contextlib

import numpy as np

from .._arrays import Array, finite_array
from .._errors import InputError
from .covariance import Covariance
from .data import Data
from .forcing import Forcing
from .functions import UserFunction, as_rows, blame
from .model import Equation
from .sensor import Operator, Sensor


def _first_rows(sensor: Sensor, data: Data | None) -> Array:
    sees_all = sensor.h is None and not sensor.kind.along and not sensor.differences
    if data is not None and sees_all and np.isfinite(firsts := data.values[data.starts]).all():
        size = firsts.shape[1]
        if np.array_equal(Operator(sensor, size).selection, np.arange(size)):  # type: ignore[arg-type]
            return firsts
    raise InputError(
        'x0 = "data" needs data whose first row is complete and holds the states themselves, '
        "in order. Give x0 as numbers instead."
    )


class Start:
    """It is tried with the inputs in hand. `a` and `far` are typical and extreme (Na, n) values."""

    def __init__(
        self,
        model: Equation,
        sensor: Sensor,
        data: Data | None,
        forcing: Forcing,
        a: Array,
        far: Array,
    ) -> None:
        self._function, self._takes_all_at_once, self._forcing = None, False, forcing
        if callable(model.start_mean):
            self._function = UserFunction(model.start_mean, "model.x0", 1, forcing)
            self._means = self._one(a[:, 0])[None]
        else:
            given = model.start_mean
            self._means = _first_rows(sensor, data) if given is None else given[None]
        self.typical = self._means[0]
        self.varies = self._function is not None and self._try_out(np.hstack([a, far]))
        self._cov, self._probes = model.start_cov, (a, far)
        if callable(self._cov):
            self._cov = UserFunction(self._cov, "model.x0.cov", 1, forcing)
        self.cov = Covariance(self._cov, len(self.typical), "x0.cov", a, far)
        self._cov_differs = callable(self._cov) and self._cov.takes_inputs
        self.cov.is_zero &= not self._cov_differs

    def _one(self, a: Array) -> Array:
        assert self._function
        try:
            value = self._function(a.copy())
        except Exception as error:
            raise InputError(f"x0(a) failed for a = {a}: {blame(error)}") from error
        mean = np.atleast_1d(finite_array(value, f"x0(a), for a = {a},"))
        if mean.ndim != 1 or not mean.size:
            raise InputError(f"x0(a) has shape {mean.shape}, but must list one number a state.")
        return mean

    def _try_out(self, a: Array) -> bool:
        """Whether the mean depends on an unknown parameter."""
        assert self._function
        singly = self.means(a, 0, self._forcing.at())
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            together = as_rows(self._function(a.copy()), singly.shape, "x0")
            self._takes_all_at_once = np.allclose(together, singly, rtol=1e-13, atol=0)
        return bool((singly != singly[:, :1]).any())

    def means(self, a: Array, series: int, inputs: Array) -> Array:
        """(state, n), or (state, 1) if all are alike; NaN where the function fails."""
        if self._function is None:
            return self._means[min(series, len(self._means) - 1), :, None]
        self._forcing.hold(inputs)
        found = np.full((len(self.typical), a.shape[1]), np.nan)
        with np.errstate(all="ignore"):
            with contextlib.suppress(Exception):
                if self._takes_all_at_once:
                    return as_rows(self._function(a.copy()), found.shape, "x0")
            for k, own in enumerate(a.T):
                with contextlib.suppress(ValueError):
                    found[:, k] = self._one(own)
        return found

    def covariance(self, inputs: Array) -> Covariance:
        """To be used at once, while these inputs are in hand."""
        self._forcing.hold(inputs)
        if not self._cov_differs:
            return self.cov
        return Covariance(self._cov, len(self.typical), "x0.cov", *self._probes)

"""The state at each series' first row, which may depend on the parameters and the inputs."""

import contextlib

import numpy as np

from .._arrays import Array, finite_array
from .._errors import InputError
from .covariance import Covariance, dense
from .data import Data
from .fields import SampleCovariance, state_covariance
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


def starts_from_reading(model: Equation, sensor: Sensor) -> bool:
    """Whether x0 is the first reading with its error, so that the row is not to be used again."""
    has_cov = callable(model.start_cov) or np.any(model.start_cov)
    return model.start_mean is None and not (sensor.kind.accumulates or has_cov)


class Start:
    """It is tried with typical and extreme (Na, n) parameters, and with each row of `inputs`."""

    def __init__(
        self,
        model: Equation,
        sensor: Sensor,
        data: Data | None,
        forcing: Forcing,
        probes: tuple[Array, Array],
        inputs: Array,
    ) -> None:
        self._function, self._takes_all_at_once, self._forcing = None, False, forcing
        self._model, self.members = model, model.start_members
        forcing.hold(inputs[0])
        if callable(model.start_mean):
            self._function = UserFunction(model.start_mean, "model.x0", 1, forcing)
            self._means = self._one(probes[0][:, 0])[None]
        else:
            given = model.start_mean
            self._means = _first_rows(sensor, data) if given is None else given[None]
        self.typical, self._probes = self._means[0], probes
        if model.grid and len(self.typical) != model.grid.states:
            raise InputError(
                f"x0 has {len(self.typical)} values, which does not match the grid: that is "
                f"{model.grid.describe()}. Give one for each cell."
            )
        self.varies = self._function is not None and self._try_out(np.hstack(probes), inputs)
        self._cov = model.start_cov
        if callable(self._cov):
            self._cov = UserFunction(self._cov, "model.x0.cov", 1, forcing)
        self._cov_differs = callable(self._cov) and self._cov.takes_inputs
        self._first_errors: Array | None = None
        self._of_series: dict[int, Covariance] = {}
        others = [self._given_covariance(own) for own in inputs[1:] if self._cov_differs]
        self.cov = self.given_cov = self._given_covariance(inputs[0])
        self.cov.varies |= any(other.varies for other in others)
        self.cov.is_zero &= not self._cov_differs
        self.is_read = starts_from_reading(model, sensor)
        if self.is_read and data:
            self._take_the_readings_error(sensor, data)

    def _take_the_readings_error(self, sensor: Sensor, data: Data) -> None:
        if sensor.distribution or sensor.log_density:
            raise InputError(
                'x0 = "data" needs Gaussian readings, and takes their R for its own. Give x0 a '
                "cov, or make it a function x0(a) of parameters that are estimated."
            )
        self.cov = self._R = Covariance(sensor.R, len(self.typical), "R", *self._probes)
        if data.errors is not None:
            self._first_errors = data.errors[data.starts]
            self.cov = self._with_errors(self._first_errors[0])
            self.cov.is_zero &= not self._first_errors.any()

    def _one(self, a: Array) -> Array:
        assert self._function
        try:
            value = self._function(a.copy())
        except Exception as error:
            raise InputError(f"x0(a) failed for a = {a}: {blame(error)}") from error
        mean = np.atleast_1d(finite_array(value, f"x0(a), for a = {a},"))
        if mean.ndim != 1 or not mean.size:
            raise InputError(f"x0(a) has shape {mean.shape}, but must list one number a state.")
        if (grid := self._model.grid) and len(mean) == grid.states:
            mean[grid.masked] = 0
        return mean

    def _try_out(self, a: Array, inputs: Array) -> bool:
        """Whether the mean depends on an unknown parameter."""
        assert self._function
        singly = np.array([self.means(a, 0, own) for own in inputs])
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            together = []
            for own in inputs:
                self._forcing.hold(own)
                together.append(as_rows(self._function(a.copy()), singly.shape[1:], "x0").copy())
                together[-1][self._model.masked] = 0
            self._takes_all_at_once = np.allclose(together, singly, rtol=1e-13, atol=0)
        return bool((singly != singly[..., :1]).any())

    def means(self, a: Array, series: int, inputs: Array) -> Array:
        """(state, n), or (state, 1) if all are alike; NaN where the function fails."""
        if self.members:
            return self.members.mean[:, None]
        if self._function is None:
            return self._means[min(series, len(self._means) - 1), :, None]
        self._forcing.hold(inputs)
        found = np.full((len(self.typical), a.shape[1]), np.nan)
        with np.errstate(all="ignore"):
            with contextlib.suppress(Exception):
                if self._takes_all_at_once:
                    found[...] = as_rows(self._function(a.copy()), found.shape, "x0")
                    found[self._model.masked] = 0
                    return found
            for k, own in enumerate(a.T):
                with contextlib.suppress(ValueError):
                    found[:, k] = self._one(own)
        return found

    def _given_covariance(self, inputs: Array) -> Covariance:
        self._forcing.hold(inputs)
        if self.members:
            return SampleCovariance(self.members, self._probes[0])
        return state_covariance(self._cov, self._model, len(self.typical), "x0.cov", self._probes)

    def _with_errors(self, errors: Array) -> Covariance:
        def widened(a: Array) -> Array:
            R = self._R.at(a)
            return R + (errors**2 if R.ndim == 1 else dense(errors**2))

        return Covariance(widened, len(self.typical), "x0.cov", *self._probes)

    def covariance(self, series: int, inputs: Array) -> Covariance:
        """To be used at once, while these inputs are in hand."""
        self._forcing.hold(inputs)
        if self._first_errors is not None:
            if series not in self._of_series:  # Every filter run asks for it again.
                self._of_series[series] = self._with_errors(self._first_errors[series])
            return self._of_series[series]
        return self._given_covariance(inputs) if self._cov_differs else self.cov

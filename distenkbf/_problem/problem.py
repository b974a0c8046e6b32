"""A model and a sensor, checked against each other and against the data."""

import copy
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._arrays import Array
from .._errors import InputError
from .calling import Functions
from .covariance import Covariance, is_singular
from .data import Data
from .functions import try_out
from .model import Equation
from .sensor import Operator, Sensor


def _condensed(results: Array) -> Array:
    """A few sums that still depend on every component, so that large results need not be kept."""
    rows = np.nan_to_num(results.reshape(len(results), -1), posinf=0, neginf=0)
    weights = 1.5 + np.sin(np.arange(len(rows)))
    return np.array([weights @ rows, weights @ abs(rows)])


class Problem:
    """`t` and `dt` are a time and a step at which the user's functions may be tried."""

    def __init__(
        self, model: Equation, sensor: Sensor, data: Data | None, t: float, dt: float
    ) -> None:
        self.model, self.sensor, self.kind, self.data = model, sensor, sensor.kind, data
        self.parameters, self.advance = model.parameters, model.advance
        self.start = self._first_row() if model.start_mean is None else model.start_mean
        self.states = len(self.start)
        if model.coordinates is not None and self.states != len(model.coordinates):
            raise InputError(
                f"x0 has {self.states} values, but this built-in model has "
                f"{len(model.coordinates)} states. Change x0, or model.points."
            )
        self.operator = Operator(sensor, self.states)

        # More members than any likely confusion with the number of states.
        a = self.parameters.probes(7 if self.states == 5 else 5)
        far = self.parameters.extremes()
        self.start_cov = Covariance(model.start_cov, self.states, "x0.cov", a, far)
        self.Q = Covariance(model.Q, self.states, "Q", a, far)
        self.brownian_motions, self.sigma_varies = 0, False
        self._t, self._dt = t, dt
        self.responses = self._try_functions(t, dt, a)
        self.functions = Functions(model, self.operator)
        self._work: tuple[float, int] = (0, 0)
        self._variants: dict[str, Problem] = {}
        self.observed = self.operator.size
        if data is not None and data.values.shape[1] != self.observed:
            raise InputError(
                f"The data have {data.values.shape[1]} observed columns "
                f"({', '.join(data.names[:6])}), but the model observes {self.observed}. Choose "
                "them with observations.columns, or change H, observe or h."
            )
        self.R = Covariance(sensor.R, self.observed, "R", a, far)

    def _first_row(self) -> Array:
        sensor = self.sensor
        sees_all = sensor.h is None and not sensor.kind.along and not sensor.differences
        if self.data is not None and sees_all and np.isfinite(self.data.values[0]).all():
            first = self.data.values[0]
            if np.array_equal(Operator(sensor, len(first)).selection, np.arange(len(first))):  # type: ignore[arg-type]
                return first.copy()
        raise InputError(
            'x0 = "data" needs data whose first row is complete and holds the states themselves, '
            "in order. Give x0 as numbers instead."
        )

    def near_start(self, reaches: Array) -> Array:
        """A state for each reach, a share of x0's own size by which it may differ from that."""
        wobble = np.sin(np.outer(1.0 + np.arange(self.states) * 0.61, np.arange(len(reaches))))
        return self.start[:, None] + reaches * wobble * np.where(self.start, self.start, 1)[:, None]

    def with_integrator(self, integrator: str) -> "Problem":
        if integrator == self.model.integrator:
            return self
        if integrator not in self._variants:
            other = self._variants[integrator] = copy.copy(self)
            other.model, other._variants = replace(self.model, integrator=integrator), {}
            other.advance, other.functions = (
                other.model.advance,
                Functions(other.model, self.operator),
            )
            other.compile_for(*self._work)
        return self._variants[integrator]

    def raise_pythons_error(self, start: float, end: float) -> None:
        """Compiled code gives NaN where Python would raise, as in math.sqrt(-t): ask Python."""
        x, a, model = self.near_start(np.zeros(2)), self.parameters.probes(2), self.model
        for t in (start, end) if self.functions.any_compiled else ():
            self.operator(t, x, a)
            if model.sigma is not None:
                model.amplitude(t, x, a)
            model.mean_rate(t, x, a, self._dt)

    def probe_times(self, count: int = 3) -> list[float]:
        if self.data is None:
            return [self._t, self._t + self._dt]
        return list(np.linspace(self.data.times[0], self.data.times[-1], count + 1)[:-1].tolist())

    def compile_for(self, steps: float, members: int) -> None:
        """Compile the user's functions, if this many steps of this many members make that pay."""
        self._work = steps, members

        def probes() -> tuple[list[float], float, Array, Array]:
            reaches = np.geomspace(0.01, 0.9, 11)
            x, a = self.near_start(reaches), self.parameters.probes(len(reaches))
            return self.probe_times(), self._dt, x, a

        self.functions.compile_for(steps, members * self.states, probes)

    def _try_functions(self, t: float, dt: float, a: Array) -> dict[str, Array]:
        """The functions' results near x0, which also identify them when a run is resumed."""
        model = self.model
        x = self.near_start(np.full(a.shape[1], 0.01))

        def moved(x: Array, a: Array) -> Array:
            self.advance(t, x, a, dt)
            return x

        responses = {}
        if model.drift is not None:
            try_out(lambda x, a: model.rate(t, x, a), x, a, "The model's drift")
        responses["model"] = try_out(moved, x, a, "The model's step", may_overwrite=True)
        if self.operator.function is not None:
            responses["h"] = try_out(lambda x, a: self.operator(t, x, a), x, a, "The function h")
        if model.sigma is not None:
            if self.kind.sees_model_noise:
                raise InputError(
                    "model.sigma works with integrated and discrete observations only: increments "
                    "would reveal the noise level itself. Use a constant Q, or another kind."
                )
            found = try_out(lambda x, a: model.amplitude(t, x, a), x, a, "The model's sigma")
            self.brownian_motions = found.shape[-2]
            alike = model.amplitude(t, x, np.repeat(a[:, :1], a.shape[1], axis=1))
            self.sigma_varies = not np.allclose(found, alike, rtol=1e-12, atol=0, equal_nan=True)
            responses["sigma"] = found
        return {name: _condensed(found) for name, found in responses.items()}

    def sensor_on_leading_states(self, states: int) -> Sensor:
        """For a truth with more states than the model, whose first ones are the model's."""
        operator, size = self.operator, self.states
        if states < size:
            raise InputError(
                f"truth.model has {states} states, but needs at least the model's {size}."
            )
        if (h := operator.function) is not None:
            return replace(self.sensor, h=lambda t, x, a: h(t, x[:size], a))
        if operator.matrix is not None:
            return replace(
                self.sensor, H=np.pad(operator.matrix, [(0, 0), (0, states - size)]), observe=None
            )
        return replace(self.sensor, H=None, observe=operator.selection)

    def check_noise(self) -> None:
        """Every filter divides by the observations' total noise."""
        if not self.kind.sees_model_noise:
            if any(is_singular(R) for R in self.R.samples):
                raise InputError(
                    f"R is singular, but {self.kind.name} observations need noise in every "
                    "component. Give each a positive variance; a path seen without error is "
                    'kind = "increments".'
                )
            return
        for k in range(max(len(self.Q.samples), len(self.R.samples))):
            Q, R = (c.samples[min(k, len(c.samples) - 1)] for c in (self.Q, self.R))
            if is_singular(self.operator.total_noise(Q, R)):
                raise InputError(
                    "H Q Hᵀ + R is singular: some combination of the observed increments has no "
                    "noise at all. Raise R, add model noise there, or drop the repeated component."
                )

    @property
    def noise_is_correlated(self) -> bool:
        return self.kind.sees_model_noise and any(
            self.operator.seen(Q).any() for Q in self.Q.samples
        )

    @property
    def state_is_the_data(self) -> bool:
        """H = I, R = 0, a known start and no lost increment: only parameters are unknown."""
        selection = self.operator.selection
        if not self.kind.sees_model_noise or selection is None or len(selection) < self.states:
            return False
        if self.data is not None:
            needed = self.data.values[1:] if self.sensor.differences else self.data.values[0]
            if np.isnan(needed).any():
                return False
        lossy = self.sensor.differences and (self.data is None or self.sensor.gate is not None)
        return self.R.is_zero and self.start_cov.is_zero and not lossy

    @cached_property
    def is_linear(self) -> bool:
        """False, too, for functions that it may not be safe to try far from x0 and t0."""
        self.compile_for(math.inf, 1)
        return self.functions.are_pure and self.probe_linearity()

    def probe_linearity(self) -> bool:
        """Whether the step and the reading are affine in the state, with constant noise."""
        if self.brownian_motions:
            return False
        a = np.hstack([self.parameters.probes(4), self.parameters.extremes()[:, :2]])
        ends = [
            self.near_start(sign * np.array([0.1, 3, 1e3, 1e-3, 1e45, 1])) for sign in (1, -0.7)
        ]
        ends[1] = np.roll(ends[1], 1, axis=1)
        points = np.hstack([*ends, 0.25 * ends[0] + 0.75 * ends[1]])
        try:
            with np.errstate(all="ignore"):
                for t in self.probe_times(8):
                    moved = points.copy()
                    self.advance(t, moved, np.tile(a, 3), self._dt)
                    for image in (moved, self.operator(t, points.copy(), np.tile(a, 3))):
                        one, other, between = np.split(image, 3, axis=1)
                        scale = np.maximum(abs(one), abs(other)).max(axis=0)
                        if not (abs(0.25 * one + 0.75 * other - between) <= 1e-12 * scale).all():
                            return False
        except Exception:  # A function that fails far from x0 is not linear either.
            return False
        return True

    def unknown_noise(self) -> str | None:
        """The name of a noise level that depends on an estimated parameter, if any does."""
        varying = [c.name for c in (self.Q, self.R, self.start_cov) if c.varies]
        return next(iter(varying), "sigma" if self.sigma_varies else None)

"""A model and a sensor, checked against each other and against the data."""

import contextlib
import copy
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import InputError
from .._kernels.positive import Positive
from .calling import Functions
from .covariance import Covariance, is_singular
from .data import Data, Inputs
from .density import Likelihood, gaussian_if_it_can_be
from .feed import Feed, feed_of
from .forcing import Forcing
from .functions import UserFunction, blame, input_argument, try_out
from .model import Equation, state_indices
from .probing import probe_linearity, silent_at_zero
from .readings import Readings, gate_limits, substeps
from .sensor import Operator, Sensor, matched_by_name, periods
from .start import Start
from .usable import exact_values, usable_values


def _condensed(results: Array) -> Array:
    """A few sums that still depend on every component, so that large results need not be kept."""
    rows = np.nan_to_num(results.reshape(len(results), -1), posinf=0, neginf=0)
    weights = 1.5 + np.sin(np.arange(len(rows)))
    return np.array([weights @ rows, weights @ abs(rows)])


class Problem:
    """`t` and `dt` are a time and a step at which the user's functions may be tried.

    Without data it may be told the `inputs`, and for a log_density the number of `components`.
    """

    def __init__(
        self,
        model: Equation,
        sensor: Sensor,
        data: Data | None,
        t: float,
        dt: float,
        inputs: Inputs | None = None,
        components: int = 1,
    ) -> None:
        self.kind, self.data, self.parameters = sensor.kind, data, model.parameters
        self.given, self.state_names = (model, sensor), model.state_names
        self._t, self.typical_dt = t, dt
        self.forcing = Forcing(data.inputs if data else inputs)
        self._typical_inputs = self.forcing.examples(t, 8)
        sensor = matched_by_name(sensor, model.state_names, data.names if data else [])
        self.sensor = sensor = gaussian_if_it_can_be(sensor, self.parameters.probes(2))

        probes = self.parameters.probes(5), (far := self.parameters.extremes())
        self.origin = Start(model, sensor, data, self.forcing, probes, self._typical_inputs)
        self.start, self.start_cov = self.origin.typical, self.origin.cov
        self.states = len(self.start)
        self.positive = np.unique(
            state_indices(model.positive, self.states, self.state_names, "model.positive")
        )
        self._check_start(model)
        # More members than any likely confusion with the number of states.
        a = self.parameters.probes(7 if self.states == 5 else 5)
        x = self.near_start(np.full(a.shape[1], 0.01))
        self.Q = Covariance(model.Q, self.states, "Q", a, far)

        def bound(function: Any, key: str, leading: int = 3) -> Any:
            return function and UserFunction(function, key, leading, self.forcing)

        self.model = replace(
            model,
            drift=bound(model.drift, "model.drift"),
            step=bound(model.step, "model.step", 4),
            sigma=bound(model.sigma, "model.sigma"),
            floor=np.where(np.isin(range(self.states), self.positive), 0, -np.inf)[:, None]
            if len(self.positive)
            else None,
        )
        self.advance, self.forcing.moves_state = self.model.advance, self.forcing.acts_after_start
        components = data.values.shape[1] if data else components
        self.operator = Operator(sensor, self.states, bound(sensor.h, "observations.h"))
        if sensor.log_density and sensor.H is sensor.observe is sensor.h is None:
            self.operator.read_nothing(components)
        self.brownian_motions, self.sigma_varies = 0, False
        responses = self._try_functions(x, a)
        self.observed = self.operator.size
        if data is not None and data.values.shape[1] != self.observed:
            raise InputError(
                f"The data have {data.values.shape[1]} observed columns "
                f"({', '.join(data.names[:6])}), but the model observes {self.observed}. Choose "
                "them with observations.columns, or change H, observe or h."
            )
        self.R = Covariance(sensor.R, self.observed, "R", a, far)
        self.periods = periods(sensor, self.observed)
        self.likelihood = Likelihood(sensor, self.observed, self.forcing)
        responses |= self.likelihood.try_out(t, x, a, data)
        self.responses = {name: _condensed(found) for name, found in responses.items()}
        self.is_weighted = self.likelihood.code is not None
        if self.forcing.size and not self.forcing.is_used:
            raise InputError(
                "There are observations.inputs, but no function takes them. Add an argument "
                "named u after the usual ones, as in drift(t, x, a, u), or remove the inputs."
            )
        self.functions = Functions(self.model, self.operator, self.likelihood, self.forcing)
        self._work: tuple[float, int] = (0, 0)
        self._variants: dict[str, Problem] = {}
        self.feed = self.feed_of(data) if data else Feed(np.empty(0), np.empty((0, 0)))

    def _check_start(self, model: Equation) -> None:
        if model.coordinates is not None and self.states != len(model.coordinates):
            raise InputError(
                f"x0 has {self.states} values, but this built-in model has "
                f"{len(model.coordinates)} states. Change x0, or model.points."
            )
        if self.state_names and len(self.state_names) != self.states:
            raise InputError(
                f"model.states has {len(self.state_names)} names, but x0 has {self.states} values. "
                "Give one of each for every state."
            )
        if len(below := self.positive[self.start[self.positive] < 0]):
            raise InputError(
                f"x0 has {self.called(below[0])} at {self.start[below[0]]:g}, but model.positive "
                "says that it is never below zero. Change one or the other."
            )

    def called(self, state: int) -> str:
        return self.state_names[state] if self.state_names else f"state {state}"

    @property
    def reading_names(self) -> list[str]:
        """For data that have none."""
        if self.state_names and self.operator.selection is not None:
            return [self.state_names[k] for k in self.operator.selection]
        return [f"y{k}" for k in range(self.observed)]

    def feed_of(self, data: Data) -> Feed:
        rows = feed_of(data, self.forcing)
        return replace(rows, values=usable_values(self, data, rows.pieces.at_rows))

    def readings(self, time: float, longest_step: float | None) -> Readings:
        """For a filter that starts at this time."""
        inputs = self.feed.pieces.at_rows
        return Readings(
            is_path=self.sensor.is_path,
            longest_step=longest_step or 0.0,
            limits=gate_limits(self.sensor.gate, self.observed),
            anchors=np.full(self.observed, np.nan),
            time=time,
            reading=np.zeros(self.observed),
            error=np.zeros(self.observed),
            carried=np.zeros(self.observed, bool),
            line=self.forcing.line,
            start_inputs=(inputs if len(inputs) else self._typical_inputs)[0].copy(),
        )

    def allowed(self, x: Array) -> Array:
        """These (state, n) values, with the positive states folded up, in place."""
        x[self.positive] = abs(x[self.positive])
        return x

    def wrapped(self, misses: Array) -> Array:
        """(component, n) differences, those of angles the short way round."""
        if not len(self.periods):
            return misses
        turns = np.round(misses / np.where(self.periods, self.periods, np.inf)[:, None])
        return misses - turns * self.periods[:, None]

    @cached_property
    def bounds(self) -> Positive:
        return Positive(rows=self.positive, are_silent=silent_at_zero(self))

    def near_start(self, reaches: Array) -> Array:
        """A state for each reach, a share of x0's own size by which it may differ from that."""
        wobble = np.sin(np.outer(1.0 + np.arange(self.states) * 0.61, np.arange(len(reaches))))
        wobble *= reaches * np.where(self.start, self.start, 1)[:, None]
        return self.allowed(self.start[:, None] + wobble)

    def probe_times(self, count: int = 3) -> Iterator[float]:
        """Times at which to try the functions. With each, some typical inputs are put in hand."""
        inputs = self._typical_inputs
        times = [self._t, self._t + self.typical_dt] * math.ceil(len(inputs) / 2)
        if self.data is not None:
            end, count = self.data.times.max(), max(count, len(inputs))
            times = np.linspace(self._t, end, count + 1)[:-1].tolist()
        for t, own in zip(times, itertools.cycle(inputs)):
            self.forcing.hold(own)
            yield t

    def at_each_input(self, find: Callable[[float], Array]) -> Array:
        """Its results at the first time, stacked. An input of 0 can hide what a function does."""
        found = []
        for own in self._typical_inputs[::-1]:
            self.forcing.hold(own)
            try:
                with np.errstate(all="ignore"):
                    found.append(np.array(find(self._t)))
            except Exception as error:
                raise InputError(f"A function failed for u = {own}: {blame(error)}") from error
        return np.array(found)

    def with_integrator(self, integrator: str) -> "Problem":
        if integrator == self.model.integrator:
            return self
        if integrator not in self._variants:
            other = self._variants[integrator] = copy.copy(self)
            other.model, other._variants = replace(self.model, integrator=integrator), {}
            other.advance = other.model.advance
            other.functions = Functions(other.model, self.operator, self.likelihood, self.forcing)
            other.compile_for(*self._work)
        return self._variants[integrator]

    def raise_pythons_error(self, start: float, end: float) -> None:
        """Compiled code gives NaN where Python would raise, as in math.sqrt(-t): ask Python."""
        x, a, model = self.near_start(np.zeros(2)), self.parameters.probes(2), self.model
        for t in (start, end) if self.functions.any_compiled else ():
            self.operator(t, x, a)
            if model.sigma is not None:
                model.amplitude(t, x, a)
            model.mean_rate(t, x, a, self.typical_dt)

    def compile_for(self, steps: float, members: int) -> None:
        """Compile the user's functions, if this many steps of this many members make that pay."""
        self._work = steps, members

        def probes() -> tuple[list[float], float, Array, Array, Array]:
            reaches = np.geomspace(0.01, 0.9, 11)
            x, a = self.near_start(reaches), self.parameters.probes(len(reaches))
            return list(self.probe_times()), self.typical_dt, x, a, self._typical_inputs

        self.functions.compile_for(steps, members * self.states, probes)

    def _try_functions(self, x: Array, a: Array) -> dict[str, Array]:
        """The functions' results near x0, which also identify them when a run is resumed."""
        model, t, dt = self.model, self._t, self.typical_dt
        for function in (model.sigma, self.operator.function, self.states == 1 and model.drift):
            if isinstance(function, UserFunction):
                with contextlib.suppress(Exception):  # The trials below will say what is wrong.
                    function.standardise(t, x, a)

        def stepping(dt: float) -> Callable[[Array, Array], Array]:
            def moved(x: Array, a: Array) -> Array:
                self.advance(t, x, a, dt)
                return x

            return moved

        responses = {}
        if model.drift is not None:
            try_out(lambda x, a: model.rate(t, x, a), x, a, "The model's drift")
        responses["model"] = try_out(stepping(dt), x, a, "The model's step", may_overwrite=True)
        if self.forcing.size:
            whole = self.at_each_input(lambda _: stepping(dt)(x.copy(), a))
            responses["model"] = np.vstack(list(whole))
        if model.drift is None and self.forcing.size:
            # A map that ignores dt would be applied once more for every cut.
            halved = self.at_each_input(lambda _: stepping(dt / 2)(x.copy(), a))
            self.forcing.cuts_at_jumps = not np.array_equal(halved, whole, True)
            self.forcing.cuts_at_bends = False
        if self.sensor.h is not None:
            responses["h"] = try_out(lambda x, a: self.operator(t, x, a), x, a, "The function h")
        if model.sigma is not None:
            if self.kind.sees_model_noise:
                raise InputError(
                    "model.sigma works with integrated and discrete observations only: increments "
                    "would reveal the noise level itself. For a state that is read without error "
                    'use kind = "discrete" with R = 0.'
                )
            found = try_out(lambda x, a: model.amplitude(t, x, a), x, a, "The model's sigma")
            self.brownian_motions = found.shape[-2]
            own = self.at_each_input(lambda t: model.amplitude(t, x, a))
            alike = self.at_each_input(lambda t: model.amplitude(t, x, a[:, [0] * a.shape[1]]))
            self.sigma_varies = not np.allclose(own, alike, rtol=1e-12, atol=0, equal_nan=True)
            responses["sigma"] = found
        return responses

    @cached_property
    def reads_exactly(self) -> bool:
        """Whether some discrete reading, or a combination of them, may be without error."""
        if self.kind.accumulates or self.is_weighted:
            return False
        if self.sensor.has_errors and self.R.is_diagonal:
            return self.data is not None and bool(exact_values(self, self.data).any())
        return any(is_singular(R) for R in self.R.samples)

    @property
    def has_plain_errors(self) -> bool:
        """Each reading has one above zero, independent of the others' and of the model's noise."""
        is_noisy = (self.sensor.has_errors or self.R.samples.all()) and not self.reads_exactly
        return bool(self.R.is_diagonal and is_noisy and not self.noise_is_correlated)

    @property
    def noise_is_correlated(self) -> bool:
        return self.kind.sees_model_noise and any(
            self.operator.seen(Q).any() for Q in self.Q.samples
        )

    @property
    def is_deterministic(self) -> bool:
        """Given the parameters, all members are alike."""
        return self.Q.is_zero and self.start_cov.is_zero and not self.brownian_motions

    @property
    def state_is_the_data(self) -> bool:
        """H = I, R = 0, a known start and no lost increment: only parameters are unknown."""
        selection, sensor, data = self.operator.selection, self.sensor, self.data
        if not self.kind.sees_model_noise or selection is None or len(selection) < self.states:
            return False
        if data is not None:
            firsts = data.values[data.starts]
            needed = np.delete(data.values, data.starts, 0) if sensor.differences else firsts
            if np.isnan(needed).any():
                return False
        lossy = sensor.differences and (data is None or sensor.gate is not None)
        is_known = self.start_cov.is_zero and not self.origin.varies
        is_known &= data is not None or self.model.start_time is None
        return self.R.is_zero and is_known and not (lossy or sensor.has_errors)

    @cached_property
    def is_linear(self) -> bool:
        """False, too, for functions that it may not be safe to try far from x0 and t0."""
        self.compile_for(math.inf, 1)
        return self.functions.are_pure and probe_linearity(self)

    def features(self) -> dict[str, str]:
        """What it has that not every method can use, with the words for each."""
        sensor, is_own = self.sensor, self.sensor.log_density is not None
        found = {
            "weighted": self.is_weighted
            and ("observations.log_density" if is_own else "this observations.distribution"),
            "exact": self.reads_exactly and "readings without error (R = 0)",
            "positive": len(self.positive) and "model.positive",
            "inputs": self.forcing.size and "observations.inputs",
            "series": self.data and self.data.series and "observations.series",
            "errors": sensor.has_errors and "observations.errors",
            "period": len(self.periods) and "observations.period",
            "start": self.origin.varies and "an x0 that depends on unknown parameters",
        }
        return {key: words for key, words in found.items() if isinstance(words, str)}

    def unknown_noise(self) -> str | None:
        """The name of a noise level that depends on an estimated parameter, if any does."""
        varying = [c.name for c in (self.Q, self.R, self.start_cov) if c.varies]
        return next(iter(varying), "sigma" if self.sigma_varies else None)


def takes_inputs(model: Equation, sensor: Sensor) -> bool:
    by_leading_arguments = {
        1: (model.start_mean, model.start_cov),
        3: (model.drift, model.sigma, sensor.h, sensor.spread),
        4: (model.step, sensor.log_density),
    }
    return any(input_argument(f, n) for n, some in by_leading_arguments.items() for f in some)


def problem_of(model: Equation, sensor: Sensor, data: Data, longest: float | None) -> Problem:
    """Its functions are tried at the first row, with the model step that follows."""
    data = data.starting_at(model.start_time)
    spans = np.diff(data.times)
    span = float(spans[(spans > 0).argmax()]) if (spans > 0).any() else 1.0
    return Problem(model, sensor, data, float(data.times[0]), span / substeps(span, longest or 0.0))

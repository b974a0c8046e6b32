"""The hidden dynamics: dX = f(t, X, a) dt + Q^½ dW."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array, finite_array
from .._errors import InputError, suggest
from .._validation import Table, validate
from .builtin import Builtin
from .functions import as_rows
from .priors import Parameters

# RK4, with half of each step's noise before it and half after, which makes it second order.
SPLIT = "rk4_split"
INTEGRATORS = ("euler", "rk4", SPLIT)


class _Start(Table):
    mean: Any
    cov: Any = 0.0
    time: float | None = None


@dataclass(frozen=True, eq=False)
class Equation:
    """Exactly one of `drift`, `step` and `builtin` is set."""

    drift: Callable[..., Any] | None
    step: Callable[..., Any] | None
    sigma: Callable[..., Any] | None
    integrator: str
    names_integrator: bool  # if not, a run that chooses its step may choose this too
    builtin: Builtin | None
    Q: Any  # as given, and 0 with sigma
    entries: Mapping[str, Any]  # each parameter's number or prior, as given
    parameters: Parameters
    start_mean: Array | Callable[..., Any] | None  # None for the data's first row
    start_cov: Any
    start_time: float | None  # None for the first row's
    coordinates: Array | None
    period: float | None
    recipe: dict[str, Any]  # the plain keys that a resumed run must repeat
    compile: bool
    state_names: list[str]  # or none
    positive: Any  # as given
    floor: Array | None = None  # (state, 1), once a problem has found which those are

    @property
    def stages(self) -> int:
        """Calls of the user's function in a step."""
        return 1 if self.integrator == "euler" else 4

    @property
    def splits_noise(self) -> bool:
        return self.integrator == SPLIT

    def called(self, state: int) -> str:
        return self.state_names[state] if self.state_names else f"state {state}"

    def fixing(self, values: Mapping[str, Any], x0: Any = None) -> "Equation":
        """The same model with some parameters fixed, and perhaps another start."""
        a = self.parameters.with_values(self.parameters.probes(1), values, "grid")[:, 0]
        entries = {**self.entries, **{name: a[self.parameters.rows_of[name]] for name in values}}
        mean, cov, time = (self.start_mean, self.start_cov, None) if x0 is None else parse_start(x0)
        return replace(
            self,
            entries=entries,
            parameters=Parameters(entries),
            start_mean=mean,
            start_cov=cov,
            start_time=self.start_time if time is None else time,
        )

    def advance(self, t: float, x: Array, a: Array, dt: float) -> None:
        """One noise-free step, in place."""
        if self.builtin is not None:
            self.builtin.advance(t, x, a, dt)
        elif self.step is not None:
            moved = self.step(t, x, a, dt)
            if moved is not x:
                x[...] = as_rows(moved, x.shape, "The model's step")
        elif self.integrator == "euler":
            x += dt * self.rate(t, x, a)
        else:
            # Copies, because a drift may return the same buffer on every call.
            k1 = self.rate(t, x, a).copy()
            k2 = self.rate(t + dt / 2, x + dt / 2 * k1, a).copy()
            k3 = self.rate(t + dt / 2, x + dt / 2 * k2, a).copy()
            k4 = self.rate(t + dt, x + dt * k3, a)
            x += dt / 6 * (k1 + 2 * (k2 + k3) + k4)

    def rate(self, t: float, x: Array, a: Array) -> Array:
        assert self.drift is not None
        x = x if self.floor is None else np.maximum(x, self.floor)
        return as_rows(self.drift(t, x, a), x.shape, "The model's drift")

    def mean_rate(self, t: float, x: Array, a: Array, dt: float) -> Array:
        """The drift, or for a model given by its step, the change per unit time over one."""
        if self.drift is not None:
            return self.rate(t, x, a)
        moved = x.copy()
        self.advance(t, moved, a, dt)
        return (moved - x) / dt

    def amplitude(self, t: float, x: Array, a: Array) -> Array:
        """σ as (Nx, n) for independent components, or (Nx, Nw, n)."""
        assert self.sigma is not None
        value = self.sigma(t, x, a)
        mixes = isinstance(value, np.ndarray) and value.ndim == 3
        shape = (len(x), value.shape[1], x.shape[1]) if mixes else x.shape
        return as_rows(value, shape, "The model's sigma")


def parse_start(x0: Any) -> tuple[Array | Callable[..., Any] | None, Any, float | None]:
    if x0 is None:
        raise InputError("model.x0 is missing: give the starting state, or its mean and cov.")
    covariance, time = 0.0, None
    if isinstance(x0, Mapping):
        start = validate(_Start, x0, "model.x0.")
        x0, covariance, time = start.mean, start.cov, start.time
    if isinstance(x0, str) and x0 == "data":
        if time is not None:
            raise InputError('With the mean "data", x0 is at the first row; remove model.x0.time.')
        return None, covariance, None
    if callable(x0):
        return x0, covariance, time
    mean = np.atleast_1d(finite_array(x0, "model.x0"))
    if mean.ndim != 1 or not mean.size:
        raise InputError(f"model.x0 has shape {mean.shape}, but must list one number a state.")
    return mean, covariance, time


def parse_names(given: Any) -> list[str]:
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not (isinstance(names, list | tuple) and all(isinstance(n, str) and n for n in names)):
        raise InputError(
            f'model.states = {given!r:.60} is not a list of names, such as ["S", "I", "R"].'
        )
    if len(set(names)) < len(names):
        twice = next(name for k, name in enumerate(names) if name in names[:k])
        raise InputError(f"model.states has '{twice}' twice; give each state a name of its own.")
    return list(names)


def state_indices(given: Any, states: int, names: list[str], key: str) -> Array:
    """From names, numbers or a range such as "0:10"; `key` is the setting that gave them."""
    if isinstance(given, bool | None) and key == "model.positive":
        return np.arange(states if given else 0)
    if isinstance(given, str) and re.fullmatch(r"\d*:\d*(:[1-9]\d*)?", given):
        start, stop, *stride = (int(part) if part else None for part in given.split(":"))
        given = range(start or 0, states if stop is None else stop, *filter(None, stride))
    given = [given] if isinstance(given, str) else given
    if isinstance(given, list | tuple):
        numbers = {name: k for k, name in enumerate(names)}
        for name in (n for n in given if isinstance(n, str) and n not in numbers):
            if not name.isdigit():
                hint = suggest(name, names) if names else "Name the states in model.states."
                raise InputError(f"{key} has '{name}', which is no state's name. {hint}")
        given = [numbers.get(item, item) if isinstance(item, str) else item for item in given]
    indices = np.atleast_1d(finite_array(given, key))
    is_mask = np.asarray(given).dtype == bool
    if is_mask or indices.ndim != 1 or (indices != indices.round()).any():
        raise InputError(f'{key} must list state indices or names, or be a range like "0:10".')
    if len(outside := indices[(indices < 0) | (indices >= states)]):
        raise InputError(
            f"{key} has the index {outside[0]:g}, but the model's {states} states are numbered 0 "
            f"to {states - 1}."
        )
    return indices.astype(np.int64)

"""The hidden dynamics: dX = f(t, X, a) dt + Q^½ dW."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._arrays import Array, finite_array
from .._errors import InputError, suggest
from .._kernels.stepping import euler_step, runge_kutta_stage
from .._validation import Table, validate
from . import builtin as builtins
from .functions import as_rows
from .priors import Parameters

_KEYS = ["drift", "step", "builtin", "integrator", "Q", "sigma", "x0"]


class _Start(Table):
    mean: Any
    cov: Any


class Model:
    """A stochastic differential equation, its starting point and its parameters.

    Give one of `drift(t, x, a)`, `step(t, x, a, dt)` and `builtin`. `Q` is the noise covariance
    per unit time, or a function Q(a); `sigma(t, x, a)` replaces it for state-dependent noise.
    `x0` is a vector, {"mean": ..., "cov": ...}, or "data" for the first observed row.
    `parameters` maps names to numbers (fixed) or frozen scipy.stats priors (estimated).
    """

    def __init__(
        self,
        drift: Callable[..., Any] | None = None,
        *,
        step: Callable[..., Any] | None = None,
        builtin: str | None = None,
        integrator: str = "euler",
        Q: Any = None,
        sigma: Callable[..., Any] | None = None,
        x0: Any = None,
        parameters: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        known = _KEYS + ([] if builtin is None else builtins.option_names(builtin))
        for key in options.keys() - known:
            raise InputError(f"Unknown key 'model.{key}'. {suggest(key, known)}")
        if sum(given is not None for given in (drift, step, builtin)) != 1:
            raise InputError("The model needs exactly one of drift, step and builtin.")
        for name, function in (("drift", drift), ("step", step), ("sigma", sigma)):
            if function is not None and not callable(function):
                raise InputError(f"model.{name} must be a function, not {function!r:.60}.")
        if integrator not in ("euler", "rk4"):
            raise InputError(f"model.integrator = {integrator!r} is not 'euler' or 'rk4'.")
        if integrator != "euler" and drift is None:
            raise InputError("model.integrator applies to drift alone; remove it.")
        if sigma is not None and Q is not None:
            raise InputError("Give model.Q or model.sigma, not both: sigma replaces Q.")
        if not isinstance(parameters or {}, Mapping):
            raise InputError("parameters must map each name to a number or a prior.")

        self._drift = drift
        self._step = step
        self._sigma = sigma
        self._entries = dict(parameters or {})
        self._recipe = {"builtin": builtin, "integrator": integrator}
        self._coordinates = self._period = None
        self._advance: Callable[[float, Array, Array, float], None]
        if builtin is not None:
            made = builtins.build(builtin, options)
            for name in self._entries.keys() - made.parameters.keys():
                hint = suggest(name, made.parameters)
                raise InputError(f"The {builtin} model has no parameter '{name}'. {hint}")
            self._recipe |= dict.fromkeys(builtins.option_names(builtin)) | options
            self._entries = made.parameters | self._entries
            self._advance = made.advance
            self._coordinates = made.coordinates
            self._period = made.period
            Q, x0 = made.Q if Q is None else Q, made.x0 if x0 is None else x0
        elif drift is not None:
            self._advance = self._euler if integrator == "euler" else self._runge_kutta
        else:
            self._advance = self._own_step
        if Q is None and sigma is None:
            raise InputError("model.Q is missing: give the noise covariance per unit time, or 0.")
        self._Q = Q if sigma is None else 0.0
        self._parameters = Parameters(self._entries)
        self._start_mean, self._start_cov = _parse_start(x0)
        if builtin and any(r.stop - r.start != 1 for r in self._parameters.rows_of.values()):
            raise InputError(f"Each parameter of the {builtin} model is one number, not a vector.")

    def __repr__(self) -> str:
        states = (
            "x0 from the data" if self._start_mean is None else f"{len(self._start_mean)} states"
        )
        return (
            f"<Model: {states}, estimating "
            f"{', '.join(self._parameters.names[:8]) or 'no parameter'}>"
        )

    def _fixing(self, values: Mapping[str, Any], x0: Any = None) -> "Model":
        """The same model with some parameters fixed, and perhaps another start."""
        a = self._parameters.with_values(self._parameters.probes(1), values, "grid")[:, 0]
        fixed = copy.copy(self)
        fixed._entries = self._entries | {
            name: a[self._parameters.rows_of[name]] for name in values
        }
        fixed._parameters = Parameters(fixed._entries)
        if x0 is not None:
            fixed._start_mean, fixed._start_cov = _parse_start(x0)
        return fixed

    def _rate(self, t: float, x: Array, a: Array) -> Array:
        assert self._drift is not None
        return as_rows(self._drift(t, x, a), x.shape, "The model's drift")

    def _mean_rate(self, t: float, x: Array, a: Array, dt: float) -> Array:
        """The drift, or for a model given by its step, the change per unit time over one."""
        if self._drift is not None:
            return self._rate(t, x, a)
        moved = x.copy()
        self._advance(t, moved, a, dt)
        return (moved - x) / dt

    def _euler(self, t: float, x: Array, a: Array, dt: float) -> None:
        euler_step(x, self._rate(t, x, a), dt)

    def _runge_kutta(self, t: float, x: Array, a: Array, dt: float) -> None:
        total, stage = np.zeros_like(x), np.empty_like(x)
        runge_kutta_stage(x, self._rate(t, x, a), 1 / 6, dt / 2, total, stage)
        runge_kutta_stage(x, self._rate(t + dt / 2, stage, a), 1 / 3, dt / 2, total, stage)
        runge_kutta_stage(x, self._rate(t + dt / 2, stage, a), 1 / 3, dt, total, stage)
        runge_kutta_stage(x, self._rate(t + dt, stage, a), 1 / 6, 0.0, total, stage)
        euler_step(x, total, dt)

    def _own_step(self, t: float, x: Array, a: Array, dt: float) -> None:
        assert self._step is not None
        moved = self._step(t, x, a, dt)
        if moved is not x:
            x[...] = as_rows(moved, x.shape, "The model's step")

    def _amplitude(self, t: float, x: Array, a: Array) -> Array:
        """σ as (Nx, n) for independent components, or (Nx, Nw, n)."""
        assert self._sigma is not None
        value = self._sigma(t, x, a)
        mixes = isinstance(value, np.ndarray) and value.ndim == 3
        shape = (len(x), value.shape[1], x.shape[1]) if mixes else x.shape
        return as_rows(value, shape, "The model's sigma")

    def _advance_with_sigma(self, t: float, x: Array, a: Array, dt: float, kicks: Array) -> None:
        """One Itô step: σ is taken at the start. `kicks` are the Brownian increments."""
        amplitude = self._amplitude(t, x, a)
        noise = (
            amplitude * kicks if amplitude.ndim == 2 else np.einsum("ikj,kj->ij", amplitude, kicks)
        )
        self._advance(t, x, a, dt)
        x += noise


def _parse_start(x0: Any) -> tuple[Array | None, Any]:
    if x0 is None:
        raise InputError("model.x0 is missing: give the starting state, or its mean and cov.")
    covariance = 0.0
    if isinstance(x0, Mapping):
        start = validate(_Start, x0, "model.x0.")
        x0, covariance = start.mean, start.cov
    if isinstance(x0, str) and x0 == "data":
        return None, covariance
    mean = np.atleast_1d(finite_array(x0, "model.x0"))
    if mean.ndim != 1 or not mean.size:
        raise InputError(f"model.x0 has shape {mean.shape}, but must list one number a state.")
    return mean, covariance

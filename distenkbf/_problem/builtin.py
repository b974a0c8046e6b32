"""The built-in models. Each is a compiled step with its own Q, x0 and parameters."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field, NonNegativeFloat

from .._arrays import Array
from .._errors import InputError, suggest
from .._kernels import stepping
from .._validation import Table, validate

_Points = Annotated[int, Field(ge=4, le=10**8)]


@dataclass(frozen=True)
class Builtin:
    advance: Callable[[float, Array, Array, float], None]
    parameters: dict[str, float]
    Q: Any
    x0: Any
    coordinates: Array | None = None
    period: float | None = None


def _with_work(kernel: Any, rows: int) -> Callable[[float, Array, Array, float], None]:
    work = functools.lru_cache(1)(lambda members: np.empty((rows, members)))
    return lambda t, x, a, dt: kernel(x, a, dt, work(x.shape[1]))


class _OrnsteinUhlenbeck(Table):
    def build(self) -> Builtin:
        return Builtin(stepping.ou_step, {"a": -0.5}, 0.5, [0.5])


class _Heat(Table):
    points: _Points = 200
    intensity: NonNegativeFloat = 1.0

    def build(self) -> Builtin:
        dx = 2 * np.pi / self.points
        advance, grid = _with_work(stepping.heat_step, 3), dx * np.arange(self.points)
        return Builtin(advance, {"theta": 1.0}, self.intensity * dx, 0 * grid, grid, 2 * np.pi)


class _Wave(Table):
    points: Annotated[int, Field(ge=4, le=4000)] = 100
    delta: NonNegativeFloat = 0.02

    def build(self) -> Builtin:
        dx, index = 2 * np.pi / self.points, np.arange(self.points)
        spectrum = (1 + np.fft.fftfreq(self.points, 1 / self.points) ** 2) ** -2.0
        field = np.fft.ifft(spectrum / spectrum.mean()).real[abs(index[:, None] - index)]
        return Builtin(
            _with_work(stepping.wave_step, self.points + 1),
            {"log_c": 0.0, "gamma": 0.001},
            np.repeat([0.0, self.delta**2 / dx], self.points),
            {"mean": np.zeros(2 * self.points), "cov": np.kron(np.eye(2), field)},
            np.tile(dx * index, 2),
            2 * np.pi,
        )


class _Lorenz96(Table):
    points: _Points = 40

    def build(self) -> Builtin:
        advance = _with_work(stepping.lorenz96_step, 3 * self.points)
        start = {"mean": np.eye(1, self.points)[0], "cov": 0.001}
        return Builtin(advance, {"F": 8.0}, 0.0, start, np.arange(self.points) * 1.0, self.points)


_MODELS: dict[str, Any] = {
    "ou": _OrnsteinUhlenbeck,
    "heat": _Heat,
    "wave": _Wave,
    "lorenz96": _Lorenz96,
}


def option_names(name: Any) -> list[str]:
    if not isinstance(name, str) or name not in _MODELS:
        raise InputError(f"There is no built-in model {name!r}. {suggest(name, _MODELS)}")
    return list(_MODELS[name].model_fields)


def build(name: str, options: Mapping[str, Any]) -> Builtin:
    return validate(_MODELS[name], options, "model.").build()

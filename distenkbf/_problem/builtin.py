"""The built-in models. Each is a compiled step with its own Q, x0 and parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field, NonNegativeFloat

from .._arrays import Array
from .._errors import InputError, suggest
from .._kernels import stepping
from .._kernels.calls import Call
from .._kernels.compile import Kernel
from .._validation import Table, validate

_Points = Annotated[int, Field(ge=4, le=10**8)]


@dataclass(frozen=True)
class Builtin:
    step: Kernel[[Call], None]
    work_rows: int
    parameters: dict[str, float]
    Q: Any
    x0: Any
    coordinates: Array | None = None
    period: float | None = None
    integrator: str | None = "euler"  # that its step amounts to

    def advance(self, t: float, x: Array, a: Array, dt: float) -> None:
        """One step in place, from Python."""
        rows, work = np.ascontiguousarray(x), np.empty((1, self.work_rows, x.shape[1]))
        self.step(Call(t=t, dt=dt, x=rows[None], a=np.ascontiguousarray(a)[None], out=work))
        if rows is not x:
            x[...] = rows


class _OrnsteinUhlenbeck(Table):
    def build(self) -> Builtin:
        return Builtin(stepping.ou_step, 1, {"a": -0.5}, 0.5, [0.5])


class _Heat(Table):
    points: _Points = 200
    intensity: NonNegativeFloat = 1.0

    def build(self) -> Builtin:
        dx = 2 * np.pi / self.points
        grid, Q = dx * np.arange(self.points), self.intensity * dx
        return Builtin(stepping.heat_step, 3, {"theta": 1.0}, Q, 0 * grid, grid, 2 * np.pi)


class _Wave(Table):
    points: Annotated[int, Field(ge=4, le=4000)] = 100
    delta: NonNegativeFloat = 0.02

    def build(self) -> Builtin:
        dx, index = 2 * np.pi / self.points, np.arange(self.points)
        spectrum = (1 + np.fft.fftfreq(self.points, 1 / self.points) ** 2) ** -2.0
        field = np.fft.ifft(spectrum / spectrum.mean()).real[abs(index[:, None] - index)]
        return Builtin(
            stepping.wave_step,
            self.points + 1,
            {"log_c": 0.0, "gamma": 0.001},
            np.repeat([0.0, self.delta**2 / dx], self.points),
            {"mean": np.zeros(2 * self.points), "cov": np.kron(np.eye(2), field)},
            np.tile(dx * index, 2),
            2 * np.pi,
            None,
        )


class _Lorenz96(Table):
    points: _Points = 40

    def build(self) -> Builtin:
        step, grid = stepping.lorenz96_step, np.arange(self.points) * 1.0
        start = {"mean": np.eye(1, self.points)[0], "cov": 0.001}
        return Builtin(step, 3 * self.points, {"F": 8.0}, 0.0, start, grid, self.points, "rk4")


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

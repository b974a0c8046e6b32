"""The arithmetic of the integrators, and the built-in models' steps. All work in place."""

import math

from .._arrays import Array
from .compile import helper, kernel


@kernel
def euler_step(x: Array, rate: Array, dt: float) -> None:
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            x[i, j] += dt * rate[i, j]


@kernel
def runge_kutta_stage(
    x: Array, rate: Array, weight: float, reach: float, total: Array, stage: Array
) -> None:
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            slope = rate[i, j]
            total[i, j] += weight * slope
            stage[i, j] = x[i, j] + reach * slope


@kernel
def ou_step(t: float, x: Array, a: Array, dt: float) -> None:
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            x[i, j] += dt * a[0, j] * x[i, j]


@helper
def _diffuse(field: Array, rates: Array, work: Array) -> None:
    """field += rates * (its periodic second difference)"""
    points, members = field.shape
    above, first = work[0], work[1]
    for j in range(members):
        above[j] = field[points - 1, j]
    for j in range(members):
        first[j] = field[0, j]
    for i in range(points):
        here, below = field[i], field[i + 1] if i + 1 < points else first
        for j in range(members):
            old = here[j]
            here[j] = old + rates[j] * (above[j] + below[j] - 2 * old)
            above[j] = old


@kernel
def heat_step(x: Array, a: Array, dt: float, work: Array) -> None:
    scale = dt * (len(x) / (2 * math.pi)) ** 2
    for j in range(x.shape[1]):
        work[2, j] = scale * a[0, j]
    _diffuse(x, work[2], work)


@kernel
def wave_step(x: Array, a: Array, dt: float, work: Array) -> None:
    """Symplectic Euler: the velocity first, then the displacement with the new velocity."""
    points, members = len(x) // 2, x.shape[1]
    scale = dt * (points / (2 * math.pi)) ** 2
    u, v, rates = x[:points], x[points:], work[2]
    for j in range(members):
        rates[j] = scale * a[1, j]
    _diffuse(v, rates, work)
    for j in range(members):
        same = j > 0 and a[0, j] == a[0, j - 1]
        rates[j] = rates[j - 1] if same else scale * math.exp(a[0, j])
    for i in range(points):
        above, here, below, velocity = u[i - 1], u[i], u[(i + 1) % points], v[i]
        for j in range(members):
            velocity[j] += rates[j] * (above[j] + below[j] - 2 * here[j])
    for i in range(points):
        for j in range(members):
            u[i, j] += dt * v[i, j]


@helper
def _lorenz96_stage(
    x: Array, forcing: Array, at: Array, weight: float, reach: float, total: Array, stage: Array
) -> None:
    size = len(x)
    for i in range(size):
        far, near, here, ahead = at[i - 2], at[i - 1], at[i], at[i + 1 - size]
        start, summed, written = x[i], total[i], stage[i]
        for j in range(len(here)):
            slope = (ahead[j] - far[j]) * near[j] - here[j] + forcing[j]
            summed[j] += weight * slope
            written[j] = start[j] + reach * slope


@kernel
def lorenz96_step(x: Array, a: Array, dt: float, work: Array) -> None:
    """The classical fourth-order Runge-Kutta step."""
    size, members = x.shape
    total, one, other = work[:size], work[size : 2 * size], work[2 * size :]
    for i in range(size):
        for j in range(members):
            total[i, j] = 0.0
    _lorenz96_stage(x, a[0], x, dt / 6, dt / 2, total, one)
    _lorenz96_stage(x, a[0], one, dt / 3, dt / 2, total, other)
    _lorenz96_stage(x, a[0], other, dt / 3, dt, total, one)
    _lorenz96_stage(x, a[0], one, dt / 6, 0.0, total, other)
    for i in range(size):
        for j in range(members):
            x[i, j] += total[i, j]

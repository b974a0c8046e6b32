"""The arithmetic of the integrators, and the built-in models' steps. All work in place."""

import math

from numpy import float64

from .._arrays import Array
from .compile import address, helper, kernel
from .linalg import add_rows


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


# A loop below writes one array only: with more, the compiler gives up on vectorising it.


@helper
def _add_curvature(field: Array, rates: Array, base: Array, out: Array) -> None:
    """out = base + rates * (the field's periodic second difference)"""
    points = len(field)
    for i in range(points):
        above = field[i - 1]
        here = field[i]
        below = field[i + 1 - points]
        start = base[i]
        written = out[i]
        for j in range(len(here)):
            written[j] = start[j] + rates[j] * (above[j] + below[j] - 2 * here[j])


@kernel
def heat_step(x: Array, a: Array, dt: float, work: Array) -> None:
    points, members = x.shape
    scale, rates, last = dt * (points / (2 * math.pi)) ** 2, a[0], work[2]
    # Each row takes the flux in from above and out below; only two fluxes are kept at a time.
    for j in range(members):
        last[j] = scale * rates[j] * (x[0, j] - x[points - 1, j])
    inflow = last
    for i in range(points):
        here, below, outflow = x[i], x[i + 1 - points], work[i % 2] if i + 1 < points else last
        for j in range(members if i + 1 < points else 0):
            outflow[j] = scale * rates[j] * (below[j] - here[j])
        for j in range(members):
            here[j] += outflow[j] - inflow[j]
        inflow = outflow


@kernel
def wave_step(x: Array, a: Array, dt: float, work: Array) -> None:
    """Symplectic Euler: the velocity first, then the displacement with the new velocity."""
    points, members = len(x) // 2, x.shape[1]
    scale = dt * (points / (2 * math.pi)) ** 2
    u, v, rates, damped = x[:points], x[points:], work[0], work[1:]
    for j in range(members):
        rates[j] = scale * a[1, j]
    _add_curvature(v, rates, v, damped)
    for j in range(members):
        same = j > 0 and a[0, j] == a[0, j - 1]
        rates[j] = rates[j - 1] if same else scale * math.exp(a[0, j])
    _add_curvature(u, rates, damped, v)
    add_rows(points, dt, v, u)


@helper
def _lorenz96_rate(x: Array, forcing: Array, out: Array) -> None:
    size = len(x)
    for i in range(size):
        far, near, here, ahead, written = x[i - 2], x[i - 1], x[i], x[i + 1 - size], out[i]
        for j in range(len(here)):
            written[j] = (ahead[j] - far[j]) * near[j] - here[j] + forcing[j]


@kernel
def lorenz96_step(x: Array, a: Array, dt: float, work: Array) -> None:
    """The classical fourth-order Runge-Kutta step."""
    size = len(x)
    rate, stage, start = work[:size], work[size : 2 * size], work[2 * size :]
    now = address(x, float64)
    kept = address(start, float64)
    slope = address(rate, float64)
    moved = address(stage, float64)
    for k in range(x.size):
        kept[k] = now[k]
    _lorenz96_rate(x, a[0], rate)
    for weight, reach in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0)):
        add_rows(size, weight * dt, rate, x)
        for k in range(x.size):
            moved[k] = kept[k] + reach * dt * slope[k]
        _lorenz96_rate(stage, a[0], rate)
    add_rows(size, dt / 6, rate, x)

"""The built-in models' steps. Each works in place, with the first group of `out` to spare."""

import math

from .calls import Call
from .compile import kernel
from .lanes import Lanes, assign, assign_line, row_update
from .records import Matrix


@row_update
def _grow(x: Lanes, dt: Lanes, rate: Lanes) -> Lanes:
    return x + dt * (rate * x)


@kernel
def ou_step(call: Call) -> None:
    x, a, dt = call.x, call.a, call.dt
    for g in range(len(x)):
        for i in range(x.shape[1]):
            _grow(x[g, i], dt, a[g, 0])


@row_update
def _flux(out: Lanes, scale: Lanes, rate: Lanes, here: Lanes, below: Lanes) -> Lanes:
    return scale * rate * (below - here)


@row_update
def _balance(here: Lanes, inflow: Lanes, outflow: Lanes) -> Lanes:
    return here + (outflow - inflow)


@kernel
def heat_step(call: Call) -> None:
    points, work = call.x.shape[1], call.out[0]
    scale, last = call.dt * (points / (2 * math.pi)) ** 2, work[2]
    for g in range(len(call.x)):
        x, rates, inflow = call.x[g], call.a[g, 0], last
        # Each row takes the flux in from above and out below; only two fluxes are kept at a time.
        _flux(last, scale, rates, x[points - 1], x[0])
        for i in range(points - 1):
            outflow = work[i & 1]
            _flux(outflow, scale, rates, x[i], x[i + 1])
            _balance(x[i], inflow, outflow)
            inflow = outflow
        _balance(x[points - 1], inflow, last)


@row_update
def _stress(out: Lanes, speed: Lanes, u: Lanes, damping: Lanes, v: Lanes) -> Lanes:
    return speed * u + damping * v


@row_update
def _add_curvature(v: Lanes, scale: Lanes, above: Lanes, here: Lanes, below: Lanes) -> Lanes:
    return v + scale * ((above - here) + (below - here))


@kernel
def wave_step(call: Call) -> None:
    """Symplectic Euler: the velocity first, then the displacement with the new velocity."""
    points, dt, work = call.x.shape[1] // 2, call.dt, call.out[0]
    scale, speeds = dt * (points / (2 * math.pi)) ** 2, work[points]
    for g in range(len(call.x)):
        x, a = call.x[g], call.a[g]
        for j in range(len(speeds)):
            speeds[j] = speeds[j - 1] if j > 0 and a[0, j] == a[0, j - 1] else math.exp(a[0, j])
        for i in range(points):
            _stress(work[i], speeds, x[i], a[1], x[points + i])
        for i in range(points):
            above, below = i - 1 if i else points - 1, i + 1 if i + 1 < points else 0
            _add_curvature(x[points + i], scale, work[above], work[i], work[below])
            assign_line(x[i], x[i], dt, x[points + i])


@row_update
def _advection(out: Lanes, far: Lanes, near: Lanes, here: Lanes, ahead: Lanes, F: Lanes) -> Lanes:
    return (ahead - far) * near - here + F


@kernel
def _lorenz96_rate(x: Matrix, a: Matrix, out: Matrix) -> None:
    size = len(x)
    for i in range(size):
        _advection(out[i], x[i - 2], x[i - 1], x[i], x[i + 1 - size], a[0])


@kernel
def lorenz96_step(call: Call) -> None:
    """The classical fourth-order Runge-Kutta step."""
    size, dt, work = call.x.shape[1], call.dt, call.out[0]
    rate, stage, start = work[:size], work[size : 2 * size], work[2 * size :]
    for g in range(len(call.x)):
        x = call.x[g]
        for i in range(size):
            assign(start[i], x[i])
            assign(stage[i], x[i])
        for weight, reach in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)):
            _lorenz96_rate(stage, call.a[g], rate)
            for i in range(size):
                assign_line(x[i], x[i], weight * dt, rate[i])
                assign_line(stage[i], start[i], reach * dt, rate[i])

"""Two log-likelihoods by hand in Numba, as rivals. Each takes a row of parameters a value."""

import numba
import numpy as np
from scipy.linalg import expm

compiled = numba.njit(fastmath={"contract", "reassoc", "arcp"}, error_model="numpy")
SPACING, STEPS, SD, VARIANCE = 0.5, 8, 0.02, 0.1


def uptake(t, x, a):
    """A source feeds one pool, which drains into a second, at rates that saturate."""
    passed, lost = a[1] * x[0] / (a[2] + x[0]), a[3] * x[1] / (a[4] + x[1])
    return a[0] - passed, passed - lost


_uptake = numba.njit(uptake, inline="always")


@compiled
def ode(points, readings):
    """Of the second pool, from empty pools, by RK4."""
    rates, dt = points.T.copy(), SPACING / STEPS
    one, two, squares = np.zeros(len(points)), np.zeros(len(points)), np.zeros(len(points))
    for row, reading in enumerate(readings):
        for _ in range(STEPS if row else 0):
            for j in range(len(points)):
                a = rates[0, j], rates[1, j], rates[2, j], rates[3, j], rates[4, j]
                p, q = one[j], two[j]
                p1, q1 = _uptake(0, (p, q), a)
                p2, q2 = _uptake(0, (p + dt / 2 * p1, q + dt / 2 * q1), a)
                p3, q3 = _uptake(0, (p + dt / 2 * p2, q + dt / 2 * q2), a)
                p4, q4 = _uptake(0, (p + dt * p3, q + dt * q3), a)
                one[j] = p + dt / 6 * (p1 + 2 * (p2 + p3) + p4)
                two[j] = q + dt / 6 * (q1 + 2 * (q2 + q3) + q4)
        squares += (reading - two) ** 2
    return -(squares / SD**2 + len(readings) * np.log(2 * np.pi * SD**2)) / 2


def network(t, x, a):
    """Four states, each coupled linearly to all."""
    return (a.reshape(4, 4, -1) * x).sum(axis=1)


@compiled
def _one_filter(move, noise, readings):
    mean, cov, total = np.zeros(4), np.eye(4) / 2, 0.0
    column, moved = np.empty(4), np.empty((4, 4))
    for reading in readings:
        for c in range(4):
            spread, innovation = cov[c, c] + VARIANCE, reading[c] - mean[c]
            total += innovation**2 / spread + np.log(2 * np.pi * spread)
            for i in range(4):
                column[i] = cov[c, i]
            for i in range(4):
                mean[i] += column[i] / spread * innovation
                for k in range(4):
                    cov[i, k] -= column[i] / spread * column[k]
        for i in range(4):
            column[i] = 0
            for k in range(4):
                column[i] += move[i, k] * mean[k]
                moved[i, k] = 0
                for j in range(4):
                    moved[i, k] += move[i, j] * cov[j, k]
        for i in range(4):
            mean[i] = column[i]
            for k in range(4):
                cov[i, k] = noise[i, k]
                for j in range(4):
                    cov[i, k] += moved[i, j] * move[k, j]
    return -total / 2


def linear(points, readings):
    """Of all four states with Q = I, from N(0, I / 2), by Van Loan's exponential."""
    blocks = np.zeros((len(points), 8, 8))
    drifts = points.reshape(-1, 4, 4)
    blocks[:, :4, :4], blocks[:, :4, 4:], blocks[:, 4:, 4:] = (
        -drifts,
        np.eye(4),
        drifts.swapaxes(1, 2),
    )
    whole = expm(SPACING * blocks)
    moves = np.ascontiguousarray(whole[:, 4:, 4:].swapaxes(1, 2))
    pairs = zip(moves, moves @ whole[:, :4, 4:], strict=True)
    return np.array([_one_filter(move, noise, readings) for move, noise in pairs])


def inputs():
    generator = np.random.default_rng(1)
    rates = generator.lognormal(np.log([0.3, 0.8, 0.5, 0.6, 0.7]), 0.2, (4096, 5))
    drifts = generator.normal(-np.eye(4).ravel(), 0.2, (1024, 16))
    return {
        "ode": (rates, 0.6 * np.tanh(np.arange(61) / 15)),
        "linear": (drifts, generator.normal(0, 0.7, (200, 4))),
    }

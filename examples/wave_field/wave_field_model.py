"""A damped wave on a ring, driven by noise, whose speed c(x) varies from place to place."""

import numpy as np

POINTS = 100
DX = 2 * np.pi / POINTS
GRID = DX * np.arange(POINTS)
PLACES, REST = np.tile(GRID, 2), np.zeros(2 * POINTS)


def smooth(length):
    """The correlations of a field that varies over this distance."""
    return np.exp(-2 * np.sin((GRID[:, None] - GRID) / 2) ** 2 / length**2)


PRIOR_COV = 0.2**2 * smooth(0.5)
START_COV = np.kron(np.diag([0.01, 0.1]), smooth(0.25))
Q = np.kron(np.diag([0, 0.2]), smooth(0.25))


def step(t, x, a, dt):
    """Symplectic Euler. `a` is log c at each point."""
    u, v = x[:POINTS], x[POINTS:]
    curvature = (np.roll(u, 1, axis=0) - 2 * u + np.roll(u, -1, axis=0)) / DX**2
    v += dt * (np.exp(2 * a) * curvature - 0.1 * v)
    u += dt * v
    return x

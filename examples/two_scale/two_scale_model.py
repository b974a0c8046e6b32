"""A rotating Ornstein-Uhlenbeck process, and the same driven by a fast momentum."""

import numpy as np

A = -0.5 * np.array([[1.0, -1.0], [1.0, 1.0]])
M = np.array([[1.0, 2.0], [-2.0, 1.0]])
EPSILON = 0.01


def drift(t, x, a):
    return a * (A @ x)


def step(t, x, a, dt):
    """Estimator (14) takes one Euler step from each subsampled row to the next."""
    return x + dt * drift(t, x, a)


def two_scale_drift(t, x, a):
    push = M @ x[2:] / EPSILON
    return np.vstack([drift(t, x[:2], a) + push, -push])

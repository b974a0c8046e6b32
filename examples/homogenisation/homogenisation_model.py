"""A slow variable driven by a fast one, which looks like white noise only from afar."""

import numpy as np

EPSILON, SIGMA = 0.1, 0.5
COUPLING = np.array([[0, np.sqrt(SIGMA / 2) / EPSILON], [0, -1 / EPSILON**2]])


def drift(t, x, a):
    rate = COUPLING @ x
    rate[0] += a[0] * x[0]
    return rate

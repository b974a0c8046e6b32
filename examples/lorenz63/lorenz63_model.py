"""Lorenz 63, with the third variable shifted by r + α."""

import numpy as np

ALPHA, B, R = 10, 8 / 3, 28


def drift(t, x, a):
    v1, v2, v3 = x
    return np.array([ALPHA * (v2 - v1), -ALPHA * v1 - v2 - v1 * v3, v1 * v2 - B * (v3 + R + ALPHA)])

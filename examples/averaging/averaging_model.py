"""A slow variable y whose rate depends on a fast Ornstein-Uhlenbeck variable z."""

import numpy as np


def drift(t, x, a):
    y, z = x
    alpha, epsilon = a
    return np.array([(1 - z * z) * y, -alpha / epsilon * z])

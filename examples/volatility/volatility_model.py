"""The log of the returns' variance is an Ornstein-Uhlenbeck process."""

import numpy as np


def drift(t, x, a):
    return -a[0] * x


def Q(a):
    return a[1] ** 2


def spread(t, x, a):
    return np.exp(x / 2)

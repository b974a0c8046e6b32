"""The built-in models as a user would write them in plain NumPy."""

import numpy as np


def laplacian(field):
    scale = (len(field) / (2 * np.pi)) ** 2
    return (np.roll(field, 1, axis=0) + np.roll(field, -1, axis=0) - 2 * field) * scale


def ou(t, x, a):
    return a * x


def heat(t, x, a):
    return a * laplacian(x)


def wave(t, x, a, dt):
    u, v = np.split(x, 2)
    v = v + dt * laplacian(np.exp(a) * u + 0.001 * v)
    return np.vstack([u + dt * v, v])


def lorenz96(t, x, a):
    return (np.roll(x, -1, axis=0) - np.roll(x, 2, axis=0)) * np.roll(x, 1, axis=0) - x + 8

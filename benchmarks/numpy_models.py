"""The built-in models, and four small ones, as a user would write them in plain NumPy."""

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


def pendulum(t, x, a):
    return [x[1], -a[0] * np.sin(x[0]) - a[1] * x[1]]


def van_der_pol(t, x, a):
    return [x[1], a[0] * (1 - x[0] ** 2) * x[1] - a[1] * x[0]]


def fitzhugh_nagumo(t, x, a):
    return [x[0] * (1 - x[0] ** 2 / 3) - x[1] + 0.5, a[0] * (x[0] + 0.7 - a[1] * x[1])]


def neural_rates(t, x, a):
    return [np.tanh(a[0] * x[0] - x[1]) - x[0], a[1] * np.tanh(x[0]) - x[1]]


# Each two-state model, with the medians of its two parameters.
SMALL = {
    "pendulum": (pendulum, (9.8, 0.3)),
    "van_der_pol": (van_der_pol, (1.0, 1.0)),
    "fitzhugh_nagumo": (fitzhugh_nagumo, (0.3, 0.8)),
    "neural_rates": (neural_rates, (2.0, 1.5)),
}

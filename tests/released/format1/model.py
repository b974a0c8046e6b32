import numpy as np


def spiral(t, x, a):
    return [a[0] * x[0] + x[1], -x[0] - 0.5 * x[1]]


def pendulum(t, x, a):
    return [x[1], -a[0] * np.sin(x[0]) - 0.3 * x[1]]

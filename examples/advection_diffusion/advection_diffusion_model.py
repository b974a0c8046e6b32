"""du = -(U D + ρ D Dᵀ) u dt + Δy^-½ dW on a circle, with D the backward difference."""

import numpy as np

POINTS = 64
DY = 2 * np.pi / POINTS
Q = 1 / DY
START = np.zeros(POINTS)


def drift(t, u, a):
    velocity, diffusivity = a
    slope = (u - np.roll(u, 1, axis=0)) / DY
    return -velocity * slope + diffusivity * (np.roll(slope, -1, axis=0) - slope) / DY

"""A periodic drift, linear between grid points, with a Gaussian-process prior."""

import numpy as np
from scipy.linalg import circulant

POINTS = 200
DX = 2 * np.pi / POINTS

# The prior's precision is 10 ((-Δ)⁴ + 1) Δx, which is diagonal in Fourier space.
_curvature = (2 * np.sin(np.pi * np.arange(POINTS) / POINTS) / DX) ** 2
PRIOR = circulant(np.fft.ifft(1 / (10 * (_curvature**4 + 1) * DX)).real)


def drift(t, x, a):
    cell, fraction = np.divmod(x / DX, 1)
    left, members = cell.astype(int) % POINTS, np.arange(x.shape[1])
    return (1 - fraction) * a[left, members] + fraction * a[(left + 1) % POINTS, members]

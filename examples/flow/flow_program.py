"""Stands in for your executable, and knows nothing of distenkbf.

    python flow_program.py BEFORE AFTER DAYS

It advances the vorticity of a flow on a doubly periodic square, by a spectral method. Each file
holds fields of 32 by 32 doubles, one after another, in units of 1 / day.
"""

import math
import sys

import numpy as np
from numpy.fft import irfft2, rfft2

CELLS, SIDE, VISCOSITY, DRAG, LONGEST_STEP = 32, 1000.0, 40.0, 0.02, 0.05  # in km and days

ky = 2 * np.pi / SIDE * np.fft.fftfreq(CELLS, 1 / CELLS)[:, None]
kx = 2 * np.pi / SIDE * np.arange(CELLS // 2 + 1)
squares = kx**2 + ky**2
is_resolved = squares < (2 * np.pi / SIDE * CELLS / 3) ** 2


def rate(vorticity):
    stream = -vorticity / np.where(squares, squares, np.inf)
    u, v = irfft2(-1j * ky * stream), irfft2(1j * kx * stream)
    advection = u * irfft2(1j * kx * vorticity) + v * irfft2(1j * ky * vorticity)
    return -is_resolved.astype(float) * rfft2(advection) - (VISCOSITY * squares + DRAG) * vorticity


before, after, days = sys.argv[1], sys.argv[2], float(sys.argv[3])
vorticity = rfft2(np.fromfile(before).reshape(-1, CELLS, CELLS))
steps = math.ceil(days / LONGEST_STEP)
for _ in range(steps):
    stage = vorticity
    for share in (1 / 3, 1 / 2, 1):  # Wicker and Skamarock's three-stage Runge-Kutta method
        stage = vorticity + share * days / steps * rate(stage)
    vorticity = stage
irfft2(vorticity).tofile(after)

"""du = (A u + sin πu) dt + dW on a circle. Fourier mode k decays at 1 + k², with noise 1/2k."""

import numpy as np
from scipy.linalg import circulant

POINTS, DT = 256, 1 / 64
START = 4 * (np.arange(POINTS) / POINTS - 0.5) ** 2

_wavenumbers = np.arange(POINTS // 2 + 1)[:, None]
_decay = 1.0 + _wavenumbers**2
# Noise is added after the step, so Q holds what the decay leaves of it by then.
_variances = (
    np.maximum(2 * _wavenumbers, 1) ** -2.0 * -np.expm1(-2 * _decay * DT) / (2 * _decay * DT)
)
Q = circulant(POINTS * np.fft.irfft(_variances[:, 0]))


def step(t, u, a, dt):
    """Exponential Euler: exact for the linear part, so stable at any step."""
    modes, reaction = np.fft.rfft([u, np.sin(np.pi * u)], axis=1)
    return np.fft.irfft(
        np.exp(-_decay * dt) * modes - np.expm1(-_decay * dt) / _decay * reaction, axis=0
    )

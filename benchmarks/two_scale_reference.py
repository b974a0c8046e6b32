"""What Reich's three estimators should average on two-scale data, without this package.

    python benchmarks/two_scale_reference.py [PATHS]

The drift is linear in θ, so each estimator is a recursion for a mean and a variance.
"""

import sys

import numpy as np

A, M = -0.5 * np.array([[1, -1], [1, 1]]), np.array([[1, 2], [-2, 1]])
EPSILON, DT, WINDOW, WINDOWS = 0.01, 1e-4, 600, 100
SCHEMES = "subsampled (14)", "high-frequency (24)", "corrected (64)"

paths = int(sys.argv[1]) if len(sys.argv) > 1 else 10**4
generator, span = np.random.default_rng(0), DT * WINDOW
step = np.eye(4) + DT * np.block([[A, M / EPSILON], [0 * A, -M / EPSILON]])
state = np.sqrt([[1], [1], [EPSILON / 2], [EPSILON / 2]]) * generator.normal(size=(4, paths))
means, variance = np.zeros((3, paths)), np.full(paths, 4.0)
for _ in range(WINDOWS):
    start, integral = state[:2], np.zeros(paths)
    for _ in range(WINDOW):
        before, state = state[:2], step @ state
        state[2:] += DT**0.5 * generator.standard_normal((2, paths))
        integral += np.einsum("in,in->n", A @ before, state[:2] - before)
    squares = span * ((A @ start) ** 2).sum(axis=0)
    gain = variance / (1 + variance * squares)
    pulls = [
        gain * (A @ start * (state[:2] - start)).sum(axis=0),
        variance * integral,
        variance * (integral - span / 2 * np.trace(A @ M)),
    ]
    means += pulls - gain * squares * means
    variance *= (1 - gain * squares / 2) ** 2
for name, found in zip(SCHEMES, means, strict=True):
    error = found.std() / paths**0.5
    print(f"{name}: mean {found.mean():.3f} ± {error:.3f}, variance {found.var():.3f}")

"""Parameter values that cover a Gaussian more evenly than random draws."""

import numpy as np

from .._arrays import Array

# Choices: the axes beyond which a short lattice lines up, so that shuffled strata do better; and
# where in its stratum a point may lie, which keeps the outermost from the far tails.
_LATTICE_AXES, _WITHIN_STRATUM = 4, (0.2, 0.8)


def stratified_normals(dimension: int, count: int, *key: int) -> Array:
    """Evenly spread standard normal points: a randomised lattice, stratified on every axis."""
    from scipy.special import ndtri

    generator = np.random.default_rng(key)
    # Powers of the root of x^d = x + 1 are as far from rational relations as can be.
    ratio = 1.5
    for _ in range(100):
        ratio = (1 + ratio) ** (1 / max(dimension, 2))
    lattice = np.outer(ratio ** -np.arange(dimension, dtype=float), np.arange(count))
    strata = np.argsort(np.argsort((lattice + generator.random((dimension, 1))) % 1))
    strata[0] = np.arange(count)
    if dimension > _LATTICE_AXES:
        strata = generator.permuted(strata, axis=1)
    return ndtri((strata + generator.uniform(*_WITHIN_STRATUM, (dimension, 1))) / count)

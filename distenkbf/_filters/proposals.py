"""Gaussian proposals fitted to log-posterior values, one for each separate peak.

Points are columns, in units in which the prior is standard normal. Shared noise makes the
log-posterior smooth, so a local quadratic finds a peak's place and width long before enough
points lie within it to estimate them by weighted moments.
"""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._kernels.scores import LOG_TWO_PI
from .weights import normalised, tempering_power, weighted_covariance

_MAX_PEAKS = 6
_MAX_CANDIDATES = 16
# A fitted peak may lie this many of its points' sds away from them, and be this much wider.
_TRUST = 3.0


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
    if dimension > 4:
        strata = generator.permuted(strata, axis=1)
    return ndtri((strata + generator.uniform(0.2, 0.8, (dimension, 1))) / count)


class Gaussian(NamedTuple):
    mean: Array
    root: Array

    @classmethod
    def of(cls, mean: Array, covariance: Array) -> "Gaussian":
        floor = np.diag(1e-10 * covariance.diagonal() + 1e-26)
        return cls(mean, np.linalg.cholesky(covariance + floor))

    def widened(self, factor: float) -> "Gaussian":
        return Gaussian(self.mean, factor * self.root)

    def place(self, scores: Array) -> Array:
        return self.mean[:, None] + self.root @ scores

    def scores(self, points: Array) -> Array:
        return np.linalg.solve(self.root, points - self.mean[:, None])

    def distances(self, points: Array) -> Array:
        """Squared, in sds."""
        return (self.scores(points) ** 2).sum(axis=0)

    @property
    def log_volume(self) -> float:
        return float(np.log(self.root.diagonal()).sum() + len(self.mean) * LOG_TWO_PI / 2)

    def log_density(self, points: Array) -> Array:
        return -0.5 * self.distances(points) - self.log_volume


class Peak(NamedTuple):
    shape: Gaussian
    log_mass: float
    # The log-posterior's top here might be this high, for all that the points can tell.
    hope: float


def _fit_quadratic(
    points: Array, values: Array, weights: Array
) -> tuple[Gaussian, float, float] | None:
    """The Gaussian that a weighted quadratic fit describes, its top, and the fit's rms error."""
    size = len(points)
    frame = Gaussian.of(points @ weights, weighted_covariance(points, weights))
    z, (i, k) = frame.scores(points), np.triu_indices(size)
    design = np.vstack([np.ones(len(values)), z, z[i] * z[k]]).T
    roots, top = np.sqrt(weights), values.max()
    terms, _, rank, _ = np.linalg.lstsq(design * roots[:, None], (values - top) * roots, rcond=1e-8)
    if rank < design.shape[1]:
        return None
    error = math.sqrt(weights @ (design @ terms - values + top) ** 2)
    slope, hessian = terms[1 : size + 1], np.zeros((size, size))
    hessian[i, k] = terms[size + 1 :]
    hessian += hessian.T
    curvatures, axes = np.linalg.eigh(-hessian)
    pulls = axes.T @ slope
    curvatures = np.maximum(curvatures, np.maximum(abs(pulls) / _TRUST, _TRUST**-2))
    step = axes @ (pulls / curvatures)
    height = top + terms[0] + slope @ step + step @ hessian @ step / 2
    spread = frame.root @ axes / np.sqrt(curvatures)
    return Gaussian.of(frame.place(step[:, None])[:, 0], spread @ spread.T), height, error


def _local_peak(points: Array, values: Array, seed: int, metric: Gaussian) -> Peak:
    """The peak near one point, from its neighbours as `metric` measures nearness."""
    size = len(points)
    terms = (size + 1) * (size + 2) // 2
    needed = terms + max(2, terms // 2)
    distances = Gaussian(points[:, seed], metric.root).distances(points)
    order = np.argsort(distances, kind="stable")
    near = order[: max(needed, np.count_nonzero(distances < size + 3))]
    # Far down the slopes the log-posterior is no quadratic, so those points count for less.
    drops = np.maximum(values[seed] - values[near], 0)
    weights = (1 + drops / max(size + 1, np.median(drops))) ** -2
    fit = (
        _fit_quadratic(points[:, near], values[near], weights / weights.sum())
        if len(near) > terms
        else None
    )
    if fit is None:
        power = tempering_power(values[near], min(size + 1, 0.75 * len(near)))
        weights = np.exp(normalised(power * values[near])[0])
        covariance = weighted_covariance(points[:, near], 0.9 * weights + 0.1 / len(near))
        shape = Gaussian.of(points[:, near] @ weights, covariance)
        return Peak(shape, values[seed] + shape.log_volume, values[seed] + drops.mean())
    shape, height, error = fit
    # A poor fit places the peak poorly: widen it to cover that doubt.
    doubt = math.sqrt(1 + min(2 * error, 1e12))
    height = min(height, values[seed] + shape.distances(points[:, [seed]])[0] / 2)
    return Peak(
        shape.widened(doubt),
        max(height, values[seed]) + shape.log_volume,
        max(height, values[seed]) + 3 * error,
    )


def find_peaks(points: Array, values: Array, origins: list[Gaussian]) -> list[Peak]:
    """`origins` holds the proposal that each point came from, which sets its scale."""
    size = len(points)
    peaks: list[Peak] = []
    tried = 0
    for seed in np.argsort(-values, kind="stable"):
        point = points[:, [seed]]
        if any(peak.shape.distances(point)[0] < size + 8 for peak in peaks):
            continue
        distances = Gaussian(point[:, 0], origins[seed].root).distances(points)
        if (
            peaks
            and values[np.argsort(distances, kind="stable")[: 2 * size + 1]].max() > values[seed]
        ):
            continue
        peak = _local_peak(points, values, seed, origins[seed])
        peak = _local_peak(points, values, seed, peak.shape)
        centre = peak.shape.mean[:, None]
        is_new = all(known.shape.distances(centre)[0] > size + 3 for known in peaks)
        if is_new and peak.hope > values.max() - 10 - size:
            peaks.append(peak)
        tried += 1
        if len(peaks) == _MAX_PEAKS or tried == _MAX_CANDIDATES:
            break
    return peaks

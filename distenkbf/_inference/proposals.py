"""Gaussian proposals fitted to log-posterior values, one for each separate peak.

Points are columns, in units in which the prior is standard normal. Shared noise makes the
log-posterior smooth, so a local quadratic finds a peak's place and width long before enough
points lie within it to estimate them by weighted moments.
"""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._ensemble.analysis import LOG_TWO_PI
from .._ensemble.weights import normalised, tempering_power, weighted_covariance

_MAX_PEAKS, _NEIGHBOURS = 6, 30
# A peak whose log-posterior is this far below the best can be ignored.
_NEGLIGIBLE = 6
# How far from its points a fitted peak may lie: in their sds, and in the prior's.
_TRUST, _PRIOR_REACH = (3.0, 50.0), 2.0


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
    # The better the quadratic fits, the further beyond its points it is believed.
    signal = math.sqrt(weights @ (values - weights @ values) ** 2)
    trust = np.clip(math.sqrt(signal / (error + 1e-9)) / 2, *_TRUST)
    reach = np.minimum(trust, _PRIOR_REACH / np.linalg.norm(frame.root @ axes, axis=0))
    curvatures = np.maximum(curvatures, reach**-2)
    step = axes @ np.clip(pulls / curvatures, -reach, reach)
    # A peak that lies beyond reach has not been seen: search widely on the way to it.
    widths = np.maximum(curvatures**-0.5, reach / 2 * (abs(pulls / curvatures) > reach))
    height = top + terms[0] + slope @ step + step @ hessian @ step / 2
    spread = frame.root @ axes * widths
    return Gaussian.of(frame.place(step[:, None])[:, 0], spread @ spread.T), height, error


def _local_peak(points: Array, values: Array, top: int, metric: Gaussian) -> Peak:
    """The peak near one point, from its neighbours as `metric` measures nearness."""
    size = len(points)
    terms = (size + 1) * (size + 2) // 2
    distances = Gaussian(points[:, top], metric.root).distances(points)
    count = max(terms + max(2, terms // 2), np.count_nonzero(distances < size + 3))
    near = np.argsort(distances, kind="stable")[:count]
    # Far down the slopes the log-posterior is no quadratic, so those points count for less.
    drops = np.maximum(values[top] - values[near], 0)
    weights = (1 + drops / max(size + 1, np.median(drops))) ** -2
    weights /= weights.sum()
    fit = _fit_quadratic(points[:, near], values[near], weights) if len(near) > terms else None
    if fit is None:
        power = tempering_power(values[near], min(size + 1, 0.75 * len(near)))
        weights = np.exp(normalised(power * values[near])[0])
        covariance = weighted_covariance(points[:, near], 0.9 * weights + 0.1 / len(near))
        if len(near) <= size + 1:
            covariance += metric.root @ metric.root.T / 25
        shape = Gaussian.of(points[:, near] @ weights, covariance)
        return Peak(shape, values[top] + shape.log_volume, values[top] + drops.mean())
    shape, height, error = fit
    rise = np.clip(height - values[top], 0, shape.distances(points[:, [top]])[0] / 2)
    # A poor fit places the peak poorly: widen it to cover that doubt.
    doubt = math.sqrt(1 + min(error, 1e12))
    return Peak(
        shape.widened(doubt), values[top] + rise + shape.log_volume, values[top] + rise + 3 * error
    )


def _is_summit(points: Array, values: Array, index: int) -> bool:
    """Whether a clearly lower point lies between this one and each nearby higher one."""
    offsets = points - points[:, [index]]
    lengths = (offsets**2).sum(axis=0)
    higher = np.flatnonzero(values > values[index])
    higher = higher[np.argsort(lengths[higher], kind="stable")[:_NEIGHBOURS]]
    lower = values < values[index] - 2
    # Between means within the ball that has the two points at the ends of a diameter.
    between = offsets[:, higher].T @ offsets[:, lower] > lengths[lower]
    return bool(between.any(axis=1).all())


def _summits(points: Array, values: Array, main: Gaussian) -> list[tuple[int, float]]:
    """Points that may stand on other peaks, and how high those could be if as sharp as the main."""
    scores, best, found = main.scores(points), values.max(), []
    for index in np.argsort(-values, kind="stable")[1:].tolist():
        # A point as low as the main peak's own slope would make it needs no other explanation.
        if best - values[index] > (scores[:, index] @ scores[:, index] - len(points) - 8) / 6:
            continue
        gaps = np.sort(((scores - scores[:, [index]]) ** 2).sum(axis=0))
        hope = values[index] + gaps[min(2, len(gaps) - 1)] / 6
        if hope > best - _NEGLIGIBLE - len(points) and all(
            _is_summit(p, values, index) for p in (points, scores)
        ):
            found.append((index, hope))
        if len(found) == _MAX_PEAKS - 1:
            break
    return found


def find_peaks(points: Array, values: Array, origins: list[Gaussian]) -> list[Peak]:
    """The highest first. `origins` holds each point's proposal, which sets its scale."""

    def peak_at(top: int, own: Array) -> Peak:
        place = int(np.count_nonzero(own[:top]))
        first = _local_peak(points[:, own], values[own], place, origins[top])
        return _local_peak(points[:, own], values[own], place, first.shape)

    best = int(values.argmax())
    main = peak_at(best, np.ones(len(values), bool))
    others = _summits(points, values, main.shape)
    if not others:
        return [main]
    tops = [best, *(index for index, _ in others)]
    owners = np.argmin([((points - points[:, [top]]) ** 2).sum(axis=0) for top in tops], axis=0)
    # The main peak gives up only points that its own slope does not explain.
    explained = values.max() - values > main.shape.distances(points) / 6 - len(points)
    peaks = [
        peak_at(
            best,
            (owners == 0) | (explained & (main.shape.distances(points) < 4 * len(points) + 12)),
        )
    ]
    for number, (top, hope) in enumerate(others, 1):
        peak = peak_at(top, (owners == number) | (np.arange(len(values)) == top))
        centre = peak.shape.mean[:, None]
        if all(known.shape.distances(centre)[0] > len(points) for known in peaks):
            peaks.append(peak._replace(hope=max(peak.hope, hope)))
    return peaks


def clusters(points: Array, weights: Array, depth: int = 2) -> list[Array]:
    """Indices of groups of points that a wide gap separates along their longest axis."""
    everything = np.arange(len(weights))
    if depth == 0 or len(weights) < 6:
        return [everything]
    along = np.linalg.eigh(weighted_covariance(points, weights / weights.sum()))[1][:, -1] @ points
    order = np.argsort(along, kind="stable")
    # A few points may be caught between modes, so the cut is where the two sides are tightest.
    sizes, sums = np.arange(1, len(order)), np.cumsum(along[order] - along.mean())[:-1]
    explained = sums**2 / (sizes * sizes[::-1])
    cut = int(explained.argmax()) + 1
    if explained.max() <= 0.85 * along.var() or min(cut, len(order) - cut) < 2:
        return [everything]
    sides = sorted((np.sort(order[:cut]), np.sort(order[cut:])), key=lambda side: side[0])
    return [
        side[part] for side in sides for part in clusters(points[:, side], weights[side], depth - 1)
    ]

"""A weighted sample's density, as smooth as its size warrants."""

import math

import numpy as np

from ..._arrays import Array
from ..._weights import sample_worth, weighted_mean_and_std

_POINTS = 400


def clusters(values: Array, weights: Array) -> list[Array]:
    """The indices of each separate mode: a wide gap, with real mass on both sides, parts them."""
    order = np.argsort(values)
    order = order[weights[order] > 1e-3 * weights.max()]
    mass = weights[order] / weights[order].sum()
    below, std = np.cumsum(mass)[:-1], weighted_mean_and_std(values[order], mass)[1]
    gaps = np.diff(values[order]) * (np.minimum(below, 1 - below) > max(0.02, 4 * mass @ mass))
    if not len(gaps) or gaps.max() <= (0.7 + 10 * mass @ mass) * std:
        return [np.arange(len(values))]
    is_low = values <= values[order[gaps.argmax()]] + gaps.max() / 2
    sides = np.flatnonzero(is_low), np.flatnonzero(~is_low)
    return [side[part] for side in sides for part in clusters(values[side], weights[side])]


def _kernels(values: Array, weights: Array, low: float, high: float) -> tuple[Array, float]:
    """Centres and a generous width. The centres are drawn in, so that the sd stays the sample's."""
    mean, std = weighted_mean_and_std(values, weights / weights.sum())
    share = min(1.0, 1.4 * sample_worth(weights) ** -0.2)
    width = float(share * std) or 1e-9 * (abs(float(mean)) or 1)
    # Drawing them in from a bound would make a dip there.
    if min(values.min() - low, high - values.max()) < width / 2:
        return values, width
    return mean + math.sqrt(1 - share**2) * (values - mean), width


def density(values: Array, weights: Array, bounds: tuple[float, float]) -> tuple[Array, Array]:
    """Points within the bounds, and the density at each."""
    low, high = bounds
    # Above a single bound, posteriors are usually skewed, and their logarithms are not.
    is_log = math.isfinite(low) and not math.isfinite(high) and bool((values > low).all())
    if is_log:
        values, (floor, low) = np.log(values - low), (low, -math.inf)
    parts = [
        (*_kernels(values[k], weights[k], low, high), weights[k]) for k in clusters(values, weights)
    ]
    ends = [(centres.min() - 4 * width, centres.max() + 4 * width) for centres, width, _ in parts]
    points = np.unique([np.linspace(max(a, low), min(b, high), _POINTS) for a, b in ends])
    heights = np.zeros(len(points))
    for centres, width, mass in parts:
        # What would spill over a bound is reflected in it.
        for image in (
            centres,
            *(2 * edge - centres for edge in (low, high) if math.isfinite(edge)),
        ):
            sums = [mass @ np.exp(-0.5 * ((point - image) / width) ** 2) for point in points]
            heights += np.array(sums) / (width * math.sqrt(2 * math.pi))
    return (floor + np.exp(points), heights / np.exp(points)) if is_log else (points, heights)

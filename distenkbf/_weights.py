"""Importance weights, kept as logs so that none underflows."""

import math

import numpy as np

from ._arrays import Array


def normalised(log_weights: Array) -> tuple[Array, float]:
    """Log-weights that sum to one, and the log of the sum that they had."""
    top = log_weights.max()
    shifted = log_weights - top
    rest = math.log(np.exp(shifted).sum())
    return shifted - rest, float(top + rest)


def effective_size(log_weights: Array) -> float:
    return sample_worth(np.exp(log_weights - log_weights.max()))


def sample_worth(weights: Array) -> float:
    """The effective size, from plain weights."""
    return float(weights.sum() ** 2 / (weights @ weights))


def systematic_picks(weights: Array, count: int, offset: float = 0.5) -> Array:
    """Indices at evenly spaced shares of weights that sum to one."""
    places = np.searchsorted(np.cumsum(weights), (np.arange(count) + offset) / count)
    return np.minimum(places, len(weights) - 1)


def tempering_power(log_weights: Array, wanted: float) -> float:
    """The largest power of the weights, at most 1, that leaves the wanted effective size."""
    finite = log_weights[np.isfinite(log_weights)]
    if effective_size(finite) >= wanted:
        return 1.0
    low, high = -60.0, 0.0
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if effective_size(math.exp(middle) * finite) >= wanted else (low, middle)
        )
    return math.exp(low)


def weighted_mean_and_std(rows: Array, weights: Array) -> tuple[Array, Array]:
    mean = rows @ weights
    return mean, np.sqrt((rows - mean[..., None]) ** 2 @ weights)


def weighted_covariance(rows: Array, weights: Array) -> Array:
    anomalies = rows - (rows @ weights)[:, None]
    return (anomalies * weights) @ anomalies.T


def weighted_quantiles(values: Array, weights: Array, levels: list[float]) -> Array:
    values, weights = values[weights > 0], weights[weights > 0]
    order = np.argsort(values)
    return np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, values[order])


def matrix_power(matrix: Array, power: float) -> Array:
    """Of a symmetric semidefinite matrix, on the directions in which it is not singular."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-13 * max(values[-1], 0)
    return (vectors[:, kept] * values[kept] ** power) @ vectors[:, kept].T


def pareto_k(log_weights: Array) -> float:
    """The shape of the largest weights' tail, by Zhang and Stephens's (2009) estimate.

    The tail's length and the weak prior at 0.5 are those of Vehtari et al. (2024).
    """
    weights = np.sort(np.exp(log_weights - log_weights.max()))
    weights = weights[weights > 1e-12]
    count = int(min(len(weights) / 5, 3 * math.sqrt(len(weights))))
    if count < 3:
        return math.inf
    tail = weights[-count:] - weights[-count - 1]
    if (quartile := tail[int(count / 4 + 0.5) - 1]) <= 0:
        return 0.0
    nodes = 30 + int(math.sqrt(count))
    grid = 1 / tail[-1] + (1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-grid[:, None] * tail).mean(axis=1)
    fits = np.nan_to_num(count * (np.log(-grid / shapes) - shapes - 1), nan=-np.inf)
    shape = np.log1p(-(np.exp(normalised(fits)[0]) @ grid) * tail).mean()
    return float((count * shape + 5) / (count + 10))


def squared_distances_between(one: Array, other: Array) -> Array:
    """From each column of one to each of the other."""
    squares = (one**2).sum(axis=0)[:, None] - 2 * one.T @ other + (other**2).sum(axis=0)
    return np.maximum(squares, 0)

"""Adaptive importance sampling with a mixture of Student-t proposals.

All draws are pooled, with the mixture of all proposals so far as the denominator, so nothing is
wasted and no single narrow proposal can distort the weights (Cornuet et al. 2012).
"""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._arrays import Array
from .._weights import (
    effective_size,
    normalised,
    systematic_picks,
    tempering_power,
    weighted_covariance,
)

_FREEDOM = 5.0
_MOST_PARTS = 12


def _even_uniforms(size: int, count: int, key: tuple[int, ...]) -> Array:
    generator = np.random.default_rng(key)
    if size == 1:
        return (np.arange(count)[None] + generator.uniform(0.3, 0.7)) / count
    from scipy.stats.qmc import Sobol

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about counts that are not powers of two
        points = Sobol(size, seed=generator).random(count).T
    return np.clip(points, 1e-9, 1 - 1e-9)


class Proposal(Protocol):
    @property
    def share(self) -> float: ...

    def draw(self, count: int, *key: int) -> Array: ...

    def log_density(self, points: Array) -> Array: ...


class Part(NamedTuple):
    """A Student-t distribution, and its share of the draws."""

    centre: Array
    root: Array
    share: float = 1.0
    freedom: float = _FREEDOM

    @classmethod
    def of(cls, centre: Array, covariance: Array, share: float) -> "Part":
        floor = np.diag(1e-10 * covariance.diagonal() + 1e-26)
        return cls(centre, np.linalg.cholesky(covariance + floor), share)

    def draw(self, count: int, *key: int) -> Array:
        from scipy.special import chdtri, ndtri, stdtrit

        size = len(self.centre)
        uniforms = _even_uniforms(size + (size > 1), count, key)
        if size == 1:
            scores = stdtrit(self.freedom, uniforms)
        else:
            scores = ndtri(uniforms[1:]) * np.sqrt(self.freedom / chdtri(self.freedom, uniforms[0]))
        return self.centre[:, None] + self.root @ scores

    def distances(self, points: Array) -> Array:
        """Squared."""
        return ((np.linalg.inv(self.root) @ (points - self.centre[:, None])) ** 2).sum(axis=0)

    def log_density(self, points: Array) -> Array:
        size, freedom = len(self.centre), self.freedom
        constant = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2)
        constant -= size / 2 * math.log(freedom * math.pi) + np.linalg.slogdet(self.root)[1]
        return constant - (freedom + size) / 2 * np.log1p(self.distances(points) / freedom)


def prior_part(size: int, share: float) -> Part:
    """The prior, with somewhat wider tails."""
    return Part(np.zeros(size), 1.1 * np.eye(size), share, 30.0)


def pareto_k(log_weights: Array) -> float:
    """The shape of the largest weights' tail, by Zhang and Stephens's (2009) estimate.

    Beyond 0.7 their mean is not to be trusted (Vehtari et al. 2024).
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
    fits = count * (np.log(-grid / shapes) - shapes - 1)
    shape = np.log1p(
        -(np.exp(normalised(np.nan_to_num(fits, nan=-np.inf))[0]) @ grid) * tail
    ).mean()
    # A weak prior at 0.5 steadies a short tail.
    return float((count * shape + 5) / (count + 10))


class Pool:
    """Points, as columns, with the log-posterior at each and the proposals that they came from."""

    def __init__(self, size: int, seed: int) -> None:
        self._seed = seed
        self.points, self.values = np.empty((size, 0)), np.empty(0)
        self._sources: list[tuple[Proposal, int]] = []
        # The log of the density of the points drawn, which integrates to their number.
        self.log_coverage = np.empty(0)

    def propose(self, parts: Sequence[Proposal], count: int) -> Array:
        """New points, whose values the caller must then `record`."""
        shares = np.cumsum([part.share for part in parts])
        counts = np.diff(np.round(shares / shares[-1] * count).astype(int), prepend=0).tolist()
        fresh = [(part, n) for part, n in zip(parts, counts, strict=True) if n]
        first = len(self._sources)
        points = np.hstack(
            [part.draw(n, self._seed, first + k) for k, (part, n) in enumerate(fresh)]
        )
        self._sources += fresh

        def coverage(sources: list[tuple[Proposal, int]], at: Array) -> Array:
            return np.logaddexp.reduce([math.log(n) + part.log_density(at) for part, n in sources])

        self.log_coverage = np.append(
            np.logaddexp(self.log_coverage, coverage(fresh, self.points)),
            coverage(self._sources, points),
        )
        self.points = np.hstack([self.points, points])
        return points

    def record(self, values: Array) -> None:
        self.values = np.append(self.values, values)

    def log_weights(self) -> tuple[Array, float]:
        """Normalised, and the log evidence."""
        return normalised(self.values - self.log_coverage)

    @property
    def effective_size(self) -> float:
        return effective_size(self.log_weights()[0])

    def tempered_weights(self, wanted: float) -> Array:
        """Flattened as little as gives this effective size, if there are points enough."""
        log_weights = self.log_weights()[0]
        wanted = min(wanted, 0.75 * np.isfinite(log_weights).sum())
        return np.exp(normalised(tempering_power(log_weights, wanted) * log_weights)[0])

    def refit(self, parts: list[Part], neglected: int) -> list[Part]:
        """One round of expectation and maximisation, after adding a part at a neglected point."""
        size = len(self.points)
        weights = self.tempered_weights(2 * size + 4)
        place = self.points[:, neglected]
        nearest = min(parts, key=lambda part: -part.log_density(place[:, None])[0])
        added = Part(place, 0.7 * nearest.root, 0.2 * sum(part.share for part in parts))
        parts = [*sorted(parts, key=lambda part: -part.share)[: _MOST_PARTS - 1], added]
        logs = np.array([math.log(part.share) + part.log_density(self.points) for part in parts])
        refitted = []
        for part, own in zip(
            parts, np.exp(logs - np.logaddexp.reduce(logs)) * weights, strict=True
        ):
            if (mass := own.sum()) > 1e-6:
                own = own / mass
                # The old shape counts as a few points, so that one heavy point cannot collapse it.
                trust = 1 / (1 + (size + 2) * (own @ own))
                covariance = trust * 0.8 * weighted_covariance(self.points, own)
                covariance += (1 - trust) * part.root @ part.root.T
                is_added = part is added
                centre = place if is_added else self.points @ own
                refitted.append(Part.of(centre, covariance, max(mass, 0.15 * is_added)))
        return refitted

    def resample(self, count: int, weights: Array) -> Array:
        """Indices of draws by these weights, stratified along their longest axis."""
        axis = np.linalg.eigh(weighted_covariance(self.points, weights))[1][:, -1]
        order = np.argsort(axis * np.sign(axis[abs(axis).argmax()]) @ self.points, kind="stable")
        order = order[weights[order] > 0]
        return order[systematic_picks(weights[order], count)]

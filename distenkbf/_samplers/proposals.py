"""Densities to draw from: Student's t, and a triangular map of it that follows a curved ridge."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._arrays import Array
from .._weights import weighted_covariance

# Degrees of freedom: the fewest with a finite kurtosis, and enough to pass for a Gaussian.
_HEAVY_TAILS, LIGHT_TAILS = 5.0, 30.0
_NEAR_MIDDLE = 0.3, 0.7  # a choice: of its stratum, so that no one draw is far out in a tail
# The map's, tuned on the catalogue's ridges: the axes that others bend along; its covariance over
# the posterior's; the sds to which its quadratics are followed; the draws' worth of belief in none.
_LONG_AXES, _WIDENING, _REACH, _PRIOR_DRAWS = 4, 1.2, 6.0, 3.0


def even_uniforms(size: int, count: int, key: tuple[int, ...]) -> Array:
    """Randomised quasi-Monte Carlo points."""
    generator = np.random.default_rng(key)
    if size == 1:
        return (np.arange(count)[None] + generator.uniform(*_NEAR_MIDDLE)) / count
    from scipy.stats.qmc import Sobol

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about counts that are not powers of two
        points = Sobol(size, seed=generator).random(count).T
    return np.clip(points, 1e-9, 1 - 1e-9)


class Proposal(Protocol):
    """A mixture component, with its share of the draws."""

    @property
    def share(self) -> float: ...

    def draw(self, count: int, *key: int) -> Array: ...

    def log_density(self, points: Array) -> Array: ...


def component_logs(mixture: Sequence[Proposal], points: Array) -> Array:
    """(component, point): the log of each one's share times its density."""
    return np.array([math.log(own.share) + own.log_density(points) for own in mixture])


class StudentT(NamedTuple):
    centre: Array
    root: Array  # of the scale matrix
    share: float = 1.0
    degrees_of_freedom: float = _HEAVY_TAILS

    @classmethod
    def of(cls, centre: Array, scale: Array, share: float = 1.0) -> "StudentT":
        floor = np.diag(1e-10 * scale.diagonal() + 1e-26)
        return cls(centre, np.linalg.cholesky(scale + floor), share)

    def draw(self, count: int, *key: int) -> Array:
        from scipy.special import chdtri, ndtri, stdtrit

        size, degrees = len(self.centre), self.degrees_of_freedom
        uniforms = even_uniforms(size + (size > 1), count, key)
        if size == 1:
            scores = stdtrit(degrees, uniforms)
        else:
            scores = ndtri(uniforms[1:]) * np.sqrt(degrees / chdtri(degrees, uniforms[0]))
        return self.centre[:, None] + self.root @ scores

    def squared_distances(self, points: Array) -> Array:
        return ((np.linalg.inv(self.root) @ (points - self.centre[:, None])) ** 2).sum(axis=0)

    def log_density(self, points: Array) -> Array:
        size, degrees = len(self.centre), self.degrees_of_freedom
        constant = math.lgamma((degrees + size) / 2) - math.lgamma(degrees / 2)
        constant -= size / 2 * math.log(degrees * math.pi) + np.linalg.slogdet(self.root)[1]
        return constant - (degrees + size) / 2 * np.log1p(self.squared_distances(points) / degrees)


def _quadratic_terms(earlier: Array) -> Array:
    long = np.clip(earlier[:_LONG_AXES], -_REACH, _REACH)
    i, k = np.triu_indices(len(long))
    return np.vstack([np.ones(long.shape[1]), long, long[i] * long[k]])


class TriangularMap:
    """A proposal for a thin, curved ridge, fitted to weighted points (Parno and Marzouk 2018).

    A mixture of ellipses fits such a ridge's middle, misses its ends, and so makes every sd too
    small. Here each principal axis is sheared by a quadratic in the longer ones, which straightens
    the ridge and keeps volumes.
    """

    def __init__(self, points: Array, weights: Array, share: float) -> None:
        self.share, self._centre = share, (points @ weights)[:, None]
        variances, axes = np.linalg.eigh(weighted_covariance(points, weights))
        axes *= np.sign(axes[abs(axes).argmax(axis=0), range(len(axes))])
        self._root = (axes * np.sqrt(np.maximum(variances, 1e-14 * variances[-1] + 1e-26)))[:, ::-1]
        white, self._shears = np.linalg.solve(self._root, points - self._centre), []
        for k, row in enumerate(white):
            terms = _quadratic_terms(white[:k])
            ridge = _PRIOR_DRAWS * (weights @ weights) * np.eye(len(terms))
            gram = (terms * weights) @ terms.T
            self._shears.append(np.linalg.solve(gram + ridge, terms @ (weights * row)))
        rest = weighted_covariance(self._straightened(white), weights) + 1e-6 * np.eye(len(white))
        self._straight = StudentT.of(np.zeros(len(white)), _WIDENING * rest)

    def _straightened(self, white: Array) -> Array:
        return white - [shear @ _quadratic_terms(white[:k]) for k, shear in enumerate(self._shears)]

    def draw(self, count: int, *key: int) -> Array:
        white = self._straight.draw(count, *key)
        for k, shear in enumerate(self._shears):
            white[k] += shear @ _quadratic_terms(white[:k])
        return self._centre + self._root @ white

    def log_density(self, points: Array) -> Array:
        straight = self._straightened(np.linalg.solve(self._root, points - self._centre))
        return self._straight.log_density(straight) - np.linalg.slogdet(self._root)[1]

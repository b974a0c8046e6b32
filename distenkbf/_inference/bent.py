"""A proposal that follows a thin, curved ridge, as the parameters of an ODE often lie on.

A mixture of ellipses fits such a ridge's middle, misses its ends, and so makes every sd too small.
Here each principal axis of the posterior is sheared by a quadratic in the longer ones. That
straightens the ridge and keeps volumes (a triangular map; Parno and Marzouk 2018).
"""

import numpy as np

from .._arrays import Array
from .._weights import weighted_covariance
from .sampling import Part

_LONG_AXES, _WIDENING = 4, 1.2
# In sds: the quadratics are not followed further. And the draws' worth of belief in no shear.
_REACH, _PRIOR_DRAWS = 6.0, 3.0


def _terms(earlier: Array) -> Array:
    long = np.clip(earlier[:_LONG_AXES], -_REACH, _REACH)
    i, k = np.triu_indices(len(long))
    return np.vstack([np.ones(long.shape[1]), long, long[i] * long[k]])


class Bent:
    """Fitted to weighted points, which are columns."""

    def __init__(self, points: Array, weights: Array, share: float) -> None:
        self.share, self._centre = share, (points @ weights)[:, None]
        variances, axes = np.linalg.eigh(weighted_covariance(points, weights))
        axes *= np.sign(axes[abs(axes).argmax(axis=0), range(len(axes))])
        self._root = (axes * np.sqrt(np.maximum(variances, 1e-14 * variances[-1] + 1e-26)))[:, ::-1]
        white, self._shears = np.linalg.solve(self._root, points - self._centre), []
        for k, row in enumerate(white):
            terms = _terms(white[:k])
            ridge = _PRIOR_DRAWS * (weights @ weights) * np.eye(len(terms))
            gram = (terms * weights) @ terms.T
            self._shears.append(np.linalg.solve(gram + ridge, terms @ (weights * row)))
        rest = weighted_covariance(self._straightened(white), weights) + 1e-6 * np.eye(len(white))
        self._straight = Part.of(np.zeros(len(white)), _WIDENING * rest, 1.0)

    def _straightened(self, white: Array) -> Array:
        return white - [shear @ _terms(white[:k]) for k, shear in enumerate(self._shears)]

    def draw(self, count: int, *key: int) -> Array:
        white = self._straight.draw(count, *key)
        for k, shear in enumerate(self._shears):
            white[k] += shear @ _terms(white[:k])
        return self._centre + self._root @ white

    def log_density(self, points: Array) -> Array:
        straight = self._straightened(np.linalg.solve(self._root, points - self._centre))
        return self._straight.log_density(straight) - np.linalg.slogdet(self._root)[1]

"""Innovations for readings that are not Gaussian: quantile residuals (Dunn and Smyth 1996).

Each is the normal score of the forecast's chance of a smaller reading, with a count's own chance
shared out at random. A right model leaves them Gaussian and white, as it does the usual ones.
"""

import numpy as np

from .._arrays import Array
from .._kernels.random import Normals, Purpose
from .._parallel.layout import Layout
from .._problem.distributions import DISTRIBUTIONS
from .._problem.problem import Problem
from .analysis import DISTANCE, Row
from .density import Density

# Distribution functions are dear, and a check needs no more members than this.
_MOST_MEMBERS = 128


class Residuals:
    """Call it once the density has been found. It fills the row's innovations and distances."""

    def __init__(
        self, problem: Problem, row: Row, density: Density, layout: Layout, seed: int
    ) -> None:
        self._distribution, self._team = problem.likelihood.distribution, layout.team
        if not problem.is_weighted:
            self._distribution = DISTRIBUTIONS["normal"]
        self._count = min(layout.members, _MOST_MEMBERS)
        self._own = slice(max(0, self._count - layout.local.members.start))
        self._means, self._spreads = density.predicted, density.spreads
        self._reading, self._draws = row.readings.reading, row.ensemble.words_of("draws")
        self._normalised, self._distances = row.normalised, row.scores[:, DISTANCE]
        self._normals = Normals(seed, Purpose.RESIDUALS)

    def __call__(self, weights: Array | None = None) -> None:
        """`weights` are those of all the members, if they have any."""
        from scipy.special import ndtr, ndtri

        distribution, seen = self._distribution, ~np.isnan(self._reading)
        if distribution is None:
            self._normalised[...], self._distances[...] = np.nan, 0
            return
        own = self._own if weights is None else slice(None)
        y, m, s = self._reading[seen, None], self._means[:, seen, own], self._spreads[:, seen, own]
        below = distribution.below(y, m, s)
        if distribution.counts:
            share = ndtr(self._normals.draw(len(y), 1, int(self._draws[0])))
            below += share * (distribution.below(y - 1, m, s) - below)
        miss, variance = distribution.miss_and_variance(y, m, s)
        terms = np.stack([below, miss, miss**2 + variance])
        sums = terms.sum(axis=3) / self._count if weights is None else terms @ weights
        below, miss, squares = self._team.sum(np.ascontiguousarray(sums))
        # Beyond the last member a sharp reading's chance is unknown, so the moments judge it.
        worth = self._count if weights is None else 1 / (weights @ weights)
        reach = np.fmax(-ndtri(0.5 / worth), abs(miss) / np.sqrt(squares - miss**2))
        self._normalised[:, seen] = found = np.clip(ndtri(np.clip(below, 0, 1)), -reach, reach)
        self._distances[...] = (found**2).sum(axis=1)

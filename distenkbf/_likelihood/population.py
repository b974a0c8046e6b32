"""Series with random effects. Given the population's parameters, each is integrated by itself."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._parallel.comm import Comm
from .._problem.feed import Feed
from .._problem.problem import Problem
from .._weights import weighted_mean_and_std
from .lanes import LaneRuns
from .quadrature import Integral, integrate

# The log-likelihood of some rows of one series, for each column of its own parameters.
Conditional = Callable[[slice, Array], Array]


class OwnParameters(NamedTuple):
    """What each series' readings say of its parameters, at some draws of the population's."""

    draws: Array  # (series, Na, draw)
    means: Array  # (series, Na), over those draws too
    stds: Array


def _integral(
    problem: Problem, conditional: Conditional, rows: slice, a: Array, order: int
) -> Integral:
    effects = problem.model.effects
    assert effects

    def likelihood(some: Array, places: Array) -> Array:
        population = np.repeat(a[:, some], places.shape[1], axis=1)
        own = effects.applied(population, places.reshape(-1, effects.count).T)
        return conditional(rows, own).reshape(places.shape[:2])

    with np.errstate(all="ignore"):
        return integrate(likelihood, a.shape[1], effects.count, order)


def _standardised(normals: Array) -> Array:
    """With exact moments, since a pass has few draws."""
    if normals.shape[1] <= len(normals):
        return normals
    normals = normals - normals.mean(axis=1, keepdims=True)
    return np.linalg.solve(np.linalg.cholesky(normals @ normals.T / normals.shape[1]), normals)


def own_parameters(
    comm: Comm,
    problem: Problem,
    conditional: Conditional,
    a: Array,
    order: int,
    key: tuple[int, int, int],
) -> OwnParameters:
    """`key` is a seed, the number of the first draw, and how many there are in all. Collective."""
    effects, spans, (seed, first, total) = problem.model.effects, problem.feed.series_rows, key
    assert effects
    draws, moments = np.zeros((len(spans), *a.shape)), np.zeros((2, len(spans), len(a)))
    for series in range(comm.rank, len(spans), comm.size):
        _, nodes, weights = _integral(problem, conditional, spans[series], a, order)
        centres = np.einsum("dn,dne->de", weights, nodes)
        offsets = nodes - centres[:, None]
        sizes, axes = np.linalg.eigh(np.einsum("dn,dne,dnf->def", weights, offsets, offsets))
        roots = (axes * np.sqrt(abs(sizes))[:, None]) @ axes.swapaxes(1, 2)
        normals = _standardised(effects.drawn(seed, series, max(total, first + a.shape[1])))
        normals = normals[:, first : first + a.shape[1]]
        draws[series] = effects.applied(a, centres.T + np.einsum("def,fd->ed", roots, normals))
        values = effects.applied(
            np.repeat(a, nodes.shape[1], axis=1), nodes.reshape(-1, effects.count).T
        )
        shares = weights.ravel() / (weights.sum() or np.nan)
        moments[:, series] = weighted_mean_and_std(values, shares)
    return OwnParameters(comm.sum(draws), *comm.sum(moments))


class PopulationRuns(LaneRuns):
    """A series is worked out when its last row is reached."""

    def __init__(
        self,
        comm: Comm,
        problem: Problem,
        rows: Feed,
        conditional: Conditional,
        a: Array,
        order: int,
    ) -> None:
        super().__init__(comm, problem, rows, None, a, 1)
        self._conditional, self._order, self._spans = conditional, order, rows.series_rows
        self._state = {"totals": np.zeros((1, self._a.shape[1]))}

    def _start_afresh(self) -> None:
        """No state passes from one row to the next."""

    def _take(self, stop: int) -> None:
        readings = self.readings
        rows = self._spans[readings.in_series]
        if stop >= rows.stop:
            found = _integral(self.problem, self._conditional, rows, self._a, self._order)
            self._state["totals"] += found.logs
        readings.row = min(stop, rows.stop)
        readings.time = readings.times[readings.row - 1]

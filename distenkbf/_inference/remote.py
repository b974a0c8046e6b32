"""Faint mass far from the posterior's core.

A mirror mode, or a plateau where one parameter vanishes and another loses its meaning, may hold a
thousandth of the mass and yet most of a variance. Such an sd describes the prior and not the
data, so the estimates do not chase it, but the result says that it is there.
"""

import copy
import itertools

import numpy as np

from .._arrays import Array
from .._weights import weighted_covariance, weighted_mean_and_std
from .sampling import Part, Pool
from .search import Search
from .tasks import Script

_POINTS_A_PART, _FEWEST_POINTS, _NOTABLE_RATIO = 100, 200, 1.25


def _freed(centre: Array, covariance: Array, pair: tuple[int, ...]) -> Part:
    """The posterior, but with the prior for this pair of scores."""
    is_kept = ~np.isin(np.arange(len(centre)), pair)
    widened = 2 * covariance * np.outer(is_kept, is_kept) + np.diag(1.0 * ~is_kept)
    return Part.of(centre * is_kept, widened, 1.0)._replace(freedom=30.0)


def remote_notes(search: Search) -> Script[list[str]]:
    priors, pool = search.problem.parameters, search.pool
    weights = np.exp(pool.log_weights()[0])
    shape = pool.points @ weights, weighted_covariance(pool.points, weights)
    pairs = itertools.combinations(range(search.size), min(2, search.size))
    parts = [_freed(*shape, pair) for pair in pairs] + search.faint_parts
    count = min(_FEWEST_POINTS + _POINTS_A_PART * len(parts), search.affordable // 8)
    if count < _FEWEST_POINTS or not search.has_converged:
        return []
    wider = copy.deepcopy(pool)
    wider.record(
        (yield from search.evaluate(wider.propose(parts, count), search.fidelity, "Checking"))
    )

    def moments(own: Pool) -> tuple[Array, Array, Array, Array]:
        weights = np.exp(own.log_weights()[0])
        values = priors.estimated(priors.unbounded(own.points[:, weights > 0]))
        return *weighted_mean_and_std(values, weights[weights > 0]), values, weights[weights > 0]

    (mean, std, _, _), (_, wider_std, values, weights) = moments(pool), moments(wider)
    k = np.nan_to_num(wider_std / std).argmax()
    if not wider_std[k] > _NOTABLE_RATIO * std[k]:
        return []
    place = values[:, (weights * (values[k] - mean[k]) ** 2).argmax()]
    listed = ", ".join(
        f"{name} = {value:.3g}" for name, value in zip(priors.names, place, strict=True)
    )
    return [
        f"The estimates leave out a faint, far part of the posterior, which reaches {listed}. With "
        f"it the sd of {priors.names[k]} would be roughly {wider_std[k]:.1g}. Quote the 95% "
        "interval, or narrow the priors if such values are impossible."
    ]

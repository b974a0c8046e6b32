"""Regions of the prior where the model gives no likelihood.

Far from the posterior that is harmless: a vague prior always holds rates at which a step blows
up. It matters where the posterior presses against such a region, or where the model is not even
defined, for then the truth may lie there.
"""

import numpy as np

from .._arrays import Array
from .._problem.probing import positivity_advice
from .._problem.problem import Problem
from .._weights import weighted_covariance
from .sampling import Part, Pool

# Of the prior; and of the posterior, whose moments have shrunk from the cut and so understate it.
_NOTABLE_SHARE, _PRESSED_SHARE = 0.02, 0.005
_STRAYING = "One stray member is enough: if a state cannot be negative, list it in model.positive."


def lost_nearby(pool: Pool) -> Array:
    """Each lost point's share of the Gaussian with the posterior's moments; 0 for the others."""
    weights = np.exp(pool.log_weights()[0])
    shape = Part.of(pool.points @ weights, weighted_covariance(pool.points, weights), 1.0)
    logs = -shape.distances(pool.points) / 2 - pool.log_coverage
    shares = np.exp(logs - logs.max())
    return np.isneginf(pool.values) * shares / shares.sum()


def is_pressed(pool: Pool) -> bool:
    return bool(lost_nearby(pool).sum() > _PRESSED_SHARE)


def _is_undefined(problem: Problem, a: Array) -> Array:
    """For each column: whether the functions fail at the start, before anything can blow up."""
    t, model = next(problem.probe_times()), problem.model
    found = problem.Q.stack_for_groups(a)[1] | problem.R.stack_for_groups(a)[1]
    for k in np.flatnonzero(~found):
        x, own = problem.start[:, None].copy(), a[:, [k]]
        try:
            results = [model.mean_rate(t, x, own, 1e-9), problem.operator(t, x, own)]
            results += [model.amplitude(t, x, own)] if model.sigma else []
            found[k] = any(np.isnan(result).any() for result in results)
        except Exception:
            found[k] = True
    return found


def _region(names: list[str], values: Array, is_lost: Array) -> str:
    """The bound on one parameter that best tells the lost points from the others."""
    order = np.argsort(values, axis=1, kind="stable")
    below = np.cumsum(np.where(is_lost, 1 / is_lost.sum(), -1 / max(1, (~is_lost).sum()))[order], 1)
    k, place = np.unravel_index(abs(below[:, :-1]).argmax(), below[:, :-1].shape)
    bound = values[k, order[k, place : place + 2]].mean()
    return f"{names[k]} {'<' if below[k, place] > 0 else '>'} {bound:.3g}"


def lost_region_doubts(problem: Problem, explored: Pool, pool: Pool) -> list[str]:
    priors, is_lost = problem.parameters, np.isneginf(explored.values)
    prior_weights = np.exp(-(explored.points**2).sum(axis=0) / 2 - explored.log_coverage)
    prior_weights /= prior_weights.sum()
    # Some hundred of the lost points tell what kind they are.
    tried = np.flatnonzero(is_lost)[:: max(1, is_lost.sum() // 100)]
    undefined = _is_undefined(problem, priors.natural(priors.unbounded(explored.points[:, tried])))
    share = prior_weights @ is_lost
    is_undefined = len(tried) and share * undefined.mean() > _NOTABLE_SHARE
    if not (is_undefined or is_pressed(pool)):
        return []
    points, lost = explored.points, is_lost
    if pool is not explored and is_pressed(pool):
        points, lost = pool.points, np.isneginf(pool.values)
    region = _region(priors.names, priors.estimated(priors.unbounded(points)), lost)
    advice = positivity_advice(problem) or _STRAYING * (
        not (is_undefined or problem.is_deterministic or len(problem.positive))
    )
    return [
        f"The model gives NaN or diverges in {share:.0%} of the prior, such as where about {region}"
        f"{', and the posterior presses against that region' * is_pressed(pool)}. The answer "
        "leaves it out, and is wrong if the truth lies there. Mend the model there, or exclude it "
        f"in the priors. {advice}".rstrip()
    ]

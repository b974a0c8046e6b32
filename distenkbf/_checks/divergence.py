"""Regions of the prior where the model gives no likelihood.

Far from the posterior that is harmless: a vague prior always holds rates at which a step blows
up. It matters where the posterior presses against such a region, or where the model is not even
defined, for then the truth may lie there. Values that the data rule out are no such region.
"""

import numpy as np

from .._arrays import Array
from .._likelihood.likelihood import Likelihood
from .._problem.probing import gives_nan
from .._problem.problem import Problem
from .._samplers.lattice import stratified_normals
from .._samplers.posterior import Posterior, log_prior
from .._samplers.proposals import StudentT
from .._scripts import Script
from .finding import Finding, judged

# Shares that could reach a 95% interval's tail: of the prior; and of the posterior, whose moments
# have shrunk from the cut and so understate it.
_NOTABLE_SHARE, _PRESSED_SHARE = 0.02, 0.005
_PRIOR_DRAWS, _CONFIRMED = 256, 3  # five in a notable share; and the runs that confirm their loss
_TRIED_VALUES = 2**16  # of states, which take about a millisecond to step
_STRAYING = "One stray member is enough: if a state cannot be negative, list it in model.positive."


def lost_nearby(posterior: Posterior) -> Array:
    """Each diverged point's share of the posterior's Gaussian; all 0 unless they press on it."""
    distances = StudentT.of(*posterior.gaussian).squared_distances(posterior.points)
    logs = posterior.log_volumes - log_prior(posterior.points) - distances / 2
    shares = np.exp(logs - logs.max())
    shares = np.isnan(posterior.log_likelihoods) * shares / shares.sum()
    return shares * (shares.sum() > _PRESSED_SHARE)


def _undefined(problem: Problem, a: Array) -> dict[str, Array]:
    """For each part of the model, the columns at which it fails before anything can blow up."""
    levels = problem.Q, problem.R, problem.origin.cov
    found = {f"{level.name} is no variance": level.are_wild(a) for level in levels}

    def fails(a: Array) -> Array:
        x = np.repeat(problem.origin.typical[:, None], a.shape[1], axis=1)
        try:
            return gives_nan(problem.model, problem.operator, problem.probe, x, a.copy())
        except Exception:
            halves = np.array_split(a, 2, axis=1)
            return np.ones(1, bool) if a.shape[1] == 1 else np.hstack([*map(fails, halves)])

    # A large model's step is itself expensive, and a few columns must do.
    tried = min(a.shape[1], max(2, _TRIED_VALUES // problem.states))
    return found | {"": np.pad(fails(a[:, :tried]), (0, a.shape[1] - tried))}


def _region(names: list[str], values: Array, is_lost: Array) -> str:
    """The bound on one parameter that best tells the lost points from the others."""
    order = np.argsort(values, axis=1, kind="stable")
    below = np.cumsum(np.where(is_lost, 1 / is_lost.sum(), -1 / max(1, (~is_lost).sum()))[order], 1)
    k, place = np.unravel_index(abs(below[:, :-1]).argmax(), below[:, :-1].shape)
    bound = values[k, order[k, place : place + 2]].mean()
    return f"{names[k]} {'<' if below[k, place] > 0 else '>'} {bound:.3g}"


def divergence(posterior: Posterior, likelihood: Likelihood) -> Script[list[Finding]]:
    problem, priors = likelihood.problem, likelihood.problem.parameters
    points = stratified_normals(priors.count, _PRIOR_DRAWS, likelihood.seed)
    points = np.random.default_rng(likelihood.seed).permutation(points, axis=1)
    causes = _undefined(problem, priors.natural(priors.unbounded(points)))
    is_lost = np.any(list(causes.values()), axis=0)
    is_undefined, is_pressed = is_lost.mean() > _NOTABLE_SHARE, lost_nearby(posterior).any()
    if is_undefined and likelihood.budget.allows(_CONFIRMED):
        # A function may fail at x0, and never be called there.
        is_undefined = np.isnan((yield from likelihood(points[:, is_lost][:, :_CONFIRMED]))).any()
    if not (is_undefined or is_pressed):
        return [judged("divergence", False)]
    share, values = is_undefined * is_lost.mean(), priors.from_scores(points)
    if is_pressed:
        values, is_lost = posterior.values, np.isnan(posterior.log_likelihoods)
        share = min(1, max(share, np.exp(posterior.log_volumes[is_lost]).sum()))
    may_stray = not (is_undefined or problem.traits.is_deterministic or len(problem.positive))
    named = "".join(f"There {cause}. " for cause, lost in causes.items() if cause and lost.any())
    figures = {
        "region": _region(priors.names, values, is_lost),
        "pressing": ", and the posterior presses against that region" * bool(is_pressed),
        "advice": named or problem.functions.positivity_advice() or _STRAYING * may_stray,
    }
    # A step that is unstable looks like a model that is.
    stiff = (
        likelihood.ladder.stiff(likelihood.spec.step) if is_pressed and not is_undefined else None
    )
    remedy = likelihood.spec._replace(step=stiff) if stiff else None
    return [judged("divergence", True, share=share, **figures)._replace(remedy=remedy)]

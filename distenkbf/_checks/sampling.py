"""Whether the sample can stand for the posterior: its weights, and the mass that it has missed."""

import itertools
from dataclasses import replace

import numpy as np

from .._likelihood.likelihood import FEWEST_ROUNDS, Likelihood
from .._likelihood.steps import Stepping
from .._samplers.budget import allowance
from .._samplers.importance import with_draws
from .._samplers.posterior import LARGEST_K, Posterior
from .._samplers.proposals import LIGHT_TAILS, StudentT
from .._scripts import Script
from .finding import Finding, judged, unchecked

# Tuned on the catalogue: the draws for each far proposal, their fewest, and the allowance's share.
_DRAWS_EACH, _FEWEST_DRAWS, _FAR_SHARE = 100, 200, 1 / 8
_NOTABLE_RATIO = 1.25  # of an sd, near which it is no longer right
_NOTABLE_MASS = 0.1  # twice what a 95% interval may leave out, since it is only roughly known


def convergence(posterior: Posterior, likelihood: Likelihood) -> list[Finding]:
    size, needed, budget = posterior.effective_size, posterior.needed_size, likelihood.budget
    shortfall = (
        f"its weights are too uneven (Pareto k is {posterior.pareto_k:.2f}, above {LARGEST_K})"
    )
    if size < needed:
        shortfall = f"its effective sample size is {size:.1f}, and {needed:.0f} is needed"
    advice = "The data may not tell some parameters apart: fix one, or narrow the priors"
    if not likelihood.may_refit:
        limit = "max_passes" if budget.rounds_left < FEWEST_ROUNDS else "budget"
        advice = f"Raise filter.{limit}, or remove it"
    figures = {"runs": budget.runs, "shortfall": shortfall, "advice": advice}
    return [judged("convergence", not posterior.has_converged, **figures)]


def _with_prior_for(posterior: Posterior, pair: tuple[int, ...]) -> StudentT:
    """The posterior, somewhat widened, but with the prior for this pair of scores."""
    centre, covariance = posterior.gaussian
    is_kept = ~np.isin(np.arange(len(centre)), pair)
    widened = 2 * covariance * np.outer(is_kept, is_kept) + np.diag(1.0 * ~is_kept)
    return StudentT.of(centre * is_kept, widened)._replace(degrees_of_freedom=LIGHT_TAILS)


def far_mass(posterior: Posterior, likelihood: Likelihood) -> Script[list[Finding]]:
    """Look for mass far from the posterior's core.

    A mirror mode, or a plateau where one parameter vanishes and another loses its meaning, may hold
    a thousandth of the mass and yet most of a variance. Such an sd describes the prior and not the
    data, so the estimates do not chase it, but the result says that it is there.
    """
    size, budget, spec = posterior.prior.count, likelihood.budget, likelihood.spec
    pairs = itertools.combinations(range(size), min(2, size))
    proposals = [_with_prior_for(posterior, pair) for pair in pairs]
    proposals += [mode._replace(share=1.0) for mode in posterior.modes[1:]]
    affordable = int(_FAR_SHARE * allowance(likelihood.cost, size))
    count = int(np.clip(affordable, _FEWEST_DRAWS, _FEWEST_DRAWS + _DRAWS_EACH * len(proposals)))
    if not posterior.has_converged:
        return [unchecked("far_mass.unconverged")]
    if not budget.allows(count, count <= affordable and not budget.most_rounds):
        return [unchecked("far_mass", runs=count, seconds=count * likelihood.cost)]

    def is_wider(other: Posterior) -> bool:
        return bool((other.moments[1] > _NOTABLE_RATIO * posterior.moments[1]).any())

    wider, known = (
        (yield from with_draws(posterior, proposals, count, "Checking")),
        len(posterior.weights),
    )
    if (
        is_wider(wider)
        and likelihood.ladder.stepping is not Stepping.EXACT
        and budget.allows(count)
    ):
        # The step was checked only near the modes. Elsewhere it may make mass of its own.
        finer, values = (
            spec._replace(step=likelihood.ladder.rival(spec.step)),
            wider.log_likelihoods.copy(),
        )
        values[known:] = np.fmin(
            values[known:], (yield from likelihood.score(wider.points[:, known:], finer))
        )
        wider = replace(wider, log_likelihoods=values)
    if not is_wider(wider):
        return [judged("far_mass", False)]
    k, names = (
        np.nan_to_num(wider.moments[1] / posterior.moments[1]).argmax(),
        posterior.prior.names,
    )
    squares = np.nan_to_num((wider.values[k] - posterior.moments[0][k]) ** 2)
    farthest = zip(names, wider.values[:, (wider.weights * squares).argmax()], strict=True)
    place = ", ".join(f"{name} = {value:.3g}" for name, value in farthest)
    if (share := 1 - np.exp(posterior.log_evidence - wider.log_evidence)) > _NOTABLE_MASS:
        return [judged("far_mass", True, share=share, place=place)]
    return [judged("far_mass.faint", False, place=place, name=names[k], std=wider.moments[1][k])]

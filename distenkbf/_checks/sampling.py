"""Whether the sample can stand for the posterior: its weights, and the mass that it has missed."""

import itertools
import math
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._likelihood.likelihood import FEWEST_ROUNDS, Likelihood
from .._likelihood.spec import Path
from .._likelihood.steps import Stepping
from .._samplers.budget import MANY, allowance
from .._samplers.importance import with_draws
from .._samplers.modes import find_modes
from .._samplers.posterior import LARGEST_K, Posterior
from .._samplers.proposals import LIGHT_TAILS, StudentT
from .._scripts import Script
from .._weights import weighted_mean_and_std, weighted_quantiles
from .finding import Finding, evidence_error, judged, unchecked

# Tuned on the catalogue: the draws for each far proposal, their fewest, and the allowance's share.
_DRAWS_EACH, _FEWEST_DRAWS, _FAR_SHARE = 100, 200, 1 / 8
_NOTABLE_RATIO = 1.25  # of an sd, near which it is no longer right
_FAINT = 0.005  # a choice: the mass at each end that lies outside the core
# Choices, for a far search: the most nominal seconds a point, and its reach in the prior's sds.
_CHEAP, _FAR_REACH = 1e-4, 2.5
_LARGE_ERROR = 0.8  # of a log evidence: right fits seldom print over 0.6, and wrong ones often 1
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


def _far_modes(posterior: Posterior, likelihood: Likelihood) -> Script[list[StudentT]]:
    """Those that a search well beyond the prior finds, such as a mirror image of the estimate."""
    size = posterior.prior.count
    if (
        size > MANY
        or likelihood.cost > _CHEAP
        or not likelihood.is_smooth
        or likelihood.budget.most_points < math.inf
        or likelihood.budget.most_rounds
    ):
        return []
    found = yield from find_modes(
        likelihood.under(likelihood.spec), posterior.prior, (), _FAR_REACH
    )
    return [
        own
        for own in found.modes
        if all(known.squared_distances(own.centre[:, None]) > 1 for known in posterior.modes)
    ]


def _core_stds(posterior: Posterior) -> Array:
    """With the outermost draws at each end moved in."""
    weights, found = posterior.weights, []
    for row in np.nan_to_num(posterior.values):
        inner = row.clip(*weighted_quantiles(row, weights, [_FAINT, 1 - _FAINT]))
        found.append(weighted_mean_and_std(inner, weights)[1])
    return np.array(found)


def far_mass(posterior: Posterior, likelihood: Likelihood) -> Script[list[Finding]]:
    """Look for mass far from the posterior's core.

    A mirror mode, or a plateau where one parameter vanishes and another loses its meaning, may hold
    a thousandth of the mass and yet most of a variance. No sample can pin such an sd down, so the
    result says that it is there, whether or not the sample has happened on it.
    """
    size, budget, spec = posterior.prior.count, likelihood.budget, likelihood.spec
    pairs = (
        list(itertools.combinations(range(size), min(2, size)))
        if size <= MANY
        else [(k,) for k in range(size)]
    )
    affordable = int(_FAR_SHARE * allowance(likelihood.cost, size))
    count = int(
        np.clip(
            affordable,
            _FEWEST_DRAWS,
            _FEWEST_DRAWS + _DRAWS_EACH * (len(pairs) + len(posterior.modes[1:])),
        )
    )
    if not posterior.has_converged:
        return [unchecked("far_mass.unconverged")]
    if not budget.allows(count, count <= affordable and not budget.most_rounds):
        return [unchecked("far_mass", runs=count, seconds=count * likelihood.cost)]
    # Tempering has come from afar, and its draws have no density by which others could join them.
    wider, known = posterior, len(posterior.weights)
    if posterior.worth is None or size > MANY:
        modes = [*posterior.modes[1:], *(yield from _far_modes(posterior, likelihood))]
        proposals = [_with_prior_for(posterior, pair) for pair in pairs]
        proposals += [mode._replace(share=1.0) for mode in modes]
        wider = yield from with_draws(posterior, proposals, count, "Checking")
    core = _core_stds(posterior)

    def ratios(other: Posterior) -> Array:
        return np.nan_to_num(np.maximum(other.moments[1], posterior.moments[1]) / core)

    is_stepped = (
        likelihood.ladder.stepping is not Stepping.EXACT and spec.path is not Path.CONTINUOUS
    )
    is_stepped &= wider is not posterior
    if ratios(wider).max() > _NOTABLE_RATIO and is_stepped and budget.allows(count):
        # The step was checked only near the modes. Elsewhere it may make mass of its own.
        finer, values = (
            spec._replace(step=likelihood.ladder.rival(spec.step)),
            wider.log_likelihoods.copy(),
        )
        values[known:] = np.fmin(
            values[known:], (yield from likelihood.score(wider.points[:, known:], finer))
        )
        wider = replace(wider, log_likelihoods=values)
    if ratios(wider).max() <= _NOTABLE_RATIO:
        return [judged("far_mass", False)]
    k, names = ratios(wider).argmax(), posterior.prior.names
    squares = np.nan_to_num((wider.values[k] - posterior.moments[0][k]) ** 2)
    farthest = zip(names, wider.values[:, (wider.weights * squares).argmax()], strict=True)
    place = ", ".join(
        f"{name} = {value:.3g}" for name, value in farthest if size <= MANY or name == names[k]
    )
    if (share := 1 - np.exp(posterior.log_evidence - wider.log_evidence)) > _NOTABLE_MASS:
        return [judged("far_mass", True, share=share, place=place)]
    figures = {"place": place, "name": names[k], "std": core[k] * ratios(wider)[k], "core": core[k]}
    return [judged("far_mass.faint", False, **figures)]


def evidence(
    posterior: Posterior, likelihood: Likelihood, findings: list[Finding]
) -> list[Finding]:
    """An evidence that is far from certain is the usual sign of a posterior that is wrong."""
    if likelihood.has_small_ensemble or likelihood.settings.localisation:
        return []  # Theirs is known to be large, and is judged by what it does to estimates.
    error = math.hypot(posterior.evidence_error, evidence_error(findings))
    return [judged("evidence", error > _LARGE_ERROR, error=error)]

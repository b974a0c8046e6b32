"""Whether the parameters act linearly enough for a filter whose members carry them.

Draws round its answer are weighed by their own likelihoods, and set against what the same draws
make of its Gaussian, so that their sampling errors cancel.
"""

import math
from dataclasses import replace

import numpy as np

from .._likelihood.cost import first_spec, own_pass_cost
from .._likelihood.likelihood import Likelihood
from .._likelihood.spec import Path, Trial, dropped_rows, has_diverged
from .._problem.settings import HybridSettings
from .._samplers.lattice import stratified_normals
from .._samplers.posterior import Posterior, log_prior
from .._scripts import Answer, Script
from .finding import Finding, judged, unchecked

# Choices: the nominal seconds that go unnoticed, or else this share of the run; and the first rows,
# which mostly show the harm, since it is done while the spread is wide.
_UNNOTICED, _SHARE_OF_RUN, _FIRST_ROWS = 0.45, 0.1, 2000
_BRIEF = 0.05  # a choice: nominal seconds, for which it is not worth compiling a faster path
_SHORT_COST = 3  # a check of those rows tells less, so it must be this much cheaper
# Tuned on the catalogue: the draws for each parameter and one more; their sds over the filter's.
_DRAWS_EACH, _WIDENING = 16, 1.3
# Just inside what is right: a mean's error in sds, the log of an sd's ratio, and the weights' loss.
_MEAN_ERROR, _LOG_RATIO, _LOSS_OF_WORTH = 0.4, 0.23, 3


def linearity(online: Answer, own: Likelihood) -> Script[Finding]:
    """`own` has the filter of the pass that gave this answer."""
    problem, prior, settings, budget = own.problem, own.problem.parameters, own.settings, own.budget
    is_plain = own.method.name == "enkbf" and not (settings.random_walk or settings.localisation)
    if not (is_plain and settings.inflation == 1 and "scores" in online):
        return unchecked("linearity.nonlinear")
    count, usual = _DRAWS_EACH * (1 + prior.count), HybridSettings()
    spec = first_spec(problem, usual, own.spec.step, own.seed)._replace(
        dropped=dropped_rows(online)
    )
    if count * own.pass_cost(spec) < _BRIEF:
        spec = spec._replace(path=Path.ENGINE)
    likelihood, seconds = own.under(spec), count * own.cost_of(spec)
    unasked = max(_UNNOTICED, _SHARE_OF_RUN * own_pass_cost(problem, own.method, own.spec))
    if not budget.allows(count, seconds <= unasked):
        share = _FIRST_ROWS / own.rows
        if share > 1 / 2 or not budget.allows(
            count * share + 1, _SHORT_COST * seconds * share <= unasked
        ):
            return unchecked("linearity", runs=count, seconds=seconds)
        likelihood, online = (
            replace(likelihood, rows=_FIRST_ROWS),
            (yield Trial(own.spec, None, _FIRST_ROWS)),
        )
    if has_diverged(online):
        return unchecked("linearity.nonlinear")
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(online["scores"])))
    if not variances[0] > 1e-24:
        return unchecked("linearity.nonlinear")
    root = _WIDENING * (axes * np.sqrt(variances)) @ axes.T
    offsets = stratified_normals(prior.count, count, own.seed)
    points = online["scores"].mean(axis=1, keepdims=True) + root @ offsets
    volumes = log_prior(points) - log_prior(offsets) + np.linalg.slogdet(root)[1] - math.log(count)
    found = Posterior(likelihood, prior, points, (yield from likelihood(points)), volumes)
    if found.is_empty:
        return unchecked("linearity.nonlinear")
    claimed = replace(found, log_likelihoods=log_prior(_WIDENING * offsets) - log_prior(points))
    (mean, std), (own_mean, own_std) = found.moments, claimed.moments
    errors = np.maximum(
        abs(own_mean - mean) / std / _MEAN_ERROR, abs(np.log(own_std / std)) / _LOG_RATIO
    )
    slack = 1 if likelihood.rows == own.rows else 2
    is_uneven = _LOSS_OF_WORTH * slack * found.effective_size < claimed.effective_size
    figures = {"evidence": found.log_evidence - float(online["log_evidence"])} if slack == 1 else {}
    name = prior.names[np.nan_to_num(errors).argmax()]
    return judged("linearity", is_uneven or not errors.max() < slack, name=name, **figures)

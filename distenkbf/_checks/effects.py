"""Whether a population's parameters are as uncertain as its random effects must make them."""

import numpy as np

from .._likelihood.likelihood import Likelihood
from .._samplers.posterior import Posterior
from .._weights import weighted_mean_and_std
from .finding import Finding, judged

_FAR_NARROWER = 0.5  # a choice: well beyond a sample's error in an sd


def population_width(posterior: Posterior, likelihood: Likelihood) -> list[Finding]:
    """Even exact values for n series leave their mean uncertain by sd / √n.

    A posterior narrower than that sits on a step in the likelihood, where the quadrature has
    passed from one of a series' modes to another.
    """
    priors, effects = likelihood.problem.parameters, likelihood.problem.model.effects
    if not effects:
        return []
    unbounded, count = priors.unbounded(posterior.points), len(likelihood.problem.feed.series_rows)
    stds = weighted_mean_and_std(unbounded[effects.numbers], posterior.weights)[1]
    sds = priors.natural(priors.unbounded(posterior.gaussian[0][:, None]))[-effects.count :, 0]
    precisions = count / np.maximum(sds, 1e-100) ** 2
    ratios = stds * np.sqrt(
        precisions + np.linalg.pinv(priors.covariance).diagonal()[effects.numbers]
    )
    name = effects.names[ratios.argmin()]
    return [judged("quadrature.narrow", ratios.min() < _FAR_NARROWER, name=name)]

"""sampler(likelihood, prior, start) -> Posterior. A sampler knows nothing of filters."""

from .importance import adaptive_importance

# Each is tried in turn, from the posterior of the one before, until one has converged.
SAMPLERS = (adaptive_importance,)

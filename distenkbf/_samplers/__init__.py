"""sampler(likelihood, prior, start) -> Posterior. A sampler knows nothing of filters."""

from .importance import adaptive_importance
from .smc import sequential_monte_carlo

# Each is tried in turn, from the posterior of the one before, until one can be trusted.
SAMPLERS = (adaptive_importance, sequential_monte_carlo)

"""What an analysis reports besides the update: the data's log density, and innovation tallies."""

import math

from .._arrays import Array
from .compile import helper

STOCHASTIC, DETERMINISTIC, SQUARE_ROOT = range(3)

# A group's scores: this row's log density and squared Mahalanobis distance, and the running sum.
DENSITY, DISTANCE, TOTAL = range(3)
# A component's tallies of normalised innovations e: the latest, n, Σ e² and Σ e × previous e.
LATEST, COUNT, SQUARES, LAGGED = range(4)

# Beyond this a state counts as diverged, before its square can overflow.
LARGEST_STATE = 1e100
LOG_TWO_PI = math.log(2 * math.pi)


@helper
def tally(tallies: Array, component: int, innovation: float) -> None:
    tallies[COUNT, component] += 1.0
    tallies[SQUARES, component] += innovation**2
    tallies[LAGGED, component] += innovation * tallies[LATEST, component]
    tallies[LATEST, component] = innovation


@helper
def settle(scores: Array, distance: float, log_volume: float) -> bool:
    """Record one row's density; a diverged group's is -inf, never NaN."""
    density = -0.5 * (distance + log_volume)
    finite = abs(density) < math.inf
    scores[DENSITY] = density if finite else -math.inf
    scores[DISTANCE] = distance if finite else math.inf
    scores[TOTAL] += scores[DENSITY]
    return finite

"""Running sums of the normalised innovations e, from which a run's health is judged."""

import math

from .._kernels.compile import kernel
from .._kernels.records import Matrix, Stack, Vector

# Tallies are (group, these, observed): the latest e, n, Σ e² and Σ e × the previous e.
LATEST, COUNT, SQUARES, LAGGED = range(4)
TALLIES = 4


@kernel
def tally(reading: Vector, normalised: Matrix, tallies: Stack) -> None:
    for k in range(len(reading)):
        if not math.isnan(reading[k]):
            for g in range(len(tallies)):
                innovation = normalised[g, k]
                if math.isnan(innovation):  # The analysis cannot tell.
                    continue
                tallies[g, COUNT, k] += 1.0
                tallies[g, SQUARES, k] += innovation**2
                tallies[g, LAGGED, k] += innovation * tallies[g, LATEST, k]
                tallies[g, LATEST, k] = innovation

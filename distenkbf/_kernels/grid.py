"""One step of a density on a line: each point's mass spreads as a Gaussian."""

import math

from .compile import kernel
from .records import Vector


@kernel
def spread_mass(
    mass: Vector, centres: Vector, variances: Vector, work: Vector, out: Vector
) -> None:
    """`centres` and `variances` are in grid cells. Mass that leaves the grid is lost."""
    points = len(mass)
    for i in range(points):
        centre, variance = centres[i], variances[i]
        if not (mass[i] > 1e-200 and -points < centre < 2 * points and variance < points**2):
            continue
        if variance < 0.5:
            # Too narrow to sample: three points match the mean, and the variance if they can.
            nearest = int(math.floor(centre + 0.5))
            offset = centre - nearest
            second = max(variance + offset**2, abs(offset))
            first, count = nearest - 1, 3
            work[0], work[1], work[2] = (second - offset) / 2, 1 - second, (second + offset) / 2
        else:
            reach = 7 * variance**0.5
            first = max(int(centre - reach), 0)
            count = min(int(centre + reach) + 2, points) - first
            for k in range(count):
                work[k] = (
                    math.exp(-0.5 * (first + k - centre) ** 2 / variance)
                    / (2 * math.pi * variance) ** 0.5
                )
        for k in range(max(0, -first), min(count, points - first)):
            out[first + k] += mass[i] * work[k]

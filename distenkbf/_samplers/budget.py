"""How many likelihood evaluations a fit may spend.

Costs are in the seconds of a nominal core, worked out from the problem's sizes. No clock is read,
so a run does the same on any machine and any rank count.
"""

import math
from dataclasses import dataclass

SAMPLING_SECONDS = 16.0  # a choice: what a user at a terminal will wait for
MANY = 12  # parameters, beyond which weights alone seldom give a posterior
_FOR_CHECKS = 0.2  # a choice: the share of a budget that samplers must leave
# Tuned on the catalogue: however expensive the points, a search gets so many for each parameter
# squared, since a Newton step takes half as many as that; and its draws so many for each.
_FOR_OPTIMISING, _FOR_SAMPLING = 30, 50
_MOST_POINTS = 40_000  # beyond this, pooling the draws costs more than evaluating them


def allowance(cost: float, size: int) -> int:
    """The evaluations that one posterior of `size` parameters gets, at this cost for each."""
    fewest = _FOR_OPTIMISING * size**2 + _FOR_SAMPLING * size
    return int(max(fewest, min(SAMPLING_SECONDS / cost, _MOST_POINTS)))


@dataclass
class Budget:
    """The user's limits, and what is spent. A round is one request of a sampler's."""

    most_runs: int | None = None
    most_rounds: int | None = None
    round_size: int | None = None  # if there is one, a larger request is several rounds
    runs: float = 0.0
    rounds: int = 0
    expected: float = 0.0  # runs in all, as far as can be told so far

    def rounds_for(self, points: int) -> int:
        return math.ceil(points / self.round_size) if self.round_size else 1

    @property
    def most_points(self) -> float:
        in_rounds = (self.most_rounds or math.inf) * (self.round_size or math.inf)
        return min(self.most_runs or math.inf, in_rounds)

    @property
    def rounds_left(self) -> float:
        return (self.most_rounds or math.inf) - self.rounds

    @property
    def points_left(self) -> float:
        """For samplers."""
        in_rounds = self.rounds_left * (self.round_size or math.inf) if self.rounds_left > 0 else 0
        return max(0, min((1 - _FOR_CHECKS) * (self.most_runs or math.inf) - self.runs, in_rounds))

    def granted(self, wanted: float, share: float) -> int:
        """As many of the wanted points as this share of what is left holds, and a whole round."""
        left = self.points_left
        return int(min(wanted, left, max(share * left, self.round_size or 1)))

    def allows(self, runs: float, unasked: bool = True) -> bool:
        """Whether a check may be made. A budget asks for all that fit in it."""
        return self.runs + runs <= self.most_runs if self.most_runs else unasked

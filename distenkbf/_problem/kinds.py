"""The kinds of observation, by what a row's predicted reading P accumulates:

    P = at_start h(X at the row's start) + along Σ h(X) dt + at_end h(X at the row's end)

The sum is over the row's model steps, with X at each step's start.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Kind:
    name: str
    at_start: float
    along: float
    at_end: float

    @property
    def accumulates(self) -> bool:
        """R is per unit time, and the data are a path or its differences."""
        return bool(self.at_start or self.along)

    @property
    def sees_model_noise(self) -> bool:
        """The reading is the state's own change, so it holds the model's noise H w."""
        return bool(self.at_start)


DISCRETE = Kind("discrete", 0.0, 0.0, 1.0)
INTEGRATED = Kind("integrated", 0.0, 1.0, 0.0)
INCREMENTS = Kind("increments", -1.0, 0.0, 1.0)
KINDS = {kind.name: kind for kind in (DISCRETE, INTEGRATED, INCREMENTS)}

"""How a likelihood is worked out, and the passes over the data that a script may ask for."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._scripts import Answer


class Step(NamedTuple):
    integrator: str
    dt: float | None  # the longest; None for one step a row
    is_cut: bool = False  # every step is taken as two uneven ones


class Scoring(IntEnum):
    USUAL = 0  # the method's own analysis
    KERNELS = 1  # that, but a reading is scored by a kernel density estimate
    PARTICLES = 2  # a bootstrap particle filter


class Path(IntEnum):
    """The way to a log-likelihood. A pass that records the states always takes the engine."""

    ENGINE = 0
    NOISE_FREE = 1  # one member, and no analysis
    LINEAR = 2  # a Kalman filter, with the transition that the steps amount to
    CONTINUOUS = 3  # the same with the differential equation's own, whatever the step
    GUIDED = 4  # particles that are steered towards each reading


class FilterSpec(NamedTuple):
    step: Step
    members: int  # 0 for the Kalman filter
    seed: int
    scoring: Scoring = Scoring.USUAL
    reach: int = 1  # a factor on the localisation's radius
    dropped: tuple[int, ...] = ()  # rows that the gate has left out
    path: Path = Path.ENGINE
    order: int = 0  # the quadrature's nodes along each random effect; 0 takes the effects as given

    @property
    def is_linear(self) -> bool:
        """Whether it takes the linear path. Cut steps are all different, so they cannot."""
        return self.path is Path.CONTINUOUS or (self.path is Path.LINEAR and not self.step.is_cut)

    def reseeded(self, count: int) -> list["FilterSpec"]:
        """Itself first, and then the same with other noise."""
        return [self._replace(seed=self.seed ^ (2 * k)) for k in range(count)]


class Online(NamedTuple):
    """The method's own pass, which is recorded. A later one is told which rows to drop."""

    step: Step
    may_diverge: bool = False
    dropped: tuple[int, ...] | None = None
    start: Array | None = None  # a hybrid's first groups
    last_rerun_row: float = math.inf  # at which it may run its groups again
    most_rerun_rows: float = math.inf  # in all


class Evaluate(NamedTuple):
    """The log-likelihood of the first rows, for each column of normal scores."""

    spec: FilterSpec
    points: Array
    rows: int
    label: str


class Trial(NamedTuple):
    """An unrecorded pass over the first rows, which gives a thin history and any forecast."""

    spec: FilterSpec
    points: Array | None  # draws from the posterior; None for the method's own pass
    rows: int


class Gate(NamedTuple):
    """The rows that the gate drops in a pass over these draws."""

    spec: FilterSpec
    points: Array


class Last(NamedTuple):
    """The pass over equally weighted draws, which is recorded with the posterior's datasets."""

    spec: FilterSpec
    points: Array
    datasets: dict[str, Array]
    may_diverge: bool = False


class Smooth(NamedTuple):
    """The recorded states given all the data, over draws or else a joint ensemble."""

    spec: FilterSpec
    points: Array | None


Task = Online | Evaluate | Trial | Gate | Last | Smooth


def has_diverged(answer: Answer) -> bool:
    """If so, the answer's "error" holds the event and the advice, as two lines of bytes."""
    return "error" in answer


def dropped_rows(answer: Answer) -> tuple[int, ...]:
    return tuple(answer.get("dropped", np.empty(0, int)).tolist())

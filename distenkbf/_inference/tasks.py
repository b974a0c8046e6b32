"""The passes over the data that a run may ask for.

Whatever takes several passes is written as a *script*: a generator that yields a task and is sent
its answer. A script is deterministic, so the answers so far are all that a checkpoint needs of
it. Root alone runs it, and all ranks do the tasks.
"""

from collections.abc import Generator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from .._arrays import Array


class Step(NamedTuple):
    integrator: str
    dt: float | None  # the longest; None for one step a row
    halvings: int = 0  # of every step, even of those that short rows have cut


# A replay's analysis: the method's own; that, but scoring with kernels in place of one Gaussian;
# or a particle filter's.
USUAL, KERNELS, PARTICLES = range(3)


class Fidelity(NamedTuple):
    """How a likelihood is worked out."""

    step: Step
    members: int  # 0 for the Kalman filter
    seed: int
    analysis: int = USUAL
    is_local: bool = False
    reach: int = 1  # a factor on the localisation's radius
    first_noise: int = 0  # the first group's number, where each has its own noise


class Online(NamedTuple):
    """The method's own pass, which is recorded. A hybrid may be given its groups' first values."""

    step: Step
    may_diverge: bool = False
    start: Array | None = None


class Trial(NamedTuple):
    """A pass over the first rows, unrecorded; the answer is a thin history and any forecast.

    It is the method's own, unless it is given `scores`, which are draws from the posterior. If it
    `gates`, the rows that it drops replace those dropped so far.
    """

    step: Step
    seed: int
    rows: int
    members: int | None = None
    scores: Array | None = None
    gates: bool = False


class Likelihoods(NamedTuple):
    """Of the first rows, for each column of the priors' normal scores."""

    scores: Array
    fidelity: Fidelity
    rows: int
    label: str


class Last(NamedTuple):
    """The pass over equally weighted posterior draws, which is recorded with their datasets."""

    scores: Array
    fidelity: Fidelity
    datasets: dict[str, Array]
    may_diverge: bool = False


class Smooth(NamedTuple):
    """The recorded states given all the data, over posterior draws or else a joint ensemble."""

    scores: Array | None
    fidelity: Fidelity


Task = Online | Trial | Likelihoods | Last | Smooth
Answer = dict[str, Array]
T = TypeVar("T")
Script = Generator[Task, Answer, T]


class Conclusion(NamedTuple):
    datasets: dict[str, Array]
    doubts: list[str]
    notes: Sequence[str] = ()


def as_array(lines: list[str]) -> Array:
    """Text, in a form that an answer can hold."""
    return np.frombuffer("\n".join(lines).encode(), np.uint8)


def as_lines(array: Array) -> list[str]:
    return array.tobytes().decode().splitlines()


def has_diverged(answer: Answer) -> bool:
    return "error" in answer

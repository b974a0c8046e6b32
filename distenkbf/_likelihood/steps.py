"""Which model step a run takes.

A free noise level or damping absorbs the error of a coarse step, so the innovations cannot show
it. Only a pass at a finer step can. A `drift` is therefore tried on a ladder of steps, until the
next rung moves no estimate by much.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._mixture.interpolation import interpolated_groups
from .._problem.model import SPLIT, STIFF
from .._problem.problem import Problem
from .._problem.settings import Recipe
from .linear import is_small_and_linear
from .noise_free import is_noise_free
from .spec import Step

# The most steps in a row: ever, and as a first guess. They bound the cost of a stiff model.
_MOST_STEPS, _MOST_FIRST_STEPS = 1024, 64
# The fastest rate times the step at which Euler's step, or RK4's, errs by 3% a step or less.
_EULER_REACH, _RK4_REACH = 0.25, 1.0
_STIFF_STEPS = 256  # in a row, which cost about what one stiff step does
_MOST_STIFF_STATES = 100  # since each member factors its own dense Jacobian
_MOST_JACOBIAN_ROWS = 200  # beyond which power iteration is cheaper than all the eigenvalues
_POWER_ITERATIONS = 10  # to settle, and as many to measure


class Stepping(Enum):
    EXACT = auto()  # the model is given by its step, or made the data with this one
    UNCHECKED = auto()
    GIVEN = auto()  # checked, but obeyed
    CHOSEN = auto()


class Ladder(NamedTuple):
    """The steps that a run may take, from the first to ever finer ones."""

    first: Step
    stepping: Stepping = Stepping.EXACT
    may_split: bool = False  # the noise, by a change of integrator
    longest_span: float = 0.0
    finest: float = 0.0
    may_be_stiff: bool = False

    @property
    def chooses(self) -> bool:
        return self.stepping is Stepping.CHOSEN

    def _splits(self, step: Step) -> bool:
        return self.may_split and step.integrator not in (SPLIT, STIFF)

    def rival(self, step: Step) -> Step:
        """The finer step against which one is checked."""
        return step._replace(
            integrator=SPLIT if self._splits(step) else step.integrator, is_cut=True
        )

    def stiff(self, step: Step) -> Step | None:
        """The step that no fast rate makes unstable, if the run may change to it."""
        return Step(STIFF, None) if self.may_be_stiff and step.integrator != STIFF else None

    def after(self, step: Step) -> Step | None:
        """The next rung, if the run may take one."""
        if self._splits(step):
            return step._replace(integrator=SPLIT)
        dt = (step.dt or self.longest_span) / 2
        if dt < self.finest * _MOST_STEPS / _STIFF_STEPS and (stiff := self.stiff(step)):
            return stiff
        return step._replace(dt=dt) if self.chooses and dt > self.finest else None


def _fastest_rate(problem: Problem) -> float:
    """The spectral radius of the drift's Jacobian, near x0 and at the priors' medians."""
    t, x = next(problem.probe.times()), problem.probe.near_start(np.array([0.0, 0.01]))[:, 1:]
    units = 1e-6 * np.where(x, abs(x), 1)

    def slopes(directions: np.ndarray) -> np.ndarray:
        points = np.hstack([x + units * directions, x])
        rates = problem.model.rate(
            t, points, np.repeat(problem.parameters.probes(1), points.shape[1], 1)
        )
        return np.nan_to_num((rates[:, :-1] - rates[:, -1:]) / units, posinf=0, neginf=0)

    if problem.states <= _MOST_JACOBIAN_ROWS:
        return float(abs(np.linalg.eigvals(slopes(np.eye(problem.states)))).max())
    direction, growths = np.sin(np.arange(problem.states)[:, None] ** 2), []
    for _ in range(2 * _POWER_ITERATIONS):
        direction = slopes(direction / (abs(direction).max() or 1))
        growths.append(abs(direction).max())
    return float(np.prod(growths[_POWER_ITERATIONS:]) ** (1 / _POWER_ITERATIONS))


def _truths_step(problem: Problem) -> Step | None:
    """The step that made simulated data, if this model can take the same."""
    model, truth = problem.model, problem.data.truth if problem.data else None
    if truth is None or truth.stepping is None:
        return None
    dt, integrator, has_drift = truth.stepping
    if model.drift is None:
        return None if has_drift else Step(model.integrator, dt)
    fits = integrator == model.integrator or (integrator and not model.names_integrator)
    return Step(integrator or model.integrator, dt) if fits else None


def plan_ladder(problem: Problem, method: Recipe, spans: Array, may_choose: bool) -> Ladder:
    model = problem.model
    given, truths = Step(model.integrator, method.dt), _truths_step(problem)
    if method.name == "multiscale" or not len(spans):
        return Ladder(given)
    if method.name in ("3dvar", "kushner_stratonovich"):
        return Ladder(given, Stepping.UNCHECKED if model.drift else Stepping.EXACT)
    if method.dt is None and may_choose and truths:
        return Ladder(truths)
    longest = float(spans.max())
    truths_dt = truths.dt if truths and truths.integrator == model.integrator else None
    if model.drift is None or (method.dt or longest) < 1.001 * (truths_dt or 0):
        return Ladder(given)
    # The error bars that convex mixing leaves are too erratic to measure a step by.
    is_online = method.name == "hybrid" and not method.refines
    is_erratic = is_online and not interpolated_groups(problem, method.as_hybrid)
    if method.dt or not may_choose:
        return Ladder(given, Stepping.UNCHECKED if is_erratic else Stepping.GIVEN)
    with np.errstate(all="ignore"):
        reach = _fastest_rate(problem) * longest
    # Weights cost more than a step does, and their noise would hide the error of a coarse one.
    # Where likelihoods are next to free, a second online pass would be most of the run.
    is_free = method.refines and (is_noise_free(problem) or is_small_and_linear(problem))
    # Noise would feel a fast rate within any long step, however well the drift were followed.
    may_be_stiff = problem.Q.is_zero and not (
        problem.traits.brownian_motions or model.names_integrator
    )
    may_be_stiff &= problem.states <= _MOST_STIFF_STATES and not problem.kind.accumulates
    if model.integrator == STIFF or (
        may_be_stiff and reach > _STIFF_STEPS * longest / spans.mean()
    ):
        given = Step(STIFF, None)
    elif reach > _EULER_REACH or problem.traits.is_weighted or is_free:
        integrator = model.integrator if model.names_integrator else SPLIT
        count = reach / (_EULER_REACH if integrator == "euler" else _RK4_REACH)
        count = 2 ** np.ceil(np.log2(np.clip(count, 1, _MOST_FIRST_STEPS * longest / spans.mean())))
        given = Step(integrator, float(longest / count) if count > 1 else None)
    if is_erratic:
        return Ladder(given, Stepping.UNCHECKED)
    finest = float(spans.mean()) / (_MOST_STEPS + 1)
    return Ladder(given, Stepping.CHOSEN, not model.names_integrator, longest, finest, may_be_stiff)

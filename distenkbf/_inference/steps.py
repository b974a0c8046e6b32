"""Which model step a run takes.

A free noise level or damping absorbs the error of a coarse step, so the innovations cannot show
it. Only a pass at a finer step can. A `drift` is therefore tried on a ladder of steps, until the
next rung moves no estimate by much.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .._problem.model import SPLIT
from .._problem.problem import Problem
from .._problem.settings import HybridSettings, Recipe
from .tasks import Step

# In sds. A step that was given is doubted beyond the first. A chosen one keeps within the second,
# since the error of a first-order step is twice what halving it shows.
DOUBTED_SHIFT, CHOSEN_SHIFT = 0.2, 0.1
_MOST_STEPS_A_ROW = 1024
# The model's fastest rate times the step, up to which Euler's step or RK4's is a fair first guess.
_EULER_REACH, _RK4_REACH = 0.25, 1.0
_MOST_JACOBIAN_ROWS = 200
_FIXED_STEP_METHODS = ("3dvar", "kushner_stratonovich", "multiscale")


@dataclass(frozen=True)
class Ladder:
    problem: Problem
    spans: Array  # between the rows
    first: Step
    chooses: bool = False
    checks: bool = False

    def starting_at(self, first: Step) -> "Ladder":
        return replace(self, first=first)

    def _may_split(self, step: Step) -> bool:
        return self.chooses and not self.problem.model.names_integrator and step.integrator != SPLIT

    def rival(self, step: Step) -> Step:
        """The finer step against which one is checked."""
        return (
            step._replace(integrator=SPLIT) if self._may_split(step) else step._replace(halvings=1)
        )

    def after(self, step: Step) -> Step | None:
        """The next rung, if the run may take one."""
        if self._may_split(step):
            return step._replace(integrator=SPLIT)
        dt = (step.dt or float(self.spans.max())) / 2 if self.chooses else None
        is_allowed = dt and self.spans.mean() < 1.001 * _MOST_STEPS_A_ROW * dt
        return step._replace(dt=dt) if is_allowed else None

    def doubt(self, step: Step, shift: float, estimate: str) -> str:
        moves = (
            f"moves {estimate} by {shift:.2g} sd{' or more' if shift > 1 else ''}"
            if shift < 100
            else "changes the answer wholly"
        )
        if self.chooses:
            return (
                f"The step may be too coarse: at dt = {step.dt or self.spans.max():.3g}, "
                f"a finer one still {moves}. Give a smaller filter.dt, with model.integrator = "
                '"rk4_split".'
            )
        name = "One step a row" if step.dt is None else f"filter.dt = {step.dt:g}"
        return (
            f"{name} is too coarse: halving the step {moves}. Start a run without filter.dt, and "
            "it will choose the step. If the model is meant to be discrete, give it as a `step`."
        )


def _fastest_rate(problem: Problem) -> float:
    """The spectral radius of the drift's Jacobian, near x0 and at the priors' medians."""
    t, x = next(problem.probe_times()), problem.near_start(np.array([0.0, 0.01]))[:, 1:]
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
    for _ in range(20):
        direction = slopes(direction / (abs(direction).max() or 1))
        growths.append(abs(direction).max())
    return float(np.prod(growths[10:]) ** 0.1)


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
    if method.name in _FIXED_STEP_METHODS or not len(spans):
        return Ladder(problem, spans, given)
    if method.dt is None and may_choose and truths:
        return Ladder(problem, spans, truths)
    # The online hybrid's own error bars are too erratic to measure a step by.
    is_erratic = isinstance(method.settings, HybridSettings) and not method.refines
    if model.drift is None:
        return Ladder(problem, spans, given)
    if method.dt or not may_choose:
        longest = method.dt or spans.max()
        is_truths = truths and truths.integrator == model.integrator and truths.dt
        return Ladder(
            problem,
            spans,
            given,
            checks=not (is_erratic or (is_truths and longest < 1.001 * is_truths)),
        )
    with np.errstate(all="ignore"):
        reach = _fastest_rate(problem) * spans.max()
    # Weights cost more than a step does, and their noise would hide the error of a coarse one.
    if reach > _EULER_REACH or problem.is_weighted:
        integrator = model.integrator if model.names_integrator else SPLIT
        count = reach / (_EULER_REACH if integrator == "euler" else _RK4_REACH)
        most = _MOST_STEPS_A_ROW // 16 * spans.max() / spans.mean()
        count = 2 ** np.ceil(np.log2(np.clip(count, 1, most)))
        given = Step(integrator, float(spans.max() / count) if count > 1 else None)
    return Ladder(problem, spans, given, chooses=not is_erratic, checks=not is_erratic)

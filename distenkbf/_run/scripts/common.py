"""What the scripts of whole runs share."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._checks.finding import Finding
from ..._checks.gauges import PassGauge
from ..._checks.sensitivity import (
    step_dial,
    turn,
)
from ..._likelihood.likelihood import Likelihood, budget_of
from ..._likelihood.spec import FilterSpec, dropped_rows
from ..._likelihood.steps import Ladder
from ..._mixture.transport import equally_weighted
from ..._problem.problem import Problem
from ..._problem.settings import Recipe
from ..._scripts import Answer, Script
from ..._states.smoothing import smooth
from ..._weights import systematic_picks


class Conclusion(NamedTuple):
    findings: list[Finding]
    filter_runs: float
    online: Answer | None = None  # the pass whose own estimate is final
    datasets: Mapping[str, Array] = {}  # that replace those of that pass


def own_likelihood(problem: Problem, method: Recipe, ladder: Ladder, seed: int) -> Likelihood:
    """With the filter of the method's own pass."""
    members = 0 if method.has_exact_states else method.members or 0
    return Likelihood(
        problem, method, FilterSpec(ladder.first, members, seed), ladder, budget_of(method)
    )


def settle_step(
    gauge: PassGauge, spec: FilterSpec, key: str = ""
) -> Script[tuple[FilterSpec, Finding]]:
    """The filter with a step that does, and the finding about that step."""
    dial = step_dial(gauge.likelihood, key)
    found = yield from turn(dial, gauge, spec)
    return (
        (found.remedy, (yield from turn(dial, gauge, found.remedy)))
        if found.remedy
        else (spec, found)
    )


def smoothed(online: Answer, own: Likelihood) -> Script[Finding]:
    """Over draws of the parameters, unless they drift or are too many for that."""
    points = None if own.problem.parameters.count else np.empty((0, 1))
    if points is None and "scores" in online and not any(own.method.random_walk.values()):
        scores, weights = online["scores"], online["weights"]
        picks = systematic_picks(weights, own.settings.groups)
        points = equally_weighted(scores, weights, scores[:, picks])
    spec = own.spec._replace(dropped=dropped_rows(online))
    return (yield from smooth(own.problem, own.settings, spec, points))

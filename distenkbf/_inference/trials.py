"""Settling the step by whole passes, which shows its error in the states and the forecast too."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._problem.problem import Problem
from .steps import CHOSEN_SHIFT, DOUBTED_SHIFT, Ladder
from .tasks import Answer, Script, Step, Trial, has_diverged

# In nominal seconds, the work below which a pass is free to this check.
_FREE = 1.0
_MOST_DIVERGENCES = 6


class _Shift(NamedTuple):
    size: float  # in sds
    name: str


class Settled(NamedTuple):
    step: Step
    evidence_error: float
    doubts: list[str]


def _moved(one: Answer, other: Answer, kind: str) -> Array:
    """For each column, the rms change of its mean or sd over the rows, in its rms sds."""
    found = np.array([[own[f"{kind}_mean"], own[f"{kind}_std"]] for own in (one, other)])
    if not (found.size and np.isfinite(found[1]).all()):
        return np.zeros(1)
    found = found.reshape(2, 2, -1, found.shape[-1])
    level, spread = np.linalg.norm(found[1], axis=1)
    change = np.nan_to_num(np.linalg.norm(found[0] - found[1], axis=1).max(axis=0), nan=np.inf)
    return np.where(spread > 1e-7 * level, change / spread, 0)


def _shift(problem: Problem, one: Answer, other: Answer) -> _Shift:
    if has_diverged(one) or has_diverged(other):
        return _Shift(math.inf, "the state")
    kinds = [kind for kind in ("state", "forecast") if f"{kind}_mean" in other]
    found = [_Shift(_moved(one, other, kind).max(), f"the {kind}") for kind in kinds]
    if "parameter_mean" in other:
        found += map(_Shift, _moved(one, other, "parameter"), problem.parameters.names)
    return max(found)


def affordable_rows(rows: int, work: float) -> int:
    share = min(1, max(_FREE / max(work, 1e-9), 1 / 16))
    return min(rows, max(math.ceil(rows * share), 20))


def settle_by_trials(
    ladder: Ladder, first: Trial, work: Callable[[Step], float], is_random: bool
) -> Script[Settled]:
    """Repeat a trial up the ladder, from its own step. `work` is that of a pass over all rows."""
    problem, step, tried, divergences = ladder.problem, first.step, {}, 0
    assert problem.data is not None
    share = first.rows / len(problem.data.times)

    def trial(step: Step, seed: int = first.seed) -> Script[Answer]:
        if (step, seed) not in tried:
            tried[step, seed] = yield first._replace(step=step, seed=seed)
        return tried[step, seed]

    limit = CHOSEN_SHIFT if ladder.chooses else DOUBTED_SHIFT
    while True:
        coarse, fine = (yield from trial(step)), (yield from trial(ladder.rival(step)))
        shift = _shift(problem, coarse, fine)
        if limit < shift.size < math.inf and is_random:
            # A finer step also has other noise, which may explain the shift.
            other = yield from trial(ladder.rival(step), first.seed ^ 1)
            is_real = shift.size > 2 * _shift(problem, other, fine).size
            shift = shift._replace(size=shift.size * is_real)
        if shift.name in problem.parameters.names:
            # A parameter's error stays, while its sd shrinks with the rows.
            shift = shift._replace(size=shift.size / math.sqrt(share))
        finer, divergences = ladder.after(step), divergences + has_diverged(fine)
        if divergences > _MOST_DIVERGENCES or (has_diverged(fine) and finer is None):
            return Settled(first.step, 0.0, [])
        if shift.size <= limit or finer is None or work(finer) > 64 * max(work(first.step), _FREE):
            break
        step = finer
    doubts = [ladder.doubt(step, *shift)] if shift.size > DOUBTED_SHIFT else []
    if math.isinf(shift.size) or "log_evidence" not in fine:
        return Settled(step, 0.0, doubts)
    return Settled(step, abs(float(fine["log_evidence"] - coarse["log_evidence"])) / share, doubts)

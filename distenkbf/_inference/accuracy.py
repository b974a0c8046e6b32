"""How far a posterior would move with a finer step, or with other noise and more members.

Either changes the log-likelihood by some δ. To first order that moves the mean of any quantity by
its covariance with δ, so a pass over a few posterior draws measures it.
"""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._problem.settings import HybridSettings
from .effort import LARGEST_GROUP, exact_members
from .lost import is_pressed, lost_nearby
from .search import Search
from .steps import CHOSEN_SHIFT, DOUBTED_SHIFT, Ladder
from .tasks import Fidelity, Script

# Monte Carlo error, in sds, for which members are raised, and at which the answer is doubted.
_RAISED_NOISE, _DOUBTED_NOISE = 0.12, 0.3
_RAISED_EVIDENCE_ERROR = 0.5
# Of a pass for one group, in nominal seconds: the dearest that is chosen unasked, and a cheap one.
_DEAREST_PASS, _CHEAP_PASS = 0.25, 0.003
_MOST_MEMBERS = 4096


class Change(NamedTuple):
    shift: float = 0.0  # the largest of a mean or an sd, in sds
    name: str = ""  # of that parameter
    evidence: float = 0.0


class Verdict(NamedTuple):
    fidelity: Fidelity  # the one to use
    shift: float  # from the present one to that
    evidence_error: float
    doubts: list[str]  # about the present one


class Draws:
    """A few points of the posterior, and the log-posterior there at each fidelity tried."""

    def __init__(self, search: Search, points: Array, values: Array | None = None) -> None:
        self._search, self._points = search, points
        self._values = {} if values is None else {search.fidelity: values}

    @classmethod
    def count_for(cls, search: Search) -> int:
        return int(np.clip(search.affordable / 20, search.size + 4, 8 * search.size + 16))

    def _at(self, fidelity: Fidelity) -> Script[Array]:
        if fidelity not in self._values:
            self._values[fidelity] = yield from self._search.evaluate(
                self._points, fidelity, "Checking"
            )
        return self._values[fidelity]

    def change(self, old: Fidelity, new: Fidelity) -> Script[Change]:
        priors = self._search.problem.parameters
        before, after = (yield from self._at(old)), (yield from self._at(new))
        is_finite = np.isfinite(before + after)
        if is_finite.mean() < 0.5:
            return Change(math.inf, priors.names[0], math.inf)
        points, change = self._points[:, is_finite], after[is_finite] - before[is_finite]
        scores = points - points.mean(axis=1, keepdims=True)
        scores /= np.maximum(scores.std(axis=1, keepdims=True), 1e-300)
        pulls = np.array([scores, scores**2 / 2]) @ (change - change.mean()) / len(change)
        shifts = abs(pulls).max(axis=0)
        return Change(float(shifts.max()), priors.names[shifts.argmax()], float(change.mean()))


def _is_free_of_noise(search: Search, fidelity: Fidelity, settings: HybridSettings) -> bool:
    problem, exact = search.problem, exact_members(search.problem)
    if fidelity.members == 0 or (
        problem.Q.is_zero and problem.start_cov.is_zero and not problem.brownian_motions
    ):
        return True
    is_plain = settings.state_filter == "enkbf" and settings.innovation is None
    return bool(is_plain and exact and fidelity.members >= exact and problem.is_linear)


def _settle_members(
    search: Search, draws: Draws, fidelity: Fidelity, settings: HybridSettings
) -> Script[tuple[Fidelity, list[Change]]]:
    """The fewest members that do, or the most that can be had; and each size's own error."""
    changes: list[Change] = []
    while not _is_free_of_noise(search, fidelity, settings):
        fits = 4 * fidelity.members * search.problem.states <= LARGEST_GROUP
        larger = fidelity._replace(members=fidelity.members * (4 if fits else 1))
        rival = larger._replace(seed=fidelity.seed ^ 1)
        changes.append(change := (yield from draws.change(fidelity, rival)))
        work = search.work_at(larger)
        may_grow = fits and not settings.refine_members and larger.members <= _MOST_MEMBERS
        is_rough = abs(change.evidence) > _RAISED_EVIDENCE_ERROR and work < _CHEAP_PASS
        if not (may_grow and work < _DEAREST_PASS and (change.shift > _RAISED_NOISE or is_rough)):
            break
        fidelity = larger
    return fidelity, changes or [Change()]


def settle_step(
    search: Search, draws: Draws, fidelity: Fidelity, ladder: Ladder, noise: float
) -> Script[tuple[Fidelity, list[Change]]]:
    """The first rung that does, or the last that can be had; and each rung's error.

    A finer step also has other noise, so a shift that `noise` explains says nothing of the step.
    """
    changes: list[Change] = []
    while ladder.checks:
        rival = fidelity._replace(step=ladder.rival(fidelity.step))
        change = yield from draws.change(fidelity, rival)
        changes.append(change._replace(shift=0.0) if change.shift < 2 * noise else change)
        step = ladder.after(fidelity.step)
        if step is None or changes[-1].shift < CHOSEN_SHIFT:
            break
        finer = fidelity._replace(step=step)
        if search.work_at(finer) > max(4 * _DEAREST_PASS, 16 * search.work_at(search.fidelity)):
            break
        fidelity = finer
    return fidelity, changes or [Change()]


def _was_unstable(search: Search, fidelity: Fidelity) -> Script[bool]:
    """Whether lost points beside the posterior turn out to matter at this fidelity."""
    pool = search.pool
    shares = lost_nearby(pool)
    nearest = np.argsort(-shares, kind="stable")[: min(8, np.count_nonzero(shares))]
    values = yield from search.evaluate(pool.points[:, nearest], fidelity, "Checking")
    return bool(values.max() > pool.values.max() - search.size - 4)


def judge(search: Search, ladder: Ladder, settings: HybridSettings) -> Script[Verdict]:
    pool, present = search.pool, search.fidelity
    picks = np.unique(pool.resample(Draws.count_for(search)))
    if len(picks) < search.size + 3:
        picks = np.argsort(-pool.values, kind="stable")[: Draws.count_for(search)]
    draws = Draws(search, pool.points[:, picks], pool.values[picks])
    fidelity, noises = yield from _settle_members(search, draws, present, settings)
    fidelity, errors = yield from settle_step(search, draws, fidelity, ladder, noises[-1].shift)
    shift = max(noises[0].shift, errors[0].shift)
    if fidelity.step == present.step and is_pressed(pool) and (step := ladder.after(present.step)):
        finer = fidelity._replace(step=step)
        if (yield from _was_unstable(search, finer)):
            fidelity, shift = finer, math.inf
    doubts = []
    if errors[0].shift > DOUBTED_SHIFT:
        doubts.append(ladder.doubt(present.step, errors[0].shift, errors[0].name))
    if noises[0].shift > _DOUBTED_NOISE:
        doubts.append(
            f"The ensemble's own noise moves {noises[0].name} by about {noises[0].shift:.2g} sd, "
            f"which is not in the error bars. Raise filter.refine_members from {present.members}."
        )
    return Verdict(fidelity, shift, math.hypot(noises[0].evidence, errors[0].evidence), doubts)

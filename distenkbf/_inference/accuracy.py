"""How far a posterior would move with a finer step, with other noise and more members, or without
taking the forecast for a Gaussian.

Each changes the log-likelihood by some δ, so weighing a few posterior draws by exp δ measures it.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._problem.settings import HybridSettings
from .._weights import normalised, weighted_mean_and_std
from .effort import LARGEST_GROUP, exact_members
from .lost import is_pressed, lost_nearby
from .search import Search
from .steps import CHOSEN_SHIFT, DOUBTED_SHIFT, Ladder
from .tasks import KERNELS, Fidelity, Script

# Monte Carlo error, in sds, for which members are raised, and at which the answer is doubted.
_RAISED_NOISE, _DOUBTED_NOISE = 0.15, 0.3
_RAISED_EVIDENCE_ERROR = 0.5
# With exact moments only a forecast's higher moments make noise, so little noise clears it.
_SUSPECT_NOISE, _KERNEL_MEMBERS = 0.05, 512
# Kernels are blunt, so a large gain in evidence is a doubt even where they move nothing.
_DOUBTED_SHAPE, _DOUBTED_GAIN = 0.5, 10.0
# Of a pass for one group, in nominal seconds: the dearest that is chosen unasked, and a cheap one.
DEAREST_PASS, _CHEAP_PASS = 0.25, 0.005
_MOST_MEMBERS, _SEEDS, _RULED_OUT = 1024, 4, 10.0
_UNSTABLE = (
    "With other noise or more members the model diverges at these parameters, so the answer "
    "favours those at which it happens to survive. Give a smaller filter.dt, or mend the model."
)


class Change(NamedTuple):
    shift: float = 0.0  # the largest of a mean or an sd, in sds
    name: str = ""  # of that parameter
    evidence: float = 0.0


class Verdict(NamedTuple):
    fidelity: Fidelity  # the one to use
    shift: float  # from the present one to that
    evidence_error: float
    doubts: list[str]  # about the present one
    shape: Change = Change()  # from scoring with kernels, which is in neither of those two

    @property
    def is_misshapen(self) -> bool:
        return _is_misshapen(self.shape)


def _is_misshapen(shape: Change) -> bool:
    return shape.shift > _DOUBTED_SHAPE or shape.evidence > _DOUBTED_GAIN


class Draws:
    """A few points of the posterior, and the log-posterior there at each fidelity tried."""

    def __init__(self, search: Search, points: Array) -> None:
        self._search, self._points, self._log_weights = search, points, np.zeros(points.shape[1])
        self._values: dict[Fidelity, Array] = {}

    @classmethod
    def of_pool(cls, search: Search) -> "Draws":
        """Drawn by their influence, since a few far points may hold much of a variance."""
        pool, count, influence = search.pool, cls.count_for(search), search.influence()
        picks, repeats = np.unique(
            pool.resample(count, influence / influence.sum()), return_counts=True
        )
        log_weights = pool.log_weights()[0][picks] + np.log(repeats / influence[picks])
        if len(picks) < search.size + 3:
            picks = np.argsort(-pool.values, kind="stable")[:count]
            log_weights = np.zeros(len(picks))
        draws = cls(search, pool.points[:, picks])
        draws._log_weights, draws._values[search.fidelity] = log_weights, pool.values[picks]
        return draws

    @classmethod
    def count_for(cls, search: Search) -> int:
        return int(np.clip(search.affordable / 20, search.size + 4, 8 * search.size + 16))

    def _at(self, fidelity: Fidelity) -> Script[Array]:
        if fidelity not in self._values:
            self._values[fidelity] = yield from self._search.evaluate(
                self._points, fidelity, "Checking"
            )
        return self._values[fidelity]

    def noise_between(self, one: Fidelity, other: Fidelity) -> Script[float]:
        """The sd of a typical log-likelihood, from two noises; NaN if many diverge."""
        sizes = abs((yield from self._at(one)) - (yield from self._at(other)))
        is_sound = np.isfinite(sizes)
        return float(np.median(sizes[is_sound]) / 0.954) if is_sound.mean() > 0.9 else math.nan

    def _mean(self, fidelities: Fidelity | list[Fidelity]) -> Script[Array]:
        found = []
        for fidelity in fidelities if isinstance(fidelities, list) else [fidelities]:
            found.append((yield from self._at(fidelity)))
        return np.mean(found, axis=0)

    def change(
        self, old: Fidelity | list[Fidelity], new: Fidelity | list[Fidelity]
    ) -> Script[Change]:
        """A list stands for the mean of its log-likelihoods."""
        priors = self._search.problem.parameters
        before, after = (yield from self._mean(old)), (yield from self._mean(new))
        is_finite = np.isfinite(before + after)
        # Points that both lose lie beyond an edge of the model, which no fidelity moves.
        if is_finite.sum() < max(2, np.isfinite(np.fmax(before, after)).sum() / 2):
            return Change(math.inf, priors.names[0], math.inf)
        # A coarse step can make a mode of its own, which says nothing of the finer ones.
        rises = before - next(iter(self._values.values()))
        is_finite &= ~(rises < np.median(rises[is_finite]) - _RULED_OUT)
        values = priors.estimated(priors.unbounded(self._points[:, is_finite]))
        old_weights = normalised(self._log_weights[is_finite])[0]
        new_weights, evidence = normalised(old_weights + after[is_finite] - before[is_finite])
        moments = [weighted_mean_and_std(values, np.exp(w)) for w in (old_weights, new_weights)]
        shifts = abs(np.diff(moments, axis=0)[0]).max(axis=0) / np.maximum(moments[0][1], 1e-300)
        return Change(float(shifts.max()), priors.names[shifts.argmax()], evidence)


def _is_free_of_noise(search: Search, fidelity: Fidelity, settings: HybridSettings) -> bool:
    problem, exact = search.problem, exact_members(search.problem)
    if fidelity.members == 0 or problem.is_deterministic:
        return True
    is_plain = settings.state_filter == "enkbf" and settings.innovation is None
    return bool(is_plain and exact and fidelity.members >= exact and problem.is_linear)


def _larger(search: Search, fidelity: Fidelity) -> Fidelity:
    fits = 4 * fidelity.members * search.problem.states <= LARGEST_GROUP
    return fidelity._replace(members=fidelity.members * (4 if fits else 1))


def _noise(search: Search, draws: Draws, fidelity: Fidelity) -> Script[Change]:
    larger = _larger(search, fidelity)._replace(seed=fidelity.seed ^ 1)
    change = yield from draws.change(fidelity, larger)
    if not search.is_localised:
        return change
    # A wider radius has less bias but more noise, which may hide what the members gained.
    return max(change, (yield from draws.change(fidelity, larger._replace(reach=2))))


def _settle_members(
    search: Search, draws: Draws, noise: Change, dearest: float
) -> Script[Fidelity]:
    """The fewest members that do, or the most that can be had."""
    fidelity = search.fidelity
    while fidelity.members < (larger := _larger(search, fidelity)).members <= _MOST_MEMBERS:
        work = search.work_at(larger)
        is_worth_it = noise.shift > _RAISED_NOISE or abs(noise.evidence) > _RAISED_EVIDENCE_ERROR
        if not (is_worth_it and work < (dearest if noise.shift > _DOUBTED_NOISE else _CHEAP_PASS)):
            break
        fidelity, noise = larger, (yield from _noise(search, draws, larger))
    return fidelity


def _check_shape(
    search: Search, draws: Draws, noise: Change, settings: HybridSettings
) -> Script[Change]:
    """What it costs to take the forecast for a Gaussian, where kernels can tell."""
    problem, exact = search.problem, exact_members(search.problem)
    usual = search.fidelity._replace(members=_KERNEL_MEMBERS, seed=search.fidelity.seed ^ 1)
    is_noisy = max(noise.shift, abs(noise.evidence) / 4) > _SUSPECT_NOISE
    # Members that were raised hide the noise that called for them.
    has_many_members = search.fidelity.members > _KERNEL_MEMBERS / 4
    is_suspect = (is_noisy or has_many_members) and not problem.is_linear
    can_tell = exact and exact < _KERNEL_MEMBERS / 4 and problem.observed <= 4
    is_plain = settings.state_filter == "enkbf" and not (
        settings.localisation or problem.is_weighted
    )
    if not (is_suspect and can_tell and is_plain and search.work_at(usual) < DEAREST_PASS):
        return Change()
    change = yield from draws.change(usual, usual._replace(analysis=KERNELS))
    if change.shift > _DOUBTED_SHAPE:
        # Kernels have a sampling error of their own, so other noise must bear it out.
        other = usual._replace(seed=usual.seed ^ 2)
        return min(change, (yield from draws.change(other, other._replace(analysis=KERNELS))))
    return change


def reseeded(fidelity: Fidelity, count: int) -> list[Fidelity]:
    return [fidelity._replace(seed=fidelity.seed ^ (4 * k)) for k in range(count)]


def _beyond_noise(draws: Draws, coarse: Fidelity, fine: Fidelity) -> Script[Change]:
    """A finer step also has other noise, so a shift counts only if that cannot explain it."""
    olds, squares = reseeded(coarse, _SEEDS), []
    for pair in itertools.combinations(olds, 2):
        squares.append((yield from draws.change(*pair)).shift ** 2)
    change = yield from draws.change(olds, reseeded(fine, _SEEDS))
    is_real = change.shift > 2 * math.sqrt(np.mean(squares) / _SEEDS)
    return change._replace(shift=change.shift * is_real)


def settle_step(
    search: Search,
    draws: Draws,
    fidelity: Fidelity,
    ladder: Ladder,
    settings: HybridSettings,
    limit: float = CHOSEN_SHIFT,
) -> Script[tuple[Fidelity, list[Change]]]:
    """The first rung that does, or the last that can be had; and each rung's error."""
    changes: list[Change] = []
    dearest = max(DEAREST_PASS, 16 * search.work_at(fidelity._replace(step=ladder.first)))
    while ladder.checks:
        finer = fidelity._replace(step=ladder.rival(fidelity.step))
        change = yield from draws.change(fidelity, finer)
        if limit < change.shift < math.inf and not _is_free_of_noise(search, fidelity, settings):
            change = yield from _beyond_noise(draws, fidelity, finer)
        changes.append(change)
        step = ladder.after(fidelity.step)
        if (
            step is None
            or change.shift <= limit
            or search.work_at(fidelity._replace(step=step)) > dearest
        ):
            break
        fidelity = fidelity._replace(step=step)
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
    draws, fidelity, noise, shape = Draws.of_pool(search), present, Change(), Change()
    if not _is_free_of_noise(search, present, settings):
        noise = yield from _noise(search, draws, present)
        shape = yield from _check_shape(search, draws, noise, settings)
    if math.isinf(noise.shift + shape.shift):
        # More members have found where the step is unstable.
        if step := ladder.after(present.step):
            return Verdict(present._replace(step=step), math.inf, 0.0, [_UNSTABLE])
        return Verdict(present, 0.0, 0.0, [_UNSTABLE])
    is_misshapen = _is_misshapen(shape)
    if not settings.refine_members:
        # No number of members mends a forecast that is not Gaussian.
        dearest = 0 if is_misshapen else DEAREST_PASS
        fidelity = yield from _settle_members(search, draws, noise, dearest)
    fidelity, errors = yield from settle_step(search, draws, fidelity, ladder, settings)
    shift = max(noise.shift, errors[0].shift)
    if fidelity.step == present.step and is_pressed(pool) and (step := ladder.after(present.step)):
        finer = fidelity._replace(step=step)
        if (yield from _was_unstable(search, finer)):
            fidelity, shift = finer, math.inf
    doubts = []
    if errors[0].shift > DOUBTED_SHIFT:
        doubts.append(ladder.doubt(present.step, errors[0].shift, errors[0].name))
    if noise.shift > _DOUBTED_NOISE and not is_misshapen:
        doubts.append(
            f"The ensemble's own noise moves {noise.name} by about {noise.shift:.2g} sd, "
            f"which is not in the error bars. Raise filter.refine_members from {present.members}"
            f"{', and localisation.radius with it' * bool(settings.localisation)}."
        )
    return Verdict(fidelity, shift, math.hypot(noise.evidence, errors[0].evidence), doubts, shape)

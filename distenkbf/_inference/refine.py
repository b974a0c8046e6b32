"""A refined hybrid's run: the online pass, the search, its checks, and a last pass."""

import math

import numpy as np

from .._arrays import Array
from .._ensemble.kalman import why_not_kalman
from .._errors import RunError
from .._mixture.transport import equally_weighted
from .._problem.problem import Problem
from .._problem.settings import HybridSettings
from .._weights import weighted_covariance, weighted_mean_and_std
from .accuracy import Draws, Verdict, judge, settle_step
from .effort import exact_members, first_fidelity
from .lost import lost_region_doubts
from .remote import remote_notes
from .sampling import Part, pareto_k
from .search import Search
from .shape import settle_shape
from .smoothing import smooth
from .steps import Ladder
from .tasks import (
    PARTICLES,
    Answer,
    Conclusion,
    Fidelity,
    Last,
    Online,
    Script,
    Step,
    Trial,
    as_lines,
    has_diverged,
)
from .trials import settle_by_trials

_MOST_ATTEMPTS, _MOST_GATINGS, _TRIAL_DRAWS = 6, 3, 6
# In sds. After a larger change the posterior must be found again, and not only weighed again.
_LARGE_SHIFT = 0.9
_RESAMPLED = "The state is far from Gaussian, so the replays used a particle filter."


def _hints(online: Answer) -> list[Part]:
    """The online estimate at two scales, since it may be far too narrow."""
    if "scores" not in online:
        return []
    # Rounded, so that the digits in which rank counts differ go no further.
    scores, weights = (np.round(online[name] * 2**12) / 2**12 for name in ("scores", "weights"))
    weights = (weights + 1e-9) / (weights + 1e-9).sum()
    variances, axes = np.linalg.eigh(weighted_covariance(scores, weights))
    sds = np.clip(2 * np.sqrt(abs(variances)), 1e-3, 1)
    return [Part.of(scores @ weights, (axes * sds**power) @ axes.T, 1.0) for power in (2, 1)]


def _find_tops(
    search: Search, ladder: Ladder, settings: HybridSettings, hints: list[Part]
) -> Script[bool]:
    """At a step that is near enough for sampling to be worth while. False if all diverges."""
    for _attempt in range(_MOST_ATTEMPTS):
        fidelity = search.fidelity
        if (yield from search.find_tops(hints)):
            if not ladder.chooses or search.passes_left < 8:
                return True
            top = search.parts[0]._replace(freedom=1e3)
            draws = Draws(search, top.draw(Draws.count_for(search), fidelity.seed))
            better, _ = yield from settle_step(
                search, draws, fidelity, ladder, settings, _LARGE_SHIFT
            )
            if better == fidelity:
                return True
            hints = search.parts
        else:
            step = ladder.after(fidelity.step)
            if not (step and search.passes_left and (step := ladder.after(step))):
                return False
            better = fidelity._replace(step=step)
        search.start_at(better)
    return (yield from search.find_tops(hints))


def _fit(
    search: Search, ladder: Ladder, settings: HybridSettings, online: Answer
) -> Script[Verdict]:
    hints: list[Part] | None = _hints(online)
    for attempts_left in reversed(range(_MOST_ATTEMPTS)):
        if hints is not None and not (yield from _find_tops(search, ladder, settings, hints)):
            break
        yield from search.sample()
        if not np.isfinite(search.pool.values).any():
            break
        if search.passes_left < 3 and not search.has_converged:
            return Verdict(search.fidelity, 0.0, 0.0, [])
        verdict = yield from judge(search, ladder, settings)
        if verdict.fidelity == search.fidelity or search.passes_left < 3 or not attempts_left:
            return verdict
        hints = search.parts if verdict.shift > _LARGE_SHIFT else None
        search.start_at(verdict.fidelity)
    raise RunError(
        as_lines(online["error"])[0]
        if has_diverged(online)
        else "Every group diverged in the replays. Try a smaller filter.dt or narrower priors, or "
        "set filter.refine = false."
    )


def _datasets(search: Search, verdict: Verdict, weights: Array) -> dict[str, Array]:
    log_weights, evidence = search.pool.log_weights()
    size, kept = search.pool.effective_size, weights > 1e-12 / len(weights)
    sample, weights = search.natural()[:, kept], weights[kept] / weights[kept].sum()
    mean, std = weighted_mean_and_std(sample, weights)
    sampling_error = math.sqrt(max(1 / size - 1 / len(log_weights), 0))
    scalars = {
        "refine_ess": size,
        "refine_pareto_k": min(pareto_k(log_weights), 99),
        "refine_passes": search.passes,
        "refine_members": search.fidelity.members,
        "refine_converged": search.has_converged,
        "refine_log_evidence": evidence,
        "log_evidence_error": math.hypot(sampling_error, verdict.evidence_error),
    }
    return {name: np.array(float(value)) for name, value in scalars.items()} | {
        "posterior_mean": mean,
        "posterior_std": std,
        "posterior_sample": sample.T,
        "posterior_weight": weights,
    }


def _for_states(problem: Problem, settings: HybridSettings, fidelity: Fidelity) -> Fidelity:
    """The last pass has the members asked for, unless the search needed more."""
    if fidelity.members == 0 or fidelity.members <= settings.members:
        return fidelity._replace(members=fidelity.members and settings.members)
    may_be_exact = fidelity.members == exact_members(problem) and not settings.refine_members
    is_kalman = may_be_exact and not why_not_kalman(problem, settings)
    return fidelity._replace(members=0) if is_kalman else fidelity


def _weights(search: Search) -> Array:
    """A few heavy points would claim a precision that nothing has shown."""
    return search.pool.tempered_weights(1 if search.has_converged else 2 * search.size + 3)


def _trial(search: Search, fidelity: Fidelity, draws: int) -> Trial:
    scores = search.pool.points[:, search.pool.resample(draws, _weights(search))]
    return Trial(fidelity.step, fidelity.seed, search.rows, fidelity.members, scores)


def _gate_again(search: Search, settings: HybridSettings) -> Script[bool]:
    """Whether the posterior drops other rows. An online pass that is lost drops good ones."""
    answer = yield _trial(search, search.fidelity, settings.groups)._replace(gates=True)
    return bool(answer.get("changes", 0))


def _settle_states(
    search: Search, ladder: Ladder, fidelity: Fidelity
) -> Script[tuple[Fidelity, list[str]]]:
    """A hidden state or a forecast may need a finer step than the parameters do."""
    if not ladder.checks or fidelity.analysis == PARTICLES:
        return fidelity, []

    def work(step: Step) -> float:
        return _TRIAL_DRAWS * search.work_at(fidelity._replace(step=step))

    first = _trial(search, fidelity, _TRIAL_DRAWS)
    step, _, doubts = yield from settle_by_trials(ladder, first, work, fidelity.members > 0)
    return fidelity._replace(step=step), doubts


def refined_run(
    problem: Problem, settings: HybridSettings, ladder: Ladder, seed: int, smooths: bool
) -> Script[Conclusion]:
    online = yield Online(ladder.first, may_diverge=True)
    search = Search(problem, settings, first_fidelity(problem, settings, ladder.first, seed))
    verdict = yield from _fit(search, ladder, settings, online)
    for _ in range(_MOST_GATINGS if problem.sensor.gate else 0):
        if search.passes_left < 3 or not (yield from _gate_again(search, settings)):
            break
        search.start_at(search.fidelity)
        verdict = yield from _fit(search, ladder, settings, online)
    verdict = yield from settle_shape(search, ladder, settings, verdict)
    pool, step, weights = search.pool, search.fidelity.step, _weights(search)
    picks = pool.resample(settings.groups, weights)
    draws = pool.points[:, picks]
    if step != ladder.first:
        online = yield Online(step, may_diverge=True)
    if has_diverged(online):
        yield Online(step, start=draws)

    fidelity, datasets = (
        _for_states(problem, settings, search.fidelity),
        _datasets(search, verdict, weights),
    )
    doubts = search.doubts() + verdict.doubts + lost_region_doubts(problem, search.explored, pool)
    notes = [] if settings.max_passes else (yield from remote_notes(search))
    if search.fidelity.analysis == PARTICLES:
        notes.append(_RESAMPLED)
    fidelity, step_doubts = yield from _settle_states(search, ladder, fidelity)
    doubts += step_doubts * (not verdict.doubts)
    groups = equally_weighted(pool.points, weights, draws)
    last = yield Last(groups, fidelity, datasets, may_diverge=True)
    heights = last.get("values", np.nan) - (groups**2).sum(axis=0) / 2
    if not np.ptp(heights) < np.ptp(pool.values[picks]) + search.size + 6:
        # Transport averages, which can leave a curved ridge or fall between two modes.
        groups = draws
        last = yield Last(groups, fidelity, datasets, may_diverge=fidelity != search.fidelity)
    if has_diverged(last):
        fidelity = search.fidelity
        yield Last(groups, fidelity, datasets)
    if smooths:
        doubts += yield from smooth(problem, settings, fidelity, groups)
    return Conclusion({}, doubts, notes)

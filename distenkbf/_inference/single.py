"""The run of a method that takes one pass, with the checks that can be afforded beside it."""

import math
from typing import NamedTuple

import numpy as np

from .._ensemble.analyses.contract import LOG_TWO_PI
from .._ensemble.analyses.local import is_local
from .._mixture.lattice import stratified_normals
from .._mixture.transport import equally_weighted
from .._problem.problem import Problem
from .._problem.settings import EnsembleSettings, Recipe
from .._weights import effective_size, normalised, systematic_picks, weighted_mean_and_std
from .effort import FEEDBACK_WORK, exact_members, first_fidelity, work_of
from .smoothing import smooth
from .steps import Ladder
from .tasks import (
    Answer,
    Conclusion,
    Fidelity,
    Likelihoods,
    Online,
    Script,
    Step,
    Trial,
    as_lines,
    has_diverged,
)
from .trials import affordable_rows, settle_by_trials

# In nominal seconds, the work below which a pass is free to these checks.
_FREE = 0.15
_DEAREST_REPEAT = 5.0  # the most for which a particle filter is run twice
_FEWEST_ROWS = 2000
_WIDENING = 1.3


class _Run(NamedTuple):
    problem: Problem
    method: Recipe
    seed: int

    @property
    def rows(self) -> int:
        assert self.problem.data is not None
        return len(self.problem.data.times)

    @property
    def is_random(self) -> bool:
        return self.method.members is not None and self.method.name != "multiscale"

    def work(self, step: Step) -> float:
        fidelity = Fidelity(step, self.method.members or 0, 0)
        if isinstance(settings := self.method.settings, EnsembleSettings):
            fidelity = fidelity._replace(is_local=is_local(self.problem, settings))
        work = work_of(self.problem, fidelity, company=1)
        # The other methods return to Python for each row.
        values = (self.method.members or 0) * self.problem.states
        a_row = {"enkbf": 0, "hybrid": 0, "feedback_particle": 3e-4 + FEEDBACK_WORK * values}
        return work + self.rows * a_row.get(self.method.name, 1e-4 + 3e-8 * values)


def _check_linearity(
    run: _Run, step: Step, online: Answer
) -> Script[tuple[float | None, list[str]]]:
    """Weigh draws around the EnKBF's answer by their own likelihoods, and see if it stands.

    Also returns the error of its evidence, if the whole record could be used.
    """
    problem, priors = run.problem, run.problem.parameters
    count = 16 + 16 * priors.count
    fidelity = first_fidelity(problem, EnsembleSettings(), step, run.seed)
    work, rows = count * work_of(problem, fidelity, count), run.rows
    if work > max(3 * _FREE, run.work(step) / 10):
        # The harm is done early, while the spread is wide, so the first rows mostly show it.
        rows = _FEWEST_ROWS
        if rows > run.rows / 2 or work * rows / run.rows > max(_FREE, run.work(step) / 10):
            return None, []
        if has_diverged(online := (yield Trial(step, run.seed, rows))):
            return None, []
    centre, root = online["scores"].mean(axis=1), np.atleast_2d(np.cov(online["scores"]))
    values, axes = np.linalg.eigh(root)
    if not values[0] > 1e-24:
        return None, []
    root = _WIDENING * (axes * np.sqrt(values)) @ axes.T
    offsets = stratified_normals(priors.count, count, run.seed)
    points = centre[:, None] + root @ offsets
    answer = yield Likelihoods(points, fidelity, rows, "Checking")
    if not np.isfinite(answer["values"]).any():
        return None, []
    proposal = (
        -((offsets**2).sum(axis=0) + priors.count * LOG_TWO_PI) / 2 - np.linalg.slogdet(root)[1]
    )
    prior = -((points**2).sum(axis=0) + priors.count * LOG_TWO_PI) / 2
    log_weights, total = normalised(answer["values"] + prior - proposal)
    # Against what the same draws make of the EnKBF's own Gaussian, so that their errors cancel.
    claimed = normalised(-(_WIDENING**2 - 1) * (offsets**2).sum(axis=0) / 2)[0]
    natural = priors.estimated(priors.unbounded(points))
    (mean, std), (own_mean, own_std) = (
        weighted_mean_and_std(natural, np.exp(weights)) for weights in (log_weights, claimed)
    )
    slack = 1 if rows == run.rows else 2
    errors = np.maximum(abs(own_mean - mean) / (0.4 * std), abs(np.log(own_std / std)) / 0.23)
    is_off = not errors.max() < slack or effective_size(log_weights) < effective_size(claimed) / (
        3 * slack
    )
    doubt = (
        f"{priors.names[np.nan_to_num(errors).argmax()]} acts too nonlinearly for the EnKBF: the "
        'likelihood does not bear out its estimate and error bar. Use method = "hybrid".'
    )
    error = abs(total - math.log(count) - float(online["log_evidence"]))
    return error if rows == run.rows else None, [doubt] * is_off


def _evidence_noise(run: _Run, step: Step, online: Answer) -> Script[float]:
    """Measured with other noise and more members where that is cheap, and else bounded."""
    problem, members = run.problem, run.method.members
    assert problem.data is not None
    if not (run.is_random and members):
        return 0.0
    if (
        run.method.name == "enkbf"
        and 4 * run.work(step) < _FREE
        and not problem.functions.is_untraceable
    ):
        other = yield Trial(step, run.seed ^ 1, run.rows, 4 * members)
        if not has_diverged(other):
            return abs(float(other["log_evidence"] - online["log_evidence"]))
    exact = exact_members(problem)
    is_exact = run.method.name == "enkbf" and exact and members >= exact
    if is_exact and not problem.parameters.count and problem.is_linear:
        return 0.0
    # Each value's log density is off by about M^-½, or by a tenth of that with exact moments.
    return math.sqrt(np.isfinite(problem.data.values).sum() / members) / (10 if is_exact else 1)


def _check_particles(run: _Run, step: Step, online: Answer) -> Script[list[str]]:
    """With little model noise, resampling leaves a few ancestors, whose spread tells nothing."""
    if run.method.name != "bootstrap" or run.work(step) > _DEAREST_REPEAT:
        return []
    if has_diverged(other := (yield Trial(step, run.seed ^ 1, run.rows))):
        return []
    means, stds = np.stack([online["ending"], other["ending"]], axis=1)
    is_random = stds.max(axis=0) > 1e-9 * abs(means).max(axis=0)
    shift = (np.ptp(means, axis=0)[is_random] / stds.max(axis=0)[is_random]).max(initial=0)
    doubt = (
        f"With other noise the last state moves by {shift:.2g} sd: the particles descend from too "
        'few, so their spread is too small. Raise filter.members, or use method = "enkbf".'
    )
    return [doubt] * bool(shift > 1)


def _smooth(run: _Run, step: Step, online: Answer) -> Script[list[str]]:
    """Over draws from the parameters' posterior, unless they drift or are too many."""
    problem, settings, scores = run.problem, run.method.as_hybrid, None
    if not problem.parameters.count:
        scores = np.empty((0, 1))
    elif "scores" in online and not any(run.method.random_walk.values()):
        points, weights = online["scores"], online["weights"]
        places = points[:, systematic_picks(weights, settings.groups)]
        scores = equally_weighted(points, weights, places)
    members = 0 if run.method.has_exact_states else run.method.members or 0
    return (yield from smooth(problem, settings, Fidelity(step, members, run.seed), scores))


def single_run(
    problem: Problem, method: Recipe, ladder: Ladder, seed: int, smooths: bool
) -> Script[Conclusion]:
    run, settings = _Run(problem, method, seed), method.settings
    step, step_error, doubts = ladder.first, 0.0, list[str]()
    rows = affordable_rows(run.rows, run.work(step))
    # A short run goes first, and is done again if need be; a long one is too dear for that.
    goes_first = rows == run.rows or not ladder.chooses
    online = (yield Online(step, may_diverge=ladder.chooses)) if goes_first else None
    if ladder.checks:
        step, step_error, doubts = yield from settle_by_trials(
            ladder, Trial(step, seed, rows), run.work, run.is_random
        )
    if online is None or step != ladder.first or has_diverged(online):
        online = yield Online(step)

    doubts, noise = as_lines(online["doubts"]) + doubts, None
    is_plain = method.name == "enkbf" and not method.random_walk and not method.localisation
    if is_plain and "scores" in online:
        assert isinstance(settings, EnsembleSettings)
        if settings.inflation == 1 and not len(online["doubts"]):
            noise, found = yield from _check_linearity(run, step, online)
            doubts += found
    if not doubts:
        doubts += yield from _check_particles(run, step, online)
    if noise is None:
        noise = yield from _evidence_noise(run, step, online)
    if smooths:
        doubts += yield from _smooth(run, step, online)
    return Conclusion({"log_evidence_error": np.array(math.hypot(noise, step_error))}, doubts)

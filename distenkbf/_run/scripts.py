"""The scripts of a whole run: a refined hybrid's, its one pass, and every other method's."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._checks.divergence import divergence
from .._checks.finding import Finding, Status, evidence_error, judged, unchecked
from .._checks.gauges import PassGauge, PassStepGauge
from .._checks.linearity import linearity
from .._checks.sampling import far_mass
from .._checks.sensitivity import (
    INTERPOLATED,
    Dial,
    Tolerance,
    more_members,
    sensitivity,
    step_dial,
    turn,
)
from .._errors import Diverged
from .._likelihood.cost import exact_members, first_spec
from .._likelihood.likelihood import Likelihood, budget_of
from .._likelihood.spec import FilterSpec, Online, Path, Scoring, dropped_rows, has_diverged
from .._likelihood.steps import Ladder, Stepping
from .._mixture.interpolation import interpolated_groups
from .._mixture.transport import equally_weighted
from .._problem.problem import Problem
from .._problem.settings import Recipe
from .._samplers.budget import allowance
from .._samplers.posterior import Posterior
from .._samplers.proposals import StudentT
from .._samplers.spline import interpolated_posterior
from .._scripts import Answer, Script
from .._states.last_pass import last_pass, spec_for_states
from .._states.smoothing import smooth
from .._storage.results import Contents
from .._weights import systematic_picks, weighted_covariance, weighted_mean_and_std
from .fit import Fit, fit, usual_runs

_MOST_PASSES = 4  # a choice: a step that is wrong by many sds is settled only by degrees
_USUAL_FITS = 3  # the most that the catalogue's runs usually take
_HINTING_SHARE = 1 / 4  # of the rows: tuned on the catalogue, where most errors arise before it
_RERUN_SHARE = 1 / 3  # a choice: of what a budget has left, so that checks have the rest
# A hint's scores are rounded to this, far above rounding errors; and it is a few grains wide.
_GRAIN, _NARROWEST_HINT = 2.0**-12, 1e-3
_TRIAL_DRAWS = 6  # a choice: enough to show a step's error in the states
_EXACT_GAIN = 10  # over M^-½, as measured by benchmarks/exact_moments.py
# Another seed moves a sound ensemble's answer by a fraction of an sd, a degenerate one's by many.
_OTHER_NOISE = Tolerance(math.inf, math.inf, math.inf, 1.0)
_LONGEST_REPEAT = 5.0  # a choice: the nominal seconds for which a particle filter is run twice

# The checks whose failures stay in a filter's state, and so pass to a run that goes on from it.
_LASTING = (
    "start",
    "step",
    "members",
    "radius",
    "shape",
    "linearity",
    "interpolation",
    "divergence",
    "far_mass",
)


class Conclusion(NamedTuple):
    findings: list[Finding]
    filter_runs: float
    online: Answer | None = None  # the pass whose own estimate is final
    datasets: Mapping[str, Array] = {}  # that replace those of that pass


def _hints(online: Answer) -> list[StudentT]:
    """The online estimate at two scales, since it may be far too narrow."""
    if "scores" not in online:
        return []
    # Rounded, so that the digits in which rank counts differ go no further.
    scores, weights = (np.round(online[name] / _GRAIN) * _GRAIN for name in ("scores", "weights"))
    weights = (weights + 1e-9) / (weights + 1e-9).sum()
    variances, axes = np.linalg.eigh(weighted_covariance(scores, weights))
    sds = np.clip(2 * np.sqrt(abs(variances)), _NARROWEST_HINT, 1)
    return [StudentT.of(scores @ weights, (axes * sds**power) @ axes.T) for power in (2, 1)]


def _widened(posterior: Posterior, findings: list[Finding]) -> Array:
    """Its points in natural units, stretched so that their covariance gains an ensemble's error."""
    points, (mean, covariance) = posterior.points, posterior.gaussian
    for error in (own.figures["displacement"] for own in findings if "displacement" in own.figures):
        slope = np.linalg.pinv(covariance) @ error
        stretch = 1 / (1 + math.sqrt(1 + slope @ error))
        points = points + stretch * np.outer(error, slope @ (points - mean[:, None]))
    return posterior.prior.from_scores(points)


def _datasets(fitted: Fit) -> dict[str, Array]:
    posterior, likelihood, findings = fitted
    kept = posterior.reported_weights > 1e-12 / len(posterior.weights)
    sample, weights = _widened(posterior, findings)[:, kept], posterior.reported_weights[kept]
    mean, std = weighted_mean_and_std(sample, weights := weights / weights.sum())
    found = {
        "refine_ess": posterior.effective_size,
        "refine_pareto_k": min(posterior.pareto_k, 99),
        "refine_passes": likelihood.budget.rounds,
        "refine_runs": likelihood.budget.runs,
        "refine_members": likelihood.spec.members,
        "refine_converged": posterior.has_converged,
        "refine_log_evidence": posterior.log_evidence,
        "log_evidence_error": math.hypot(posterior.evidence_error, evidence_error(findings)),
        "posterior_mean": mean,
        "posterior_std": std,
        "posterior_sample": sample.T,
        "posterior_weight": weights,
    }
    return {name: np.array(value, float) for name, value in found.items()}


def _settle_step(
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


def _online_pass(
    own: Likelihood,
    spec: FilterSpec,
    last_row: float,
    may_diverge: bool = True,
    dropped: tuple[int, ...] | None = None,
    start: Array | None = None,
) -> Script[Answer]:
    """The hybrid's. It may rerun up to `last_row`, within a share of any budget."""
    budget = own.budget
    groups = interpolated_groups(own.problem, own.settings) or own.settings.groups
    budget.runs += groups
    most_rows = (
        max(0, (budget.most_runs or math.inf) - budget.runs) * _RERUN_SHARE / groups * own.rows
    )
    answer = yield Online(spec.step, may_diverge, dropped, start, last_row, most_rows)
    budget.runs += groups * float(answer.get("rerun_rows", 0)) / own.rows
    return answer


def _posterior_of(online: Answer, own: Likelihood) -> Posterior | None:
    """That of a pass that mixed by interpolation. `own` has that pass's filter."""
    if "fine_values" not in online:
        return None
    fine = online["scores"], online["fine_values"], online["log_volumes"]
    return interpolated_posterior(own, own.problem.parameters, *fine)


def own_likelihood(problem: Problem, method: Recipe, ladder: Ladder, seed: int) -> Likelihood:
    """With the filter of the method's own pass."""
    members = 0 if method.has_exact_states else method.members or 0
    return Likelihood(
        problem, method, FilterSpec(ladder.first, members, seed), ladder, budget_of(method)
    )


def refined_run(own: Likelihood, smooths: bool) -> Script[Conclusion]:
    problem, settings, ladder, budget = own.problem, own.settings, own.ladder, own.budget
    likelihood = own.under(first_spec(problem, settings, ladder.first, own.seed, ladder.chooses))
    groups = interpolated_groups(problem, settings)
    is_confirmed = bool(groups and likelihood.is_expensive and not settings.max_passes)
    budget.runs += settings.groups * (1 + smooths)  # The last passes are set aside first.
    budget.expected = (
        budget.runs
        + (2 * groups if groups else settings.groups)
        + usual_runs(likelihood, is_confirmed)
    )
    # Confirming it will show any error in its second half, and a search needs only a hint of it.
    last_row = own.rows * (1 / 2 if is_confirmed else _HINTING_SHARE)
    online = yield from _online_pass(own, own.spec, last_row)
    own, likelihood = (
        each.under(each.spec._replace(dropped=dropped_rows(online))) for each in (own, likelihood)
    )
    start = _posterior_of(online, likelihood if likelihood.spec == own.spec else own)
    is_confirmed &= bool(start and start.has_converged)
    posterior, likelihood, findings = fitted = yield from fit(
        likelihood, _hints(online), start if is_confirmed else None
    )
    if posterior.is_empty:
        if has_diverged(online):
            raise Diverged(*online["error"].tobytes().decode().splitlines())
        advice = "Try a smaller filter.dt or narrower priors, or set filter.refine = false."
        raise Diverged("Every filter run of the refinement diverged.", advice)
    if likelihood.spec.path is Path.CONTINUOUS:
        stepped = likelihood.spec._replace(path=Path.LINEAR)
        found = yield from turn(
            step_dial(likelihood), PassStepGauge(posterior, likelihood), stepped
        )
        likelihood = likelihood.under(found.remedy or stepped)
    step, dropped = likelihood.spec.step, likelihood.spec.dropped
    if step != ladder.first and (budget.allows(groups or settings.groups) or has_diverged(online)):
        online = yield from _online_pass(own, likelihood.spec, last_row, True, dropped)
    if has_diverged(online):
        draws = posterior.draws(groups or settings.groups)
        yield from _online_pass(own, likelihood.spec, last_row, False, dropped, draws)
    spec = spec_for_states(likelihood)
    if ladder.stepping is not Stepping.EXACT:  # States may need a finer step than parameters do.
        gauge = PassGauge(likelihood, ("state", "forecast"), posterior.draws(_TRIAL_DRAWS))
        tried = (
            spec
            if likelihood.is_smooth
            else spec._replace(scoring=Scoring.USUAL, members=settings.members)
        )
        tried, found = yield from _settle_step(gauge, tried, "state_step")
        spec, findings = spec._replace(step=tried.step), [*findings, found]
    spec, points = yield from last_pass(posterior, likelihood, spec, _datasets(fitted))
    findings += [(yield from smooth(problem, settings, spec, points))] if smooths else []
    # A fit that a budget has cut short needs more than it has spent: some allowances, at most.
    unspent = (
        _USUAL_FITS * allowance(likelihood.cost, problem.parameters.count) * bool(budget.most_runs)
    )
    return Conclusion(findings, budget.runs + unspent)


def _other_noise(online: Answer, own: Likelihood) -> Script[Finding]:
    """Repeat the pass with other noise, and with more members unless they are particles."""
    problem, spec, has_particles = own.problem, own.spec, own.method.name == "bootstrap"
    if not (gauge := PassGauge(own, ("last_state", "parameter"))).is_noisy(spec):
        return judged("members", False)
    gauge.answers[spec] = online
    rival = spec._replace(seed=spec.seed ^ 1) if has_particles else more_members(own, spec)
    unasked = (
        _LONGEST_REPEAT if has_particles else gauge.cheap * (not problem.functions.is_untraceable)
    )
    if own.settings.localisation and len(problem.parameters.global_ones):
        # Its error bars can be right or far too narrow, and only another run can tell which.
        rival, unasked = spec._replace(seed=spec.seed ^ 1), math.inf
    dial = Dial(
        "members" + ".particles" * has_particles, _OTHER_NOISE, lambda _: rival, unasked=unasked
    )
    found = yield from turn(dial, gauge, spec)
    figures = {"setting": "filter.members"}
    if found.status is Status.NOT_CHECKED:
        # Each value's log density is off by about M^-½, or by less with exact moments.
        is_exact = own.method.name == "enkbf" and spec.members >= (
            exact_members(problem) or math.inf
        )
        bound = math.sqrt(np.isfinite(problem.feed.values).sum() / spec.members)
        figures |= {"evidence": bound / (_EXACT_GAIN if is_exact else 1)}  # type: ignore[dict-item]
    return found._replace(figures={**found.figures, **figures})


def _smoothed_points(problem: Problem, method: Recipe, online: Answer) -> Array | None:
    """Draws from the parameters' posterior; None if they drift or are too many for that."""
    if not problem.parameters.count:
        return np.empty((0, 1))
    if "scores" not in online or any(method.random_walk.values()):
        return None
    points, weights = online["scores"], online["weights"]
    return equally_weighted(
        points, weights, points[:, systematic_picks(weights, method.as_hybrid.groups)]
    )


def _smoothed(online: Answer, own: Likelihood) -> Script[Finding]:
    points = _smoothed_points(own.problem, own.method, online)
    spec = own.spec._replace(dropped=dropped_rows(online))
    return (yield from smooth(own.problem, own.settings, spec, points))


def interpolated_run(own: Likelihood, smooths: bool) -> Script[Conclusion]:
    """The hybrid's one pass, and its checks. Of their remedies it takes only a finer step."""
    own = replace(own, method=own.method.changing(refine_members=own.settings.members))
    own.budget.runs += own.settings.groups * smooths
    for passes_left in reversed(range(_MOST_PASSES)):
        groups = interpolated_groups(own.problem, own.settings) or 0
        own.budget.expected = own.budget.runs + 3 * groups + usual_runs(own, True)
        may_repeat = passes_left > 0 and own.ladder.chooses and own.budget.allows(2 * groups)
        finer = own.ladder.after(own.spec.step) if may_repeat else None
        online = yield from _online_pass(own, own.spec, math.inf, finer is not None)
        own = own.under(own.spec._replace(dropped=dropped_rows(online)))
        if posterior := _posterior_of(online, own):
            findings = yield from sensitivity(posterior, own)
            # Another pass doubles the cost, so it takes a failure, and not just a better step.
            failed = [found for found in findings if found.status is Status.FAILED]
            steps = [found.remedy.step for found in failed if found.remedy]
            findings = [found._replace(remedy=None) for found in findings]
            finer = next((step for step in steps if step != own.spec.step and may_repeat), None)
        if finer is None:
            break
        own = own.under(own.spec._replace(step=finer))
    assert posterior
    findings += (yield from divergence(posterior, own)) + (yield from far_mass(posterior, own))
    findings += [(yield from _smoothed(online, own))] if smooths else []
    sample = _widened(posterior, findings)
    mean, std = weighted_mean_and_std(sample, posterior.weights)
    datasets = {"posterior_mean": mean, "posterior_std": std, "posterior_sample": sample.T}
    datasets["log_evidence_error"] = np.array(evidence_error(findings))
    return Conclusion(findings, own.budget.runs, online, datasets)


def single_run(own: Likelihood, smooths: bool) -> Script[Conclusion]:
    problem, method, ladder, spec, findings = own.problem, own.method, own.ladder, own.spec, []
    gauge = PassGauge(own, ("state", "forecast", "parameter")).shortened()
    # A short run goes first, and is done again if need be; a long one is too expensive for that.
    goes_first = gauge.rows == own.rows or not ladder.chooses
    online = (yield Online(spec.step, may_diverge=ladder.chooses)) if goes_first else None
    if ladder.stepping is not Stepping.EXACT:
        found = unchecked("step.by_hand")
        if ladder.stepping is not Stepping.UNCHECKED:
            spec, found = yield from _settle_step(gauge, spec)
        findings.append(found)
    if online is None or spec.step != ladder.first or has_diverged(online):
        online = yield Online(spec.step)
    own, errors = own.under(spec), list(findings)
    if method.members and method.name != "multiscale":
        findings.append(
            (yield from _other_noise(online, own)) if spec.members else judged("members", False)
        )
    if problem.parameters.count and method.name in (
        "enkbf",
        "feedback_particle",
        "extended_kalman_bucy",
    ):
        findings.append((yield from linearity(online, own)))
    # The likelihood's own evidence, where there is one, already shows the members' error.
    errors += [found for found in findings[len(errors) :] if "evidence" in found.figures][-1:]
    findings += [(yield from _smoothed(online, own))] if smooths else []
    datasets = {"log_evidence_error": np.array(evidence_error(errors))}
    return Conclusion(findings, own.budget.runs, online, datasets)


def continued_run(own: Likelihood, earlier: Contents) -> Script[Conclusion]:
    """One pass from the end of an earlier run. No check can take that run's rows again."""
    arrays, method, count = earlier.arrays, own.method, own.problem.parameters.count
    codes = ["step"] * bool(own.problem.model.drift) + ["members"] * bool(own.spec.members)
    codes += (
        [] if not count else ["shape", "far_mass"] if method.name == "hybrid" else ["linearity"]
    )
    findings = [unchecked(f"{code}.continued") for code in codes]
    if "refine_ess" in arrays:
        kinds = ("mean", "std")
        errors = np.max(
            [abs(arrays[f"parameter_{k}"][-1] - arrays[f"posterior_{k}"]) for k in kinds], 0
        )
        sizes = errors / arrays["posterior_std"]
        name = arrays["parameter"][sizes.argmax()]
        findings.append(judged("start", sizes.max() > INTERPOLATED, size=sizes.max(), name=name))
    checks = (line.split(": ") for line in earlier.attributes["checks"].splitlines())
    if failed := [
        code for code, status, *_ in checks if status == Status.FAILED and code in _LASTING
    ]:
        findings.append(judged("start.inherited", True, codes=", ".join(failed)))
    online = yield Online(own.spec.step)
    return Conclusion(findings, 0, online, {"log_evidence_error": np.array(np.nan)})

"""The two scripts of a whole run: a refined hybrid's, and that of a method that takes one pass."""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._checks.finding import Finding, Status, evidence_error, judged, unchecked
from .._checks.gauges import PassGauge
from .._checks.linearity import linearity
from .._checks.sensitivity import Dial, Tolerance, more_members, step_dial, turn
from .._errors import Diverged
from .._likelihood.cost import exact_members, first_spec
from .._likelihood.likelihood import Likelihood
from .._likelihood.spec import FilterSpec, Online, Scoring, dropped_rows, has_diverged
from .._likelihood.steps import Ladder, Stepping
from .._mixture.transport import equally_weighted
from .._problem.problem import Problem
from .._problem.settings import Recipe
from .._samplers.proposals import StudentT
from .._scripts import Answer, Script
from .._states.last_pass import last_pass, spec_for_states
from .._states.smoothing import smooth
from .._weights import systematic_picks, weighted_covariance, weighted_mean_and_std
from .fit import Fit, fit

_TRIAL_DRAWS = 6  # a choice: enough to show a step's error in the states
# Another seed moves a sound ensemble's answer by a fraction of an sd, a degenerate one's by many.
_OTHER_NOISE = Tolerance(math.inf, math.inf, math.inf, 1.0)
_LONGEST_REPEAT = 5.0  # a choice: the nominal seconds for which a particle filter is run twice


class Conclusion(NamedTuple):
    findings: list[Finding]
    filter_runs: float
    online: Answer | None = None  # the pass whose own estimate is final
    evidence_error: float = 0.0  # of that


def _hints(online: Answer) -> list[StudentT]:
    """The online estimate at two scales, since it may be far too narrow."""
    if "scores" not in online:
        return []
    # Rounded, so that the digits in which rank counts differ go no further.
    scores, weights = (np.round(online[name] * 2**12) / 2**12 for name in ("scores", "weights"))
    weights = (weights + 1e-9) / (weights + 1e-9).sum()
    variances, axes = np.linalg.eigh(weighted_covariance(scores, weights))
    sds = np.clip(2 * np.sqrt(abs(variances)), 1e-3, 1)
    return [StudentT.of(scores @ weights, (axes * sds**power) @ axes.T) for power in (2, 1)]


def _datasets(fitted: Fit) -> dict[str, Array]:
    posterior, likelihood, findings = fitted
    kept = posterior.reported_weights > 1e-12 / len(posterior.weights)
    sample, weights = posterior.values[:, kept], posterior.reported_weights[kept]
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


def refined_run(
    problem: Problem, method: Recipe, ladder: Ladder, seed: int, smooths: bool
) -> Script[Conclusion]:
    settings, online = method.as_hybrid, (yield Online(ladder.first, may_diverge=True))
    spec = first_spec(problem, settings, ladder.first, seed)._replace(dropped=dropped_rows(online))
    likelihood = Likelihood.of(problem, method, ladder, spec)
    posterior, likelihood, findings = fitted = yield from fit(likelihood, _hints(online))
    if posterior.is_empty:
        if has_diverged(online):
            raise Diverged(*online["error"].tobytes().decode().splitlines())
        advice = "Try a smaller filter.dt or narrower priors, or set filter.refine = false."
        raise Diverged("Every filter run of the refinement diverged.", advice)
    step, dropped = likelihood.spec.step, likelihood.spec.dropped
    if step != ladder.first:
        online = yield Online(step, True, dropped)
    if has_diverged(online):
        yield Online(step, False, dropped, start=posterior.draws(settings.groups))
    datasets, spec = _datasets(fitted), spec_for_states(likelihood)
    if ladder.stepping is not Stepping.EXACT:  # States may need a finer step than parameters do.
        gauge = PassGauge(likelihood, ("state", "forecast"), posterior.draws(_TRIAL_DRAWS))
        tried = (
            spec
            if likelihood.is_smooth
            else spec._replace(scoring=Scoring.USUAL, members=settings.members)
        )
        tried, found = yield from _settle_step(gauge, tried, "state_step")
        spec, findings = spec._replace(step=tried.step), [*findings, found]
    spec, points = yield from last_pass(posterior, likelihood, spec, datasets)
    findings += [(yield from smooth(problem, settings, spec, points))] if smooths else []
    return Conclusion(findings, likelihood.budget.runs)


def _other_noise(online: Answer, own: Likelihood) -> Script[Finding]:
    """Repeat the pass with other noise, and with more members unless they are particles."""
    problem, spec, has_particles = own.problem, own.spec, own.method.name == "bootstrap"
    if not problem.parameters.count and own.is_exact(spec):
        return judged("members", False)
    gauge = PassGauge(own, ("last_state", "parameter"))
    gauge.answers[spec] = online
    rival = spec._replace(seed=spec.seed ^ 1) if has_particles else more_members(own, spec)
    unasked = (
        _LONGEST_REPEAT if has_particles else gauge.cheap * (not problem.functions.is_untraceable)
    )
    dial = Dial(
        "members" + ".particles" * has_particles, _OTHER_NOISE, lambda _: rival, unasked=unasked
    )
    found = yield from turn(dial, gauge, spec)
    figures = {"setting": "filter.members"}
    if found.status is Status.NOT_CHECKED:
        # Each value's log density is off by about M^-½, or by a tenth of that with exact moments.
        is_exact = own.method.name == "enkbf" and spec.members >= (
            exact_members(problem) or math.inf
        )
        bound = math.sqrt(np.isfinite(problem.feed.values).sum() / spec.members)
        figures |= {"evidence": bound / (10 if is_exact else 1)}  # type: ignore[dict-item]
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


def single_run(
    problem: Problem, method: Recipe, ladder: Ladder, seed: int, smooths: bool
) -> Script[Conclusion]:
    spec = FilterSpec(ladder.first, 0 if method.has_exact_states else method.members or 0, seed)
    own, findings = Likelihood.of(problem, method, ladder, spec), []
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
    if smooths:
        spec, points = (
            spec._replace(dropped=dropped_rows(online)),
            _smoothed_points(problem, method, online),
        )
        findings.append((yield from smooth(problem, own.settings, spec, points)))
    return Conclusion(findings, own.budget.runs, online, evidence_error(errors))

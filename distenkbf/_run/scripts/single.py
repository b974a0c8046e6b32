"""The scripts of a method whose one pass is its answer, from the start or from an earlier run."""

import math

import numpy as np

from ..._checks.catalogue import parsed_checks
from ..._checks.finding import Finding, Status, evidence_error, judged, unchecked
from ..._checks.gauges import PassGauge
from ..._checks.history import Record, beyond_reach
from ..._checks.linearity import linearity
from ..._checks.sensitivity import (
    INTERPOLATED,
    Dial,
    Tolerance,
    more_members,
    turn,
)
from ..._likelihood.cost import exact_members
from ..._likelihood.likelihood import Likelihood
from ..._likelihood.spec import Online, has_diverged
from ..._likelihood.steps import Stepping
from ..._scripts import Answer, Script
from ..._storage.results import Contents
from .common import Conclusion, settle_step, smoothed

_JOINT = "enkbf", "feedback_particle", "extended_kalman_bucy"  # update parameters linearly
_EXACT_GAIN = 10  # over M^-½, as measured by benchmarks/exact_moments.py
# Another seed moves a sound ensemble's answer by a fraction of an sd, a degenerate one's by many.
_OTHER_NOISE = Tolerance(math.inf, math.inf, math.inf, 1.0)
_LONGEST_REPEAT = 5.0  # a choice: the nominal seconds for which a particle filter is run twice

# The checks whose failures stay in a filter's state, and so pass to a run that goes on from it.
_LASTING = {"start", "step", "members", "radius", "shape", "linearity", "interpolation"}
_LASTING |= {"divergence", "far_mass", "failed_members"}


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
    if found.status is not Status.NOT_CHECKED:
        return found
    # Each value's log density is off by about M^-½, or by less with exact moments.
    is_exact = own.method.name == "enkbf" and spec.members >= (exact_members(problem) or math.inf)
    bound = math.sqrt(
        max(np.isfinite(problem.feed.values).sum(), problem.feed.flags * bool(problem.network))
        / spec.members
    )
    return unchecked(found.key, **found.figures, evidence=bound / (_EXACT_GAIN if is_exact else 1))


def single_run(own: Likelihood, smooths: bool) -> Script[Conclusion]:
    problem, method, ladder, spec, findings = own.problem, own.method, own.ladder, own.spec, []
    gauge = PassGauge(own, ("state", "forecast", "parameter")).shortened()
    # A short run goes first, and is done again if need be; a long one is too expensive for that.
    goes_first = gauge.rows == own.rows or not ladder.chooses
    online = (yield Online(spec.step, may_diverge=ladder.chooses)) if goes_first else None
    if ladder.stepping is not Stepping.EXACT:
        found = unchecked("step.by_hand")
        if ladder.stepping is not Stepping.UNCHECKED:
            spec, found = yield from settle_step(gauge, spec)
        findings.append(found)
    if online is None or spec.step != ladder.first or has_diverged(online):
        online = yield Online(spec.step)
    own, errors = own.under(spec), list(findings)
    if method.members and method.name != "multiscale":
        findings.append(
            (yield from _other_noise(online, own)) if spec.members else judged("members", False)
        )
    if problem.parameters.count and method.name in _JOINT:
        findings.append((yield from linearity(online, own)))
    # The likelihood's own evidence, where there is one, already shows the members' error.
    errors += [found for found in findings[len(errors) :] if "evidence" in found.figures][-1:]
    findings += [(yield from smoothed(online, own))] if smooths else []
    datasets = {"log_evidence_error": np.array(evidence_error(errors))}
    return Conclusion(findings, own.budget.runs, online, datasets)


def continued_run(own: Likelihood, earlier: Contents) -> Script[Conclusion]:
    """One pass from the end of an earlier run. No check can take that run's rows again."""
    arrays, findings = earlier.arrays, beyond_reach(own.problem, own.method, Record.CONTINUED)
    if "refine_ess" in arrays:
        kinds = ("mean", "std")
        errors = np.max(
            [abs(arrays[f"parameter_{k}"][-1] - arrays[f"posterior_{k}"]) for k in kinds], 0
        )
        sizes = errors / arrays["posterior_std"]
        name = arrays["parameter"][sizes.argmax()]
        findings.append(judged("start", sizes.max() > INTERPOLATED, size=sizes.max(), name=name))
    statuses = parsed_checks(earlier.attributes["checks"])[0].items()
    if failed := [
        code for code, status in statuses if status == Status.FAILED and code in _LASTING
    ]:
        findings.append(judged("start.inherited", True, codes=", ".join(failed)))
    online = yield Online(own.spec.step)
    return Conclusion(findings, 0, online, {"log_evidence_error": np.array(np.nan)})

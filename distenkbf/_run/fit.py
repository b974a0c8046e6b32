"""Fit, check, raise the accuracy, and repeat."""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from typing import NamedTuple

from .._checks.divergence import divergence
from .._checks.finding import Finding
from .._checks.gate import gate
from .._checks.gauges import DrawsGauge
from .._checks.sampling import convergence, far_mass
from .._checks.sensitivity import Tolerance, sensitivity, step_dial, turn
from .._likelihood.likelihood import Likelihood
from .._likelihood.spec import FilterSpec
from .._samplers import SAMPLERS
from .._samplers.importance import with_draws
from .._samplers.modes import find_modes
from .._samplers.posterior import Posterior
from .._samplers.proposals import StudentT
from .._scripts import Script

Check = Callable[[Posterior, Likelihood], list[Finding] | Script[list[Finding]]]
# Those that may have a remedy come first, since the rest would then be made in vain.
CHECKS: tuple[Check, ...] = (gate, sensitivity, convergence, divergence, far_mass)

_MOST_FITS = 8  # one for each dial and for the gate, twice over
# In sds. After a larger shift the modes must be found again, and sampling before it is wasted.
_LARGE_SHIFT = 0.9
_ROUGH = Tolerance(_LARGE_SHIFT, math.inf, _LARGE_SHIFT, math.inf)


class Fit(NamedTuple):
    posterior: Posterior  # empty if the model diverged everywhere
    likelihood: Likelihood
    findings: list[Finding]


def fit(likelihood: Likelihood, hints: Sequence[StudentT]) -> Script[Fit]:
    prior, searches = likelihood.problem.parameters, True
    for fits_left in reversed(range(_MOST_FITS)):
        if searches:
            likelihood, posterior = yield from search(likelihood, hints)
        for sampler in SAMPLERS if posterior.mixture else ():
            posterior = yield from sampler(likelihood, prior, posterior)
            if posterior.is_empty or posterior.has_converged:
                break
        findings, remedies = list[Finding](), list[Finding]()
        for check in () if posterior.is_empty else CHECKS:
            found = check(posterior, likelihood)
            findings += (yield from found) if isinstance(found, Generator) else found
            if (
                fits_left
                and likelihood.may_refit
                and (remedies := [f for f in findings if f.remedy])
            ):
                break
        if not remedies:
            break
        likelihood, hints = likelihood.under(remedies[-1].remedy), posterior.mixture
        shift = max(found.figures.get("size", math.inf) for found in remedies)
        searches = shift > _LARGE_SHIFT and likelihood.is_smooth
        wider = [own._replace(root=(1 + min(shift, 1)) * own.root) for own in hints]
        posterior = replace(posterior, mixture=wider)
    return Fit(posterior, likelihood, findings)


def search(
    likelihood: Likelihood, hints: Sequence[StudentT], tolerance: Tolerance = _ROUGH
) -> Script[tuple[Likelihood, Posterior]]:
    """The modes, at a step that is near enough for sampling to be worth while."""
    for searches_left in reversed(range(_MOST_FITS)):
        found = yield from find_modes(likelihood, likelihood.problem.parameters, hints)
        if not (searches_left and likelihood.ladder.chooses and likelihood.may_refit):
            break
        if not (finer := (yield from _step_for_modes(found, likelihood, tolerance))):
            break
        likelihood, hints = likelihood.under(finer), found.mixture or hints
    return likelihood, found


def _step_for_modes(
    found: Posterior, likelihood: Likelihood, tolerance: Tolerance
) -> Script[FilterSpec | None]:
    ladder, spec = likelihood.ladder, likelihood.spec
    if found.is_empty:  # Nothing can be measured, so go on by two rungs.
        step = (step := ladder.after(spec.step)) and ladder.after(step)
        return spec._replace(step=step) if step else None
    near = replace(Posterior.blank(likelihood, found.prior), modes=found.modes)
    near = yield from with_draws(near, found.mixture, DrawsGauge.count_for(likelihood), "Checking")
    if near.is_empty:
        return None
    dial = step_dial(likelihood, tolerance=tolerance)
    return (yield from turn(dial, DrawsGauge(near, likelihood), spec)).remedy

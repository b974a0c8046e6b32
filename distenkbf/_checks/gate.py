"""Which rows the gate drops. An online pass that is lost drops good ones, so draws judge again."""

from .._likelihood.likelihood import Likelihood
from .._likelihood.spec import Gate, dropped_rows, has_diverged
from .._samplers.posterior import Posterior
from .._scripts import Script
from .finding import Finding, judged, unchecked


def gate(posterior: Posterior, likelihood: Likelihood) -> Script[list[Finding]]:
    spec, count = likelihood.spec, likelihood.settings.groups
    if not likelihood.problem.sensor.gate:
        return []
    if not likelihood.is_smooth:  # Particles take over only once the rows have been settled.
        return [judged("gate", False)]
    if not likelihood.budget.allows(count):
        return [unchecked("gate", runs=count, seconds=count * likelihood.cost)]
    likelihood.budget.runs += count
    if has_diverged(answer := (yield Gate(spec, posterior.draws(count)))):
        return [unchecked("gate.diverged")]
    changes = set(dropped := dropped_rows(answer)) ^ set(spec.dropped)
    finding = judged("gate.unsettled", changes, count=len(changes))
    return [finding._replace(remedy=spec._replace(dropped=dropped) if changes else None)]

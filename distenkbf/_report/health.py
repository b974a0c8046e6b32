"""A result's checks and its health, whichever release wrote it."""

from typing import Any

from .._checks.catalogue import advice, parsed_checks, report
from .._checks.finding import Status
from .._checks.innovations import of_the_fit
from .._storage.results import Contents


def health_of(contents: Contents) -> dict[str, Any]:
    """The summary's `health`, `checks`, `not_checked` and `warnings`."""
    attributes, fit = contents.attributes, of_the_fit(contents.arrays, contents.settings)
    # Results of earlier releases record no checks, but those of the fit can be made again.
    statuses, misfits, _, not_checked = report(fit)
    if lines := attributes.get("checks"):
        statuses, not_checked = parsed_checks(lines)
    # The first release, which recorded no step, did not count a misfit among its warnings.
    warnings = attributes["warnings"].splitlines() + misfits * (
        "step" not in attributes and not lines
    )
    verdict = "unknown" if fit[0].status is Status.NOT_CHECKED else "healthy"
    health = {
        "verdict": "doubtful" if warnings or misfits else verdict,
        "size": fit[0].figures.get("variance"),
        "autocorrelation": fit[0].figures.get("correlation"),
        "advice": [advice(own) for own in fit if own.status is Status.FAILED],
    }
    return {"health": health, "checks": statuses, "not_checked": not_checked, "warnings": warnings}

"""What a check reports. Its words are in `catalogue.py`, under its key."""

import math
from collections.abc import Iterable, Mapping
from enum import StrEnum
from typing import Any, NamedTuple


class Status(StrEnum):
    PASSED = "passed"
    FAILED = "failed"
    NOT_CHECKED = "not checked"


class Finding(NamedTuple):
    key: str  # the check's code, then a dot and the cause if it knows several
    status: Status
    figures: Mapping[str, Any]
    remedy: Any = None  # a `FilterSpec` under which the posterior is to be found again

    @property
    def code(self) -> str:
        return self.key.partition(".")[0]


def judged(key: str, has_failed: Any, **figures: Any) -> Finding:
    """The figure `evidence` is an error in the log evidence, and enters the one that is printed."""
    return Finding(key, Status.FAILED if has_failed else Status.PASSED, figures)


def unchecked(key: str, **figures: Any) -> Finding:
    """If it was too expensive, give what it would take as the figures `runs` and `seconds`."""
    return Finding(key, Status.NOT_CHECKED, figures)


def evidence_error(findings: Iterable[Finding]) -> float:
    errors = (finding.figures.get("evidence", 0) for finding in findings)
    return math.hypot(*(error for error in errors if math.isfinite(error)))

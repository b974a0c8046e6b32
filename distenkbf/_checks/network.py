"""What a network's readings show that were not used: those withheld, and those off the grid."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._arrays import Array
from .._problem.network import Fate
from .finding import Finding, judged
from .innovations import departures, worth

_TOO_SURE = 1.5  # a choice: of a variance, at which a 95% band holds under 90%
_FEWEST_OFF = 10  # a choice: readings, of which over half may be off the grid by chance


def withheld_readings(arrays: Mapping[str, Array], settings: Mapping[str, Any]) -> dict[str, Array]:
    """Their numbers, by column and in the order of time, without any that the gate would reject."""
    spreads = np.hypot(arrays["reading_prior_std"], arrays["reading_error"])
    sizes = abs(arrays["reading_value"] - arrays["reading_prior_mean"]) / spreads
    is_scored = (arrays["reading_status"] == Fate.WITHHELD) & (
        sizes <= settings["observations"].get("gate", np.inf)
    )
    held = np.flatnonzero(is_scored)
    held = held[np.argsort(arrays["reading_time"][held], kind="stable")]
    found = {"all": held}  # A wide table's columns are all sensors of one field.
    if "position" in arrays:
        found = {
            str(name): held[arrays["reading_observed"][held] == k]
            for k, name in enumerate(arrays["observed"])
        }
    return {name: own for name, own in found.items() if len(own)}


def of_a_network(arrays: Mapping[str, Array], settings: Mapping[str, Any]) -> list[Finding]:
    fates, found = arrays["reading_status"], []
    if (off := int((fates == Fate.OFF_THE_GRID).sum())) > max(_FEWEST_OFF, len(fates) / 2):
        found.append(judged("positions", True, off=off, count=len(fates)))
    for name, own in withheld_readings(arrays, settings).items():
        errors = arrays["reading_value"][own] - arrays["reading_posterior_mean"][own]
        squares = (
            errors / np.hypot(arrays["reading_posterior_std"][own], arrays["reading_error"][own])
        ) ** 2
        size = squares.mean(keepdims=True)
        is_large = departures(size, 0 * size, np.array([worth(squares)]))[0][0] > 0
        found.append(
            judged("withheld", is_large and size[0] > _TOO_SURE, name=name, ratio=size[0] ** 0.5)
        )
    return found

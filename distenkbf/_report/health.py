"""A verdict from the normalised innovations, which a correct filter leaves white, of variance 1."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from .._arrays import Array
from .._problem.kinds import Kind

# A departure must be both beyond chance and large enough to matter.
_FALSE_ALARMS = 0.001
_SIZE_FACTOR, _CORRELATION = 1.25, 0.15
_FEWEST = 10


def _departures(size: Array, correlation: Array, count: Array) -> tuple[Array, Array]:
    """-1, 0 or 1 for each entry's size and for its autocorrelation."""
    limit = NormalDist().inv_cdf(1 - _FALSE_ALARMS / 2 / len(count))
    # The cube root of a chi-squared variable is nearly normal (Wilson and Hilferty).
    variance = 2 / (9 * count)
    odd_size = (abs(np.cbrt(size) - 1 + variance) > limit * np.sqrt(variance)) & (
        (size > _SIZE_FACTOR) | (size < 1 / _SIZE_FACTOR)
    )
    odd_correlation = abs(correlation) > np.maximum(_CORRELATION, limit / np.sqrt(count))
    return odd_size * np.sign(size - 1), odd_correlation * np.sign(correlation)


def _advice(size: float, correlation: float, kind: Kind, few_members: bool) -> str:
    if size < 0 < correlation and kind.sees_model_noise:
        return (
            "The path is smoother than the model's noise at this step, as multiscale data are. It "
            "needs subsampling: `distenkbf subsampling` suggests a value for "
            "observations.subsample."
        )
    if size >= 0 and correlation > 0:
        cause = (
            "the ensemble has too few members (raise filter.members, or add inflation or "
            "localisation), "
        ) * few_members
        return (
            f"The filter lags behind the data: {cause}Q is too small, or the model misses part of "
            "the dynamics."
        )
    if size > 0:
        members = " If they are right, raise filter.members or add inflation." * few_members
        return (
            "The noise levels are too small, most likely R. Raise it, or learn it with the "
            f"hybrid and R(a).{members}"
        )
    if correlation < 0:
        return (
            "The filter follows noise in the data: Q is too large, or R too small. The hybrid "
            "can learn both."
        )
    if correlation > 0:
        return "The noise levels are too large, and the model misses part of the dynamics."
    return "The noise levels are too large. Lower R or Q, or learn them with the hybrid."


def assess(arrays: dict[str, Array], kind: Kind, members: int | None) -> dict[str, Any]:
    used = arrays["innovation_count"] >= _FEWEST
    if not used.any():
        return {"verdict": "unknown", "size": None, "autocorrelation": None, "advice": []}
    count, size, correlation = (
        np.nan_to_num(arrays[f"innovation_{name}"][used])
        for name in ("count", "size", "autocorrelation")
    )
    overall = np.average(size, weights=count), np.average(correlation, weights=count)
    signs = _departures(
        np.append(overall[0], size),
        np.append(overall[1], correlation),
        np.append(count.max(), count),
    )
    report: dict[str, Any] = {
        "verdict": "healthy",
        "size": float(overall[0]),
        "autocorrelation": float(overall[1]),
        "advice": [],
    }
    odd = np.flatnonzero((signs[0] != 0) | (signs[1] != 0))
    if len(odd):
        few_members = members is not None and members < max(
            20, math.ceil(1.5 * len(arrays["state"]))
        )
        advice = _advice(signs[0][odd[0]], signs[1][odd[0]], kind, few_members)
        if odd[0]:
            k = odd[0] - 1
            advice = (
                f"In '{arrays['observed'][used][k]}' the size is {size[k]:.3g} and the "
                f"autocorrelation {correlation[k]:.2f}. {advice}"
            )
        report |= {"verdict": "doubtful", "advice": [advice]}
    return report

"""A verdict from the normalised innovations, which a correct filter leaves white, of variance 1."""

import math
import re
from statistics import NormalDist
from typing import Any

import numpy as np

from .._arrays import Array
from .._problem.kinds import Kind

# A departure must be both beyond chance and large enough to matter.
_FALSE_ALARMS = 0.001
_SIZE_FACTOR, _CORRELATION = 1.25, 0.15
_KURTOSIS, _CLUSTERING, _LINE_SHARE = 1.0, 0.1, 0.05
_FEWEST, _FEWEST_FOR_SHAPE, _MOST_COMPONENTS, _MOST_ROWS, _LAGS = 10, 50, 16, 4000, 10
# How a warning begins if it is about the fit, and not about the method.
MISFIT = "The model does not fit the data. "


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


def _in_terms_of(distribution: str | None, advice: str, size: float) -> str:
    if distribution == "poisson" and size > 0 and "lags" not in advice:
        return (
            "The counts scatter more than Poisson counts do. Use distribution = "
            '"negative_binomial", and learn its spread with the hybrid; or raise Q.'
        )
    if distribution is None:
        return advice
    return re.sub(r"\bR(\(a\))?(?!\w)", "the readings' scatter", advice.replace(" and R(a)", ""))


def _strongest_line(times: Array, values: Array) -> tuple[float, float, int]:
    """The largest share of the variance at one frequency, its period, and how many were tried."""
    spacing = max(float(np.median(np.diff(np.unique(times)))), np.ptp(times) / 2**15)
    places = np.round((times - times.min()) / spacing).astype(int)
    series = np.bincount(places, values)
    powers = abs(np.fft.rfft(series, max(8, 2 * len(series)))[2:]) ** 2
    share = 2 * powers.max() / (len(values) * values @ values)
    return float(share), max(8, 2 * len(series)) * spacing / (2 + int(powers.argmax())), len(powers)


def _shape_advice(times: Array, values: Array, chance: float) -> str | None:
    """What one component's innovations show beyond their size and their neighbours' likeness."""
    count, values = len(values), (values - values.mean()) / (values.std() or 1)
    limit = NormalDist().inv_cdf(1 - chance)
    share, period, tried = _strongest_line(times, values) if np.ptp(times) else (0, 0, 1)
    if share > _LINE_SHARE and (count / 2 - 1) * math.log(max(1 - share, 1e-300)) < math.log(
        chance / tried
    ):
        return (
            f"innovations have a cycle of period {period:.3g}, with {share:.0%} of their variance: "
            "the model misses a periodic forcing, or has the wrong frequency."
        )
    sizes = abs(values) - abs(values).mean()
    clustering = np.mean([sizes[lag:] @ sizes[:-lag] for lag in range(1, _LAGS + 1)]) / (
        sizes @ sizes or 1
    )
    # That mean is skewed, so its tail is longer than a normal one.
    if clustering > max(_CLUSTERING, 1.5 * limit / math.sqrt(count * _LAGS)):
        return (
            "innovations are calm at some times and wild at others: a noise level changes, which "
            "a Gaussian filter cannot learn from a hidden state. Let `sigma` depend on an "
            'observed state, or use method = "bootstrap".'
        )
    from scipy.special import chdtri

    # The kurtosis is so skewed that chance is judged by the point that would make it.
    kurtosis = float(np.mean(values**4)) - 3
    by_chance = limit * math.sqrt(24 / count) + 0.5 * chdtri(1, chance / count) ** 2 / count
    if kurtosis > max(_KURTOSIS, by_chance):
        return (
            f"innovations have heavy tails (excess kurtosis {kurtosis:.2g}): there are outliers, "
            "which observations.gate can drop and a student_t distribution allows for, or the "
            "state jumps or its noise changes, which a Gaussian filter cannot follow; "
            'method = "bootstrap" can.'
        )
    return None


def _odd_shapes(arrays: dict[str, Array]) -> list[str]:
    """From the kept rows, and a sample of the components."""
    rows = slice(_MOST_ROWS)
    times, components = arrays["time"][rows], len(arrays["observed"])
    chosen = range(0, components, -(-components // _MOST_COMPONENTS))
    for k in chosen:
        values = arrays["innovation"][rows, k]
        # A row without a reading repeats the latest innovation.
        is_new = np.isfinite(values) & (np.diff(values, prepend=0) != 0)
        is_new &= np.isfinite(arrays["observation"][rows, k])
        chance = _FALSE_ALARMS / len(chosen)
        if is_new.sum() >= _FEWEST_FOR_SHAPE and (
            advice := _shape_advice(times[is_new], values[is_new], chance)
        ):
            return [f"In '{arrays['observed'][k]}' the {advice}"]
    return []


def assess(
    arrays: dict[str, Array], kind: Kind, members: int | None, distribution: str | None = None
) -> dict[str, Any]:
    """How well the model fits."""
    counts = np.nan_to_num(arrays["innovation_count"])
    # Fitting makes a few innovations small and alike, but nothing excuses their being huge.
    sizes = np.nan_to_num(arrays["innovation_size"])
    is_huge = (counts > 0) & (_departures(sizes, 0 * sizes, np.maximum(counts, 1))[0] > 0)
    used = (counts >= _FEWEST) | is_huge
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
        advice = _in_terms_of(distribution, advice, signs[0][odd[0]])
        if odd[0]:
            k = odd[0] - 1
            advice = (
                f"In '{arrays['observed'][used][k]}' the size is {size[k]:.3g} and the "
                f"autocorrelation {correlation[k]:.2f}. {advice}"
            )
        report["advice"].append(advice)
    report["advice"] += _odd_shapes(arrays)
    return report | {"verdict": "doubtful" if report["advice"] else "healthy"}

"""Checks of the normalised innovations, which a correct filter leaves white and standard normal."""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from .._arrays import Array
from .._problem.kinds import KINDS
from .._problem.network import Fate
from .finding import Finding, judged, unchecked

# A departure must be both beyond chance and large enough to matter. These are choices, each about
# where it begins to change an error bar by a tenth.
_FALSE_ALARMS, _VARIANCE_FACTOR, _CORRELATION = 0.001, 1.25, 0.15
_KURTOSIS, _CLUSTERING, _LINE_SHARE = 1.0, 0.1, 0.05
# The readings from which the normal approximations below hold, and limits on the work.
_FEWEST, _FEWEST_FOR_SHAPE, _MOST_COMPONENTS, _MOST_ROWS, _LAGS = 10, 50, 16, 4000, 10
# Choices, for skewed statistics: the lagged mean's tail is this much longer than a normal one; and
# this share of what the largest point could add to a kurtosis is put down to chance.
_LONG_TAIL, _LARGEST_POINT = 1.5, 0.5
_BATCHES = 20  # few enough to be nearly independent, and enough for a variance
_MOST_BINS = 2**15  # of a periodogram, which bounds its work
_SMALL, _PER_STATE = 20, 1.5  # members, below which noise cannot have exact moments
_FEW_MEMBERS = " Or there are too few members: raise filter.members, or add inflation."


def departures(size: Array, correlation: Array, count: Array) -> tuple[Array, Array]:
    """-1, 0 or 1 for each entry's variance and for its autocorrelation."""
    limit = NormalDist().inv_cdf(1 - _FALSE_ALARMS / 2 / len(count))
    # The cube root of a chi-squared variable is nearly normal (Wilson and Hilferty).
    variance = 2 / (9 * count)
    odd_size = (abs(np.cbrt(size) - 1 + variance) > limit * np.sqrt(variance)) & (
        (size > _VARIANCE_FACTOR) | (size < 1 / _VARIANCE_FACTOR)
    )
    odd_correlation = abs(correlation) > np.maximum(_CORRELATION, limit / np.sqrt(count))
    return odd_size * np.sign(size - 1), odd_correlation * np.sign(correlation)


def _strongest_line(times: Array, values: Array) -> tuple[float, float, int]:
    """The largest share of the variance at one frequency, its period, and how many were tried."""
    spacing = max(float(np.median(np.diff(np.unique(times)))), np.ptp(times) / _MOST_BINS)
    places = np.round((times - times.min()) / spacing).astype(int)
    series = np.bincount(places, values)
    powers = abs(np.fft.rfft(series, max(8, 2 * len(series)))[2:]) ** 2
    share = 2 * powers.max() / (len(values) * values @ values)
    return float(share), max(8, 2 * len(series)) * spacing / (2 + int(powers.argmax())), len(powers)


def _odd_shape(times: Array, values: Array, chance: float, name: str) -> Finding | None:
    """What one component's innovations show beyond their variance and autocorrelation."""
    from scipy.special import chdtri

    count, values = len(values), (values - values.mean()) / (values.std() or 1)
    limit, sizes = NormalDist().inv_cdf(1 - chance), abs(values) - abs(values).mean()
    share, period, tried = _strongest_line(times, values) if np.ptp(times) else (0, 0, 1)
    # Fisher's test of the periodogram's highest peak.
    log_chance = (count / 2 - 1) * math.log(max(1 - share, 1e-300)) + math.log(tried)
    if share > _LINE_SHARE and log_chance < math.log(chance):
        return judged("innovation_shape.cycle", True, name=name, period=period, share=share)
    lagged = np.mean([sizes[lag:] @ sizes[:-lag] for lag in range(1, _LAGS + 1)])
    if lagged / (sizes @ sizes or 1) > max(
        _CLUSTERING, _LONG_TAIL * limit / math.sqrt(count * _LAGS)
    ):
        return judged("innovation_shape.clusters", True, name=name)
    by_chance = (
        limit * math.sqrt(24 / count) + _LARGEST_POINT * chdtri(1, chance / count) ** 2 / count
    )
    if (kurtosis := float(np.mean(values**4)) - 3) > max(_KURTOSIS, by_chance):
        return judged("innovation_shape.tails", True, name=name, kurtosis=kurtosis)
    return None


def innovation_shape(arrays: dict[str, Array]) -> Finding:
    """From the kept rows, and a sample of the components."""
    if "reading" in arrays:
        return unchecked("innovation_shape.moving")
    rows, components = slice(_MOST_ROWS), len(arrays["observed"])
    chosen = range(0, components, -(-components // _MOST_COMPONENTS))
    found = unchecked("innovation_shape.few_readings", needed=_FEWEST_FOR_SHAPE)
    for k in chosen:
        values, name = arrays["innovation"][rows, k], arrays["observed"][k]
        # A row without a reading repeats the latest innovation.
        is_new = np.isfinite(values + arrays["observation"][rows, k]) & (
            np.diff(values, prepend=0) != 0
        )
        if is_new.sum() >= _FEWEST_FOR_SHAPE:
            times, found = arrays["time"][rows][is_new], judged("innovation_shape", False)
            if odd := _odd_shape(times, values[is_new], _FALSE_ALARMS / len(chosen), name):
                return odd
    return found


def _cause(variance: float, correlation: float, observations: Mapping[str, Any]) -> str:
    """From the signs of their departures."""
    if correlation > 0 and variance < 0:
        return "multiscale" if KINDS[observations["kind"]].sees_model_noise else "small_lagging"
    if correlation > 0:
        return "lagging"
    if variance > 0:
        return "counts" if observations.get("distribution") == "poisson" else "large"
    return "alternating" if correlation < 0 else "small"


def normalised_innovations(arrays: Mapping[str, Array]) -> Array:
    """Of a network's readings; NaN for those that were not used."""
    spreads = np.hypot(arrays["reading_prior_std"], arrays["reading_error"])
    found = (arrays["reading_value"] - arrays["reading_prior_mean"]) / spreads
    return np.where(arrays["reading_status"] == Fate.USED, found, np.nan)


def worth(squares: Array) -> float:
    """How many independent ones would give their mean as surely, by the method of batch means."""
    if len(squares) < 2 * _BATCHES:
        return len(squares)
    means = np.array([batch.mean() for batch in np.array_split(squares, _BATCHES)])
    return float(
        np.clip(2 * _BATCHES * means.mean() ** 2 / (means.var(ddof=1) or 1), 1, len(squares))
    )


def _independent(arrays: dict[str, Array], count: Array) -> tuple[Array, float]:
    """What each component's innovations are worth, and all, since those of one time correlate."""
    if "reading" not in arrays:
        return count, max(
            count.max(), min(count.sum(), np.isfinite(arrays["observation"]).any(axis=1).sum())
        )
    squares, rows = (
        normalised_innovations(arrays) ** 2,
        arrays["time"].searchsorted(arrays["reading_time"]),
    )
    along = arrays["reading_position"][:, 0] if "position" in arrays else arrays["reading_observed"]
    order = np.flatnonzero(np.isfinite(squares))
    order = order[np.lexsort((along[order], rows[order]))]
    squares, columns = squares[order], arrays["reading_observed"][order]
    if "position" in arrays:
        count = np.array([worth(squares[columns == k]) for k in range(len(count))])
    return count, worth(squares)


def innovations(arrays: dict[str, Array], settings: Mapping[str, Any]) -> Finding:
    """Their variance and autocorrelation, pooled and by component. `settings` is the run file."""
    count, variance, correlation = (
        np.nan_to_num(arrays[f"innovation_{name}"]) for name in ("count", "size", "autocorrelation")
    )
    if not count.any():
        return unchecked("innovations.few_readings", needed=_FEWEST)
    independent, pooled = _independent(arrays, count)
    means = [np.average(each, weights=count) for each in (variance, correlation)]
    # Fitting makes a few innovations small and alike, but nothing excuses their being huge.
    sizes, counts = np.append(means[0], variance), np.append(pooled, independent)
    is_huge = (counts > 0) & (departures(sizes, 0 * sizes, np.maximum(counts, 1))[0] > 0)
    # Among many components that are seldom read, that is only an outlier.
    is_huge[1:] &= len(count) <= _MOST_COMPONENTS
    if not (used := (np.append(pooled, count) >= _FEWEST) | is_huge).any():
        return unchecked("innovations.few_readings", needed=_FEWEST)
    names, used[0] = arrays["observed"][used[1:]], True
    variance, correlation = sizes[used], np.append(means[1], correlation)[used]
    signs = departures(variance, correlation, counts[used])
    figures: dict[str, Any] = {"variance": float(variance[0]), "correlation": float(correlation[0])}
    if np.isnan(arrays["innovation_autocorrelation"]).all():  # No place was read twice.
        figures["correlation"] = None
    if not len(odd := np.flatnonzero((signs[0] != 0) | (signs[1] != 0))):
        return judged("innovations", False, **figures)
    k, members = odd[0], settings["filter"].get("members", math.inf)
    where = f"In '{['', *names][k]}' the variance is {variance[k]:.3g} and the autocorrelation "
    figures |= {
        "where": f"{where}{correlation[k]:.2f}. " * bool(k),
        "R": "the readings' scatter" if "distribution" in settings["observations"] else "R",
        "few_members": _FEW_MEMBERS * (members < max(_SMALL, _PER_STATE * len(arrays["state"]))),
    }
    cause = _cause(signs[0][k], signs[1][k], settings["observations"])
    return judged(f"innovations.{cause}", True, **figures)


def of_the_fit(arrays: dict[str, Array], settings: Mapping[str, Any]) -> list[Finding]:
    return [innovations(arrays, settings), innovation_shape(arrays)]

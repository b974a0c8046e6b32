"""Any SciPy prior as a function of its normal score, read from a table.

SciPy's own quantiles can take milliseconds each, and those of a textbook's vague prior underflow to
zero. The table holds a log or a logit of the value, which is smooth in the score.
"""

from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array

_SCORES = np.linspace(-8, 8, 2049)  # close enough for errors of about 1e-7
# No value is nearer to a bound of 0, or farther out, so that squares and inverses stay finite.
_NEAREST, _FARTHEST = 1e-60, 1e60
_HALVINGS, _LAST_TAIL = 60, 1e-13
_EDGE = 1e-6, 1e-5  # shares of the prior, over which the density must be even for a hard bound


class Quantiles:
    def __init__(self, distribution: Any) -> None:
        """It is frozen, or of SciPy's newer kind."""
        is_new = hasattr(distribution, "icdf")
        self._below = distribution.icdf if is_new else distribution.ppf
        self._above = distribution.iccdf if is_new else distribution.isf
        self.cdf, (self._low, self._high) = distribution.cdf, map(float, distribution.support())
        # Without a formula of its own, SciPy searches for each quantile by itself.
        formula = getattr(getattr(distribution, "dist", None), "_ppf", None)
        self._searches = getattr(formula, "__qualname__", "") in (
            "rv_generic._ppf",
            "rv_continuous._ppf",
        )

    def exactly(self, scores: Array) -> Array:
        from scipy.special import ndtr

        tails, found = ndtr(-abs(scores)), np.empty(scores.shape)
        with np.errstate(all="ignore"):
            found[scores < 0] = self._below(tails[scores < 0])
            found[scores >= 0] = self._above(tails[scores >= 0])
        return self._inside(found)

    def _inside(self, values: Array) -> Array:
        return values.clip(
            max(self._low + _NEAREST, -_FARTHEST), min(self._high - _NEAREST, _FARTHEST)
        )

    def _all_at_once(self) -> Array:
        """At the table's scores, by bisection."""
        from scipy.special import ndtr

        ends = float(self._below(_LAST_TAIL)), float(self._above(_LAST_TAIL))
        low, high = (np.full(len(_SCORES), np.arcsinh(end)) for end in ends)
        for _ in range(_HALVINGS):
            is_below = self.cdf(np.sinh(middle := (low + high) / 2)) < ndtr(_SCORES)
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return self._inside(np.sinh(low))

    @cached_property
    def _table(self) -> Any:
        from scipy.interpolate import PchipInterpolator

        values = self._all_at_once() if self._searches else self.exactly(_SCORES)
        middle = len(values) // 2
        self._centre, self._unit = values[middle], values[middle + 128] - values[middle - 128]
        with np.errstate(all="ignore"):
            above, below = np.log(values - self._low), np.log(self._high - values)
            straight = np.where(self._low > -np.inf, above, 0) - np.where(
                self._high < np.inf, below, 0
            )
            if self._is_unbounded:
                straight = np.arcsinh((values - self._centre) / self._unit)
        is_known = np.isfinite(straight)
        return PchipInterpolator(_SCORES[is_known], straight[is_known])

    @property
    def _is_unbounded(self) -> bool:
        return self._low == -np.inf and self._high == np.inf

    def __call__(self, scores: Array) -> Array:
        from scipy.special import expit

        straight = self._table(scores.clip(*self._table.x[[0, -1]]))
        if self._is_unbounded:
            return np.asarray(self._centre + self._unit * np.sinh(straight))
        if self._high == np.inf:
            return np.asarray(self._low + np.exp(straight))
        if self._low == -np.inf:
            return np.asarray(self._high - np.exp(-straight))
        return np.asarray(self._low + (self._high - self._low) * expit(straight))

    @cached_property
    def hard_bounds(self) -> tuple[float | None, float | None]:
        """Those at which the density is cut off. That of 0 is no choice, and does not count."""

        def is_hard(bound: float, quantiles: Any) -> bool:
            gaps = abs(quantiles(np.array(_EDGE)) - bound)
            return bool(np.isclose(gaps[1] / gaps[0], _EDGE[1] / _EDGE[0], rtol=0.1))

        low, high = (
            bound if 0 < abs(bound) < np.inf and is_hard(bound, quantiles) else None
            for bound, quantiles in ((self._low, self._below), (self._high, self._above))
        )
        return low, high

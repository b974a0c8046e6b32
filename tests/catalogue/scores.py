"""A result against its reference."""

from typing import NamedTuple

import numpy as np
from scipy import stats

# For a normal posterior these lie half an sd to each side of the ends of the 95% interval.
LEVELS = np.array([0.007, 0.072, 0.928, 0.993])


class Scores(NamedTuple):
    """For each parameter: the mean's error in exact sds, and the sd over the exact one."""

    z: np.ndarray
    ratio: np.ndarray

    @property
    def is_right(self):
        return bool(
            abs(self.z).max() <= 0.5 and 0.75 <= self.ratio.min() <= self.ratio.max() <= 1.33
        )


def core_moments(values, weights, variances=0):
    """Each row's mean and sd, with the outer 0.5% at each end moved in to those quantiles.

    A plain sd can be made by a plateau of the prior that holds a thousandth of the mass, or less.
    """
    nodes = stats.norm.ppf((np.arange(8) + 0.5) / 8)
    spread = values[..., None] + np.sqrt(variances + 0 * values)[..., None] * nodes / nodes.std()
    weights, found = np.repeat(weights, len(nodes)) / len(nodes), []
    for row in spread.reshape(len(values), -1):
        order = np.argsort(row)
        row = np.clip(row, *row[order[np.searchsorted(np.cumsum(weights[order]), [0.005, 0.995])]])
        found.append([weights @ row, np.sqrt(weights @ (row - weights @ row) ** 2)])
    return np.transpose(found)


def scores(result, exact, core=False):
    found, wanted = (result.posterior_mean, result.posterior_std), (exact.mean, exact.std)
    if core:
        found = core_moments(result.posterior_sample.T, result.posterior_weight)
        wanted = exact.core_mean, exact.core_std
    return Scores((found[0] - wanted[0]) / wanted[1], found[1] / wanted[1])


def ends_are_right(result, exact):
    """For each parameter, whether each end of its printed interval is between its two quantiles."""
    printed = result.summary()["parameters"].values()
    ends = np.array([own["interval_95"] or [None, None] for own in printed], dtype=float)
    return (exact.quantiles[:, ::2] <= ends) & (ends <= exact.quantiles[:, 1::2])


def is_right(result, exact):
    """The calibration study's rule: every parameter's core is right, and so is its interval."""
    return scores(result, exact, core=True).is_right and bool(ends_are_right(result, exact).all())

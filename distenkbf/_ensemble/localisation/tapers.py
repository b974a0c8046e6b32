"""Tapers that cut the sample covariance between distant components."""

from typing import Any

import numpy as np

from ..._arrays import Array
from ..._kernels.compile import helper
from ..._problem.problem import Problem
from ..._problem.settings import Localisation
from .places import find_places


@helper
def gaspari_cohn(r: Any) -> tuple[Any, Any]:
    """The fifth-order taper of Gaspari and Cohn (1999): its formulas up to r = 1, and on to 2."""
    near = 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    return near, (2 - r) ** 2 * (2 - r) ** 2 * (r * (r + 2) - 1 / 2) / (12 * r + 1e-300)


def tapers(problem: Problem, settings: Localisation, joint: int, rows: int) -> tuple[Array, Array]:
    """(row, observed) for the ensemble's rows, and (observed, observed)."""
    known, operator = find_places(problem, settings, joint), problem.operator
    observed = known.of_readings

    def taper(places: Array) -> Array:
        squares = np.zeros((len(places), len(observed)))
        for axis, length in enumerate(known.periods):
            gap = abs(np.nan_to_num(places[:, axis, None] - observed[:, axis]))
            gap = np.minimum(gap % length, -gap % length) if length else gap
            squares += (gap / known.radii[axis]) ** 2
        r = np.sqrt(squares)
        if known.is_banded:
            return 1.0 * (r <= 1 + 1e-12)
        return np.select([r <= 1, r < 2], gaspari_cohn(r))

    between = taper(observed)
    whole = np.ones((rows, len(observed)))
    whole[known.rows] = taper(known.of_rows[known.rows])
    # A band is not a covariance, nor is a wide taper on a circle. Lifting the negative
    # eigenvalues keeps S positive definite, and errs towards a smaller gain.
    values, vectors = np.linalg.eigh(between)
    if values[0] < -1e-10:
        between = (vectors * np.maximum(values, 0)) @ vectors.T
    # The gain must match S wherever a row is itself observed.
    whole[-len(observed) :] = between
    if operator.selection is not None and settings.observed_coordinates is None:
        whole[operator.selection] = between
    return whole, between

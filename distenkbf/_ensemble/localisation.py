"""Tapers that cut the sample covariance between distant components."""

import numpy as np

from .._arrays import Array, finite_array
from .._errors import InputError
from .._problem.problem import Problem
from .._problem.settings import Localisation


def gaspari_cohn(r: Array) -> Array:
    """The fifth-order taper of Gaspari and Cohn (1999): 1 at r = 0, and 0 from r = 2 on."""
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
    return np.where(r <= 1, near, np.where(r < 2, far, 0))


def _places(given: object, count: int, key: str) -> Array:
    places = finite_array(given, f"filter.localisation.{key}")
    if places.ndim not in (1, 2) or len(places) != count:
        raise InputError(
            f"filter.localisation.{key} needs {count} rows, but has shape {places.shape}."
        )
    return places.reshape(count, -1)


def tapers(problem: Problem, settings: Localisation, rows: int) -> tuple[Array, Array]:
    """(row, observed) for the ensemble's rows, and (observed, observed). Parameters are global."""
    model, operator = problem.model, problem.operator
    given, period = settings.coordinates, settings.period
    if given is None:
        given = np.arange(problem.states) if model.coordinates is None else model.coordinates
        period = model.period if period is None else period
    states = _places(given, problem.states, "coordinates")
    if settings.observed_coordinates is not None:
        observed = _places(settings.observed_coordinates, operator.size, "observed_coordinates")
    elif operator.selection is not None:
        observed = states[operator.selection]
    elif operator.matrix is not None and (np.count_nonzero(operator.matrix, axis=1) == 1).all():
        observed = states[abs(operator.matrix).argmax(axis=1)]
    else:
        raise InputError(
            "Localisation needs to know where the observations are: give "
            "filter.localisation.observed_coordinates."
        )
    axes = states.shape[1]
    periods = finite_array(0 if period is None else period, "filter.localisation.period")
    if observed.shape[1] != axes or periods.shape not in ((), (axes,)) or (periods < 0).any():
        raise InputError(
            f"The states' coordinates have {axes} axes, so filter.localisation needs as many in "
            "observed_coordinates and in period (0 for an axis that is not periodic)."
        )

    def taper(places: Array) -> Array:
        squares = np.zeros((len(places), len(observed)))
        for axis, length in enumerate(periods * np.ones(axes)):
            gap = abs(places[:, axis, None] - observed[:, axis])
            squares += (np.minimum(gap % length, -gap % length) if length else gap) ** 2
        r = np.sqrt(squares) / settings.radius
        return gaspari_cohn(r) if settings.taper == "gaspari_cohn" else 1.0 * (r <= 1 + 1e-12)

    between = taper(observed)
    whole = np.ones((rows, len(observed)))
    whole[: problem.states] = taper(states)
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

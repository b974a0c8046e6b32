"""Discrete readings without error, which a filter can take only of what it is unsure of."""

from typing import TYPE_CHECKING

import numpy as np

from .._arrays import Array
from .._errors import InputError
from .covariance import diagonals, roots
from .data import Data

if TYPE_CHECKING:
    from .problem import Problem


def exact_values(problem: "Problem", data: Data) -> Array:
    """Which of the data's values have no error."""
    is_exact = ~np.isnan(data.values) & ~diagonals(problem.R.samples).any(axis=0)
    return is_exact if data.errors is None else is_exact & (data.errors == 0)


def _known_readings(
    problem: "Problem", t: float, series: int, inputs: Array
) -> tuple[Array, Array]:
    """(component, parameter value): the reading of x0's mean, and which x0's cov cannot change."""
    a, count = problem.parameters.probes(4), 4
    x = problem.origin.means(a, series, inputs) * np.ones(count)
    root = roots(problem.origin.covariance(inputs).samples[:1])[0]
    scores = np.sin(np.outer(1 + np.arange(problem.states), 1 + np.arange(count)))
    moved = x + (root[:, None] * scores if root.ndim == 1 else root @ scores)
    known = problem.operator(t, x, a).copy()
    return known, (known == problem.operator(t, problem.allowed(moved), a)).all(axis=1)


def without_known_starts(problem: "Problem", data: Data, inputs: Array, series: int = 0) -> Array:
    """The values, less exact first readings that only repeat x0. `inputs` are each row's."""
    is_exact, values = exact_values(problem, data), data.values.copy()
    is_repeat = np.diff(data.times) == 0
    is_repeat[data.starts[1:] - 1] = False
    if (twice := is_repeat & (is_exact[1:] & is_exact[:-1]).any(axis=1)).any():
        raise InputError(
            f"{data.place(twice.argmax() + 1)} reads without error what the row before has just "
            "read without error. Remove one of them, or give R."
        )
    for number, row in enumerate(data.starts, series):
        if not is_exact[row].any():
            continue
        own = inputs[row] if len(inputs) else np.empty(0)
        known, is_known = _known_readings(problem, data.times[row], number, own)
        is_known &= is_exact[row]
        misses = problem.wrapped(values[row, :, None] - known)
        if (differs := is_known & (abs(misses) > 1e-9 * abs(known)).any(axis=1)).any():
            k = differs.argmax()
            raise InputError(
                f"{data.place(row)}: '{data.names[k]}' is read without error as "
                f"{values[row, k]:.10g}, but x0 says without doubt that it is {known[k, 0]:.10g}. "
                'Make them agree, as x0 = "data" does, or give x0 a cov.'
            )
        values[row, is_known] = np.nan
    return values

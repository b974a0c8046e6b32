"""Inflation that leaves alone what the readings do not inform.

A state that was just read is widened by the whole factor. Any other row gets back at most the
spread that this analysis took from it, so that nothing grows without data to check it.
"""

import math

import numpy as np

from .._arrays import Array
from .._kernels.compile import kernel
from .._kernels.lanes import Lanes, row_update
from .._kernels.records import Flags, Indices, Record, Stack, Vector, unset
from .._problem.problem import Problem
from .members import Ensemble, row_means, row_moments

_MOST_PROBED_STATES = 500


class Inflation(Record):
    factor: float
    ensemble: Ensemble
    rows: Stack = unset()
    first: int = unset()  # of those, in the ensemble
    moments: Stack = unset()  # (group, mean and variance before and then after the update, row)
    components: Indices = unset()  # each reads the state beside it
    states: Indices = unset()
    is_read: Flags = unset()


def _read_states(problem: Problem) -> tuple[Array, Array]:
    """Pairs of an observed component and a state on which it depends."""
    operator, size = problem.operator, problem.states
    if operator.selection is not None:
        return np.arange(operator.size), operator.selection
    if operator.matrix is not None:
        components, states = np.nonzero(operator.matrix)
    elif size > _MOST_PROBED_STATES:
        components, states = np.zeros(size, int), np.arange(size)
    else:
        x = problem.near_start(np.array([0.0, 0.1]))[:, 1:]
        moved = x + 0.01 * np.eye(size, size + 1) * (abs(x) + 1)
        a = np.repeat(problem.parameters.probes(2)[:, 1:], size + 1, axis=1)
        readings = operator(next(problem.probe_times()), moved, a)
        components, states = np.nonzero(readings[:, :-1] != readings[:, -1:])
    return components, states


def make_inflation(problem: Problem, ensemble: Ensemble, factor: float) -> Inflation:
    inflation = Inflation(factor=factor, ensemble=ensemble)
    if factor != 1:
        # A state that is the data has only rounding errors to inflate.
        first = problem.states if problem.state_is_the_data else 0
        inflation.first = first
        inflation.rows = rows = ensemble.members[
            :, first : ensemble.predicted_row if first else None
        ]
        inflation.moments = np.zeros((len(rows), 4, rows.shape[1]))
        inflation.is_read = np.zeros(ensemble.members.shape[1], bool)
        inflation.components, inflation.states = (
            np.ascontiguousarray(indices, np.int64) for indices in _read_states(problem)
        )
    return inflation


@kernel
def note_spread(inflation: Inflation, is_after: int) -> None:
    if inflation.factor != 1:
        out = inflation.moments[:, 2 * is_after : 2 * is_after + 2]
        row_moments(inflation.ensemble, inflation.rows, out)


@row_update
def _stretch(row: Lanes, mean: Lanes, factor: Lanes) -> Lanes:
    return mean + factor * (row - mean)


@kernel
def inflate(inflation: Inflation, reading: Vector) -> None:
    if inflation.factor == 1:
        return
    rows, moments, is_read = inflation.rows, inflation.moments, inflation.is_read
    for i in range(len(is_read)):
        is_read[i] = False
    for k in range(len(inflation.states)):
        is_read[inflation.states[k]] |= not math.isnan(reading[inflation.components[k]])
    # Noise may have come since the update, so the means are taken afresh.
    means = inflation.ensemble.means[:, : rows.shape[1]]
    row_means(inflation.ensemble, rows, means)
    first_lagged = inflation.ensemble.states + inflation.ensemble.joint
    for g in range(len(rows)):
        for i in range(rows.shape[1]):
            factor, before, after = inflation.factor, moments[g, 1, i], moments[g, 3, i]
            if first_lagged <= inflation.first + i < inflation.ensemble.predicted_row:
                factor = 1.0
            elif not is_read[inflation.first + i]:
                factor = min(factor, math.sqrt(before / after)) if before > after > 0 else 1.0
            _stretch(rows[g, i], means[g, i, 0], factor)

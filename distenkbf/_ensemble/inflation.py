"""Inflation that leaves alone what the readings do not inform.

A state that was just read is widened by the whole factor. Any other row gets back at most the
spread that this analysis took from it, so that nothing grows without data to check it.

An adaptive factor follows the likelihood. The log of the factor on the variance has a slow level
(after Anderson 2007), and at each row a departure as large as a sample variance's own error (after
Bocquet 2011). Each takes a Newton step on the reading's log density, against its Gaussian prior.
"""

import math

import numpy as np

from .._arrays import Array
from .._errors import InputError
from .._kernels.compile import helper, kernel
from .._kernels.lanes import Lanes, row_update
from .._kernels.records import Flags, Indices, Matrix, Record, Stack, Vector, unset
from .._problem.problem import Problem
from .members import Ensemble, row_means, row_moments

_MOST_PROBED_STATES = 500
# That level's first value, its limit, and the sd of its prior at each row.
_FIRST_LOG, _LARGEST_LOG, _LOG_STD = 0.05, 2.0, 0.02


class Inflation(Record):
    factor: float
    adapts: bool = unset()
    logs: Matrix = unset()  # (group, 1), or (group, row) if it is local
    are_own: Flags = unset()  # of those rows, on this rank
    is_local: bool = unset()  # and so is applied by the analysis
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
        components, states = operator.matrix.nonzero()
    elif size > _MOST_PROBED_STATES:
        components, states = np.zeros(size, int), np.arange(size)
    else:
        x = problem.probe.near_start(np.array([0.0, 0.1]))[:, 1:]
        moved = x + 0.01 * np.eye(size, size + 1) * (abs(x) + 1)
        a = np.repeat(problem.parameters.probes(2)[:, 1:], size + 1, axis=1)
        readings = problem.probe.at_each_input(lambda t: operator(t, moved, a))
        components, states = np.nonzero((readings[..., :-1] != readings[..., -1:]).any(axis=0))
    return components, states


def require_adaptable(problem: Problem) -> None:
    """The likelihood's slope is found from each reading's own analysis."""
    if problem.traits.is_weighted or not problem.traits.has_plain_errors:
        raise InputError(
            'inflation = "adaptive" needs Gaussian readings whose errors are above zero, and '
            "independent of each other and of the model's noise. Give a number, such as 1.02."
        )


def make_inflation(
    problem: Problem, ensemble: Ensemble, factor: float | str, is_local: bool
) -> Inflation:
    inflation, (groups, height, _) = (
        Inflation(factor=1.0, ensemble=ensemble),
        ensemble.members.shape,
    )
    inflation.is_local, inflation.adapts = is_local, isinstance(factor, str)
    if factor != 1:
        inflation.factor = math.exp(_FIRST_LOG / 2) if isinstance(factor, str) else factor
        inflation.logs = np.full(
            (groups, (height if is_local else 1) * inflation.adapts), _FIRST_LOG
        )
        # A state that is the data has only rounding errors to inflate.
        first = problem.states if problem.traits.state_is_the_data else 0
        inflation.first = first
        inflation.rows = rows = ensemble.members[
            :, first : ensemble.predicted_row if first else None
        ]
        inflation.moments = np.zeros((len(rows), 4, 0 if is_local else rows.shape[1]))
        inflation.is_read = np.zeros(ensemble.members.shape[1], bool)
        inflation.components, inflation.states = (
            np.ascontiguousarray(indices, np.int64) for indices in _read_states(problem)
        )
    return inflation


@kernel
def note_spread(inflation: Inflation, is_after: int) -> None:
    if inflation.factor != 1 and not inflation.is_local:
        out = inflation.moments[:, 2 * is_after : 2 * is_after + 2]
        row_moments(inflation.ensemble, inflation.rows, out)


@row_update
def _stretch(row: Lanes, mean: Lanes, factor: Lanes) -> Lanes:
    return mean + factor * (row - mean)


@kernel
def mark_read_rows(inflation: Inflation, reading: Vector) -> None:
    is_read = inflation.is_read
    for i in range(len(is_read)):
        is_read[i] = False
    for k in range(len(inflation.states)):
        is_read[inflation.states[k]] |= not math.isnan(reading[inflation.components[k]])


@helper
def widening(inflation: Inflation, row: int, factor: float, before: float, after: float) -> float:
    """For a row whose variance the analysis has changed so."""
    ensemble = inflation.ensemble
    if factor == 1 or ensemble.states + ensemble.joint <= row < ensemble.predicted_row:
        return 1.0
    if inflation.is_read[row]:
        return factor
    return min(factor, math.sqrt(before / after)) if before > after > 0 else 1.0


@helper
def adapted(inflation: Inflation, g: int, column: int, slope: float, information: float) -> float:
    """The factor on the anomalies, from the log density's slope and curvature."""
    if not abs(slope + information) < math.inf:
        return 1.0
    level = inflation.logs[g, column] + slope / (_LOG_STD**-2 + information)
    inflation.logs[g, column] = level = min(max(level, 0.0), _LARGEST_LOG)
    departure = min(slope / ((inflation.ensemble.count - 1) / 2 + information), 1.0)
    return math.exp(max(level + departure, 0.0) / 2)


@kernel
def _adapted_globally(inflation: Inflation, g: int, reading: Vector, noise: Stack) -> float:
    """The slope is ½ Σ (move × what is left of the innovation - the variance left) / N."""
    moments, slope, information = inflation.moments[g, :, -len(reading) :], 0.0, 0.0
    for k in range(len(reading)):
        if not math.isnan(reading[k]):
            before, after, variance = moments[0, k], moments[2, k], moments[3, k]
            slope += ((after - before) * (reading[k] - after) - variance) / (2 * noise[g, k, 0])
            information += variance / (2 * noise[g, k, 0])  # at most
    return adapted(inflation, g, 0, slope, information)


@kernel
def inflate(inflation: Inflation, reading: Vector, noise: Stack) -> None:
    if inflation.factor == 1 or inflation.is_local:
        return
    rows, moments = inflation.rows, inflation.moments
    mark_read_rows(inflation, reading)
    # Noise may have come since the update, so the means are taken afresh.
    means = inflation.ensemble.means[:, : rows.shape[1]]
    row_means(inflation.ensemble, rows, means)
    for g in range(len(rows)):
        wanted = (
            _adapted_globally(inflation, g, reading, noise)
            if inflation.adapts
            else inflation.factor
        )
        for i in range(rows.shape[1]):
            factor = widening(
                inflation, inflation.first + i, wanted, moments[g, 1, i], moments[g, 3, i]
            )
            _stretch(rows[g, i], means[g, i, 0], factor)

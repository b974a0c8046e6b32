"""A network's predicted readings P, each of the model at its own time.

A reading within a model step takes its shares of H X before and after that step.
"""

from .._kernels.compile import helper, kernel
from .._kernels.lanes import assign_line
from .._kernels.records import Indices, Record, Vector, unset
from .._problem.forcing import SAME_TIME
from .members import Ensemble


class Sampling(Record):
    """For the row in hand, whose readings are in the order of time."""

    ensemble: Ensemble
    times: Vector = unset()
    # H, as a compressed sparse matrix.
    starts: Indices = unset()
    cells: Indices = unset()
    weights: Vector = unset()
    done: int = unset()  # the readings before the step in hand


@helper
def _add(sampling: Sampling, k: int, share: float) -> None:
    members, predicted = sampling.ensemble.members, sampling.ensemble.predicted
    for g in range(len(members) if share else 0):
        for entry in range(sampling.starts[k], sampling.starts[k + 1]):
            weight, own = share * sampling.weights[entry], predicted[g, k]
            assign_line(own, own, weight, members[g, sampling.cells[entry]])


@kernel
def sample_before(sampling: Sampling, t: float, dt: float) -> None:
    for k in range(sampling.done, len(sampling.times)):
        if sampling.times[k] > t + (1 - SAME_TIME) * dt:
            break
        _add(sampling, k, 1 - (sampling.times[k] - t) / dt)


@kernel
def sample_after(sampling: Sampling, t: float, dt: float) -> None:
    """With a `dt` of 0 it takes all that remain, as they stand."""
    for k in range(sampling.done, len(sampling.times)):
        time = sampling.times[k]
        if dt and time > t + (1 + SAME_TIME) * dt:
            break
        is_at_end = not dt or time > t + (1 - SAME_TIME) * dt
        _add(sampling, k, 1.0 if is_at_end else (time - t) / dt)
        sampling.done = k + 1

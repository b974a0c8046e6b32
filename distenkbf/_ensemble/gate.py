"""The gate that judges each reading by itself, against the spread of its own predictions."""

import math

import numpy as np

from .._kernels.compile import kernel
from .._kernels.linalg import fill
from .._kernels.records import Record, Stack
from .._kernels.team import Team, team_sum
from .._problem.readings import drop_reading
from .analyses.contract import TOTAL, Row
from .members import row_moments


class Gate(Record):
    row: Row
    world: Team
    priors: Stack  # (group, [mean, variance], component), of P
    votes: Stack  # (1, [to keep, to drop], component)


def make_gate(row: Row, world: Team, size: int) -> Gate:
    priors = np.zeros((len(row.scores), 2, size))
    return Gate(row=row, world=world, priors=priors, votes=np.zeros((1, 2, size)))


@kernel
def judge_each(gate: Gate) -> None:
    """Groups must be weighed on the same data, so a reading goes only if all reject it."""
    row, readings, priors, votes = gate.row, gate.row.readings, gate.priors, gate.votes
    row_moments(row.ensemble, row.ensemble.predicted, priors)
    if not len(readings.limits):
        return
    fill(votes, 0.0)
    noise = row.noise.total
    for g in range(len(priors)):
        for k in range(len(readings.reading) if row.scores[g, TOTAL] > -math.inf else 0):
            variance = priors[g, 1, k] + noise[g, k, min(k, noise.shape[2] - 1)]
            distance = (readings.reading[k] - priors[g, 0, k]) ** 2 / variance
            if distance < math.inf:
                votes[0, int(distance > readings.limits[0]), k] += 1.0
    team_sum(gate.world, votes)
    for k in range(len(readings.reading)):
        if votes[0, 1, k] and not votes[0, 0, k]:
            drop_reading(readings, k)

"""A particle filter's analysis, for whole groups: weigh by the reading's density, and resample.

It assumes nothing of the forecast's shape, and its likelihood is unbiased. But that is noisy, so
it can be sampled and not optimised, and a sharp reading needs very many members.
"""

import math

import numpy as np

from ..._kernels.compile import kernel
from ..._kernels.lanes import aligned, assign, total
from ..._kernels.random import Normals, Origin, Purpose, fill_normals
from ..._kernels.records import Indices, Pointer, Record, Stack
from .contract import DENSITY, DISTANCE, Analysis, Row
from .density import Density, exponential, find_logs, largest


class _Resampling(Record):
    row: Row
    density: Density
    weights: Stack
    copies: Stack  # of one group's rows
    picks: Indices  # and a place for those that get none
    origin: Origin
    score: Stack  # one normal draw


def resampling_analysis(row: Row, density: Density, seed: int) -> Analysis:
    groups, _, members = row.residuals.shape
    record = _Resampling(
        row=row,
        density=density,
        weights=aligned(groups, 1, members),
        copies=aligned(1, row.ensemble.predicted_row, members),
        picks=np.zeros(members + 1, np.int64),
        origin=Normals(seed, Purpose.RESAMPLING).origin,
        score=np.zeros((1, 1, 1)),
    )
    return Analysis(score=Pointer(_score, record), update=Pointer(_update, record))


@kernel
def _score(record: _Resampling) -> None:
    logs, weights, scores = record.density.logs, record.weights, record.row.scores
    find_logs(record.density)
    for g in range(len(logs)):
        scores[g, DISTANCE], top = 0.0, largest(logs[g, 0])
        exponential(weights[g, 0], logs[g, 0], top if top > -math.inf else 0.0, 1.0)
        scores[g, DENSITY] = top + math.log(total(weights[g, 0])[0] / weights.shape[2])
    record.density.report()


@kernel
def _update(record: _Resampling) -> None:
    """Systematic resampling."""
    ensemble, copies = record.row.ensemble, record.copies[0]
    fill_normals(record.origin, ensemble.draws, 0, 1, record.score)
    offset = 0.5 * math.erfc(record.score[0, 0, 0] / math.sqrt(2))
    for g in range(len(record.weights)):
        weights, rows = record.weights[g, 0], ensemble.members[g]
        count, picks = len(weights), record.picks
        per_weight, reached = count / total(weights)[0], 0.0
        # Each member marks its first copy, and later marks win. No branch depends on a weight.
        for j in range(count):
            picks[j] = 0
        for j in range(count):
            picks[int(min(reached * per_weight + 1 - offset, count))] = j
            reached += weights[j]
        for i in range(len(copies)):
            assign(copies[i], rows[i])
            pick = 0
            for j in range(count):
                pick = max(pick, picks[j])
                rows[i, j] = copies[i, pick]

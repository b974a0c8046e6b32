"""Keeping a joint ensemble's parameter spread honest over long records."""

import math

import numpy as np

from .._arrays import Array, blocks
from .._kernels.compile import helper, kernel
from .._kernels.random import Normals, Purpose
from .._kernels.records import Flags, Record, unset
from .._kernels.team import team_sum
from .._parallel.layout import Layout
from .members import Ensemble, row_means, squares_about

_INSPECTION_ROWS = 128


class Watch(Record):
    ensemble: Ensemble
    pause: Flags
    rows: int = unset()


@helper
def _largest_share(members: int) -> float:
    """A Gaussian sample's exceeds this a few times in a hundred."""
    return min((2 * math.log(members) + 4) / members, 0.6)


@kernel
def watch_for_outliers(watch: Watch) -> None:
    """Now and then, pause the engine if one member holds too much of a parameter's variance."""
    ensemble = watch.ensemble
    watch.rows += 1
    if watch.rows % _INSPECTION_ROWS or not len(ensemble.members):
        return
    for k in range(ensemble.states, ensemble.predicted_row):
        row, found = ensemble.members[:, k : k + 1], ensemble.means[:, :1]
        row_means(ensemble, row, found)
        mean = found[0, 0, 0]
        found[0, 0, 0] = squares_about(row[0, 0], mean)[0]
        team_sum(ensemble.team, found)
        limit, found[0, 0, 0] = _largest_share(ensemble.count) * found[0, 0, 0], 0.0
        for j in range(row.shape[2]):
            found[0, 0, 0] += (row[0, 0, j] - mean) ** 2 > limit
        team_sum(ensemble.team, found)
        watch.pause[0] |= found[0, 0, 0] > 0


def share_out_outliers(layout: Layout, members: Array, rows: slice, seed: int, step: int) -> None:
    """Reflect the ensemble so that no member holds most of a parameter's variance.

    Noise that is decorrelated from a parameter starves a far-out member, which drifts further out
    until it is the whole spread and biases the mean. A reflection keeps every mean and covariance.
    """
    whole, first = layout.all_members(members, rows)
    values, count = whole[0, first : first + rows.stop - rows.start], layout.members
    anomalies = values - values.mean(axis=1, keepdims=True)
    for k, row in enumerate(anomalies):
        if not (row**2).max() > _largest_share(count) * (row @ row):
            continue
        target = Normals(seed, Purpose.ROTATION, group=1 + k).draw(1, count, step)[0]
        target -= target.mean()
        axis = row / np.linalg.norm(row) - target / np.linalg.norm(target)
        axis /= np.linalg.norm(axis)
        anomalies -= 2 * np.outer(anomalies @ axis, axis)
        own = axis[layout.local.members]
        lengths = layout.team.sum(members[0] @ own)
        for block in blocks(0, len(lengths), len(own)):
            members[0, block] -= 2 * np.outer(lengths[block], own)

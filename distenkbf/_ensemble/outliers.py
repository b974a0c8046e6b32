"""Keeping a joint ensemble's parameter spread honest over long records."""

import math

import numpy as np

from .._arrays import Array, blocks
from .._kernels.random import Normals, Purpose
from .._parallel.layout import Layout


def share_out_outliers(layout: Layout, members: Array, rows: slice, seed: int, step: int) -> None:
    """Reflect the ensemble so that no member holds most of a parameter's variance.

    Noise that is decorrelated from a parameter starves a far-out member, which drifts further out
    until it is the whole spread and biases the mean. A reflection keeps every mean and covariance.
    """
    whole, first = layout.all_members(members, rows)
    values, count = whole[0, first : first + rows.stop - rows.start], layout.members
    anomalies = values - values.mean(axis=1, keepdims=True)
    # A Gaussian sample's largest share exceeds this a few times in a hundred.
    limit = min((2 * math.log(count) + 4) / count, 0.6)
    for k, row in enumerate(anomalies):
        if not (row**2).max() > limit * (row @ row):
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

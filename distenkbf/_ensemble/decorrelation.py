"""Keeping a joint ensemble's parameter spread honest over long records."""

import math

import numpy as np

from .._arrays import Array, blocks
from .._kernels.moments import begin_sums, project_out
from .._kernels.random import Normals, Purpose
from .._parallel.layout import Layout


class Decorrelator:
    """Takes out of fresh noise its mean and its chance correlation with the parameters.

    An analysis reads that correlation as information. Left in, it shrinks the parameters'
    variance by up to 1/M a row, and a long record ends with error bars of nothing.
    """

    def __init__(self, layout: Layout, first: int, centre: Array, height: int) -> None:
        count = len(centre)
        self.centre, self._first, self._team = centre.copy(), first, layout.team
        self._residuals = np.ones((layout.local_groups, count + 1, layout.local_members))
        self._sums = np.zeros((layout.local_groups, count + 1 + height, count + 1))
        self.arguments = self.centre, self._residuals, self._sums
        self.rescale = math.sqrt((layout.members - 1) / (layout.members - 1 - count))

    def apply(self, members: Array, noise: Array, first: int, stop: int) -> None:
        residuals, sums = self._residuals, self._sums
        begin_sums(members, self._first, self.centre, residuals, noise, first, stop, sums)
        if self._team.size > 1:
            self._team.sum(sums[0, : residuals.shape[1] + stop - first])
        project_out(noise, first, stop, residuals, sums, self.centre)


def share_out_outliers(layout: Layout, members: Array, rows: slice, seed: int, step: int) -> None:
    """Reflect the ensemble so that no member holds most of a parameter's variance.

    A far-out member gets less of the decorrelated noise, and so drifts further out until it is
    the whole spread and biases the mean. A reflection keeps every mean and covariance.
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

"""Readings that wrap: P is moved by whole turns, to the side of the reading that is nearest."""

import math

import numpy as np

from .._arrays import Array
from .._kernels.compile import kernel
from .._kernels.lanes import assign_line
from .._kernels.records import Record, Stack, Vector
from .._problem.problem import Problem
from .members import Ensemble, row_means


class Angles(Record):
    periods: Vector
    ensemble: Ensemble
    predicted: Stack
    turns_each: bool  # member by itself, since h may have wrapped some; else all by their mean


def make_angles(problem: Problem, ensemble: Ensemble, predicted: Array, turns_each: bool) -> Angles:
    return Angles(
        periods=problem.periods, ensemble=ensemble, predicted=predicted, turns_each=turns_each
    )


@kernel
def turn_towards(angles: Angles, reading: Vector) -> None:
    predicted, means = angles.predicted, angles.ensemble.means[:, :1]
    for k in range(len(angles.periods)):
        period, y = angles.periods[k], reading[k]
        if not period or math.isnan(y):
            continue
        if not angles.turns_each:
            row_means(angles.ensemble, predicted[:, k : k + 1], means)
        for g in range(len(predicted)):
            row = predicted[g, k]
            if angles.turns_each:
                for j in range(len(row)):
                    row[j] += period * np.rint((y - row[j]) / period)
            else:
                assign_line(row, period * np.rint((y - means[g, 0, 0]) / period), 1.0, row)

"""Readings that wrap: P is moved by whole turns, to the side of the reading that is nearest."""

import math

import numpy as np

from .._arrays import Array
from .._kernels.compile import helper, kernel
from .._kernels.lanes import assign_line
from .._kernels.records import Record, Stack, Vector
from .._kernels.team import team_sum
from .._problem.problem import Problem
from .members import Ensemble, row_means


class Angles(Record):
    periods: Vector
    ensemble: Ensemble
    predicted: Stack
    turns_each: bool  # member by itself, for its own density; else all by their mean
    may_be_wrapped: bool  # by h, and so must first be brought together


def make_angles(problem: Problem, ensemble: Ensemble, predicted: Array, turns_each: bool) -> Angles:
    return Angles(
        periods=problem.periods,
        ensemble=ensemble,
        predicted=predicted,
        turns_each=turns_each,
        may_be_wrapped=problem.sensor.h is not None,
    )


@helper
def _turn_each(row: Vector, towards: float, period: float) -> None:
    for j in range(len(row)):
        row[j] += period * np.rint((towards - row[j]) / period)


@kernel
def _gather(angles: Angles, k: int) -> None:
    """Round each group's circular mean."""
    predicted, sums, period = angles.predicted, angles.ensemble.means[:, :2], angles.periods[k]
    rate = 2 * math.pi / period
    for g in range(len(predicted)):
        sums[g, 0, 0] = sums[g, 1, 0] = 0.0
        for value in predicted[g, k]:
            sums[g, 0, 0] += math.sin(rate * value)
            sums[g, 1, 0] += math.cos(rate * value)
    team_sum(angles.ensemble.team, sums)
    for g in range(len(predicted)):
        _turn_each(predicted[g, k], math.atan2(sums[g, 0, 0], sums[g, 1, 0]) / rate, period)


@kernel
def turn_towards(angles: Angles, reading: Vector) -> None:
    predicted, means = angles.predicted, angles.ensemble.means[:, :1]
    for k in range(len(angles.periods)):
        period, y = angles.periods[k], reading[k]
        if not period or math.isnan(y):
            continue
        if not angles.turns_each:
            if angles.may_be_wrapped:
                _gather(angles, k)
            row_means(angles.ensemble, predicted[:, k : k + 1], means)
        for g in range(len(predicted)):
            row = predicted[g, k]
            if angles.turns_each:
                _turn_each(row, y, period)
            else:
                assign_line(row, period * np.rint((y - means[g, 0, 0]) / period), 1.0, row)

"""Filter runs that need no ensemble, so that parameter values lie along the vector lanes."""

import math
from abc import ABC, abstractmethod

import numpy as np

from .._arrays import Array
from .._ensemble.filter import State, readings_for
from .._parallel.comm import Comm
from .._problem.feed import Feed
from .._problem.problem import Problem
from .._problem.readings import begin_series, feed, opens_series


class PlainRuns:
    """What a sweep needs of runs that have no members to save, and never take a row twice."""

    layout, members, next_rerun = None, np.empty((0, 0, 0)), math.inf

    def __init__(self, problem: Problem, rows: Feed, dt: float | None, count: int) -> None:
        self.problem, self.group_count = problem, count
        self.readings = readings_for(problem, float(rows.times[0]), dt)
        feed(self.readings, rows)

    @property
    def reached(self) -> int:
        return self.readings.row

    rows_run = reached

    def catch_up(self, rows: int) -> bool:
        return False


class LaneRuns(PlainRuns, ABC):
    """Each rank takes an equal share of the columns of `a`, which is padded to whole `width`s."""

    # What it carries from row to row, as views with the points along their first two axes.
    _state: State

    def __init__(
        self, comm: Comm, problem: Problem, rows: Feed, dt: float | None, a: Array, width: int
    ) -> None:
        super().__init__(problem, rows, dt, a.shape[1])
        self._comm, self._share = comm, -(-a.shape[1] // comm.size)
        own = comm.rank * self._share + np.arange(-(-self._share // width) * width) % self._share
        self._own = np.minimum(own, a.shape[1] - 1)
        self._a = np.ascontiguousarray(a[:, self._own])

    @abstractmethod
    def _start_afresh(self) -> None:
        """Take the state from x0, for the series in hand."""

    @abstractmethod
    def _take(self, stop: int) -> None:
        """Some of the rows before this one, all of the series in hand."""

    def advance(self, stop: int) -> None:
        while self.readings.row < stop:
            if opens_series(self.readings):
                begin_series(self.readings)
                self._start_afresh()
            self._take(stop)

    def _gathered(self, own: Array) -> Array:
        whole = np.zeros((self._comm.size, self._share, *own.shape[2:]))
        whole[self._comm.rank] = own.reshape(-1, *own.shape[2:])[: self._share]
        return self._comm.sum(whole).reshape(-1, *own.shape[2:])[: self.group_count]

    def log_likelihoods(self) -> Array:
        """-inf where a reading was impossible, and NaN where the model diverged."""
        totals = self._gathered(self._state["totals"])
        return np.where(np.isfinite(totals) | self.problem.traits.is_weighted, totals, np.nan)

    def save(self) -> State:
        return {name: self._gathered(own) for name, own in self._state.items()}

    def restore(self, state: State) -> None:
        for name, own in self._state.items():
            own[...] = state[name][self._own].reshape(own.shape)

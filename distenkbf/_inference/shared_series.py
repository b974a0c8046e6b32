"""Likelihoods at fewer points than there are ranks: the ranks share out the series too."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array
from .._ensemble.filter import Rows, State
from .._parallel.comm import Comm
from .._problem.feed import Feed
from .._problem.problem import Problem
from .._problem.readings import feed
from .replays import Replay


def portions(rows: Feed, most: int) -> list[slice]:
    """Runs of whole series, with about as many rows in each."""
    starts, count = [span.start for span in rows.series_rows], len(rows.times)
    edges = np.append(starts, count)[np.searchsorted(starts, count * np.arange(most + 1) / most)]
    edges = np.unique(edges).tolist()
    return [slice(*ends) for ends in zip(edges, edges[1:], strict=False)]


class SharedSeries:
    """A rank replays one portion at one point. It is swept as a filter is, but saves nothing."""

    layout, members = None, np.empty((0, 0, 0))

    def __init__(
        self,
        problem: Problem,
        comm: Comm,
        rows: Feed,
        parts: list[slice],
        points: int,
        replay: Callable[[int, slice], Replay],
    ) -> None:
        self.problem, self._comm = problem, comm
        self._totals, self._place = np.zeros((len(parts), points)), divmod(comm.rank, points)
        part, point = self._place
        self._own = replay(point, parts[part]) if part < len(parts) else None
        # These only count the rows, which all ranks must do alike.
        self.readings = problem.readings(float(rows.times[0]), None)
        feed(self.readings, rows[: max(part.stop - part.start for part in parts)])

    def advance(self, stop: int) -> list[Rows]:
        if own := self._own:
            own.advance(min(stop, len(own.readings.times)))
        self.readings.row, self.readings.time = stop, self.readings.times[stop - 1]
        return []

    def save(self) -> State:
        return {}

    def log_likelihoods(self) -> Array:
        if self._own:
            self._totals[self._place] = self._own.log_likelihoods()[0]
        return self._comm.sum(self._totals).sum(axis=0)

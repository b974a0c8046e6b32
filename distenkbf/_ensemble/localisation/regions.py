"""A team's ranks share out the places, as slabs across the domain's longest axis."""

import numpy as np

from ..._arrays import Array
from .places import Places

_SAMPLED_PLACES = 2**16  # enough to balance the slabs


class Slabs:
    """Each method gives a list, with an array of numbers for each rank."""

    def __init__(self, places: Places, ranks: int) -> None:
        self._places, self._ranks = places, ranks
        some = places.of_rows[places.rows[:: -(-len(places.rows) // _SAMPLED_PLACES)]]
        # What has no place along an axis is near every slab across it, so such axes come last.
        extents = np.nan_to_num(np.ptp(some, axis=0) / places.reaches, nan=-1)
        self._axis = axis = int(extents.argmax())
        self._is_cut = not np.isnan(places.of_rows[places.rows, axis]).any()
        self._period, self._reach = places.periods[axis], places.reaches[axis] * (1 + 1e-9)
        line = np.sort(self._line(some[:, axis]))
        self._edges = np.r_[-np.inf, line[len(line) * np.arange(1, ranks) // ranks], np.inf]

    def _line(self, along: Array) -> Array:
        return along % self._period if self._period else along

    def _shared_out(self, places: Array, chosen: Array) -> list[Array]:
        if self._ranks == 1:
            return [chosen]
        owners = np.searchsorted(self._edges[1:-1], self._line(places[chosen, self._axis]), "right")
        counts = np.bincount(owners, minlength=self._ranks)
        return np.split(chosen[np.argsort(owners, kind="stable")], np.cumsum(counts)[:-1])

    def rows(self) -> list[Array]:
        return self._shared_out(self._places.of_rows, self._places.rows)

    def readings(self, places: Array, chosen: Array) -> list[Array]:
        return self._shared_out(places, chosen)

    def near(self, places: Array, chosen: Array) -> list[Array]:
        """The readings within reach of each slab."""
        line = self._line(places[chosen, self._axis])
        if self._ranks == 1 or np.isnan(line).any() or not self._is_cut:
            return [chosen] * self._ranks
        order, period = np.argsort(line, kind="stable"), self._period
        edges, line = self._edges.clip(0, period) if period else self._edges, line[order]

        def within(low: float, high: float) -> Array:
            return order[slice(*np.searchsorted(line, [low - self._reach, high + self._reach]))]

        return [
            chosen[
                np.unique(np.concatenate([within(*(ends + turn)) for turn in {-period, 0, period}]))
            ]
            for ends in np.column_stack([edges[:-1], edges[1:]])
        ]

"""A team's ranks share out the places, as slabs across the domain's longest axis."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from .places import Places


class Region(NamedTuple):
    rows: Array  # as indices into the places' own
    readings: Array  # which this rank scores
    near: Array  # the readings within reach of either


def regions(places: Places, ranks: int) -> list[Region]:
    if ranks == 1:
        readings = np.arange(len(places.of_readings))
        return [Region(np.arange(len(places.rows)), readings, readings)]
    axis = int(np.ptp(places.of_rows, axis=0).argmax())
    period, reach = places.periods[axis], places.reach * (1 + 1e-9)
    lines = [
        own[:, axis] % period if period else own[:, axis]
        for own in (places.of_rows, places.of_readings)
    ]
    together = np.sort(np.concatenate(lines))
    edges = together[len(together) * np.arange(ranks) // ranks]
    orders = [np.argsort(line, kind="stable") for line in lines]
    lines = [line[order] for line, order in zip(lines, orders, strict=True)]

    def between(which: int, low: float, high: float) -> Array:
        return orders[which][slice(*np.searchsorted(lines[which], [low, high]))]

    found = []
    for low, high in zip(edges, [*edges[1:], np.nextafter(together[-1], np.inf)], strict=True):
        near = [
            between(1, low - reach + turn, high + reach + turn) for turn in {-period, 0, period}
        ]
        rows, readings = (np.sort(between(which, low, high)) for which in (0, 1))
        found.append(Region(rows, readings, np.unique(np.concatenate(near))))
    return found

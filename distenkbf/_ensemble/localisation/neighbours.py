"""The readings near a place, found through a grid of cells, with their tapers."""

import math
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._kernels.compile import helper, kernel
from ..._kernels.records import Indices, Line, Matrix, Record, Vector
from .places import Places

# Any further axis counts in distances, but not in the grid.
_AXES = 3


class Neighbours(Record):
    places: Matrix  # of the readings in hand, cell by cell
    starts: Indices  # of each cell's, among those
    periods: Vector
    corner: Vector
    widths: Vector
    counts: Indices  # of the cells along each axis
    radius: float
    reach: float
    is_banded: bool
    found: Indices
    tapers: Vector


@helper
def gaspari_cohn(r: Any) -> tuple[Any, Any]:
    """The fifth-order taper of Gaspari and Cohn (1999): its formulas up to r = 1, and on to 2."""
    near = 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    return near, (2 - r) ** 2 * (2 - r) ** 2 * (r * (r + 2) - 1 / 2) / (12 * r + 1e-300)


def make_neighbours(places: Places, chosen: Array) -> tuple[Neighbours, Array]:
    """For the chosen readings, and their order there. The grid is the same whichever they are."""
    axes = min(_AXES, len(places.periods))
    points, periods = places.of_readings[:, :axes], places.periods[:axes]
    corner = np.where(periods, 0, points.min(axis=0))
    lengths = np.where(periods, periods, np.maximum(np.ptp(points, axis=0), places.reach))
    counts = np.clip(2 * lengths // places.reach, 1, 4 * len(points))
    while counts.prod() > 4 * len(points):
        counts[counts.argmax()] //= 2
    counts, widths = counts.astype(np.int64), lengths / counts
    cells = ((points[chosen] - corner) // widths).astype(np.int64)
    keys = np.ravel_multi_index(cells.T, counts, ["wrap" if own else "clip" for own in periods])  # type: ignore[call-overload]
    order, padding = np.lexsort((chosen, keys)), (0, _AXES - axes)
    neighbours = Neighbours(
        places=places.of_readings[chosen[order]],
        starts=np.searchsorted(keys[order], np.arange(counts.prod() + 1)),
        periods=places.periods,
        corner=corner,
        widths=widths,
        counts=np.pad(counts, padding, constant_values=1),
        radius=places.radius,
        reach=places.reach,
        is_banded=places.is_banded,
        found=np.zeros(len(chosen) + 1, np.int64),
        tapers=np.zeros(len(chosen) + 1),
    )
    return neighbours, chosen[order]


@helper
def _cells_along(neighbours: Neighbours, place: Line, axis: int) -> tuple[int, int]:
    """The first within reach, and their number. On a periodic axis they wrap."""
    count = neighbours.counts[axis]
    if count == 1:
        return 0, 1
    centre = (place[axis] - neighbours.corner[axis]) / neighbours.widths[axis]
    reach = neighbours.reach / neighbours.widths[axis]
    first, last = np.floor(centre - reach), np.floor(centre + reach)
    if not neighbours.periods[axis]:
        first, last = min(max(first, 0.0), count - 1.0), min(max(last, 0.0), count - 1.0)
    return (0, count) if last - first >= count else (int(first % count), int(last - first) + 1)


@kernel
def find_neighbours(neighbours: Neighbours, place: Line) -> int:
    """Fills `found` and `tapers`, and returns how many there are."""
    places, periods, counts, count = neighbours.places, neighbours.periods, neighbours.counts, 0
    (x, across), (y, along) = _cells_along(neighbours, place, 0), _cells_along(neighbours, place, 1)
    (z, up), limit, unit = (
        _cells_along(neighbours, place, 2),
        neighbours.reach**2,
        1 / neighbours.radius,
    )
    for i in range(x, x + across):
        for j in range(y, y + along):
            line = (i - counts[0] * (i >= counts[0])) * counts[1] + j - counts[1] * (j >= counts[1])
            for k in range(z, z + up):
                cell = line * counts[2] + k - counts[2] * (k >= counts[2])
                for other in range(neighbours.starts[cell], neighbours.starts[cell + 1]):
                    squares = 0.0
                    for axis in range(len(periods)):
                        gap, period = places[other, axis] - place[axis], periods[axis]
                        squares += (gap - period * np.rint(gap / period) if period else gap) ** 2
                    neighbours.found[count], neighbours.tapers[count] = other, squares
                    count += squares < limit
    for k in range(count):
        r = math.sqrt(neighbours.tapers[k]) * unit
        near, far = gaspari_cohn(r)
        neighbours.tapers[k] = 1.0 if neighbours.is_banded else near if r <= 1 else far
    return count

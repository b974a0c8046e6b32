"""The points within an ellipsoid about a place, found through a grid of cells."""

import math

import numpy as np

from .._arrays import Array
from .compile import helper, kernel
from .records import Indices, Line, Matrix, Record, Vector

# Any further axis counts in distances, but not in the grid.
_AXES = 3
_CELLS_A_POINT = 16  # at most; on a sphere nearly all are empty


class Neighbours(Record):
    """A point or a place that is NaN along an axis is at no distance there."""

    places: Matrix  # of the points, cell by cell
    starts: Indices  # of each cell's, among those
    periods: Vector
    per_reach: Vector  # the inverse of the ellipsoid's half-axes, which may change between searches
    corner: Vector
    widths: Vector
    counts: Indices  # of the cells along each axis
    found: Indices
    squares: Vector  # of their distances, as shares of the reach


def make_neighbours(
    points: Array, periods: Array, reaches: Array, chosen: Array
) -> tuple[Neighbours, Array]:
    """For the chosen points, and their order there. The grid is the same whichever they are."""
    axes = min(_AXES, len(periods))
    is_cut = np.isfinite(reaches[:axes]) & np.isfinite(points[:, :axes]).all(axis=0)
    along, turns = np.where(is_cut, points[:, :axes], 0), periods[:axes]
    reach = np.where(is_cut, reaches[:axes], 1)
    corner = np.where(turns, 0, along.min(axis=0, initial=np.inf))
    lengths = np.where(turns, turns, np.maximum(along.max(axis=0, initial=-np.inf) - corner, reach))
    most = _CELLS_A_POINT * max(len(points), 1)
    counts = np.where(is_cut, np.clip(2 * lengths // reach, 1, most), 1)
    while counts.prod() > most:
        counts[counts.argmax()] //= 2
    counts, widths = counts.astype(np.int64), lengths / counts
    cells = ((along[chosen] - corner) // widths).astype(np.int64)
    keys = np.ravel_multi_index(cells.T, counts, ["wrap" if own else "clip" for own in turns])  # type: ignore[call-overload]
    order, starts = np.lexsort((chosen, keys)), np.zeros(counts.prod() + 1, np.int64)
    np.cumsum(np.bincount(keys, minlength=counts.prod()), out=starts[1:])
    neighbours = Neighbours(
        places=points[chosen[order]],
        starts=starts,
        periods=periods,
        per_reach=1 / reaches,
        corner=corner,
        widths=widths,
        counts=np.append(counts, np.ones(_AXES - axes, np.int64)),
        found=np.zeros(len(chosen) + 1, np.int64),
        squares=np.zeros(len(chosen) + 1),
    )
    return neighbours, chosen[order]


@helper
def _cells_along(neighbours: Neighbours, place: Line, axis: int) -> tuple[int, int]:
    """The first within reach, and their number. On a periodic axis they wrap."""
    count = neighbours.counts[axis]
    if count == 1 or math.isnan(place[axis]):
        return 0, count
    centre = (place[axis] - neighbours.corner[axis]) / neighbours.widths[axis]
    reach = 1 / (neighbours.per_reach[axis] * neighbours.widths[axis])
    first, last = np.floor(centre - reach), np.floor(centre + reach)
    if not neighbours.periods[axis]:
        first, last = min(max(first, 0.0), count - 1.0), min(max(last, 0.0), count - 1.0)
    return (0, count) if last - first >= count else (int(first % count), int(last - first) + 1)


@helper
def _scan(neighbours: Neighbours, place: Line, first_cell: int, stop_cell: int, count: int) -> int:
    places, periods, per_reach = neighbours.places, neighbours.periods, neighbours.per_reach
    for other in range(neighbours.starts[first_cell], neighbours.starts[stop_cell]):
        squares = 0.0
        for axis in range(len(periods)):
            gap, period = places[other, axis] - place[axis], periods[axis]
            gap = (gap - period * np.rint(gap / period) if period else gap) * per_reach[axis]
            squares += 0.0 if math.isnan(gap) else gap * gap
        neighbours.found[count], neighbours.squares[count] = other, squares
        count += squares < 1
    return count


@kernel
def find_neighbours(neighbours: Neighbours, place: Line) -> int:
    """Fills `found` and `squares`, and returns how many there are."""
    (x, across), (y, along) = _cells_along(neighbours, place, 0), _cells_along(neighbours, place, 1)
    (z, up), counts, count = _cells_along(neighbours, place, 2), neighbours.counts, 0
    for i in range(x, x + across):
        for j in range(y, y + along):
            line = (i - counts[0] * (i >= counts[0])) * counts[1] + j - counts[1] * (j >= counts[1])
            first = line * counts[2]
            count = _scan(neighbours, place, first + z, first + min(z + up, counts[2]), count)
            if z + up > counts[2]:
                count = _scan(neighbours, place, first, first + z + up - counts[2], count)
    return count

"""The weights that take a variable's cells to a reading's position.

They are linear along each straight axis, and bilinear in the cells of a curvilinear surface. A cell
reaches half way to where its next neighbour would be. A reading is on land if its nearest cell is
masked; otherwise any masked corners give their weight to the others.
"""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._errors import InputError
from .conventions import LATITUDE, LONGITUDE
from .grid import Coordinate, Grid, Variable, in_space

_WIDEST_SEAM = 1.5  # in cells: a smaller gap between the last column and the first closes a circle
_NEWTON_STEPS, _NEAREST = 6, 4  # enough for cells that are skewed by 60 degrees
_ROUNDING = 1e-9


class Stencil(NamedTuple):
    """(reading, corner). A reading that is off the grid has no weight."""

    cells: Array  # their places in the variable, or in some of its axes
    weights: Array

    def times(self, other: "Stencil") -> "Stencil":
        count = len(self.cells)
        return Stencil(
            (self.cells[:, :, None] + other.cells[:, None]).reshape(count, -1),
            (self.weights[:, :, None] * other.weights[:, None]).reshape(count, -1),
        )


def _along(values: Array, at: Array, period: float, wraps: bool) -> Stencil:
    """On one axis, in any order. Positions may lie whole periods away."""
    if len(values) == 1:  # A lone level reaches as far below itself as the surface is above.
        is_on = abs(at - values[0]) <= abs(values[0]) + _ROUNDING
        return Stencil(np.zeros((len(at), 1), np.int64), 1.0 * is_on[:, None])
    order = np.argsort(values)
    knots = values[order]
    before, after = (knots[1] - knots[0]) / 2, (knots[-1] - knots[-2]) / 2
    if wraps and knots[-1] < knots[0] + period:
        knots, order = np.append(knots, knots[0] + period), np.append(order, order[0])
    if period:
        start = knots[0] - before * (not wraps)
        at = start + (at - start) % period
    below = np.clip(np.searchsorted(knots, at, "right") - 1, 0, len(knots) - 2)
    gaps = knots[below + 1] - knots[below]
    share = np.clip((at - knots[below]) / np.where(gaps, gaps, 1), 0, 1)
    slack = _ROUNDING * abs(knots).max()
    is_on = (knots[0] - before - slack <= at) & (at <= knots[-1] + after + slack)
    weights = np.where(is_on[:, None], np.column_stack([1 - share, share]), 0)
    return Stencil(order[np.column_stack([below, below + 1])], weights)


def round_the_earth(longitudes: Array) -> tuple[Array, bool]:
    """Rising from the widest gap, since a region may span any meridian; and if they close."""
    turned = np.unique(longitudes % 360)
    gaps = np.diff(turned, append=turned[0] + 360)
    start = turned[(gaps.argmax() + 1) % len(turned)]
    wraps = len(gaps) > 2 and np.sort(gaps)[-1] <= _WIDEST_SEAM * np.sort(gaps)[-2]
    return start + (longitudes % 360 - start) % 360, bool(wraps)


def _on_a_regular_sphere(
    latitudes: Array, longitudes: Array, north: Array, east: Array, strides: list[int]
) -> Stencil:
    longitudes, wraps = round_the_earth(longitudes)
    knots, rows = np.sort(latitudes), np.argsort(latitudes)
    is_beyond = np.zeros(len(rows), bool)
    # Beyond a pole lies the last ring again, half a turn round.
    for end, next_in, pole in ((0, 1, -90), (-1, -2, 90)) if wraps and len(rows) > 1 else ():
        if 0 < abs(pole - knots[end]) <= _WIDEST_SEAM * abs(knots[end] - knots[next_in]):
            place = 0 if pole < 0 else len(knots)
            knots = np.insert(knots, place, 2 * pole - knots[end])
            rows, is_beyond = np.insert(rows, place, rows[end]), np.insert(is_beyond, place, True)
    rings = _along(knots, np.where(abs(north) <= 90, north, np.nan), 0, False)
    cells, weights = [], []
    for ring, share in zip(rings.cells.T, rings.weights.T, strict=True):
        own = _along(longitudes, east + 180 * is_beyond[ring], 360, wraps)
        cells.append(strides[0] * rows[ring, None] + strides[1] * own.cells)
        weights.append(share[:, None] * own.weights)
    return Stencil(np.hstack(cells), np.hstack(weights))


def _bilinear(u: Array, v: Array) -> Array:
    return np.column_stack([(1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v])


def _within_cell(corners: Array, at: Array) -> tuple[Array, Array]:
    """The bilinear coordinates of the point nearest to each position, by Gauss and Newton."""
    p, q, r, s = corners.swapaxes(0, 1)
    u, v = np.full((2, len(at), 1), 0.5)
    for _ in range(_NEWTON_STEPS):
        along_u, along_v = (1 - v) * (r - p) + v * (s - q), (1 - u) * (q - p) + u * (s - r)
        miss = at - (p + v * (q - p) + u * along_u)
        pairs = itertools.combinations_with_replacement((along_u, along_v, miss), 2)
        uu, uv, um, vv, vm, _ = ((one * other).sum(axis=1, keepdims=True) for one, other in pairs)
        determinant = uu * vv - uv**2
        u, v = u + (vv * um - uv * vm) / determinant, v + (uu * vm - uv * um) / determinant
    # On the sphere, the far side has the same coordinates.
    is_near = (miss**2).sum(axis=1) < (uu + vv)[:, 0]
    return np.where(is_near, u[:, 0], np.nan), v[:, 0]


def _closes(nodes: Array) -> bool:
    """Whether the last of these rows of points lies next to the first."""
    seam, step = (np.linalg.norm(nodes[k] - nodes[0], axis=-1) for k in (-1, 1))
    return len(nodes) > 3 and bool(np.nanmedian(seam) <= _WIDEST_SEAM * np.nanmedian(step))


def _nearest(nodes: Array, at: Array, count: int) -> tuple[Array, Array]:
    from scipy.spatial import KDTree

    known = np.flatnonzero(np.isfinite(nodes).all(axis=1))
    tree = KDTree(nodes[known], balanced_tree=False)
    distances, found = tree.query(np.nan_to_num(at), range(1, min(count, len(known)) + 1))
    return distances, known[found]


def _on_curved_cells(nodes: Array, at: Array, strides: list[int]) -> Stencil:
    """`nodes` is (row, column, axis of space). It tries the cells round the nearest ones."""
    shape, count = nodes.shape[:2], len(at)
    wraps = _closes(nodes), _closes(nodes.swapaxes(0, 1))
    found = Stencil(np.zeros((count, 4), np.int64), np.zeros((count, 4)))
    # How far each position lies outside the best cell so far, in cells.
    outside = np.where(np.isfinite(at).all(axis=1), 0.5 + _ROUNDING, -1)
    nearest = _nearest(nodes.reshape(-1, nodes.shape[2]), at, _NEAREST)[1]
    for node, *back in itertools.product(nearest.T, (0, 1), (0, 1)):
        open_ones, ends = np.flatnonzero(outside > _ROUNDING), []
        for index, step, size, closes in zip(
            np.unravel_index(node[open_ones], shape), back, shape, wraps, strict=True
        ):
            low = index - step if closes else np.clip(index - step, 0, size - 2)
            ends.append(np.column_stack([low, low + 1]) % size)
        rows, columns = ends[0][:, [0, 0, 1, 1]], ends[1][:, [0, 1, 0, 1]]
        with np.errstate(all="ignore"):
            u, v = _within_cell(nodes[rows, columns], at[open_ones])
        beyond = np.maximum(abs(u - 0.5), abs(v - 0.5)) - 0.5
        better = open_ones[is_better := beyond < outside[open_ones]]
        outside[better] = beyond[is_better]
        found.cells[better] = (strides[0] * rows + strides[1] * columns)[is_better]
        found.weights[better] = _bilinear(u.clip(0, 1), v.clip(0, 1))[is_better]
    return found


def _among_scattered_cells(nodes: Array, at: Array, stride: int) -> Stencil:
    """A mesh's cells have no order. The nearest three count by their inverse squared distances."""
    distances, cells = _nearest(nodes, at, 3)
    spacing = _nearest(nodes, nodes[cells[:, 0]], _NEAREST)[0][:, -1]
    weights = 1 / np.maximum(distances, _ROUNDING * spacing[:, None]) ** 2
    is_on = (distances[:, 0] <= spacing) & np.isfinite(at).all(axis=1)
    return Stencil(stride * cells, is_on[:, None] * weights / weights.sum(axis=1, keepdims=True))


def _on_a_surface(pair: list[Coordinate], at: list[Array], strides: Mapping[str, int]) -> Stencil:
    one, other = pair
    if one.dims != other.dims and len(one.dims) == len(other.dims) == 1:
        own = [strides[one.dims[0]], strides[other.dims[0]]]
        return _on_a_regular_sphere(one.values, other.values, at[0], at[1], own)
    if set(one.dims) != set(other.dims) or len(one.dims) > 2:
        raise InputError(
            f"Readings cannot be placed by '{one.name}' and '{other.name}', which have the axes "
            f"{one.dims} and {other.dims}. Give both the same two."
        )
    nodes = [one.values, other.values if one.dims == other.dims else other.values.T]
    if one.role == LATITUDE:
        nodes, at = in_space(*nodes), in_space(np.where(abs(at[0]) <= 90, at[0], np.nan), at[1])
    points, own = np.stack(nodes, axis=-1), [strides[dim] for dim in one.dims]
    if min(one.values.shape) > 1 and len(own) == 2:
        return _on_curved_cells(points, np.column_stack(at), own)
    stride = own[int(np.argmax(one.values.shape))]
    return _among_scattered_cells(points.reshape(-1, len(nodes)), np.column_stack(at), stride)


def stencil_of(
    grid: Grid, variable: Variable, axes: list[Coordinate], positions: list[Array], count: int
) -> tuple[Stencil, Array]:
    """By rows of the state, for positions along these axes; and which readings are on land."""
    steps = np.cumprod([1, *variable.shape[:0:-1]])[::-1].tolist()
    strides = dict(zip(variable.dims, steps, strict=True))
    found = Stencil(np.full((count, 1), variable.first), np.ones((count, 1)))
    roles = [own.role for own in axes]
    surface = [k for k, own in enumerate(axes) if len(own.dims) > 1]
    if LATITUDE in roles and LONGITUDE in roles:
        surface = [roles.index(LATITUDE), roles.index(LONGITUDE)]
    if surface:
        pair, at = [axes[k] for k in surface], [positions[k] for k in surface]
        found = found.times(_on_a_surface(pair, at, strides))
    for k, own in enumerate(axes):
        if k not in surface:
            cells, weights = _along(own.values, positions[k], own.period, own.period > 0)
            found = found.times(Stencil(strides[own.dims[0]] * cells, weights))
    cells, weights = found
    is_live = grid.is_live[cells]
    is_on_land = weights.any(axis=1) & ~is_live[np.arange(count), weights.argmax(axis=1)]
    weights = weights * is_live * ~is_on_land[:, None]
    totals = weights.sum(axis=1, keepdims=True)
    return Stencil(cells, weights / np.where(totals, totals, 1)), is_on_land

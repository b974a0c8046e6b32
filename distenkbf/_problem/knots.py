"""Where a random field's white noise sits: points that cover a variable's cells, with their areas.

A sum over knots stands for an integral of a Gaussian kernel, and on an even lattice such a sum
converges faster than any power of the spacing.
"""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._grid.conventions import LATITUDE, LONGITUDE
from .._grid.grid import EARTH_RADIUS, HORIZONTAL, Grid, Variable, in_space

# In correlation lengths. This spacing and this reach each leave an error of 0.002 in a correlation.
SPACING, REACH = 0.85, 2.5
_FEWEST_RINGS, _FEWEST_ROUND = 12, 6  # of knots on the sphere, and round a periodic axis
# On the sphere, beyond both of these the cells themselves serve, as few have a neighbour in reach.
_MOST_KNOTS_A_CELL, _FEW_KNOTS = 30, 2**15


class Knots(NamedTuple):
    places: Array  # (knot, column)
    areas: Array

    def times(self, other: "Knots") -> "Knots":
        mine, theirs = np.divmod(np.arange(len(self.areas) * len(other.areas)), len(other.areas))
        places = np.hstack([self.places[mine], other.places[theirs]])
        return Knots(places, self.areas[mine] * other.areas[theirs])


def _even(places: Array) -> Knots:
    return Knots(places, np.ones(len(places)))


def _on_a_line(values: Array, period: float, spacing: float, reach: float) -> Knots:
    values = np.unique(values[np.isfinite(values)])
    if len(values) == 1 or np.diff(values).min() > reach:  # Each cell is on its own.
        return _even(values[:, None])
    if period:
        count = max(math.ceil(period / spacing), _FEWEST_ROUND)
        spacing = period / count
    width = math.ceil(min(reach, period or reach) / spacing)
    near = np.add.outer(np.unique(np.rint(values / spacing)), np.arange(-width, width + 1))
    return _even(spacing * np.unique(near % count if period else near)[:, None])


def _on_the_sphere(north: Array, east: Array, spacing: float, reach: float) -> Knots:
    """On rings of latitude, across the box that holds these cells."""
    rings = max(math.ceil(math.pi * EARTH_RADIUS / spacing), _FEWEST_RINGS)
    step, margin = 180 / rings, math.degrees(2 * math.asin(min(reach / (2 * EARTH_RADIUS), 1)))
    ends = (np.array([np.nanmin(north) - margin, np.nanmax(north) + margin]) + 90) / step - 0.5
    first, last = np.clip(np.rint(ends), 0, rings - 1)
    turned = np.unique(east[np.isfinite(east)] % 360)
    gaps = np.diff(turned, append=turned[0] + 360)
    west, width = turned[(gaps.argmax() + 1) % len(gaps)], 360 - gaps.max()
    most = max(_MOST_KNOTS_A_CELL * np.broadcast(north, east).size, _FEW_KNOTS)
    if last - first < most:
        latitudes = (np.arange(first, last + 1) + 0.5) * step - 90
        radii = np.cos(np.radians(latitudes))
        round_each = np.ceil(360 * radii / step)
        sines = math.sin(math.radians(min(margin, 90))) / radii
        margins = np.where(sines < 1, np.degrees(np.arcsin(sines.clip(0, 1))), 180)
        firsts = np.floor((west - margins) / 360 * round_each)
        counts = np.minimum(np.ceil((width + 2 * margins) / 360 * round_each) + 2, round_each)
        if counts.sum() <= most:
            ring = np.repeat(np.arange(len(counts)), counts.astype(int))
            along = firsts[ring] + np.arange(len(ring)) - (np.cumsum(counts) - counts)[ring]
            places = in_space(latitudes[ring], 360 * along / round_each[ring])
            return Knots(np.column_stack(places), (radii / round_each)[ring])
    own = np.column_stack(in_space(*map(np.ravel, np.broadcast_arrays(north, east))))
    return _even(own[np.isfinite(own).all(axis=1)])


def nearest_knots(places: Array, knots: Array, lengths: Array) -> Array:
    """The number of the knot that is nearest to each place."""
    from scipy.spatial import KDTree

    scaled = [np.nan_to_num(own / lengths) for own in (knots, places)]
    return np.asarray(KDTree(scaled[0]).query(scaled[1])[1], np.int64)


def knots_for(grid: Grid, variable: Variable, lengths: Array, longest: float) -> Knots:
    """Close enough for these lengths, and spread far enough for `longest` times them."""
    found = _even(np.empty((1, 0)))
    if grid.is_sphere:
        north, east = variable.along(LATITUDE), variable.along(LONGITUDE)
        found = _even(np.full((1, 3), np.nan))
        if north and east and np.isfinite(length := lengths[0]):
            where = variable.spread(north), variable.spread(east)
            found = _on_the_sphere(*where, SPACING * length, REACH * longest * length)
    for role, length, period in zip(grid.columns, lengths, grid.periods, strict=True):
        if (own := variable.along(role)) and np.isfinite(length):
            reach = REACH * longest * length
            found = found.times(_on_a_line(own.values, period, SPACING * length, reach))
        elif role != HORIZONTAL:
            found = found.times(_even(np.full((1, 1), np.nan)))
    return found

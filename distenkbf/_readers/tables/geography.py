"""Longitudes and latitudes into kilometres."""

import numpy as np

from ..._arrays import Array
from ..._errors import InputError
from .columns import Columns, Roles
from .names import coordinate

_EARTH_RADIUS_KM = 6371.0


def put_longitude_first(table: Columns, roles: Roles) -> None:
    if len(roles.observed) != 2:
        raise InputError(
            f"{table.source}: geographic data need two columns, longitude then latitude, not "
            f"{table.listing(roles.observed)}. Set observations.columns, and for several tracks "
            "observations.track or observations.series."
        )
    first, second = (coordinate(table.names[k]) for k in roles.observed)
    if first != second and (first == "lat" or second == "lon"):
        roles.observed.reverse()
        roles.errors.reverse()


def require_degrees(table: Columns, degrees: Array) -> None:
    if (outside := (abs(degrees) > [360, 90]).any(axis=1)).any():
        raise InputError(
            f"{table.place(outside.argmax())}: {degrees[outside.argmax()]} is not a longitude and "
            "a latitude in degrees. List the longitude first in observations.columns."
        )


def east_and_north(degrees: Array) -> Array:
    """Kilometres travelled east and north since the first fix, summed from fix to fix."""
    fixes = ~np.isnan(degrees).any(axis=1)
    longitude, latitude = np.radians(degrees[fixes].T)
    turns = (np.diff(longitude) + np.pi) % (2 * np.pi) - np.pi
    east = np.cumsum(np.append(0, turns * np.cos((latitude[1:] + latitude[:-1]) / 2)))
    found = np.full_like(degrees, np.nan)
    found[fixes] = _EARTH_RADIUS_KM * np.column_stack(
        [east[: len(latitude)], latitude - latitude[:1]]
    )
    return found

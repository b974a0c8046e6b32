"""The grid's variables, each flattened in C order, one after another, are the rows of the state.

A place on the sphere is a point in space, in km, so that neither the poles nor the date line is
special. The distance between two is their chord, which is within 1% of the arc up to 3000 km, and
for which every correlation function in space stays one on the sphere.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, finite_array
from .._errors import InputError, suggest
from .conventions import LATITUDE, LONGITUDE, role_by_name, units_of

EARTH_RADIUS = 6371.0  # km
HORIZONTAL = "horizontal"


@dataclass(frozen=True, eq=False)
class Coordinate:
    name: str
    role: str
    dims: tuple[str, ...]
    values: Array  # in degrees, for a latitude or a longitude
    attributes: dict[str, Any]

    @property
    def period(self) -> float:
        """From the attribute `modulo`; 0 if it has none."""
        try:
            return float(self.attributes.get("modulo", 0))
        except (TypeError, ValueError):  # As text it only says that the axis wraps.
            return float(len(self.values) * abs(np.diff(self.values).mean()))


class Variable(NamedTuple):
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    first: int  # its row in the state
    coordinates: tuple[Coordinate, ...]  # that place it, one for each role
    others: tuple[Coordinate, ...]  # such as a projection's x and y, beside latitude and longitude
    attributes: dict[str, Any]

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + math.prod(self.shape))

    def along(self, role: str) -> Coordinate | None:
        return next((own for own in self.coordinates if own.role == role), None)

    def spread(self, coordinate: Coordinate) -> Array:
        """Its values, with an axis for each of the variable's own."""
        order = np.argsort([self.dims.index(dim) for dim in coordinate.dims])
        sizes = zip(self.dims, self.shape, strict=True)
        shape = [size if dim in coordinate.dims else 1 for dim, size in sizes]
        return coordinate.values.transpose(order).reshape(shape)


def in_space(latitude: Array, longitude: Array) -> list[Array]:
    """x, y and z in km, from degrees."""
    north, east = np.radians(latitude), np.radians(longitude)
    ring = EARTH_RADIUS * np.cos(north)
    return [ring * np.cos(east), ring * np.sin(east), EARTH_RADIUS * np.sin(north)]


@dataclass(frozen=True, eq=False)
class Grid:
    variables: tuple[Variable, ...]
    masked: Array  # the rows of the cells that hold no value

    @property
    def states(self) -> int:
        return self.variables[-1].rows.stop

    @cached_property
    def is_live(self) -> Array:
        """For each row, whether it is not masked."""
        found = np.ones(self.states, bool)
        found[self.masked] = False
        return found

    @cached_property
    def _by_role(self) -> dict[str, list[Coordinate]]:
        found: dict[str, list[Coordinate]] = {}
        for variable in sorted(self.variables, key=lambda own: -len(own.coordinates)):
            for own in variable.coordinates:
                found.setdefault(own.role, []).append(own)
        return found

    @property
    def is_sphere(self) -> bool:
        return LATITUDE in self._by_role

    @cached_property
    def columns(self) -> list[str]:
        """What each column of a place measures. The sphere has three."""
        straight = [role for role in self._by_role if role not in (LATITUDE, LONGITUDE)]
        return [HORIZONTAL] * 3 * self.is_sphere + straight

    @cached_property
    def periods(self) -> Array:
        """Of each column; 0 if it has none."""
        return np.array(
            [self._by_role[own][0].period if own in self._by_role else 0.0 for own in self.columns]
        )

    def _place(self, coordinates: Mapping[str, Array], out: Array) -> None:
        """Fill (..., column) from the values of some roles; NaN for those that are absent."""
        parts = [coordinates.get(role, np.nan) for role in self.columns]
        if LATITUDE in coordinates:
            parts[:3] = in_space(coordinates[LATITUDE], coordinates[LONGITUDE])
        for column, part in enumerate(parts):
            out[..., column] = part

    def places_at(self, positions: Array, key: str) -> Array:
        """From (point, axis) values along the grid's own axes, in the file's order."""
        if positions.shape[1] != len(self._by_role):
            names = ", ".join(map(self.called, self._by_role))
            raise InputError(f"{key} needs a column for each of the grid's axes: {names}.")
        found = np.empty((len(positions), len(self.columns)))
        self._place(dict(zip(self._by_role, positions.T, strict=True)), found)
        return found

    @cached_property
    def places(self) -> Array:
        """(state, column). A variable lies everywhere along an axis that it lacks, as NaN."""
        found = np.empty((self.states, len(self.columns)))
        for variable in self.variables:
            own = {each.role: variable.spread(each) for each in variable.coordinates}
            self._place(own, found[variable.rows].reshape(*variable.shape, -1))
        return found

    def called(self, role: str) -> str:
        return self._by_role[role][0].name if role in self._by_role else role

    def lengths(self, given: Any, key: str) -> Array:
        """By column, from a number, a list or a table; inf where distance does not count."""
        if isinstance(given, Mapping):
            found = self._lengths_by_name(given, key)
        elif (values := finite_array(given, key)).ndim:
            found = self._lengths_in_order(values, key)
        else:
            found = dict.fromkeys(self._measured_alike(key), float(values))
        lengths = np.array([found.get(role, np.inf) for role in self.columns], float)
        if not (lengths > 0).all():
            raise InputError(f"{key} = {given!r:.60} is not valid. Lengths must be above 0.")
        return lengths

    def example(self) -> str:
        names = [self.called(role) for role in dict.fromkeys(self.columns)]
        return "{ " + ", ".join(f"{name} = ..." for name in names) + " }"

    def _measured_alike(self, key: str) -> list[str]:
        """The axes to which one length applies."""
        if self.is_sphere:
            return [HORIZONTAL]
        units = {units_of(own[0].attributes) for own in self._by_role.values()}
        if len(units - {""}) > 1:
            raise InputError(
                f"The grid's axes have different units ({', '.join(sorted(units - {''}))}), so "
                f"{key} cannot be one number. Give one for each, as in {self.example()}."
            )
        return self.columns

    def _lengths_by_name(self, given: Mapping[str, Any], key: str) -> dict[str, float]:
        roles = {own.name: [role] for role, some in self._by_role.items() for own in some}
        roles |= {role: [role] for role in self._by_role}
        roles = {name: own for name, own in roles.items() if own[0] in self.columns}
        flat = [HORIZONTAL] if self.is_sphere else [r for r in self.columns if r in ("x", "y")]
        roles |= {HORIZONTAL: flat} if flat else {}
        roles |= {
            name: roles[role]
            for name in given
            if name not in roles and (role := role_by_name(name) or "") in roles
        }
        for name in given.keys() - roles.keys():
            hint = suggest(name, roles)
            if self.is_sphere:
                hint = f"The sphere has one length, in km: write {self.example()}."
            raise InputError(f"{key} has '{name}', which is no axis that takes a length. {hint}")
        return {
            role: float(finite_array(value, f"{key}.{name}").item())
            for name, value in given.items()
            for role in roles[name]
        }

    def _lengths_in_order(self, values: Array, key: str) -> dict[str, float]:
        """The order is that of the file's axes. The sphere's two may be given once."""
        roles = [role if role in self.columns else HORIZONTAL for role in self._by_role]
        roles = roles if len(values) == len(roles) else list(dict.fromkeys(roles))
        found = dict(zip(roles, values.tolist(), strict=False))
        if values.shape != (len(roles),) or [found[role] for role in roles] != values.tolist():
            raise InputError(
                f"{key} = {values.tolist()} does not fit the grid's axes"
                + ", of which the sphere's two share one length, in km" * self.is_sphere
                + f". Write {self.example()}."
            )
        return found

    def describe(self) -> str:
        parts = [
            f"{own.name} ("
            + " × ".join(f"{size} {dim}" for dim, size in zip(own.dims, own.shape, strict=True))
            + ")"
            for own in self.variables
        ]
        masked = f", {len(self.masked):,} of them masked" * bool(len(self.masked))
        return (
            f"{', '.join(parts)}: {self.states:,} cells{masked}"
            + "; distances in km on the sphere" * self.is_sphere
        )


def line_of(places: Array, period: float | None) -> Grid:
    """The grid of a model that has only a number for each state."""
    along = Coordinate("x", "x", ("x",), places, {"modulo": period} if period else {})
    return Grid((Variable("x", ("x",), places.shape, 0, (along,), (), {}),), np.empty(0, np.int64))

"""What a coordinate is, by the CF conventions and by the names that models use without them."""

import re
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import InputError

LATITUDE, LONGITUDE, VERTICAL = "latitude", "longitude", "vertical"
_NAMES = {
    LATITUDE: re.compile(r"(nav_|geo|grid_|[tuvxr])?lat(itude)?s?(_\w{1,3}|cell|[tuvhq])?", re.I),
    LONGITUDE: re.compile(
        r"(nav_|geo|grid_|[tuvxr])?lon(g|gitude)?s?(_\w{1,3}|cell|[tuvhq])?", re.I
    ),
    VERTICAL: re.compile(r"depth\w?|p?lev(el)?|z|height|altitude|pres(sure)?|z_?[tuvwcfl]", re.I),
    "x": re.compile(r"x(_\w+|[tuvcfgqh])?", re.I),
    "y": re.compile(r"y(_\w+|[tuvcfgqh])?", re.I),
}
_UNITS = {
    LATITUDE: re.compile(r"deg(rees?)?[_ ]?n(orth)?", re.I),
    LONGITUDE: re.compile(r"deg(rees?)?[_ ]?e(ast)?", re.I),
}
_DEGREES, _RADIANS = re.compile(r"deg(rees?)?|°|", re.I), re.compile(r"rad(ians?)?", re.I)
_MEMBER = re.compile(r"members?(_id)?|ens(emble)?(_member)?|reali[sz]ations?|number", re.I)
# Attributes by which one variable points to another that only describes it.
_POINTERS = ("bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms")
FROM_RADIANS = "Converted from radians."
# Those that stay true of a mean or a member, and of a coordinate.
KEPT_ATTRIBUTES = ("units", "long_name", "standard_name", "axis", "positive", "modulo")


def units_of(attributes: Any) -> str:
    return str(attributes.get("units", "")).strip()


def role_by_name(name: str) -> str | None:
    return next((role for role, pattern in _NAMES.items() if pattern.fullmatch(name)), None)


def role_of(name: str, attributes: Any) -> str:
    """The direction that it measures, which staggered variables share; or else its own name."""
    standard, axis = str(attributes.get("standard_name", "")), str(attributes.get("axis", ""))
    for role, pattern in _UNITS.items():
        if pattern.fullmatch(units_of(attributes)) or standard.removeprefix("grid_") == role:
            return role
    if "positive" in attributes or axis.upper() == "Z":
        return VERTICAL
    return role_by_name(name) or (axis.lower() if axis.upper() in ("X", "Y") else name)


def is_rotated(name: str, attributes: Any) -> bool:
    """Whether it is an angle about another pole than the Earth's."""
    standard = str(attributes.get("standard_name", ""))
    return standard.startswith("grid_") or name.lower() in ("rlat", "rlon")


def in_degrees(name: str, role: str, values: Array, attributes: Any, source: str) -> Array:
    units, proper = units_of(attributes), f"degrees_{'north' if role == LATITUDE else 'east'}"
    if is_in_radians(attributes):
        values = np.degrees(values)
    elif not (_UNITS[role].fullmatch(units) or _DEGREES.fullmatch(units)):
        raise InputError(
            f"{source}: the {role} '{name}' has the unknown units '{units}'. Set them to "
            f"'{proper}', or rename the coordinate if it is not a {role}."
        )
    limit = 90.001 if role == LATITUDE else 720
    if (largest := np.nanmax(abs(values), initial=0)) > limit:
        raise InputError(
            f"{source}: the {role} '{name}' reaches {largest:g}, which is no {role} in degrees. "
            "Mend its values or its units."
        )
    return values


def unrotated(north: Array, east: Array, mapping: Any) -> tuple[Array, Array]:
    """The true latitude and longitude, in degrees, from a `rotated_latitude_longitude` mapping."""
    pole = np.radians(mapping["grid_north_pole_latitude"])
    north, east = np.radians(north), np.radians(east - mapping.get("north_pole_grid_longitude", 0))
    x, y, z = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    x, z = x * np.sin(pole) - z * np.cos(pole), x * np.cos(pole) + z * np.sin(pole)
    true_east = np.degrees(np.arctan2(y, x)) + mapping["grid_north_pole_longitude"]
    return np.degrees(np.arcsin(z.clip(-1, 1))), true_east % 360 - 180


def is_in_radians(attributes: Any) -> bool:
    return bool(_RADIANS.fullmatch(units_of(attributes)))


def is_angle(attributes: Any) -> bool:
    return units_of(attributes).lower().startswith("deg")


def is_member_axis(dataset: Any, axis: str) -> bool:
    attributes = dataset[axis].attrs if axis in dataset.variables else {}
    return bool(_MEMBER.fullmatch(axis)) or attributes.get("standard_name") == "realization"


def is_time_axis(dataset: Any, axis: str) -> bool:
    if _MEMBER.fullmatch(axis):
        return False
    if re.fullmatch(r"(\w+_)?time(_\w+)?|t", axis, re.I):
        return True
    if axis not in dataset.variables:
        return False
    own = dataset[axis]
    is_marked = own.attrs.get("axis") == "T" or " since " in units_of(own.attrs)
    return is_marked or own.dtype.kind == "M"


def describing_variables(dataset: Any) -> set[str]:
    """Cells' bounds and areas, map projections, a mesh's tables and the like."""
    tables = {name for name, own in dataset.variables.items() if "cf_role" in own.attrs}
    return tables | {
        word
        for variable in dataset.variables.values()
        for key in _POINTERS
        for word in str((variable.encoding | variable.attrs).get(key, "")).split()
    }

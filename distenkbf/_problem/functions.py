"""Calling a user's functions, and finding their usual mistakes before a run starts."""

import sysconfig
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import InputError, describe

_NOT_THE_USERS = (
    str(Path(__file__).parents[1]),
    sysconfig.get_path("purelib"),
    sysconfig.get_path("stdlib"),
    "<frozen",
)


def blame(error: BaseException) -> str:
    """The error with the last line of the user's own code that led to it."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(_NOT_THE_USERS)]
    own = [frame for frame in own if frame.filename.endswith(".py") or frame.filename[0] == "<"]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return describe(error) + place


def as_rows(value: Any, shape: tuple[int, ...], name: str) -> Array:
    """A function's result as a float64 array. A list of rows may hold plain numbers."""
    if type(value) is np.ndarray and value.shape == shape and value.dtype.char == "d":
        return value if value.flags.c_contiguous else value.copy()
    if isinstance(value, list | tuple) and all(np.shape(row) in ((), shape[1:]) for row in value):
        value = [np.broadcast_to(row, shape[1:]) for row in value]
    found = np.asarray(value)
    if found.shape != shape or found.dtype.kind not in "fiub":
        what = "None" if value is None else f"shape {found.shape} of type {found.dtype}"
        raise InputError(
            f"{name} returned {what}, but must return real numbers of shape {shape}: components "
            f"along the first axis, and the {shape[-1]} members along the last."
        )
    return np.ascontiguousarray(found, dtype=float)


def try_out(
    call: Callable[[Array, Array], Array],
    x: Array,
    a: Array,
    name: str,
    may_overwrite: bool = False,
) -> Array:
    """Call a function on a few members, and on some of them again; return the first result."""
    given_x, given_a = x.copy(), a.copy()
    try:
        with np.errstate(all="ignore"):
            whole = call(given_x, given_a).copy()
            part = call(x[:, 1:3].copy(), a[:, 1:3].copy())
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} failed when tried with x of shape {x.shape} and a of shape {a.shape}: "
            f"{blame(error)}"
        ) from error
    if not np.array_equal(given_a, a) or not (may_overwrite or np.array_equal(given_x, x)):
        raise InputError(f"{name} changes its arguments; it must leave them as they are.")
    scale = np.abs(whole[np.isfinite(whole)]).max(initial=0)
    if not np.allclose(whole[..., 1:3], part, rtol=1e-3, atol=1e-5 * scale, equal_nan=True):
        raise InputError(
            f"{name} gives a member different results in different company. Members are the "
            "columns of x and must not interact: give np.roll, np.sum and the like axis=0, and "
            "leave random noise to Q."
        )
    return whole

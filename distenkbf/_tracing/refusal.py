"""Saying why a function is not compiled, and where in the user's code."""

import re
import sysconfig
import traceback
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path
from types import CodeType, FrameType

import numpy as np

from .._errors import describe

_INSTALLED = (sysconfig.get_path("purelib"), sysconfig.get_path("platlib"))
_STANDARD = (sysconfig.get_path("stdlib"), "<frozen")
TRACER = f"{Path(__file__).parent}/"
_NUMERICAL = (
    TRACER,
    f"{Path(np.__file__).parent}/",
    *(f"{folder}/{name}/" for folder in _INSTALLED for name in ("scipy", "pandas", "pyarrow")),
)
_NOT_THE_USERS = (*_INSTALLED, *_STANDARD, *_NUMERICAL, f"{Path(__file__).parents[1]}/_problem/")


class Untraceable(Exception):
    """The function stays in Python. The message is a short reason, fit for the banner."""


class TooLarge(Untraceable):
    def __init__(self, reason: str = "it is too large to compile quickly") -> None:
        super().__init__(reason)


def is_library(filename: str) -> bool:
    """Whether code is known by its name. Any other may be a model, even if it is installed."""
    is_standard = filename.startswith(_STANDARD) and not filename.startswith(_INSTALLED)
    return is_standard or filename.startswith(_NUMERICAL)


def is_users(code: CodeType) -> bool:
    filename = code.co_filename
    is_python = filename.endswith(".py") or filename.startswith("<")
    return is_python and not filename.startswith(_NOT_THE_USERS)


def place_in(code: CodeType, line: int) -> str:
    return f" ({Path(code.co_filename).name}, line {line})"


def place(frames: Iterable[tuple[FrameType, int]]) -> str:
    """The first of these lines that is the user's own."""
    return next((place_in(at.f_code, line) for at, line in frames if is_users(at.f_code)), "")


def placed(refusal: Untraceable, fallback: str) -> Untraceable:
    """With this place, unless it has one."""
    has_place = re.search(r", line \d+\)$", str(refusal))
    return refusal if has_place else type(refusal)(f"{refusal}{fallback}")


def name_of(frame: FrameType) -> str:
    """A library's function, much as its user knows it."""
    module = str(frame.f_globals.get("__name__")).split("._")[0].split(".core")[0]
    owner, name = frame.f_locals.get("self"), frame.f_code.co_name
    if module.startswith("scipy.stats") and hasattr(owner, "name"):
        return f"{module}.{owner.name}.{name}"  # type: ignore[union-attr]
    return f"{module}.{type(owner).__name__ if name == '__call__' else name}"


def refusal_for(error: Exception, refusal: Untraceable | None = None) -> Untraceable:
    """An error that came up through the user's function, as a reason with its line.

    `refusal` is one that was raised on the way, and that other code may have swallowed.
    """
    cause = refusal or error
    if isinstance(cause, TooLarge):
        return cause
    frames = [*traceback.walk_tb(error.__traceback__)][::-1]
    inner = [frame for frame, _ in takewhile(lambda step: not is_users(step[0].f_code), frames)]
    reason = str(cause)
    if inner and str(inner[-1].f_globals.get("__name__")).startswith(("scipy", "pandas")):
        reason = f"it calls {name_of(inner[-1])}"
    elif not isinstance(cause, Untraceable):
        reason = f"it cannot be followed: {describe(cause).splitlines()[0]:.80}"
    own = place([*traceback.walk_tb(cause.__traceback__)][::-1])
    return placed(Untraceable(reason), own or place(frames))

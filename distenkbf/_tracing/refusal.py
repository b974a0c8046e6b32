"""Saying why a function is not compiled, and where in the user's code."""

import sysconfig
import traceback
from collections.abc import Iterable
from pathlib import Path
from types import FrameType

import numpy as np

from .._errors import describe

_INSTALLED = (sysconfig.get_path("purelib"), sysconfig.get_path("platlib"))
_STANDARD = (sysconfig.get_path("stdlib"), "<frozen")
_NUMERICAL = (
    f"{Path(__file__).parent}/",
    f"{Path(np.__file__).parent}/",
    *(f"{folder}/scipy/" for folder in _INSTALLED),
)


class Untraceable(Exception):
    """The function stays in Python. The message is a short reason, fit for the banner."""


class TooLarge(Untraceable):
    def __init__(self) -> None:
        super().__init__("it is too large to compile quickly")


def is_library(filename: str) -> bool:
    """Whether code is known by its name. Any other may be a model, even if it is installed."""
    is_standard = filename.startswith(_STANDARD) and not filename.startswith(_INSTALLED)
    return is_standard or filename.startswith(_NUMERICAL)


def place(frames: Iterable[tuple[FrameType, int]]) -> str:
    """The first of these lines that is the user's own."""
    not_the_users = (*_INSTALLED, *_STANDARD, *_NUMERICAL)
    for frame, line in frames:
        filename = frame.f_code.co_filename
        is_python = filename.endswith(".py") or filename.startswith("<")
        if is_python and not filename.startswith(not_the_users):
            return f" ({Path(filename).name}, line {line})"
    return ""


def refusal_for(error: Exception) -> Untraceable:
    """An error that came up through the user's function, as a reason with its line."""
    if isinstance(error, TooLarge):
        return error
    reason = str(error)
    if not isinstance(error, Untraceable):
        reason = f"it cannot be followed: {describe(error).splitlines()[0]:.80}"
    return Untraceable(reason + place(reversed(list(traceback.walk_tb(error.__traceback__)))))

"""The array type, and the block size that bounds every temporary."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._errors import InputError

Array = NDArray[Any]

BLOCK_VALUES = 2**17


def blocks(start: int, stop: int, width: int, limit: int | None = None) -> list[slice]:
    """Cut rows of `width` values into runs of at most `limit` values, one row at least."""
    height = max(1, (limit or BLOCK_VALUES) // max(1, width))
    return [slice(first, min(first + height, stop)) for first in range(start, stop, height)]


def finite_array(value: Any, name: str, copies: bool = True) -> Array:
    """A user's numbers as float64."""
    try:
        if np.iscomplexobj(value):
            raise TypeError
        array = (np.array if copies else np.asarray)(value, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(
            f"{name} = {value!r:.60} is not valid. It must be a number, such as 0.5, or a list of "
            "numbers, such as [4, 1], in rows of equal length."
        ) from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or inf; every entry must be finite.")
    return array

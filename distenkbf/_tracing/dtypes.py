"""The types that NumPy would give, and whether doubles can stand for them.

They can for doubles, for truths, and for 64-bit integers below 2^53. Narrower types may be looked
up and moved about, but arithmetic in them would round or wrap in another way.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from .graph import Graph
from .lowering import TRUTHS
from .recording import FLOAT, INTEGER, OWNERS, TRUTH, Recording, combine

_LARGEST_EXACT = 2.0**53
# What a real number of unknown size is taken to be within, once it is made whole.
_USUAL_WHOLE = 2.0**31

_Kind = tuple[np.dtype[Any], bool, bool]


def common_type(*operands: Recording) -> np.dtype[Any]:
    return result_type(None, *operands)


def result_type(function: Callable[..., Any] | None, *operands: Recording) -> np.dtype[Any]:
    """The type of the function's result, which NumPy itself is asked for."""
    kinds = tuple((each.dtype, each.is_python, each.ndim > 0) for each in operands)
    dtypes = _ask_numpy(function, kinds)
    for dtype in dtypes:
        if dtype not in (FLOAT, INTEGER, TRUTH):
            raise operands[0].graph.refuse(f"it computes in {dtype}")
    return dtypes[-1]


@cache
def _ask_numpy(function: Any, kinds: tuple[_Kind, ...]) -> list[np.dtype[Any]]:
    """The operands' common type, then the result's."""
    samples = [
        dtype.type(1).item() if is_python else np.ones((1,) * is_array, dtype)
        for dtype, is_python, is_array in kinds
    ]
    common = np.result_type(*samples)
    return [common, function(*samples).dtype] if function else [common]


def exact(result: Recording) -> Recording:
    """A result of arithmetic. Whole numbers must fit in a double, and have no negative zero."""
    if result.dtype != INTEGER:
        return result
    graph, lines = result.graph, (result.cells // OWNERS).ravel().tolist()
    for number in range(len(graph.sizes), max(lines, default=0) + 1):
        graph.sizes.append(_size(graph, number))
    if not all(graph.sizes[line] <= _LARGEST_EXACT for line in lines):
        raise graph.refuse("its whole numbers may grow too large")
    return combine(graph, "add", result, 0.0).typed(INTEGER)


def _size(graph: Graph, number: int) -> float:
    """A bound on a line's magnitude, or infinity."""
    operation, operands, detail = graph.lines[number]
    sizes = [graph.sizes[i] for i in operands]
    match operation:
        case "constant":
            size = abs(graph.constants[number])
        case "add" | "subtract":
            size = sum(sizes)
        case "multiply":
            size = math.prod(sizes)
        case "power":
            size = np.float64(max(sizes[0], 1)) ** sizes[1]
        case "negative" | "absolute" | "maximum" | "minimum":
            size = max(sizes)
        case "where":
            size = max(sizes[1:])
        case "remainder" | "fmod":
            size = sizes[1]
        case "floor_divide":
            is_whole = graph.constants.get(operands[1], 1.0).is_integer()
            size = sizes[0] if is_whole else math.inf
        case "floor" | "ceil" | "trunc" | "rint" | "to_integer":
            size = np.ceil(sizes[0]) if sizes[0] < math.inf else _USUAL_WHOLE
        case "lookup":
            size = np.abs(graph.tables[detail]).max()
        case "search":
            size = len(graph.tables[detail[0]])
        case _:
            size = 1 if operation in TRUTHS else math.inf
    return math.inf if math.isnan(size) else float(size)

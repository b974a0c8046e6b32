"""Searching, interpolating and looking up in constant tables."""

from typing import Any

import numpy as np

from .._arrays import Array
from .graph import Graph
from .recording import FUNCTIONS, INTEGER, OWNERS, Recording, combine, plain_array, record


def look_up(graph: Graph, table: Array, position: Any) -> Recording:
    """table[position], for positions that are known to lie along its first axis."""
    table = plain_array(graph, table)
    if not table.size:
        raise graph.refuse("it looks up in an empty table")
    columns = [
        combine(graph, "lookup", position, detail=graph.table(column)).cells
        for column in table.reshape(len(table), -1).T
    ]
    cells = np.stack(columns, axis=-1).reshape((*position.cells.shape, *table.shape[1:]))
    return Recording(graph, cells, table.dtype)


def constant_array(graph: Graph, value: Any) -> Array:
    """As plain numbers, even if it is a recording that only constants were written into."""
    if not isinstance(value, Recording):
        return plain_array(graph, value)
    lines = (value.cells // OWNERS).ravel().tolist()
    if not all(line in graph.constants for line in lines):
        raise graph.refuse("it uses a table that is not constant")
    numbers = [graph.constants[line] for line in lines]
    return np.array(numbers, value.dtype).reshape(value.cells.shape)


def _searchsorted(graph: Graph, a: Any, v: Any, side: str = "left") -> Recording:
    knots = constant_array(graph, a).astype(float)
    if knots.ndim != 1 or not len(knots) or not (np.diff(knots, prepend=-np.inf) >= 0).all():
        raise graph.refuse("it searches a table that is not sorted")
    return combine(graph, "search", v, detail=(graph.table(knots), side)).typed(INTEGER)


def _digitize(graph: Graph, x: Any, bins: Any, right: bool = False) -> Recording:
    return _searchsorted(graph, bins, x, "left" if right else "right")


def _interp(
    graph: Graph, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    knots, heights = (constant_array(graph, column).astype(float) for column in (xp, fp))
    if knots.shape != heights.shape or knots.ndim != 1:
        raise graph.refuse("it interpolates in columns of different shapes")
    if period is not None:
        period, left, right = abs(period), None, None
        x, order = record(graph, x).astype(float) % period, np.argsort(knots % period)
        knots, heights = knots[order] % period, heights[order]
        knots = np.r_[knots[-1] - period, knots, knots[0] + period]
        heights = np.r_[heights[-1], heights, heights[0]]
    if not (np.isfinite([knots, heights]).all() and len(knots) > 1 and (np.diff(knots) > 0).all()):
        raise graph.refuse("it interpolates in a table that is not finite and increasing")
    left, right = (heights[0] if left is None else left), (heights[-1] if right is None else right)
    ends = np.array([float(left), float(right)])
    return combine(graph, "interp", x, detail=tuple(map(graph.table, (knots, heights, ends))))


FUNCTIONS.update({np.searchsorted: _searchsorted, np.digitize: _digitize, np.interp: _interp})

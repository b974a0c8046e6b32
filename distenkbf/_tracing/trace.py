"""Calling a function on recording values, to learn what it computes for one member."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from . import dispatch  # noqa: F401  It teaches recordings NumPy's functions.
from .graph import Graph
from .recording import MIXES_MEMBERS, OWNERS, Recording, record
from .refusal import TooLarge, Untraceable, refusal_for
from .stand_ins import StandIns

# The arguments that have a column for each member. Any other is the same for all of them.
_PER_MEMBER = ("x", "a")


class Trace(NamedTuple):
    graph: Graph
    results: Array  # line numbers, in the shape of one member's result


def trace(
    function: Callable[..., Any], shapes: Mapping[str, tuple[int, ...]], may_change: str = ""
) -> Trace:
    """`shapes` names the arguments in order, each with its shape for one member."""
    graph = Graph()
    try:
        return _trace_twice(graph, StandIns(graph).callable(function), shapes, may_change)
    except TooLarge:
        raise
    except Untraceable as first:
        # The stand-in for np.zeros is in the way if its array is only ever a constant.
        try:
            return _trace_twice(Graph(), function, shapes, may_change)
        except Untraceable:
            raise first from first.__cause__


def call_with(function: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
    """In order, but for the inputs, which go by their name."""
    leading = [value for name, value in arguments.items() if name != "u"]
    return function(*leading, u=arguments["u"]) if "u" in arguments else function(*leading)


def stack_rows(value: Any, members: int, as_array: Callable[[Any], Array]) -> Array:
    """A function's result as one array. A list of rows may hold plain numbers."""
    if not isinstance(value, list | tuple):
        return as_array(value)
    rows = [as_array(row) for row in value]
    shape = next((row.shape for row in rows if row.ndim), (members,))
    return np.stack([row if row.ndim else np.broadcast_to(row, shape) for row in rows])


def _trace_twice(
    graph: Graph, function: Any, shapes: Mapping[str, tuple[int, ...]], may_change: str
) -> Trace:
    # The graph numbers equal lines alike, so equal traces have equal results.
    first, second = (_trace_once(graph, function, shapes, may_change, n) for n in (2, 3))
    if not np.array_equal(first, second):
        raise Untraceable("it has hidden state, or uses the number of members")
    return Trace(graph, first)


def _trace_once(
    graph: Graph,
    function: Any,
    shapes: Mapping[str, tuple[int, ...]],
    may_change: str,
    members: int,
) -> Array:
    owners = np.arange(1, members + 1)
    given = {}
    for name, shape in shapes.items():
        varies = name in _PER_MEMBER
        lines = [graph.input(name, row, varies) for row in range(np.prod(shape, dtype=int))]
        cells = OWNERS * np.array(lines, np.int64).reshape(shape)
        given[name] = cells[..., None] + owners if varies else cells
    arguments = {name: Recording(graph, cells.copy()) for name, cells in given.items()}
    try:
        value = call_with(function, arguments)
        cells = stack_rows(value, members, lambda row: record(graph, row).cells)
    except Exception as error:
        raise refusal_for(graph.refusal or error) from error
    if graph.refusal:
        raise refusal_for(graph.refusal)
    for name in given.keys() - {may_change}:
        if not np.array_equal(arguments[name].cells, given[name]):
            raise Untraceable("it changes its arguments")
    if cells.ndim < 2 or cells.shape[-1] != members:
        raise Untraceable("its result does not have a column for each member")
    results, found_owners = np.divmod(cells, OWNERS)
    if ((found_owners != 0) & (found_owners != owners)).any():
        raise Untraceable(MIXES_MEMBERS)
    if (results != results[..., :1]).any():
        raise Untraceable("it treats members differently")
    return results[..., 0]

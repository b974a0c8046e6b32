"""What a traced function's formula proves about it, at all arguments and not only where tried."""

import math
from collections.abc import Mapping, Sequence
from enum import IntEnum

from .graph import Graph


class Structure(IntEnum):
    NONLINEAR = 0
    UNKNOWN = 1  # it could not be traced
    LINEAR = 2  # affine in the state
    TIME_INVARIANT = 3  # affine in the state and the inputs together, and free of the time


def _degree(graph: Graph, results: Sequence[int], of_inputs: Mapping[str, float]) -> float:
    """As a polynomial in some inputs: -inf for zero itself, and inf if it is no polynomial."""
    degrees: dict[int, float] = {}
    for number in graph.needed_for(results):
        operation, operands, detail = graph.lines[number]
        own = [degrees[operand] for operand in operands]
        if operation == "constant":
            found = -math.inf if graph.constants[number] == 0 else 0
        elif operation == "input":
            found = of_inputs.get(detail[0], 0)
        elif operation in ("add", "subtract", "negative"):
            found = max(own)
        elif operation == "multiply":
            found = math.inf if math.inf in own else sum(own)  # Zero times 0 / 0 is not zero.
        elif operation == "divide" and own[1] <= 0:
            found = own[0]
        elif operation == "where" and own[0] <= 0:
            found = max(own[1:])
        else:
            found = 0 if max(own) <= 0 else math.inf
        degrees[number] = found
    return max(degrees[number] for number in results)


def structure_of(graph: Graph, results: Sequence[int]) -> Structure:
    if _degree(graph, results, {"x": 1, "u": 1, "t": math.inf}) <= 1:
        return Structure.TIME_INVARIANT
    return Structure.LINEAR if _degree(graph, results, {"x": 1}) <= 1 else Structure.NONLINEAR

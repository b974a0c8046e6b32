"""Python's own numbers, such as t, with the `math` module and int, float and round.

They differ from NumPy's: truths add up, and a division by zero or an overflow raises an error.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from .graph import Graph
from .lowering import TRUTHS
from .recording import (
    FLOAT,
    FUNCTIONS,
    INTEGER,
    TRUTH,
    PlainNumber,
    Recording,
    combine,
    combine_cells,
    fail_where,
    record,
    refusing,
)

# The graph's operations for math's functions, and how many arguments they take.
_MATH = {
    **{name: (name, 1) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "expm1")},
    **{name: (name, 1) for name in ("log", "log1p", "log2", "log10", "sqrt", "cbrt", "erf")},
    **{name: (name, 1) for name in ("erfc", "lgamma", "gamma")},
    **{f"a{name}": (f"arc{name}", 1) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: (name, 2) for name in ("fmod", "hypot", "copysign")},
    "atan2": ("arctan2", 2),
    "pow": ("power", 2),
    "fabs": ("absolute", 1),
}
_MATH_AS_IN_NUMPY = ("radians", "degrees", "isnan", "isinf", "isfinite")


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
    def apply(self: "Number", other: Any) -> Any:
        operands = (other, self) if reflected else (self, other)
        if isinstance(other, list | tuple):
            raise self.graph.refuse("it combines a number with a list")
        if type(other) not in (bool, int, float, Number):
            return ufunc(*operands)
        if (name := ufunc.__name__) in TRUTHS:
            # Every path repeats its comparisons, so these go straight to the graph.
            cells = (record(self.graph, each).cells.item() for each in operands)
            self.graph.spend(1)
            return Number(self.graph, combine_cells(self.graph, name, *cells), TRUTH)
        return as_number(_in_python(ufunc, *(_numpys(self.graph, each) for each in operands)))

    return apply


def _both_ways(ufunc: np.ufunc) -> tuple[Callable[..., Any], ...]:
    """The plain, in-place and reflected operators."""
    return _operator(ufunc), _operator(ufunc), _operator(ufunc, reflected=True)


def _unary(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda self: as_number(ufunc(_counted(self)))


class Number(PlainNumber):
    __add__, __iadd__, __radd__ = _both_ways(np.add)
    __sub__, __isub__, __rsub__ = _both_ways(np.subtract)
    __mul__, __imul__, __rmul__ = _both_ways(np.multiply)
    __truediv__, __itruediv__, __rtruediv__ = _both_ways(np.divide)
    __floordiv__, __ifloordiv__, __rfloordiv__ = _both_ways(np.floor_divide)
    __mod__, __imod__, __rmod__ = _both_ways(np.remainder)
    __pow__, __ipow__, __rpow__ = _both_ways(np.power)
    __and__, __iand__, __rand__ = _both_ways(np.bitwise_and)
    __or__, __ior__, __ror__ = _both_ways(np.bitwise_or)
    __xor__, __ixor__, __rxor__ = _both_ways(np.bitwise_xor)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)
    __neg__, __pos__, __abs__ = _unary(np.negative), _unary(np.positive), _unary(np.absolute)
    __invert__ = refusing("it applies ~ to a single truth, which Python reads as a number")
    __hash__ = Recording.__hash__

    def __divmod__(self, other: Any) -> Any:
        return self // other, self % other

    def __rdivmod__(self, other: Any) -> Any:
        return other // self, other % self

    def __copy__(self, *_: Any) -> "Number":
        return self

    __deepcopy__ = __copy__


def as_number(value: Recording) -> Number:
    dtype = {"f": FLOAT, "b": TRUTH}.get(value.dtype.kind, INTEGER)
    return Number(value.graph, value.cells, dtype)


def _numpys(graph: Graph, value: Any) -> Recording:
    """A single number that no member owns, under NumPy's rules."""
    value = record(graph, value)
    if value.varies or value.cells.size != 1:
        raise graph.refuse("it needs a state or a parameter as a plain number")
    return value.holding(value.cells.reshape(()))


def _counted(value: Recording) -> Recording:
    return value.typed(INTEGER if value.dtype == TRUTH else value.dtype)


def _in_python(ufunc: np.ufunc, x: Recording, y: Recording) -> Any:
    if not ufunc.__name__.startswith("bitwise"):
        x, y = _counted(x), _counted(y)
    if ufunc in (np.divide, np.floor_divide, np.remainder):
        fail_where(y == 0)
    if ufunc is np.power and (FLOAT in (x.dtype, y.dtype) or y < 0):
        return _checked(x.graph, "power", x, y)
    return ufunc(x, y)


def _checked(graph: Graph, operation: str, *operands: Recording) -> Any:
    """Python raises an error where NaN comes from numbers, or infinity from finite numbers."""
    result, doubles = combine(graph, operation, *operands), [v.typed(FLOAT) for v in operands]
    are_numbers = reduce(np.logical_and, [value == value for value in doubles])
    are_finite = reduce(np.logical_and, map(np.isfinite, doubles))
    fail_where((np.isnan(result) & are_numbers) | (np.isinf(result) & are_finite))
    return result


def _math(name: str, graph: Graph, *given: Any) -> Any:
    if name == "log" and len(given) == 2:
        return _math(name, graph, given[0]) / _math(name, graph, given[1])
    operands = [_numpys(graph, value).typed(FLOAT) for value in given]
    if name in _MATH_AS_IN_NUMPY:
        return as_number(getattr(np, name)(*operands))
    operation, count = _MATH[name]
    if len(given) != count:
        raise graph.refuse(f"it gives math.{name} {len(given)} arguments")
    return as_number(_checked(graph, operation, *operands))


def _whole(operation: str, graph: Graph, value: Any, digits: Any = None) -> Number:
    if digits is not None:
        raise graph.refuse("it rounds to decimal places with Python's round")
    value = _numpys(graph, value)
    if value.dtype.kind == "f":
        fail_where(~np.isfinite(value.typed(FLOAT)))
        value = combine(graph, operation, value) + 0.0
    return as_number(value.typed(INTEGER))


# These never ask their argument what to do, so the user's function needs stand-ins for them.
CONVERSIONS: dict[Any, Callable[..., Any]] = {
    int: partial(_whole, "trunc"),
    float: lambda graph, value: as_number(_numpys(graph, value).typed(FLOAT)),
    np.float64: lambda graph, value: record(graph, value).astype(FLOAT),
    math.trunc: partial(_whole, "trunc"),
    **{getattr(math, name): partial(_math, name) for name in (*_MATH, *_MATH_AS_IN_NUMPY)},
}
FUNCTIONS.update(
    {
        round: partial(_whole, "rint"),
        math.floor: partial(_whole, "floor"),
        math.ceil: partial(_whole, "ceil"),
        np.ndarray.item: lambda graph, value: as_number(_numpys(graph, value)),
    }
)

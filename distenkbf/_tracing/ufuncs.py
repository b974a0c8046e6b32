"""What NumPy's and SciPy's ufuncs do to recording arrays."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .dtypes import exact, result_type
from .graph import Graph
from .lowering import OPERATIONS, TRUTHS
from .recording import (
    FLOAT,
    FUNCTIONS,
    INTEGER,
    TRUTH,
    Recording,
    combine,
    fail_where,
    record,
    store,
)
from .scalars import special_address

_ON_MASKS = {
    **dict.fromkeys(("multiply", "minimum", "bitwise_and"), "logical_and"),
    **dict.fromkeys(("add", "maximum", "bitwise_or"), "logical_or"),
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}
_COMPOSED: dict[str, Callable[..., Any]] = {
    "positive": np.copy,
    "conjugate": np.copy,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1.0 / x,
    "fabs": np.absolute,
    "float_power": np.power,
    "exp2": lambda x: 2.0**x,
    "expit": lambda x: 1.0 / (1.0 + np.exp(-x)),
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == np.inf,
    "isfinite": lambda x: abs(x) < np.inf,
    "sign": lambda x: np.where(x > 0, 1.0, np.where(x < 0, -1.0, abs(x))),
    "heaviside": lambda x, at_zero: np.where(x == 0, at_zero, np.maximum(np.sign(x), 0.0)),
    "fmax": lambda x, y: np.where((x > y) | (y != y), x, y),
    "fmin": lambda x, y: np.where((x < y) | (y != y), x, y),
    "logaddexp": lambda x, y: np.where(
        x == y, x + math.log(2), np.maximum(x, y) + np.log1p(np.exp(-abs(x - y)))
    ),
    "xlogy": lambda x, y: np.where((x == 0) & (y == y), 0.0, x * np.log(y)),
    "xlog1py": lambda x, y: np.where((x == 0) & (y == y), 0.0, x * np.log1p(y)),
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
}
_SCIPYS_AS_IN_C = ("erf", "erfc")
_REDUCTIONS: dict[Any, Any] = {
    np.add: np.sum,
    np.multiply: np.prod,
    np.maximum: np.max,
    np.minimum: np.min,
    np.logical_or: np.any,
    np.logical_and: np.all,
}


def _ufunc(
    graph: Graph, ufunc: Any, method: str, *given: Any, out: Any = (None,), **options: Any
) -> Any:
    if ufunc is np.multiply and _repeats_a_list(*given):
        raise graph.refuse("it multiplies a list by a whole number")
    operands = [record(graph, operand) for operand in given]
    if method == "reduce" and ufunc in _REDUCTIONS:
        result = _REDUCTIONS[ufunc](*operands, **{"axis": 0} | options)
    elif method == "outer" and not options:
        left, right = operands
        result = ufunc(left[(..., *[None] * right.ndim)], right[...])
    elif method != "__call__" or (options and (set(options) != {"where"} or out[0] is None)):
        how = "" if method == "__call__" else f".{method}"
        how += "".join(f" with {option}=" for option in options)
        raise graph.refuse(f"it uses {ufunc.__name__}{how}")
    elif ufunc is np.matmul:
        result = FUNCTIONS[np.matmul](graph, *operands)
    elif ufunc is np.divmod and out[0] is None:
        return tuple(
            _elementwise(graph, part, operands) for part in (np.floor_divide, np.remainder)
        )
    else:
        result = _elementwise(graph, ufunc, operands)
        if options and result.dtype != FLOAT:
            raise graph.refuse(f"it uses {ufunc.__name__} with where=")
        result = np.where(options["where"], result, out[0]) if options else result
    return store(result, out[0])


def _repeats_a_list(*operands: Any) -> bool:
    counts = (v for v in operands if isinstance(v, Recording) and v.dtype.kind != "f")
    return any(isinstance(v, list | tuple) for v in operands) and any(not v.ndim for v in counts)


def _elementwise(graph: Graph, ufunc: np.ufunc, operands: list[Recording]) -> Recording:
    name = ufunc.__name__
    is_scipys = getattr(sys.modules.get("scipy.special"), name, None) is ufunc
    if ufunc.nout != 1 or not (is_scipys or getattr(np, name, None) is ufunc):
        raise graph.refuse(f"it uses {name}")
    dtype = result_type(ufunc, *operands)
    if dtype == TRUTH:
        name = _ON_MASKS.get(name, name)
    doubles = [operand.typed(FLOAT) for operand in operands]
    if dtype == INTEGER and name in _ON_INTEGERS:
        result = _ON_INTEGERS[name](*doubles)
    elif name in _COMPOSED and not (dtype == INTEGER and name == "reciprocal"):
        result = _COMPOSED[name](*doubles)
    elif is_scipys and name not in _SCIPYS_AS_IN_C:
        # Some have another algorithm for a whole order, which is not the one that is called here.
        takes_whole = any(set(types) & set("ilpq") for types in ufunc.types)
        if not special_address(name, ufunc.nin) or (takes_whole and _any_whole(operands)):
            raise graph.refuse(f"it uses scipy.special.{name}")
        result = combine(graph, "special", *doubles, detail=name)
    elif name in OPERATIONS and (dtype != TRUTH or name in TRUTHS):
        result = combine(graph, name, *doubles)
    else:
        raise graph.refuse(f"it applies {name} to {operands[0].dtype}")
    return exact(result.typed(dtype))


def _any_whole(operands: list[Recording]) -> bool:
    return any(operand.dtype.kind != "f" for operand in operands)


def _whole_power(base: Any, exponent: Any) -> Any:
    fail_where(exponent < 0)
    return np.rint(exact((base**exponent).typed(INTEGER)).typed(FLOAT))


_ON_INTEGERS: dict[str, Callable[..., Any]] = {
    "floor_divide": lambda x, y: np.where(y == 0, 0.0, x // y),
    "remainder": lambda x, y: np.where(y == 0, 0.0, x % y),
    "fmod": lambda x, y: np.where(y == 0, 0.0, np.fmod(x, y)),
    "power": _whole_power,
}
FUNCTIONS[np.ufunc] = _ufunc

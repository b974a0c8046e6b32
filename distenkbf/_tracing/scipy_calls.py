"""Finding what records a call of one of SciPy's functions or objects that are written in Python."""

import math
from collections.abc import Callable
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from .graph import Graph
from .products import sparse_product
from .recording import record
from .splines import spline_stand_in


def _softmax(graph: Graph, x: Any, axis: Any = None) -> Any:
    x = record(graph, x)
    weights = np.exp(x - np.max(x, axis, keepdims=True))
    return weights / np.sum(weights, axis, keepdims=True)


def _logsumexp(graph: Graph, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    a = record(graph, a)
    largest = np.max(a, axis, keepdims=True)
    shift = np.where(np.isfinite(largest), largest, 0.0)
    total = np.log(np.sum(np.exp(a - shift), axis, keepdims=True)) + shift
    return total if keepdims else np.squeeze(total, axis)


def _square(graph: Graph, t: Any, duty: Any = 0.5) -> Any:
    wave = np.where(np.mod(t, 2 * math.pi) < duty * 2 * math.pi, 1.0, -1.0)
    return np.where((duty > 1) | (duty < 0), np.nan, wave)


_FUNCTIONS: dict[tuple[str, str], Callable[..., Any]] = {
    ("special", "softmax"): _softmax,
    ("special", "logsumexp"): _logsumexp,
    ("signal", "square"): _square,
}


def scipy_package(value: Any) -> str:
    """Such as "stats", for a function or an object of SciPy's. Otherwise empty."""
    module = value.__module__ if isinstance(value, FunctionType) else type(value).__module__
    parts = str(module).split(".")
    return parts[1] if parts[0] == "scipy" and len(parts) > 1 else ""


def scipy_stand_in(value: Any) -> Callable[..., Any] | None:
    """What records a call of this value, given the graph first."""
    owner, method = value, "__call__"
    if isinstance(value, MethodType):
        owner, method = value.__self__, value.__name__
    package = scipy_package(owner)
    if package == "interpolate" and method == "__call__":
        return spline_stand_in(owner)
    if isinstance(owner, FunctionType):
        return _FUNCTIONS.get((package, owner.__name__))
    if package == "sparse" and method == "dot":
        return lambda graph, other: sparse_product(graph, owner, other)
    if package == "stats":
        # scipy.stats is slow to import, but this model has done so.
        from .distributions import distribution_stand_in

        return distribution_stand_in(owner, method)
    return None

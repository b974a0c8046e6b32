"""What NumPy's functions do to recording arrays. Importing this fills `FUNCTIONS`."""

import math
from functools import partial, reduce
from typing import Any

import numpy as np

from . import indexing, numbers, products, tables, ufuncs  # noqa: F401  They add their own.
from .dtypes import common_type, exact, result_type
from .graph import Graph
from .lowering import TRUTHS
from .recording import (
    FLOAT,
    FUNCTIONS,
    INDEXES_BY_VALUE,
    INTEGER,
    TRUTH,
    Recording,
    combine,
    find_recording,
    record,
)

# These only move cells about, or fill with cell 0, which is the constant 0.
_REARRANGING = (
    *("array_split", "atleast_1d", "atleast_2d", "broadcast_to", "copy", "delete", "diag"),
    *("diagonal", "expand_dims", "flip", "flipud", "moveaxis", "ravel", "repeat", "reshape"),
    *("roll", "split", "squeeze", "swapaxes", "tile", "transpose", "vsplit"),
)
_JOINING = ("column_stack", "concatenate", "hstack", "stack", "vstack")


def _rearrange(function: Any, graph: Graph, array: Any, *args: Any, **options: Any) -> Any:
    array = record(graph, array)
    cells = function(array.cells, *args, **options)
    if isinstance(cells, list | tuple):
        return [array.holding(part) for part in cells]
    return array.holding(cells)


def _join(function: Any, graph: Graph, arrays: Any, *args: Any, **options: Any) -> Recording:
    if "dtype" in options:
        raise graph.refuse(f"it uses {function.__name__} with dtype=")
    parts = [record(graph, array) for array in arrays]
    cells = function([part.cells for part in parts], *args, **options)
    return Recording(graph, cells, np.result_type(*{part.dtype for part in parts}))


def _take(graph: Graph, a: Any, indices: Any, axis: Any = None, **options: Any) -> Any:
    if find_recording(indices) is None:
        return _rearrange(np.take, graph, a, indices, axis, **options)
    if options or axis or record(graph, indices).dtype == TRUTH:
        raise graph.refuse(INDEXES_BY_VALUE)
    return indexing.gather(graph, np.ravel(a) if axis is None else a, (indices,))


def _append(graph: Graph, arr: Any, values: Any, axis: int | None = None) -> Recording:
    return _join(np.concatenate, graph, (arr, values), axis)


def _insert(graph: Graph, arr: Any, obj: Any, values: Any, axis: Any = None) -> Recording:
    arr = record(graph, arr)
    return _rearrange(
        np.insert, graph, arr, obj, record(graph, values).astype(arr.dtype).cells, axis
    )


def _pad(graph: Graph, array: Recording, pad_width: Any, mode: str = "constant") -> Recording:
    if mode not in ("constant", "edge", "reflect", "symmetric", "wrap"):
        raise graph.refuse(f"it pads by {mode}")
    return _rearrange(np.pad, graph, array, pad_width, mode)


def _full_like(
    graph: Graph, like: Recording, fill_value: Any, dtype: Any = None, shape: Any = None
) -> Recording:
    blank = like.holding(np.zeros_like(like.cells, shape=shape))
    blank = blank if dtype is None else blank.astype(dtype)
    blank.fill(fill_value)
    return blank


def _like(value: float, graph: Graph, like: Recording, *args: Any, **options: Any) -> Recording:
    return _full_like(graph, like, value, *args, **options)


def _where(graph: Graph, condition: Any, *choices: Any) -> Any:
    if not choices:
        return np.nonzero(condition)
    dtype = common_type(*(record(graph, choice) for choice in choices))
    return combine(graph, "where", condition, *choices).typed(dtype)


def _select(graph: Graph, condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(graph, condition, choice, default)
    return default


def _piecewise(graph: Graph, x: Any, condlist: Any, funclist: Any, *args: Any, **kw: Any) -> Any:
    x = record(graph, x)
    conditions = record(graph, condlist).astype(TRUTH).reshape(-1, *x.cells.shape or (1,))
    masks = list(conditions)
    if len(funclist) == len(masks) + 1:
        masks.append(~conditions.any(axis=0))
    given = np.atleast_1d(x)
    result = np.zeros_like(given)
    # NumPy does not call a piece in which nothing lies.
    graph.start_watching()
    for mask, piece in zip(masks, funclist, strict=True):
        if not callable(piece):
            result[mask] = piece
        elif mask.varies or mask.any():
            result[mask] = piece(given[mask], *args, **kw)
    return result.reshape(x.cells.shape)


def _nan_to_num(
    graph: Graph, x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    if x.dtype.kind != "f":
        return x.astype(x.dtype, copy)
    largest = np.finfo(float).max
    result = np.where(x == np.inf, largest if posinf is None else posinf, x)
    result = np.where(x == -np.inf, -largest if neginf is None else neginf, result)
    result = np.where(x != x, nan, result)
    if not copy and x.ndim:
        x[...], result = result, x
    return result


def _round(graph: Graph, a: Any, decimals: int = 0) -> Any:
    if a.dtype.kind != "f" or decimals < 0:
        raise graph.refuse("it rounds whole numbers, or to tens")
    return np.rint(a * 10.0**decimals) / 10.0**decimals


def _isclose(graph: Graph, a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    a, b = record(graph, a), record(graph, b)
    common_type(a, b)
    a, b = a.typed(FLOAT), b.typed(FLOAT)
    return (abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b) | (a == b)


def _clip(
    graph: Graph, x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
) -> Any:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
    x = np.copy(x) if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


def _reduce(
    operation: str, graph: Graph, array: Recording, axis: Any = None, *, keepdims: bool = False
) -> Recording:
    dtype = result_type(getattr(np, operation).reduce, array.reshape(-1))
    axes = tuple(range(array.ndim)) if axis is None else tuple(np.atleast_1d(axis).tolist())
    cells = np.moveaxis(array.cells, axes, range(len(axes)))
    terms = cells.reshape(math.prod(cells.shape[: len(axes)]), *cells.shape[len(axes) :])
    if operation in TRUTHS:
        terms = (Recording(graph, terms) != 0).cells
    if len(terms):
        total = reduce(partial(combine, graph, operation), Recording(graph, terms)).cells.copy()
    else:
        total = record(graph, getattr(np, operation).reduce(np.empty(terms.shape))).cells
    return exact(Recording(graph, np.expand_dims(total, axes) if keepdims else total, dtype))


def _without_nan(function: Any, neutral: int, graph: Graph, a: Any, *args: Any, **kw: Any) -> Any:
    return function(np.where(a != a, neutral, a), *args, **kw)


def _nanmean(graph: Graph, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return np.nansum(a, axis, keepdims=keepdims) / np.sum(a == a, axis, keepdims=keepdims)


def _var(graph: Graph, a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    squares = np.sum((a - np.mean(a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return squares / max(a.cells.size // squares.cells.size - ddof, 0)


def _position_of(beats: Any, graph: Graph, a: Any, axis: Any = None) -> Any:
    """np.argmin or np.argmax, for which the first NaN beats everything."""
    best, *others = a.ravel() if axis is None else np.moveaxis(a, axis, 0)
    position = np.zeros_like(best, INTEGER)
    for i, value in enumerate(others, 1):
        is_better = beats(value, best) | ((value != value) & (best == best))
        best, position = np.where(is_better, value, best), np.where(is_better, i, position)
    return position


def _mean(graph: Graph, array: Recording, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = _reduce("add", graph, array, axis, keepdims=keepdims)
    return total / (array.cells.size // total.cells.size)


def _norm(graph: Graph, x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord is not None and not (ord in (1, 2, np.inf) and isinstance(axis, int)):
        raise graph.refuse(f"it uses the norm of order {ord}")
    x = x if x.dtype.kind == "f" else x.typed(FLOAT)
    if ord in (None, 2):
        return np.sqrt(_reduce("add", graph, x * x, axis, keepdims=keepdims))
    return _reduce("add" if ord == 1 else "maximum", graph, abs(x), axis, keepdims=keepdims)


def _accumulate(operation: str, graph: Graph, array: Recording, axis: Any = None) -> Recording:
    cells = array.cells.flatten() if axis is None else array.cells.copy()
    running = Recording(graph, np.moveaxis(cells, axis or 0, 0))
    for i in range(1, len(running)):
        running[i] = combine(graph, operation, running[i - 1], running[i])
    dtype = result_type(getattr(np, operation).reduce, array.reshape(-1))
    return exact(Recording(graph, cells, dtype))


def _diff(graph: Graph, array: Any, n: int = 1, axis: int = -1) -> Any:
    array = np.moveaxis(array, axis, 0)
    for _ in range(n):
        array = array[1:] - array[:-1]
    return np.moveaxis(array, 0, axis)


def _gradient(graph: Graph, f: Any, spacing: Any = 1.0, *, axis: Any = None) -> Any:
    if not isinstance(axis, int) or np.ndim(spacing):
        raise graph.refuse("it uses numpy.gradient along several axes, or on an uneven grid")
    f = np.moveaxis(f if f.dtype.kind == "f" else f.typed(FLOAT), axis, 0)
    first, last = (f[1:2] - f[:1]) / spacing, (f[-1:] - f[-2:-1]) / spacing
    return np.moveaxis(np.concatenate([first, (f[2:] - f[:-2]) / (2.0 * spacing), last]), 0, axis)


def _cross(graph: Graph, u: Any, v: Any, *, axis: int = -1) -> Any:
    (u0, u1, u2), (v0, v1, v2) = (_rearrange(np.moveaxis, graph, w, axis, 0) for w in (u, v))
    return np.stack([u1 * v2 - u2 * v1, u2 * v0 - u0 * v2, u0 * v1 - u1 * v0], axis)


def _polyval(graph: Graph, coefficients: Any, x: Any) -> Any:
    x, coefficients = record(graph, x), record(graph, coefficients)
    x = x.holding(x.cells)
    return reduce(lambda total, term: total * x + term, coefficients, np.zeros_like(x))


FUNCTIONS.update(
    {getattr(np, name): partial(_rearrange, getattr(np, name)) for name in _REARRANGING}
)
FUNCTIONS.update({getattr(np, name): partial(_join, getattr(np, name)) for name in _JOINING})
# One at a time, since mypy takes minutes over a dict whose keys are all overloaded functions.
FUNCTIONS[np.shape] = lambda graph, array: array.shape
FUNCTIONS[np.ndim] = lambda graph, array: array.ndim
FUNCTIONS[np.take] = _take
FUNCTIONS[np.append] = _append
FUNCTIONS[np.insert] = _insert
FUNCTIONS[np.pad] = _pad
FUNCTIONS[np.full_like] = _full_like
FUNCTIONS[np.zeros_like] = partial(_like, 0.0)
FUNCTIONS[np.empty_like] = partial(_like, 0.0)
FUNCTIONS[np.ones_like] = partial(_like, 1.0)
FUNCTIONS[np.where] = _where
FUNCTIONS[np.select] = _select
FUNCTIONS[np.clip] = _clip
FUNCTIONS[np.piecewise] = _piecewise
FUNCTIONS[np.nan_to_num] = _nan_to_num
FUNCTIONS[np.round] = _round
FUNCTIONS[np.around] = _round
FUNCTIONS[np.isclose] = _isclose
FUNCTIONS[np.sum] = partial(_reduce, "add")
FUNCTIONS[np.prod] = partial(_reduce, "multiply")
FUNCTIONS[np.max] = partial(_reduce, "maximum")
FUNCTIONS[np.amax] = partial(_reduce, "maximum")
FUNCTIONS[np.min] = partial(_reduce, "minimum")
FUNCTIONS[np.amin] = partial(_reduce, "minimum")
FUNCTIONS[np.any] = partial(_reduce, "logical_or")
FUNCTIONS[np.all] = partial(_reduce, "logical_and")
FUNCTIONS[np.mean] = _mean
FUNCTIONS[np.nansum] = partial(_without_nan, np.sum, 0)
FUNCTIONS[np.nanprod] = partial(_without_nan, np.prod, 1)
FUNCTIONS[np.nanmean] = _nanmean
FUNCTIONS[np.var] = _var
FUNCTIONS[np.std] = lambda *args, **options: np.sqrt(_var(*args, **options))
FUNCTIONS[np.argmin] = partial(_position_of, np.less)
FUNCTIONS[np.argmax] = partial(_position_of, np.greater)
FUNCTIONS[np.linalg.norm] = _norm
FUNCTIONS[np.cumsum] = partial(_accumulate, "add")
FUNCTIONS[np.cumprod] = partial(_accumulate, "multiply")
FUNCTIONS[np.diff] = _diff
FUNCTIONS[np.cross] = _cross
FUNCTIONS[np.polyval] = _polyval
FUNCTIONS[np.gradient] = _gradient

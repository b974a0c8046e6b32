"""What NumPy's functions do to recording arrays. Importing this fills the two tables."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from .._arrays import Array
from .graph import Graph, Table
from .lowering import OPERATIONS, TRUTHS
from .recording import (
    FUNCTIONS,
    OWNERS,
    UFUNCS,
    Recording,
    combine,
    combine_cells,
    plain_array,
    record,
)

_ON_MASKS = {
    **dict.fromkeys(("multiply", "minimum", "bitwise_and"), "logical_and"),
    **dict.fromkeys(("maximum", "bitwise_or"), "logical_or"),
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}
_COMPOSED: dict[str, Callable[..., Any]] = {
    "positive": lambda x: 1.0 * x,
    "conjugate": lambda x: 1.0 * x,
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
    "divmod": lambda x, y: (x // y, x % y),
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
}
# These only move cells about, or fill with cell 0, which is the constant 0.
_REARRANGING = (
    *("array_split", "atleast_1d", "atleast_2d", "broadcast_to", "copy", "delete", "diag"),
    *("diagonal", "expand_dims", "flip", "flipud", "moveaxis", "ravel", "repeat", "reshape"),
    *("roll", "split", "squeeze", "swapaxes", "take", "tile", "transpose", "vsplit"),
)
_JOINING = ("column_stack", "concatenate", "hstack", "stack", "vstack")


def _ufunc(name: str, graph: Graph, *operands: Recording) -> Any:
    if all(operand.is_mask for operand in operands):
        name = _ON_MASKS.get(name, name)
        if name not in TRUTHS:
            raise graph.refuse(f"it applies {name} to truths")
    if name in _COMPOSED:
        return _COMPOSED[name](*operands)
    if name not in OPERATIONS:
        raise graph.refuse(f"it applies {name} to numbers")
    return Recording(graph, combine(graph, name, *operands).cells, name in TRUTHS)


def _rearrange(function: Any, graph: Graph, array: Any, *args: Any, **options: Any) -> Any:
    array = record(graph, array)
    cells = function(array.cells, *args, **options)
    if isinstance(cells, list | tuple):
        return [array.holding(part) for part in cells]
    return array.holding(cells)


def _join(function: Any, graph: Graph, arrays: Any, *args: Any, **options: Any) -> Recording:
    parts = [record(graph, array) for array in arrays]
    cells = function([part.cells for part in parts], *args, **options)
    return Recording(graph, cells, all(part.is_mask for part in parts))


def _append(graph: Graph, arr: Any, values: Any, axis: int) -> Recording:
    return _join(np.concatenate, graph, (arr, values), axis)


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


def _where(graph: Graph, condition: Any, *choices: Any) -> Recording:
    if len(choices) != 2:
        raise graph.refuse("it indexes by a value")
    cells = combine(graph, "where", condition, *choices).cells
    return Recording(graph, cells, all(record(graph, choice).is_mask for choice in choices))


def _select(graph: Graph, condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(graph, condition, choice, default)
    return default


def _clip(
    graph: Graph, x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
) -> Any:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
    x = 1.0 * x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


def _reduce(
    operation: str, graph: Graph, array: Recording, axis: Any = None, *, keepdims: bool = False
) -> Recording:
    axes = tuple(range(array.ndim)) if axis is None else tuple(np.atleast_1d(axis).tolist())
    cells = np.moveaxis(array.cells, axes, range(len(axes)))
    terms = cells.reshape(math.prod(cells.shape[: len(axes)]), *cells.shape[len(axes) :])
    if operation in TRUTHS:
        terms = (Recording(graph, terms) != 0).cells
    if len(terms):
        total = reduce(partial(combine, graph, operation), Recording(graph, terms)).cells.copy()
    else:
        total = record(graph, getattr(np, operation).reduce(np.empty(terms.shape))).cells
    is_mask = operation in TRUTHS or (array.is_mask and operation in ("maximum", "minimum"))
    return Recording(graph, np.expand_dims(total, axes) if keepdims else total, is_mask)


def _mean(graph: Graph, array: Recording, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = _reduce("add", graph, array, axis, keepdims=keepdims)
    return total / (array.cells.size // total.cells.size)


def _norm(graph: Graph, x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord is not None and not (ord in (1, 2, np.inf) and isinstance(axis, int)):
        raise graph.refuse(f"it uses the norm of order {ord}")
    if ord in (None, 2):
        return np.sqrt(_reduce("add", graph, x * x, axis, keepdims=keepdims))
    return _reduce("add" if ord == 1 else "maximum", graph, abs(x), axis, keepdims=keepdims)


def _accumulate(operation: str, graph: Graph, array: Recording, axis: Any = None) -> Recording:
    cells = array.cells.flatten() if axis is None else array.cells.copy()
    running = Recording(graph, np.moveaxis(cells, axis or 0, 0))
    for i in range(1, len(running)):
        running[i] = combine(graph, operation, running[i - 1], running[i])
    return Recording(graph, cells)


def _diff(graph: Graph, array: Any, n: int = 1, axis: int = -1) -> Any:
    array = np.moveaxis(array, axis, 0)
    for _ in range(n):
        array = array[1:] - array[:-1]
    return np.moveaxis(array, 0, axis)


def _cross(graph: Graph, u: Any, v: Any, *, axis: int = -1) -> Any:
    (u0, u1, u2), (v0, v1, v2) = (_rearrange(np.moveaxis, graph, w, axis, 0) for w in (u, v))
    return np.stack([u1 * v2 - u2 * v1, u2 * v0 - u0 * v2, u0 * v1 - u1 * v0], axis)


def _polyval(graph: Graph, coefficients: Any, x: Any) -> Any:
    return reduce(lambda total, coefficient: total * x + coefficient, coefficients, 0.0)


def _interp(graph: Graph, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    knots, heights = (plain_array(graph, column).astype(float) for column in (xp, fp))
    if not (np.isfinite([knots, heights]).all() and len(knots) > 1 and (np.diff(knots) > 0).all()):
        raise graph.refuse("it interpolates in a table that is not finite and increasing")
    graph.spend(len(knots) // 5)
    left, right = (heights[0] if left is None else left), (heights[-1] if right is None else right)
    table = Table(tuple(knots.tolist()), tuple(heights.tolist()), float(left), float(right))
    if table not in graph.tables:
        graph.tables.append(table)
    return combine(graph, "interp", x, detail=graph.tables.index(table))


def _sum_of_products(graph: Graph, factors: list[Array], summed_axes: int = 1) -> Recording:
    """Multiply arrays of cells and sum over the last axes, leaving out the terms that hold a 0."""
    factors = list(np.broadcast_arrays(*factors))
    graph.spend(factors[0].size // 100)
    shape = factors[0].shape[: factors[0].ndim - summed_axes]
    present = np.all([factor != 0 for factor in factors], axis=0)
    graph.spend(int(present.sum()) * len(factors))
    totals = [0] * math.prod(shape)
    targets = np.flatnonzero(present) // max(1, math.prod(factors[0].shape[len(shape) :]))
    for target, *cells in zip(targets, *(f[present].tolist() for f in factors), strict=True):
        term = reduce(partial(combine_cells, graph, "multiply"), cells)
        so_far = totals[target]
        totals[target] = combine_cells(graph, "add", so_far, term) if so_far else term
    return Recording(graph, np.array(totals, np.int64).reshape(shape))


def _factors(graph: Graph, *operands: Any) -> list[Array]:
    recordings = [record(graph, operand) for operand in operands]
    if all(recording.is_mask for recording in recordings):
        raise graph.refuse("it multiplies matrices of truths")
    negative_zero = graph.constant(-0.0) * OWNERS
    return [np.where(each.cells == negative_zero, 0, each.cells) for each in recordings]


def _tensordot(graph: Graph, a: Any, b: Any, axes: Any = 2) -> Recording:
    left, right = _factors(graph, a, b)
    pair = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
    left_axes, right_axes = (list(side) if np.iterable(side) else [side] for side in pair)
    count = len(left_axes)
    left = np.moveaxis(left, left_axes, range(-count, 0))
    right = np.moveaxis(right, right_axes, range(-count, 0))
    left = np.expand_dims(left, tuple(range(left.ndim - count, left.ndim + right.ndim - 2 * count)))
    return _sum_of_products(graph, [left, right], count)


def _dot(graph: Graph, a: Any, b: Any) -> Any:
    a, b = record(graph, a), record(graph, b)
    return _tensordot(graph, a, b, (-1, max(0, b.ndim - 2))) if a.ndim and b.ndim else a * b


def _matmul(graph: Graph, a: Recording, b: Recording) -> Any:
    if b.ndim <= 2 or a.ndim == 1:
        return _dot(graph, a, b)
    left, right = _factors(graph, a, b)
    return _sum_of_products(graph, [left[..., None, :], right.swapaxes(-1, -2)[..., None, :, :]])


def _outer(graph: Graph, a: Any, b: Any) -> Any:
    return record(graph, a).reshape(-1, 1) * record(graph, b).reshape(1, -1)


def _einsum(graph: Graph, subscripts: str, *operands: Any, optimize: Any = False) -> Recording:
    given, arrow, kept = subscripts.replace(" ", "").partition("->")
    factors = _factors(graph, *operands)
    if not arrow:
        kept = "..." + "".join(sorted(c for c in given if c.isalpha() and given.count(c) == 1))
    # The axes of an ellipsis are labelled by digits, counting from the last.
    terms = [
        term.replace("...", "9876543210"[10 - (factor.ndim - len(term) + 3) :])
        for term, factor in zip(given.split(","), factors, strict=True)
    ]
    used = sorted(set("".join(terms)), reverse=True)
    kept = kept.replace("...", "".join(filter(str.isdigit, used)))
    labels = [*kept, *(label for label in used if label not in kept)]
    if len(factors) == 1 and len(labels) == len(kept):
        raise graph.refuse("it uses einsum for a view")
    aligned = []
    for term, factor in zip(terms, factors, strict=True):
        if len(set(term)) < len(term):
            raise graph.refuse("it uses einsum on a diagonal")
        ordered = factor.transpose([term.index(label) for label in labels if label in term])
        aligned.append(ordered[tuple(slice(None) if label in term else None for label in labels)])
    return _sum_of_products(graph, aligned, len(labels) - len(kept))


UFUNCS.update({name: partial(_ufunc, name) for name in (*OPERATIONS, *_COMPOSED, *_ON_MASKS)})
UFUNCS["matmul"] = _matmul
FUNCTIONS.update(
    {getattr(np, name): partial(_rearrange, getattr(np, name)) for name in _REARRANGING}
)
FUNCTIONS.update({getattr(np, name): partial(_join, getattr(np, name)) for name in _JOINING})
FUNCTIONS.update(
    {
        np.shape: lambda graph, array: array.shape,
        np.ndim: lambda graph, array: array.ndim,
        np.append: _append,
        np.pad: _pad,
        np.full_like: _full_like,
        np.zeros_like: partial(_like, 0.0),
        np.empty_like: partial(_like, 0.0),
        np.ones_like: partial(_like, 1.0),
        np.where: _where,
        np.select: _select,
        np.clip: _clip,
        np.round: lambda graph, array: np.rint(array),
        np.sum: partial(_reduce, "add"),
        np.prod: partial(_reduce, "multiply"),
        np.max: partial(_reduce, "maximum"),
        np.amax: partial(_reduce, "maximum"),
        np.min: partial(_reduce, "minimum"),
        np.amin: partial(_reduce, "minimum"),
        np.any: partial(_reduce, "logical_or"),
        np.all: partial(_reduce, "logical_and"),
        np.mean: _mean,
        np.linalg.norm: _norm,
        np.cumsum: partial(_accumulate, "add"),
        np.cumprod: partial(_accumulate, "multiply"),
        np.diff: _diff,
        np.cross: _cross,
        np.polyval: _polyval,
        np.interp: _interp,
        np.dot: _dot,
        np.outer: _outer,
        np.tensordot: _tensordot,
        np.einsum: _einsum,
    }
)

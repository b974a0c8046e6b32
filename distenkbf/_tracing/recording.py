"""An array that records its arithmetic in a graph.

It wraps an ordinary array of integer cells, so NumPy itself does all indexing, broadcasting and
aliasing. A cell names a line of the graph and the member that it belongs to, if any; an operation
on the cells of two members is how mixing is found.
"""

import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .._arrays import Array
from .graph import ZERO, Graph

# A cell is line * OWNERS + owner, where owner 0 is nobody, and members count from 1.
OWNERS = 4
MIXES_MEMBERS = "it mixes members"
INDEXES_BY_VALUE = "it indexes by a value"
FLOAT, INTEGER, TRUTH = np.dtype(np.float64), np.dtype(np.int64), np.dtype(bool)

# What functions do to recordings, each taking the graph first. `dispatch` and what it imports fill
# this in. The entry for np.ufunc serves all ufuncs.
FUNCTIONS: dict[Any, Callable[..., Any]] = {}

_SAME_AS_FUNCTION = {
    *("all", "any", "argmax", "argmin", "cumprod", "cumsum", "dot", "max", "mean", "min", "prod"),
    "nonzero",
    *("ravel", "repeat", "round", "squeeze", "std", "sum", "swapaxes", "take", "var"),
}


def refusing(reason: str) -> Callable[..., Any]:
    def refuse(self: Any, *_: Any, **__: Any) -> NoReturn:
        raise self.graph.refuse(reason)

    return refuse


def _as_function(function: Any) -> Callable[..., Any]:
    return lambda self, *arguments: FUNCTIONS[function](self.graph, self, *arguments)


def _in_place(ufunc: np.ufunc) -> Callable[..., Any]:
    def update(self: "Recording", other: Any) -> Any:
        if self.ndim:
            return ufunc(self, other, out=(self,))
        # NumPy's scalar is rebound by `+=` and its 0-d array changed, and this may be either.
        result, self.cells = ufunc(self, other), np.array(OWNERS * self.graph.stale())
        return result

    return update


class MemberCount:
    """The number of members: good for making arrays, but not for arithmetic or branches."""

    def __init__(self, graph: Graph, count: int) -> None:
        self.graph, self._count = graph, count

    def __index__(self) -> int:
        return self._count

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MemberCount) or self._as_number()

    _as_number = refusing("it uses the number of members")
    __lt__ = __le__ = __gt__ = __ge__ = __bool__ = __float__ = __array__ = _as_number
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __pow__ = _as_number
    __truediv__ = __rtruediv__ = __floordiv__ = __mod__ = _as_number


class Recording(NDArrayOperatorsMixin):
    """`dtype` is the one that NumPy would have. The graph holds every value as a double."""

    # Python's own numbers take the type of an array that they meet.
    is_python = False

    def __init__(self, graph: Graph, cells: Any, dtype: np.dtype[Any] = FLOAT) -> None:
        self.graph, self.cells, self.dtype = graph, np.asarray(cells), dtype

    def holding(self, cells: Any) -> "Recording":
        return Recording(self.graph, cells, self.dtype)

    def typed(self, dtype: np.dtype[Any]) -> "Recording":
        """The same values, under a type that holds them exactly."""
        return Recording(self.graph, self.cells, dtype)

    @property
    def varies(self) -> bool:
        """Whether any of it belongs to a member."""
        return bool((self.cells % OWNERS).any())

    @property
    def shape(self) -> tuple[Any, ...]:
        owners = self.cells % OWNERS
        return tuple(
            MemberCount(self.graph, length) if np.diff(owners, axis=axis).any() else length
            for axis, length in enumerate(self.cells.shape)
        )

    @property
    def ndim(self) -> int:
        return self.cells.ndim

    @property
    def size(self) -> Any:
        size = self.cells.size
        return MemberCount(self.graph, size) if self.ndim and self.varies else size

    @property
    def T(self) -> "Recording":
        return self.holding(self.cells.T)

    def astype(self, dtype: Any, copy: bool = True) -> "Recording":
        dtype = np.dtype(dtype)
        if dtype == self.dtype and not copy:
            return self
        if dtype == self.dtype or dtype == FLOAT or (dtype == INTEGER and self.dtype.kind != "f"):
            return Recording(self.graph, self.cells.copy(), dtype)
        if dtype == TRUTH:
            return combine(self.graph, "not_equal", self, 0).typed(TRUTH)
        if dtype == INTEGER:
            return combine(self.graph, "to_integer", self).typed(INTEGER)
        raise self.graph.refuse(f"it converts to {dtype}")

    def clip(self, min: Any = None, max: Any = None, out: Any = None) -> Any:
        return store(FUNCTIONS[np.clip](self.graph, self, min, max), out)

    def fill(self, value: Any) -> None:
        self[...] = value

    def __getattr__(self, name: str) -> Any:
        if name in ("copy", "flatten", "reshape", "transpose"):
            return lambda *args, **options: self.holding(
                getattr(self.cells, name)(*args, **options)
            )
        # NumPy applies a ufunc to an array of objects by calling the method of that name.
        if name in _SAME_AS_FUNCTION or isinstance(vars(np).get(name), np.ufunc):
            return lambda *args, **options: getattr(np, name)(self, *args, **options)
        if name.startswith("_"):
            raise AttributeError(name)
        raise self.graph.refuse(f"it uses .{name}")

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator["Recording"]:
        return map(self.holding, self.cells)

    def __bool__(self) -> bool:
        if self.cells.size != 1 or self.cells.item() % OWNERS:
            raise self.graph.refuse("it branches on a state or a parameter")
        return self.graph.decide(self.astype(TRUTH, copy=False).cells.item() // OWNERS)

    def __copy__(self, *_: Any) -> "Recording":
        return self.holding(self.cells.copy())

    __deepcopy__ = __copy__
    __iadd__, __isub__ = _in_place(np.add), _in_place(np.subtract)
    __imul__, __itruediv__ = _in_place(np.multiply), _in_place(np.divide)
    __ipow__, __imod__ = _in_place(np.power), _in_place(np.remainder)
    __ifloordiv__, __ixor__ = _in_place(np.floor_divide), _in_place(np.bitwise_xor)
    __iand__, __ior__ = _in_place(np.bitwise_and), _in_place(np.bitwise_or)
    __getitem__, __setitem__ = _as_function(operator.getitem), _as_function(operator.setitem)
    __floor__, __ceil__ = _as_function(math.floor), _as_function(math.ceil)
    __round__, item = _as_function(round), _as_function(np.ndarray.item)
    __float__ = __int__ = __index__ = __complex__ = __hash__ = refusing(
        "it needs a value as a plain number"
    )
    __str__ = __format__ = refusing("it turns a value into text")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """For np.array where no stand-in reaches: an array of single recording values."""
        if self.dtype != FLOAT or dtype not in (None, object):
            raise self.graph.refuse("it needs a value as a plain number")
        self.graph.spend(self.cells.size)
        singles = np.empty(self.cells.shape, object)
        flat = singles.reshape(-1)
        for i, cell in enumerate(self.cells.flat):
            flat[i] = self.holding(cell)
        # This is a copy where NumPy might have given a view, so a write to it would be lost.
        singles.flags.writeable = bool(copy)
        return singles

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if any(map(is_selection, operands)):
            return NotImplemented
        return FUNCTIONS[np.ufunc](self.graph, ufunc, method, *operands, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if any(map(is_selection, args)):
            return NotImplemented
        if function not in FUNCTIONS:
            raise self.graph.refuse(f"it uses {function.__module__}.{function.__name__}")
        options = dict(options)
        out = options.pop("out", None)
        return store(FUNCTIONS[function](self.graph, *args, **options), out)


class PlainNumber(Recording):
    """A Python bool, int or float."""

    is_python = True


def is_selection(value: Any) -> bool:
    return hasattr(type(value), "is_selection")


def fail_where(truths: Recording) -> None:
    """Note that Python would raise an error if any of these holds. The result is then NaN."""
    truths.graph.failures += sorted(set((truths.cells // OWNERS).ravel().tolist()) - {ZERO})


def store(result: Any, out: Any) -> Any:
    if out is None:
        return result
    if isinstance(out, Recording):
        if not np.can_cast(result.dtype, out.dtype, "same_kind"):
            raise result.graph.refuse(f"it writes {result.dtype} into an array of {out.dtype}")
        out[...] = result
    elif out.dtype == object:
        out[...] = np.asarray(result)
    else:
        raise result.graph.refuse("it writes into an array of plain numbers")
    return out


def find_recording(value: Any) -> Recording | None:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.flat)
    if isinstance(value, list | tuple):
        return next((found for found in map(find_recording, value) if found is not None), None)
    return value if isinstance(value, Recording) else None


def plain_array(graph: Graph, value: Any) -> Array:
    array = np.asarray(value)
    # Subclasses, such as masked arrays and matrices, have an arithmetic of their own.
    if isinstance(value, np.ndarray) and type(value) not in (np.ndarray, np.memmap):
        raise graph.refuse(f"it uses a {type(value).__name__}")
    if array.dtype.kind not in "fiub" or array.dtype.itemsize > 8:
        raise graph.refuse(f"it uses values of type {array.dtype}")
    return array


def record(graph: Graph, value: Any) -> Recording:
    """Any number, array or nested list, as a recording."""
    if isinstance(value, Recording):
        return value
    if type(value) in (bool, int, float):
        cell = OWNERS * graph.constant(float(value))
        return PlainNumber(graph, cell, {bool: TRUTH, int: INTEGER, float: FLOAT}[type(value)])
    if find_recording(value) is not None:
        parts = [record(graph, part) for part in (value if np.iterable(value) else value.flat)]
        cells = np.stack([part.cells for part in parts]) if np.iterable(value) else parts[0].cells
        return Recording(graph, cells, np.result_type(*{part.dtype for part in parts}))
    array = plain_array(graph, value)
    graph.spend(array.size // 100)
    # By their bits, to tell 0 from -0.
    bits, positions = np.unique(array.astype(float).ravel().view(np.int64), return_inverse=True)
    graph.spend(len(bits))
    lines = np.array([graph.constant(number) for number in bits.view(float).tolist()], np.int64)
    return Recording(graph, OWNERS * lines[positions].reshape(array.shape), array.dtype)


def combine_cells(graph: Graph, operation: str, *cells: int, detail: Any = None) -> int:
    owners = {cell % OWNERS for cell in cells} - {0}
    if len(owners) > 1:
        raise graph.refuse(MIXES_MEMBERS)
    line = graph.apply(operation, *(cell // OWNERS for cell in cells), detail=detail)
    return line * OWNERS + sum(owners)


def combine(graph: Graph, operation: str, *operands: Any, detail: Any = None) -> Recording:
    """Record an operation on doubles, element by element."""
    arrays: Any = [record(graph, operand).cells for operand in operands]
    if any(array.shape != arrays[0].shape for array in arrays):
        arrays = np.broadcast_arrays(*arrays)
    graph.spend(arrays[0].size)
    cells = [
        combine_cells(graph, operation, *together, detail=detail)
        for together in zip(*(array.ravel().tolist() for array in arrays), strict=True)
    ]
    return Recording(graph, np.array(cells, np.int64).reshape(arrays[0].shape))

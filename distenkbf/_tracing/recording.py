"""An array that records its arithmetic in a graph.

It wraps an ordinary array of integer cells, so NumPy itself does all indexing, broadcasting and
aliasing. A cell names a line of the graph and the member that it belongs to, if any; an operation
on the cells of two members is how mixing is found.
"""

from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .._arrays import Array
from .graph import Graph

# A cell is line * OWNERS + owner, where owner 0 is nobody, and members count from 1.
OWNERS = 4
MIXES_MEMBERS = "it mixes members"

# Filled by `dispatch`: NumPy's functions, and its ufuncs by name. Each takes the graph first.
FUNCTIONS: dict[Any, Callable[..., Any]] = {}
UFUNCS: dict[str, Callable[..., Any]] = {}

_SAME_AS_FUNCTION = {
    *("all", "any", "cumprod", "cumsum", "dot", "max", "mean", "min", "prod", "ravel"),
    *("repeat", "round", "squeeze", "sum", "swapaxes", "take"),
}


def _refusing(reason: str) -> Callable[..., Any]:
    def refuse(self: Any, *_: Any) -> NoReturn:
        raise self.graph.refuse(reason)

    return refuse


def _in_place(ufunc: np.ufunc) -> Callable[..., Any]:
    def update(self: "Recording", other: Any) -> Any:
        # A number such as t is rebound by `+=`, not changed.
        return ufunc(self, other, out=(self,)) if self.ndim else ufunc(self, other)

    return update


class MemberCount:
    """The number of members: good for making arrays, but not for arithmetic or branches."""

    def __init__(self, graph: Graph, count: int) -> None:
        self.graph, self._count = graph, count

    def __index__(self) -> int:
        return self._count

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MemberCount) or self._as_number()

    _as_number = _refusing("it uses the number of members")
    __lt__ = __le__ = __gt__ = __ge__ = __bool__ = __float__ = __array__ = _as_number
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __pow__ = _as_number
    __truediv__ = __rtruediv__ = __floordiv__ = __mod__ = _as_number


class Recording(NDArrayOperatorsMixin):
    def __init__(self, graph: Graph, cells: Any, is_mask: bool = False) -> None:
        self.graph, self.cells, self.is_mask = graph, np.asarray(cells), is_mask

    def holding(self, cells: Any) -> "Recording":
        return Recording(self.graph, cells, self.is_mask)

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
        return MemberCount(self.graph, size) if self.ndim and (self.cells % OWNERS).any() else size

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(bool if self.is_mask else float)

    @property
    def T(self) -> "Recording":
        return self.holding(self.cells.T)

    def astype(self, dtype: Any, copy: bool = True) -> "Recording":
        if np.dtype(dtype) == bool:
            return self != 0
        if np.dtype(dtype) != float and not (self.is_mask and np.dtype(dtype) == int):
            raise self.graph.refuse(f"it converts to {np.dtype(dtype)}")
        return Recording(self.graph, self.cells.copy()) if copy or self.is_mask else self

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
        if name in _SAME_AS_FUNCTION or name in UFUNCS:
            return lambda *args, **options: getattr(np, name)(self, *args, **options)
        if name.startswith("_"):
            raise AttributeError(name)
        raise self.graph.refuse(f"it uses .{name}")

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator["Recording"]:
        return map(self.holding, self.cells)

    def __getitem__(self, index: Any) -> "Recording":
        return self.holding(self.cells[self._fixed(index)])

    def __setitem__(self, index: Any, value: Any) -> None:
        value = record(self.graph, value)
        if self.is_mask and not value.is_mask:
            value = value != 0
        *leading, last = index if isinstance(index, tuple) and index else (index,)
        if isinstance(last, Recording) and last.is_mask and not value.ndim:
            target = self[tuple(leading)].cells
            if target.shape == last.cells.shape and all(type(i) is int for i in leading):
                target[...] = combine(self.graph, "where", last, value, self.holding(target)).cells
                return
        self.cells[self._fixed(index)] = value.cells

    def _fixed(self, index: Any) -> Any:
        if find_recording(index) is not None:
            raise self.graph.refuse("it indexes by a value")
        return index

    def __invert__(self) -> Any:
        if not self.ndim:
            raise self.graph.refuse(
                "it applies ~ to a single truth, which Python reads as a number"
            )
        return np.invert(self)

    def __copy__(self, *_: Any) -> "Recording":
        return self.holding(self.cells.copy())

    __deepcopy__ = __copy__
    __iadd__, __isub__ = _in_place(np.add), _in_place(np.subtract)
    __imul__, __itruediv__ = _in_place(np.multiply), _in_place(np.divide)
    __ipow__, __imod__ = _in_place(np.power), _in_place(np.remainder)
    __ifloordiv__, __ixor__ = _in_place(np.floor_divide), _in_place(np.bitwise_xor)
    __iand__, __ior__ = _in_place(np.bitwise_and), _in_place(np.bitwise_or)
    __bool__ = _refusing("it branches on a value")
    __float__ = __int__ = __index__ = __complex__ = __round__ = __hash__ = _refusing(
        "it needs a value as a plain number"
    )
    __str__ = __format__ = _refusing("it turns a value into text")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """For np.array where no stand-in reaches: an array of single recording values."""
        if self.is_mask or dtype not in (None, object):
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
        (out,) = options.pop("out", (None,))[:1]
        if method != "__call__" or options or ufunc.__name__ not in UFUNCS:
            how = "" if method == "__call__" else f".{method}"
            how += "".join(f" with {option}=" for option in options)
            raise self.graph.refuse(f"it uses {ufunc.__name__}{how}")
        result = UFUNCS[ufunc.__name__](self.graph, *(record(self.graph, v) for v in operands))
        return store(result, out)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function not in FUNCTIONS:
            raise self.graph.refuse(f"it uses {function.__module__}.{function.__name__}")
        options = dict(options)
        out = options.pop("out", None)
        return store(FUNCTIONS[function](self.graph, *args, **options), out)


def store(result: Any, out: Any) -> Any:
    if out is None:
        return result
    if isinstance(out, Recording):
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
    if find_recording(value) is not None:
        parts = [record(graph, part) for part in (value if np.iterable(value) else value.flat)]
        cells = np.stack([part.cells for part in parts]) if np.iterable(value) else parts[0].cells
        return Recording(graph, cells, all(part.is_mask for part in parts))
    array = plain_array(graph, value)
    graph.spend(array.size // 100)
    # By their bits, to tell 0 from -0.
    bits, positions = np.unique(array.astype(float).ravel().view(np.int64), return_inverse=True)
    graph.spend(len(bits))
    lines = np.array([graph.constant(number) for number in bits.view(float).tolist()], np.int64)
    return Recording(graph, OWNERS * lines[positions].reshape(array.shape), array.dtype == bool)


def combine_cells(graph: Graph, operation: str, *cells: int, detail: Any = None) -> int:
    owners = {cell % OWNERS for cell in cells} - {0}
    if len(owners) > 1:
        raise graph.refuse(MIXES_MEMBERS)
    line = graph.apply(operation, *(cell // OWNERS for cell in cells), detail=detail)
    return line * OWNERS + sum(owners)


def combine(graph: Graph, operation: str, *operands: Any, detail: Any = None) -> Recording:
    """Record an operation, element by element."""
    arrays = np.broadcast_arrays(*(record(graph, operand).cells for operand in operands))
    graph.spend(arrays[0].size)
    cells = [
        combine_cells(graph, operation, *together, detail=detail)
        for together in zip(*(array.ravel().tolist() for array in arrays), strict=True)
    ]
    return Recording(graph, np.array(cells, np.int64).reshape(arrays[0].shape))

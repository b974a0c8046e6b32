"""A copy of the user's function in which np.zeros, math.sin, int and table[k] can record.

Those never ask their arguments what to do. The copy has globals of its own, so nothing changes for
the original or for another thread.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import BuiltinMethodType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from .frames import as_of, is_pandas, item_of_pandas
from .graph import Graph
from .indexing import get_item, item_of_dict, item_of_sequence
from .numbers import CONVERSIONS
from .recording import FUNCTIONS, Recording, find_recording, record
from .refusal import is_library
from .rewriting import CALLEE, CONTAINER, MATRIX, hooked_code
from .scipy_calls import scipy_package, scipy_stand_in

_LOOK_UPS: dict[type, Callable[..., Any]] = {
    np.ndarray: get_item,
    np.memmap: get_item,
    list: item_of_sequence,
    tuple: item_of_sequence,
    dict: item_of_dict,
}


def names_in(code: CodeType) -> list[str]:
    """The globals and attributes that some code may look up."""
    nested = (names_in(inner) for inner in code.co_consts if isinstance(inner, CodeType))
    return [*code.co_names, *(name for names in nested for name in names)]


class _Module:
    def __init__(self, graph: Graph, module: ModuleType, replace: Callable[[Any], Any]) -> None:
        vars(self).update(_graph=graph, _module=module, _replace=replace)

    def __getattr__(self, name: str) -> Any:
        return self._replace(getattr(self._module, name))

    def __setattr__(self, name: str, value: Any) -> None:
        raise self._graph.refuse(f"it changes {name}")


class _Container:
    def __init__(self, graph: Graph, container: Any, look_up: Callable[..., Any]) -> None:
        self._graph, self._container, self._look_up = graph, container, look_up

    def __getitem__(self, index: Any) -> Any:
        if find_recording(index) is None:
            return self._container[index]
        if self._look_up in (item_of_sequence, item_of_dict) and not isinstance(index, Recording):
            raise self._graph.refuse("it needs a value as a plain number")
        return self._look_up(self._graph, self._container, index)


class _Matrix:
    def __init__(self, times: Callable[[Any], Any]) -> None:
        self._times = times

    def __matmul__(self, other: Any) -> Any:
        return self._times(other)


class StandIns:
    def __init__(self, graph: Graph, records_new_arrays: bool) -> None:
        self._graph = graph
        self._known: dict[int, Any] = {}
        # An id is only known for as long as its object lives.
        self._copied: list[FunctionType] = []
        for convert in (np.array, np.asarray, np.asanyarray, np.ascontiguousarray):
            self._known[id(convert)] = partial(self._convert, convert)
        for function, recorder in CONVERSIONS.items():
            self._known[id(function)] = partial(self._either, function, recorder)
        self._known[id(np.take)] = partial(self._either, np.take, FUNCTIONS[np.take])
        if records_new_arrays:
            for make in (np.zeros, np.ones, np.eye, np.identity):
                self._known[id(make)] = partial(self._make, make)
            self._known[id(np.empty)] = self._known[id(np.zeros)]
            self._known[id(np.full)] = self._full

    def replace(self, value: Any) -> Any:
        """For a value that the function can name, and may use in any way."""
        if isinstance(value, type):
            return value
        if id(value) in self._known:
            return self._known[id(value)]
        if isinstance(value, ModuleType):
            is_users = not is_library(vars(value).get("__file__") or "<frozen")
            is_replaced = is_users or value in (np, math)
            return _Module(self._graph, value, self.replace) if is_replaced else value
        if isinstance(value, FunctionType) and not is_library(value.__code__.co_filename):
            return value if CALLEE in value.__globals__ else self._copy(value)
        if isinstance(value, MethodType):
            return MethodType(self.replace(value.__func__), value.__self__)
        if type(value) is partial:
            return partial(self.replace(value.func), *value.args, **value.keywords)
        return value

    def callee(self, function: Any) -> Any:
        """For a value that is about to be called."""
        if id(function) in self._known:
            return self._known[id(function)]
        if recorder := scipy_stand_in(function):
            return partial(self._either, function, recorder)
        if (
            isinstance(function, MethodType)
            and is_pandas(function.__self__)
            and function.__name__ == "asof"
        ):
            return partial(self._either, function, partial(as_of, function.__self__))
        if isinstance(function, BuiltinMethodType) and type(function.__self__) is np.ndarray:
            return self._array_method(function)
        call = type(function).__call__
        return self.replace(MethodType(call, function) if type(call) is FunctionType else function)

    def _container(self, container: Any) -> Any:
        look_up: Any = item_of_pandas if is_pandas(container) else _LOOK_UPS.get(type(container))
        return _Container(self._graph, container, look_up) if look_up else container

    def _matrix(self, matrix: Any) -> Any:
        if scipy_package(matrix) != "sparse":
            return matrix
        return _Matrix(self.callee(matrix.dot))

    def _array_method(self, method: Any) -> Any:
        if method.__name__ not in ("dot", "searchsorted", "take"):
            return method
        return partial(self.callee(getattr(np, method.__name__)), method.__self__)

    def _copy(self, function: FunctionType) -> FunctionType:
        scope, originals = dict(function.__globals__), function.__closure__ or ()
        scope |= {CALLEE: self.callee, CONTAINER: self._container, MATRIX: self._matrix}
        cells = tuple(CellType() for _ in originals)
        copy = FunctionType(hooked_code(function), scope, None, function.__defaults__, cells)
        copy.__kwdefaults__, copy.__dict__ = function.__kwdefaults__, function.__dict__
        self._copied.append(function)
        self._known[id(function)] = copy
        for name in scope.keys() & names_in(function.__code__):
            scope[name] = self.replace(scope[name])
        for cell, original in zip(cells, originals, strict=True):
            with suppress(ValueError):  # A cell may be empty.
                cell.cell_contents = self.replace(original.cell_contents)
        return copy

    def _make(self, make: Any, *args: Any, **options: Any) -> Any:
        array = make(*args, **options)
        return record(self._graph, array) if array.dtype == float else array

    def _full(self, shape: Any, fill_value: Any, dtype: Any = None) -> Any:
        if find_recording(fill_value) is None:
            return self._make(np.full, shape, fill_value, dtype)
        return self._convert(
            np.array, np.broadcast_to(record(self._graph, fill_value), shape), dtype
        )

    def _convert(self, convert: Any, value: Any, dtype: Any = None, **options: Any) -> Any:
        if find_recording(value) is None:
            return convert(value, dtype, **options)
        recording = record(self._graph, value)
        recording = recording.holding(convert(recording.cells, **options))
        return recording if dtype is None else recording.astype(dtype, copy=False)

    def _either(self, function: Any, recorder: Any, /, *args: Any, **options: Any) -> Any:
        if find_recording([*args, *options.values()]) is None:
            return function(*args, **options)
        return recorder(self._graph, *args, **options)

"""A copy of the user's function in which np.zeros, np.array and math.sin can record.

Those never ask their arguments what to do. The copy has globals of its own, so nothing changes for
the original or for another thread.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from .graph import Graph
from .recording import UFUNCS, Recording, find_recording, record
from .refusal import is_library

_MATH = {
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "expm1", "log")},
    **{name: name for name in ("log1p", "log2", "log10", "sqrt", "cbrt", "fabs", "floor", "ceil")},
    **{name: name for name in ("fmod", "hypot", "copysign", "radians", "degrees", "erf", "erfc")},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "pow": "power",
    "lgamma": "gammaln",
}


def names_in(code: CodeType) -> list[str]:
    """The globals and attributes that some code may look up."""
    nested = (names_in(inner) for inner in code.co_consts if isinstance(inner, CodeType))
    return [*code.co_names, *(name for names in nested for name in names)]


class _Module:
    def __init__(self, module: ModuleType, replace: Callable[[Any], Any]) -> None:
        self.__module, self.__replace = module, replace

    def __getattr__(self, name: str) -> Any:
        return self.__replace(getattr(self.__module, name))


class StandIns:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._known: dict[int, Any] = {}
        for make in (np.zeros, np.ones, np.eye, np.identity):
            self._known[id(make)] = partial(self._make, make)
        for convert in (np.array, np.asarray, np.asanyarray, np.ascontiguousarray):
            self._known[id(convert)] = partial(self._convert, convert)
        self._known[id(np.empty)] = self._known[id(np.zeros)]
        self._known[id(np.full)] = self._full
        for name, ufunc in _MATH.items():
            self._known[id(getattr(math, name))] = partial(self._math, getattr(math, name), ufunc)

    def replace(self, value: Any) -> Any:
        if id(value) in self._known:
            return self._known[id(value)]
        if isinstance(value, ModuleType):
            is_users = not is_library(vars(value).get("__file__") or "<frozen")
            return _Module(value, self.replace) if is_users or value in (np, math) else value
        if isinstance(value, FunctionType) and not is_library(value.__code__.co_filename):
            return self._copy(value)
        if isinstance(value, MethodType):
            return MethodType(self.replace(value.__func__), value.__self__)
        if type(value) is partial:
            return partial(self.replace(value.func), *value.args, **value.keywords)
        return value

    def callable(self, function: Any) -> Any:
        call = type(function).__call__
        return self.replace(MethodType(call, function) if type(call) is FunctionType else function)

    def _copy(self, function: FunctionType) -> FunctionType:
        scope, originals = dict(function.__globals__), function.__closure__ or ()
        cells = tuple(CellType() for _ in originals)
        copy = FunctionType(function.__code__, scope, None, function.__defaults__, cells)
        copy.__kwdefaults__, copy.__dict__ = function.__kwdefaults__, dict(function.__dict__)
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

    def _math(self, function: Any, ufunc: str, *numbers: Any) -> Any:
        if not any(isinstance(number, Recording) for number in numbers):
            return function(*numbers)
        if len(numbers) != (2 if ufunc in ("fmod", "hypot", "copysign", "arctan2", "power") else 1):
            raise self._graph.refuse(f"it gives math.{function.__name__} {len(numbers)} arguments")
        return UFUNCS[ufunc](self._graph, *(record(self._graph, number) for number in numbers))

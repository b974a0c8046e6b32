"""Refusing a function that does more than compute, since compiled code would not do the rest.

It is watched on real numbers, before any tracing, so that a function that keeps its arguments
never gets to keep a recording one.
"""

import dis
import gc
import pickle
import sys
import traceback
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice, pairwise, takewhile
from types import CodeType, FrameType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np

from .refusal import Untraceable, is_library, place, refusal_for
from .stand_ins import names_in

_MOST_OBJECTS = 20_000
_MOST_BYTES = 2**22

_PURE_MODULES = {
    *("builtins", "math", "numpy", "operator", "functools", "itertools", "collections", "copy"),
    *("contextlib", "contextvars", "abc", "bisect", "importlib", "enum", "types", "typing"),
}
_IMPURE_CALLS = {
    "print",
    "open",
    "input",
    "exec",
    "eval",
    "breakpoint",
    "tofile",
    "dump",
    "fromfile",
}
_IMPURE_MODULES = ("numpy.random", "numpy.ctypeslib", "numpy.fft", "numpy.lib._npyio")
_FOREIGN_MODULES = ("ctypes", "numba", "cffi", "_cffi_backend")
_TYPE_TESTS = {"isinstance", "issubclass", "type", "hasattr", "isscalar"}
_TYPE_ATTRIBUTES = {"isscalar", "__class__"}


def call_watched(function: Callable[..., Any], *arguments: Any, **inputs: Any) -> Any:
    """Call the function, and refuse it if it has effects or could tell that it is being traced."""
    before = _state(function)
    watcher = _Watcher(sys._getframe())
    earlier: Any = sys.getprofile()
    # Finalisers of unrelated objects would be taken for the function's doing.
    was_collecting = gc.isenabled()
    gc.disable()
    sys.setprofile(watcher.see)
    try:
        result = function(*arguments, **inputs)
    except Exception as error:
        raise refusal_for(error) from error
    finally:
        sys.setprofile(earlier if callable(earlier) else None)
        if not callable(earlier) and hasattr(earlier, "enable"):
            earlier.enable()  # cProfile's hook is in C.
        if was_collecting:
            gc.enable()
    if watcher.reason:
        raise Untraceable(watcher.reason)
    for (name, old), (_, new) in zip(before, _state(function), strict=False):
        if old is not new and not (type(old) is type(new) is bytes and old == new):
            raise Untraceable(f"it changes {name}")
    return result


class _Watcher:
    def __init__(self, caller: FrameType) -> None:
        self.reason = ""
        self._caller = id(caller)  # The frame itself would make a cycle that holds its callers.
        self._read: set[CodeType] = set()

    def see(self, frame: FrameType, event: str, called: Any) -> None:
        if self.reason or (id(frame) == self._caller and called is sys.setprofile):
            return
        if event == "c_call":
            module = called.__module__ or type(called.__self__).__module__
            if called.__name__ in _IMPURE_CALLS or not _is_pure(module):
                name = f"{module.lstrip('_')}.{called.__name__}".removeprefix("builtins.")
                self._refuse(f"it calls {name.replace('posix.', 'os.')}", frame, frame.f_lineno)
        elif event == "call" and frame.f_code not in self._read:
            code, module = frame.f_code, frame.f_globals.get("__name__") or ""
            self._read.add(code)
            if not is_library(code.co_filename):
                for reason, line in islice(_suspect_instructions(code), 1):
                    self._refuse(reason, frame, line)
            elif code.co_qualname.startswith("_ctypes."):
                self._refuse("it calls compiled code", frame, 0)
            elif not _is_pure(module):
                self._refuse(f"it calls {module.split('._')[0]}.{code.co_name}", frame, 0)

    def _refuse(self, reason: str, frame: FrameType, line: int) -> None:
        callers = takewhile(lambda step: step[0] is not self._caller, traceback.walk_stack(frame))
        self.reason = reason + place([(frame, line), *callers])


def _is_pure(module: str) -> bool:
    package = module.partition(".")[0].lstrip("_").removeprefix("frozen_")
    return package in _PURE_MODULES and not module.startswith(_IMPURE_MODULES)


def _suspect_instructions(code: CodeType) -> Iterator[tuple[str, int]]:
    """What might send recording values down another path than numbers, with its line."""
    line = code.co_firstlineno
    for this, following in pairwise(dis.get_instructions(code)):
        line = (this.positions and this.positions.lineno) or line
        if this.opname == "PUSH_EXC_INFO" and following.opname != "WITH_EXCEPT_START":
            yield (
                "it catches exceptions",
                (following.positions and following.positions.lineno) or line,
            )
        elif this.opname == "STORE_GLOBAL" or (
            this.opname == "STORE_DEREF" and this.argval in code.co_freevars
        ):
            yield f"it changes {this.argval}", line
        elif (
            this.opname in ("MATCH_CLASS", "MATCH_SEQUENCE")
            or (this.opname == "LOAD_GLOBAL" and this.argval in _TYPE_TESTS)
            or (this.opname in ("LOAD_ATTR", "LOAD_METHOD") and this.argval in _TYPE_ATTRIBUTES)
        ):
            yield "it branches on a type", line


def _state(function: Any) -> list[tuple[str, Any]]:
    """The objects within the function's reach, and the contents of those that have any."""
    draws = "the state of a random generator"
    state = [(draws, pickle.dumps(np.random.get_state(legacy=False)))]  # noqa: NPY002
    pending = deque([("its own state", function)])
    seen = set()
    while pending and len(state) < _MOST_OBJECTS:
        name, value = pending.popleft()
        state.append((name, value))
        if id(value) in seen or isinstance(value, int | float | str):
            continue
        seen.add(id(value))
        if any(kind.__module__.startswith(_FOREIGN_MODULES) for kind in type(value).__mro__):
            raise Untraceable(f"it calls compiled code, {name}")
        if isinstance(value, Iterator):
            raise Untraceable(f"it uses an iterator or file, {name}")
        if isinstance(value, np.random.Generator):
            state.append((draws, pickle.dumps(value.bit_generator.state)))
        elif isinstance(value, np.random.RandomState):
            state.append((draws, pickle.dumps(value.get_state(legacy=False))))
        elif isinstance(value, np.ndarray):
            state.append((name, value.tobytes() if value.nbytes <= _MOST_BYTES else b""))
        else:
            parts = list(islice(_parts(name, value), _MOST_OBJECTS // 10))
            state.append((name, b"%d" % (len(value) if isinstance(value, _SIZED) else len(parts))))
            pending.extend(parts)
    return state


_SIZED = list | tuple | set | deque | dict | bytearray


def _parts(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, _SIZED):
        yield from ((name, part) for part in (value.values() if isinstance(value, dict) else value))
    elif isinstance(value, MethodType):
        yield from ((name, value.__func__), (name, value.__self__))
    elif isinstance(value, partial):
        yield from ((name, value.func), (name, value.args), (name, value.keywords))
    elif isinstance(value, FunctionType):
        yield from _function_parts(name, value)
    elif isinstance(value, type):
        if not is_library(getattr(sys.modules.get(value.__module__), "__file__", None) or ""):
            yield from ((key, part) for key, part in vars(value).items() if key != "__slotnames__")
            yield from ((name, base) for base in value.__bases__)
    elif not isinstance(value, ModuleType):
        yield from getattr(value, "__dict__", {}).items()
        for key, slot in vars(type(value)).items():
            if isinstance(slot, MemberDescriptorType) and hasattr(type(value), "__slots__"):
                yield key, getattr(value, key, None)
        if type(value).__module__ != "builtins":
            yield name, type(value)


def _function_parts(name: str, function: FunctionType) -> Iterator[tuple[str, Any]]:
    code = function.__code__
    reached = [(name, function.__defaults__), (name, function.__kwdefaults__)]
    for key, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # A cell may be empty.
            reached.append((key, cell.cell_contents))
    names = [] if is_library(code.co_filename) else list(dict.fromkeys(names_in(code)))
    reached += [(key, function.__globals__[key]) for key in names if key in function.__globals__]
    for key, value in [*reached, *vars(function).items()]:
        yield key, value
        if isinstance(value, ModuleType) and not _is_pure(value.__name__):
            yield from ((inner, vars(value)[inner]) for inner in names if inner in vars(value))

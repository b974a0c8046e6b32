"""The objects within a function's reach: whether it changes any, and putting them back if so."""

import dis
import pickle
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy
from functools import partial
from itertools import islice
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np

from .frames import is_pandas
from .refusal import Untraceable, is_library, is_users, place_in
from .scipy_calls import scipy_package
from .stand_ins import names_in

_MOST_OBJECTS = 20_000
_MOST_BYTES = 2**22
_FOREIGN_MODULES = ("ctypes", "numba", "cffi", "_cffi_backend")
_SIZED = list | tuple | set | deque | dict | bytearray
_DRAWS = "the state of a random generator"


class Reach:
    """A record of the objects as they are now."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._codes: list[CodeType] = []
        self._restorers: list[Callable[[], Any]] = []
        # Each entry is a name in the user's code, what a change is called, and what is compared.
        self._state: list[tuple[str, str, Any]] = []
        self._add_generator("random", np.random.get_state(legacy=False), np.random.set_state)  # noqa: NPY002
        pending = deque([("its own state", function)])
        seen = set()
        while pending and len(self._state) < _MOST_OBJECTS:
            name, value = pending.popleft()
            self._state.append((name, name, value))
            if id(value) not in seen and not isinstance(value, int | float | str):
                seen.add(id(value))
                pending.extend(self._add_contents(name, value))

    def change(self) -> Untraceable | None:
        """The refusal that is due, if anything has changed since."""
        now = Reach(self._function)._state
        for (name, called, old), (_, _, new) in zip(self._state, now, strict=False):
            if old is not new and not (type(old) is type(new) is bytes and old == new):
                return Untraceable(f"it changes {called}{self._place_of(name)}")
        return None

    def restore(self) -> None:
        for restore in self._restorers:
            restore()

    def _add_generator(self, name: str, state: Any, set_state: Callable[[Any], Any]) -> None:
        self._state.append((name, _DRAWS, pickle.dumps(state)))
        self._restorers.append(partial(set_state, state))

    def _add_contents(self, name: str, value: Any) -> list[tuple[str, Any]]:
        """Record what the object holds, and return the objects that it leads to."""
        if any(str(kind.__module__).startswith(_FOREIGN_MODULES) for kind in type(value).__mro__):
            raise Untraceable(f"it calls compiled code, {name}{self._place_of(name)}")
        if isinstance(value, Iterator):
            raise Untraceable(f"it uses an iterator or file, {name}{self._place_of(name)}")
        if isinstance(value, FunctionType):
            self._codes.append(value.__code__)
        if isinstance(value, np.random.Generator):
            bits = value.bit_generator
            self._add_generator(name, bits.state, partial(setattr, bits, "state"))
        elif isinstance(value, np.random.RandomState):
            self._add_generator(name, value.get_state(legacy=False), value.set_state)
        elif isinstance(value, np.ndarray):
            if value.nbytes <= _MOST_BYTES:
                self._state.append((name, name, value.tobytes()))
                if value.flags.writeable:
                    self._restorers.append(partial(np.copyto, value, value.copy()))
        # SciPy's and pandas' objects fill caches when they are read. Writes to them are calls.
        elif not (is_pandas(value) or scipy_package(value)):
            parts = list(islice(_parts(name, value), _MOST_OBJECTS // 10))
            count = len(value) if isinstance(value, _SIZED) else len(parts)
            self._state.append((name, name, b"%d" % count))
            self._restorers += _restorers(value)
            return parts
        return []

    def _place_of(self, name: str) -> str:
        """The line that stores to this name, or else the first that uses it."""
        uses = [
            (not step.opname.startswith("STORE"), place_in(code, step.positions.lineno))
            for outer in self._codes
            if is_users(outer)
            for code in _with_nested(outer)
            for step in dis.get_instructions(code)
            if step.argval == name and step.positions and step.positions.lineno
        ]
        return min(uses, key=lambda use: use[0])[1] if uses else ""


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


def _refill(container: Any, contents: Any) -> None:
    container.clear()
    (container.update if isinstance(container, dict | set) else container.extend)(contents)


def _reset(owner: Any, attributes: dict[str, Any]) -> None:
    now = _attributes(owner)
    for key in now.keys() - attributes.keys():
        delattr(owner, key)
    for key, old in attributes.items():
        if key not in now or now[key] is not old:
            setattr(owner, key, old)


def _attributes(value: Any) -> dict[str, Any]:
    found = dict(getattr(value, "__dict__", {}))
    if hasattr(type(value), "__slots__"):
        for key, slot in vars(type(value)).items():
            if isinstance(slot, MemberDescriptorType) and hasattr(value, key):
                found[key] = getattr(value, key)
    return found


def _restorers(value: Any) -> list[Callable[[], Any]]:
    if isinstance(value, tuple | ModuleType):
        return []
    if isinstance(value, _SIZED):
        return [partial(_refill, value, copy(value))]
    return [partial(_reset, value, _attributes(value))]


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
        yield from _attributes(value).items()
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
        if isinstance(value, ModuleType) and not is_library(
            vars(value).get("__file__") or "<frozen"
        ):
            yield from ((inner, vars(value)[inner]) for inner in names if inner in vars(value))

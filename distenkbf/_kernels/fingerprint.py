"""A digest of everything that a function's compiled code depends on.

It follows the names in the function's bytecode to their present values, wherever those were
defined: constants, helpers, formulas, instructions and the classes that they use. Comments, line
numbers and whatever the function does not reach are no part of it.
"""

import dis
import enum
import functools
import hashlib
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np

from .records import Record

# These are known by their versions, so their functions and classes are known by name.
_LIBRARIES = {"llvmlite", "numba", "numpy", "scipy", *sys.stdlib_module_names}
_VERSIONS = sys.version, llvmlite.__version__, numba.__version__, np.__version__
_PLAIN = (type(None), bool, int, float, complex, str, bytes)
_IMPORT = dis.opmap["IMPORT_NAME"]


def fingerprint(*roots: Any) -> str:
    """An object with a method `seen_by_callers` stands for what that returns."""
    words: list[str] = []
    # Each object is held, so that no other can take its id.
    seen: dict[int, tuple[int, Any]] = {}
    waiting = [_VERSIONS, *roots]
    while waiting:
        value = waiting.pop()
        if type(value) in _PLAIN:
            words.append(repr(value))
        elif type(value) is tuple:
            words.append(f"tuple of {len(value)}")
            waiting += value
        elif id(value) in seen:
            words.append(f"object {seen[id(value)][0]}")
        else:
            seen[id(value)] = len(seen), value
            waiting += (type(value).__name__, tuple(_parts(value)))
    return hashlib.sha256("\n".join(words).encode()).hexdigest()


def _is_library(module: str | None) -> bool:
    return (module or "builtins").partition(".")[0] in _LIBRARIES


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, ModuleType):
        yield value.__name__
    elif isinstance(value, type | FunctionType) and _is_library(value.__module__):
        yield from (value.__module__, value.__qualname__)
    elif isinstance(value, FunctionType):
        yield from _function_parts(value)
    elif isinstance(value, type):
        yield from _class_parts(value)
    elif hasattr(type(value), "seen_by_callers"):
        yield value.seen_by_callers()
    elif isinstance(value, enum.Enum):
        yield from (type(value), value.value)
    elif isinstance(value, np.ndarray | np.generic):
        yield from (str(value.dtype), value.shape, value.tobytes())
    elif isinstance(value, tuple | list):
        yield from (type(value), *value)
    elif isinstance(value, dict):
        yield from value.items()
    elif isinstance(value, set | frozenset):
        yield from sorted(value, key=repr)
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, property):
        yield from (value.fget, value.fset)
    elif hasattr(value, "__wrapped__"):  # Numba's intrinsics and dispatchers, and cached functions
        yield from (value.__wrapped__, getattr(value, "targetoptions", None))
    elif _is_library(type(value).__module__):
        yield repr(value)
    else:
        yield from (type(value), vars(value))


def _class_parts(kind: type) -> Iterator[Any]:
    if issubclass(kind, Record):
        for field in kind.fields.values():
            yield field.name, field.place, getattr(field.kind, "record", None) or str(field.kind)
    elif issubclass(kind, enum.Enum):
        yield from ((name, member.value) for name, member in kind.__members__.items())
    else:
        yield kind.__bases__
        for name, member in vars(kind).items():
            if callable(member) or not name.startswith("__"):
                yield name, member


def _function_parts(function: FunctionType) -> Iterator[Any]:
    digest, names = _code_digest(function.__code__)
    yield from (digest, function.__defaults__, function.__kwdefaults__)
    reached = [cell.cell_contents for cell in function.__closure__ or ()]
    reached += [function.__globals__[name] for name in names if name in function.__globals__]
    modules: list[ModuleType] = []
    for value in reached:
        yield value
        if isinstance(value, ModuleType) and not (_is_library(value.__name__) or value in modules):
            modules.append(value)
            reached += [vars(value)[name] for name in names if name in vars(value)]


def _code_digest(code: CodeType) -> tuple[str, tuple[str, ...]]:
    """With the names that it and the functions within it use, as globals or as attributes."""
    if _IMPORT in code.co_code[::2]:
        raise TypeError(f"{code.co_qualname} shapes a kernel, so its imports belong at the top.")
    names, constants = code.co_names, []
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            constant, inner_names = _code_digest(constant)
            names += inner_names
        constants.append(sorted(constant, key=repr) if type(constant) is frozenset else constant)
    variables = code.co_argcount, code.co_varnames, code.co_freevars
    text = repr((code.co_names, variables, constants, code.co_exceptiontable))
    return hashlib.sha256(code.co_code + text.encode()).hexdigest(), names

"""Kernels: functions that are compiled once, for the types that their annotations give.

Kernels call one another through slots, which the first call fills. So a run compiles only what
it reaches, and no kernel is copied into its callers to be optimised again at each level.
"""

import ctypes
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar, cast

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import AbstractTemplate, infer_global, make_concrete_template
from numba.extending import intrinsic, lower_builtin

from .._errors import InputError
from . import cache, translation
from .fingerprint import fingerprint
from .notice import compiling
from .records import call_compiled, call_python, describe, numba_type
from .values import WORD

P = ParamSpec("P")
T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_C_TYPES: dict[Any, Any] = {types.float64: ctypes.c_double, types.boolean: ctypes.c_bool}
# These files shape every kernel, though none names them.
MACHINERY = ("compile", "lowering", "pipeline", "records", "translation", "values")
_MACHINERY_DIGEST = fingerprint(
    *(Path(__file__).with_stem(name).read_bytes() for name in MACHINERY)
)


class Kernel(Generic[P, T]):
    """Python and other kernels call it alike. It is compiled, or loaded, on first use."""

    def __init__(self, function: Callable[P, T], vectorises: bool = False) -> None:
        self._function, self._vectorises = function, vectorises
        *arguments, result = map(numba_type, function.__annotations__.values())
        self._signature = result(*arguments)
        self._symbol = f"{function.__module__}.{function.__name__}"
        self.__module__ = function.__module__
        # The slot holds the code's address, or zero, and then the Python function that fills it.
        self._filler = self._fill_slot
        self._slot = (ctypes.c_int64 * 2)(0, id(self._filler))
        binding.add_symbol(self._symbol, ctypes.addressof(self._slot))
        template = make_concrete_template(self._symbol, self, [self._signature])
        infer_global(self, types.Function(template))
        lower_builtin(self, *arguments)(lambda *site: self._call_through_slot(*site))

    def __reduce__(self) -> str:
        """Like a function, it is copied and pickled by name."""
        return self._function.__name__

    def seen_by_callers(self) -> tuple[Any, ...]:
        kinds = self._signature.return_type, *self._signature.args
        return self._symbol, *(getattr(kind, "record", None) or str(kind) for kind in kinds)

    def key(self) -> str:
        """It changes with anything that the machine code depends on."""
        shaping = _MACHINERY_DIGEST, translation.settings(), self._vectorises
        return f"{self._symbol}-{fingerprint(self, self._function, shaping)[:32]}"

    def _call_through_slot(self, context: Any, builder: Any, called: Any, values: Any) -> Any:
        slot = builder.module.globals.get(self._symbol)
        if slot is None:
            slot = ir.GlobalVariable(builder.module, ir.ArrayType(WORD, 2), self._symbol)
        code, filler = (cgutils.gep_inbounds(builder, slot, 0, place) for place in (0, 1))
        with builder.if_then(cgutils.is_null(builder, builder.load(code)), likely=False):
            call_python(context, builder, builder.load(filler))
        prototype = context.call_conv.get_function_type(called.return_type, called.args)
        function = builder.inttoptr(builder.load(code), prototype.as_pointer())
        return call_compiled(context, builder, function, called, values)

    def _fill_slot(self) -> None:
        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            raise InputError(
                "NUMBA_DISABLE_JIT is set, but distenkbf's filters exist only as compiled code. "
                "Unset it. To step through your own model in Python, set compile = false instead."
            )
        with global_compiler_lock:
            if self._slot[0]:  # Another thread came first.
                return
            key = self.key()
            if (code := cache.fetch(key)) is None:
                with compiling():
                    code = translation.object_code(
                        self._function, self._signature, key, self._vectorises
                    )
                cache.store(key, code)
            self._slot[0] = translation.load(code, key)

    @property
    def address(self) -> int:
        if not self._slot[0]:
            self._fill_slot()
        return int(self._slot[0])

    @functools.cached_property
    def _entry(self) -> Any:
        """Numba's own convention: places for the result and an exception, then flat arguments."""
        kinds = [ctypes.c_void_p, ctypes.c_void_p]
        for kind in self._signature.args:
            count = 5 + 2 * kind.ndim if isinstance(kind, types.Array) else 1
            kinds += [_C_TYPES.get(kind, ctypes.c_int64)] * count
        return ctypes.PYFUNCTYPE(ctypes.c_int32, *kinds)(self.address)

    def __call__(self, *arguments: P.args, **keywords: P.kwargs) -> T:
        flat: list[Any] = []
        given: tuple[Any, ...] = arguments
        for kind, value in zip(self._signature.args, given, strict=True):
            if isinstance(kind, types.Array):
                flat += (0, 0, value.size, value.itemsize, *describe(value, kind))
            else:
                flat.append(getattr(value, "address", value))
        result = _C_TYPES.get(self._signature.return_type, ctypes.c_int64)()
        if self._entry(ctypes.byref(result), ctypes.byref(ctypes.c_void_p()), *flat) > 0:
            raise RuntimeError(f"The kernel {self._symbol} failed.")
        return cast(T, None if self._signature.return_type == types.none else result.value)


def kernel(function: Callable[P, T]) -> Kernel[P, T]:
    return Kernel(function)


def vectorised_kernel(function: Callable[P, T]) -> Kernel[P, T]:
    """A kernel with long loops that the compiler should vectorise itself."""
    return Kernel(function, vectorises=True)


def helper(function: F) -> F:
    """A small function that is inlined into kernels, and is plain Python outside them."""
    versions: dict[Any, Any] = {}

    class Template(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            if keywords:
                raise TypeError(f"Kernels pass the arguments of {function.__name__} by position.")
            kinds = tuple(map(types.unliteral, arguments))
            if kinds not in versions:
                versions[kinds] = translation.lowered(function, kinds)
            return versions[kinds].signature

    def call(context: Any, builder: Any, called: Any, values: Any) -> Any:
        version = versions[called.args]
        context.add_linking_libs([version.library])
        inlined = context.declare_function(builder.module, version.fndesc)
        return call_compiled(context, builder, inlined, called, values)

    infer_global(function, types.Function(Template))
    lower_builtin(function, types.VarArg(types.Any))(call)
    return function


def instruction(function: Callable[..., Any]) -> Any:
    """Code written for LLVM directly. Kernels call it without its first argument."""
    return intrinsic(prefer_literal=True)(function)


@instruction
def address(typing_context: Any, array: Any, element: Any) -> Any:
    """A pointer to an array's values, to index them flat or as another type."""
    pointer = types.CPointer(element.instance_type)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        is_array = isinstance(array, types.Array)
        data = (
            context.make_array(array)(context, builder, values[0]).data if is_array else values[0]
        )
        return builder.bitcast(data, context.get_value_type(pointer))

    return pointer(array, element), generate


@instruction
def scratch(typing_context: Any, count: Any, element: Any) -> Any:
    """A pointer to a fixed number of values on the stack, for loops with the widest vectors."""
    pointer = types.CPointer(element.instance_type)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        kind = ir.ArrayType(context.get_data_type(element.instance_type), count.literal_value)
        with builder.goto_entry_block():
            space = builder.alloca(kind)
        space.align = 64
        return builder.bitcast(space, context.get_value_type(pointer))

    return pointer(count, element), generate


@instruction
def swapped(typing_context: Any, stack: Any) -> Any:
    """A view with each group's matrix transposed."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view = context.make_array(stack)(context, builder, values[0])
        for name in ("shape", "strides"):
            group, row, column = cgutils.unpack_tuple(builder, getattr(view, name))
            setattr(view, name, cgutils.pack_array(builder, [group, column, row]))
        return view._getvalue()

    return stack.copy(layout="A")(stack), generate

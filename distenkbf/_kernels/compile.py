"""Kernels: functions that Numba compiles once, for the types that their annotations give.

Kernels call one another by symbol. Numba would otherwise copy each into every caller, and
optimise it again at each level, which multiplies the time of a first run.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar, cast

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import infer_global, make_concrete_template
from numba.extending import intrinsic, lower_builtin, register_jitable

from .cache import cached
from .records import call_compiled, describe, numba_type

P = ParamSpec("P")
T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# Kernels never allocate, so they need no reference counts. NaN and inf keep their meaning.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
}
_C_TYPES: dict[Any, Any] = {types.float64: ctypes.c_double, types.boolean: ctypes.c_bool}


class Kernel(Generic[P, T]):
    """Python and other kernels call it alike. It is compiled, or loaded, on first use."""

    def __init__(self, function: Callable[P, T], vectorises: bool = False) -> None:
        self._function, self._vectorises = function, vectorises
        *arguments, result = map(numba_type, function.__annotations__.values())
        self._signature = result(*arguments)
        self._symbol = f"{function.__module__}.{function.__name__}"
        self.__module__ = function.__module__
        template = make_concrete_template(self._symbol, self, [self._signature])
        infer_global(self, types.Function(template))
        lower_builtin(self, *arguments)(lambda *site: self._call_by_symbol(*site))

    def __reduce__(self) -> str:
        """Like a function, it is copied and pickled by name."""
        return self._function.__name__

    def _call_by_symbol(self, context: Any, builder: Any, called: Any, values: Any) -> Any:
        prototype = context.call_conv.get_function_type(called.return_type, called.args)
        function = cgutils.get_or_insert_function(builder.module, prototype, self._symbol)
        return call_compiled(context, builder, function, called, values)

    @functools.cached_property
    def address(self) -> int:
        for name in self._function.__code__.co_names:
            if isinstance(callee := self._function.__globals__.get(name), Kernel):
                callee.address  # noqa: B018 (its symbol must exist before this one is linked)
        self._dispatcher = cached(numba.njit(self._function, **_OPTIONS))
        # Loops over members are vectorised by hand. The rest are short, and would only grow.
        config: Any = numba.config
        usual, config.LOOP_VECTORIZE = config.LOOP_VECTORIZE, int(self._vectorises)
        try:
            self._dispatcher.compile(self._signature)
        finally:
            config.LOOP_VECTORIZE = usual
        (compiled,) = self._dispatcher.overloads.values()
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        binding.add_symbol(self._symbol, address)
        return int(address)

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
    return cast(F, register_jitable(forceinline=True, **_OPTIONS)(function))


def strict_helper(function: Callable[..., Any]) -> Any:
    """A helper on machine words, which only compiled code can run."""
    return numba.njit(function, forceinline=True, **_OPTIONS)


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

"""Records that Python and compiled code share, and the function pointers that they hold.

A record is a class with annotated fields. Its numbers and the addresses of its arrays lie in one
block of 64-bit words, so a kernel takes it as one pointer and changes it in place. Numba would
pass a named tuple word by word, which costs more than a small model's whole step.
"""

import ctypes
import functools
from typing import Annotated, Any, ClassVar, dataclass_transform, get_origin

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, signature
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from .._arrays import Array
from .values import DATA, SHAPE, STRIDES, WORD, array_of, part

# A stack is a matrix for each group. Its rows are contiguous, unless it comes from `swapped`.
Stack = Annotated[Array, types.Array(types.float64, 3, "A")]
Matrix = Annotated[Array, types.Array(types.float64, 2, "A")]
Vector = Annotated[Array, types.Array(types.float64, 1, "C")]
Line = Annotated[Array, types.Array(types.float64, 1, "A")]  # a row of a matrix
Indices = Annotated[Array, types.Array(types.int64, 1, "C")]
Flags = Annotated[Array, types.Array(types.boolean, 1, "C")]

_POINTER_WORDS = 2


class Pointer:
    """A function of no arguments: compiled code with its record, a Python function, or nothing.

    An exception from Python unwinds the kernels above it, and is raised where they were called.
    """

    def __init__(self, function: Any = None, record: "Record | None" = None) -> None:
        self._function, self._record = function, record

    def words(self) -> tuple[int, int]:
        if self._record is not None:
            return self._function.address, self._record.address
        return 0, 0 if self._function is None else id(self._function)

    def __call__(self) -> None:
        if self._function is not None:
            self._function(*([] if self._record is None else [self._record]))


class _RecordType(types.Type):
    def __init__(self, record: type["Record"]) -> None:
        self.record = record
        super().__init__(f"{record.__module__}.{record.__name__}")

    @property
    def key(self) -> Any:
        """Not the name, which a record keeps when it is defined again with other fields."""
        return self.record


@register_model(_RecordType)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _RecordType) -> None:
        super().__init__(manager, kind, WORD.as_pointer())


def numba_type(annotation: Any) -> Any:
    if get_origin(annotation) is Annotated:
        return annotation.__metadata__[0]
    plain = {None: types.none, bool: types.boolean, int: types.int64, float: types.float64}
    return plain[annotation] if annotation in plain else _RecordType(annotation)


def describe(array: Array, kind: Any) -> tuple[int, ...]:
    """An array's address, shape and strides, after the checks that compiled code cannot make."""
    is_contiguous = array.flags.c_contiguous if kind.layout == "C" else True
    if array.ndim != kind.ndim or array.dtype != _dtype(kind) or not is_contiguous:
        raise TypeError(f"Expected {kind}, not {array.dtype} with strides {array.strides}.")
    return array.ctypes.data, *array.shape, *array.strides


@functools.cache
def _dtype(kind: Any) -> np.dtype[Any]:
    return np.dtype(kind.dtype.name)


def array_at(words: list[int]) -> Array:
    """The float64 array that these words describe."""
    address, shape, strides = words[0], words[1 : len(words) // 2 + 1], words[len(words) // 2 + 1 :]
    size = 8 + sum((length - 1) * stride for length, stride in zip(shape, strides, strict=True))
    if not all(shape):
        return np.empty(shape)
    memory = memoryview((ctypes.c_char * size).from_address(address))
    return np.ndarray(shape, float, memory, strides=strides)


class _Field:
    def __init__(self, name: str, annotation: Any, place: int) -> None:
        self.name, self.place = name, place
        self.kind = None if annotation is Pointer else numba_type(annotation)
        self._number = annotation if annotation in (bool, int, float) else None
        self.size = _POINTER_WORDS if self.kind is None else 1 + 2 * getattr(self.kind, "ndim", 0)

    def __get__(self, record: "Record", owner: Any = None) -> Any:
        if self._number is None:
            return record.held[self.name]
        return self._number((record.reals if self._number is float else record.words)[self.place])

    def __set__(self, record: "Record", value: Any) -> None:
        if self._number is not None:
            (record.reals if self._number is float else record.words)[self.place] = value
            return
        if self.kind is None:
            words = value.words()
        else:
            words = describe(value, self.kind) if self.size > 1 else (value.address,)
        record.words[self.place : self.place + self.size] = words
        record.held[self.name] = value


@dataclass_transform(kw_only_default=True, eq_default=False)
class Record:
    """Fields are numbers, arrays, records and pointers. Any left out is zero, empty or nothing."""

    fields: ClassVar[dict[str, _Field]]

    def __init_subclass__(cls) -> None:
        cls.fields, place = {}, 0
        for name, annotation in cls.__annotations__.items():
            cls.fields[name] = field = _Field(name, annotation, place)
            setattr(cls, name, field)
            place += field.size

    def __init__(self, **values: Any) -> None:
        self.words = np.zeros(sum(field.size for field in self.fields.values()), np.int64)
        self.reals, self.address = self.words.view(float), self.words.ctypes.data
        self.held: dict[str, Any] = {}
        for name, value in values.items():
            self.fields[name].__set__(self, value)

    def __reduce__(self) -> Any:
        raise TypeError("A record holds addresses, so a copy would work on the original's memory.")

    def words_of(self, name: str) -> Array:
        """A field's own words. A callback reads these, so that it need not keep its record."""
        field = self.fields[name]
        return self.words[field.place : field.place + field.size]


def unset() -> Any:
    """The default of a field that may be left out."""


def _slot(builder: Any, record: Any, place: int, kind: Any = WORD) -> Any:
    return builder.bitcast(builder.gep(record, [WORD(place)]), kind.as_pointer())


@functools.cache
def _method(kind: _RecordType, name: str) -> Any:
    """Lets a kernel call a pointer as record.name()."""
    place = kind.record.fields[name].place

    class Method(AbstractTemplate):
        key = (kind, name)

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return signature(types.none, recvr=kind)

    @lower_builtin(Method.key, kind)
    def call(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        address, argument = (builder.load(_slot(builder, values[0], place + k)) for k in (0, 1))
        with builder.if_else(cgutils.is_not_null(builder, address)) as (compiled, otherwise):
            with compiled:
                prototype = context.call_conv.get_function_type(types.none, [kind])
                function = builder.inttoptr(address, prototype.as_pointer())
                record = builder.inttoptr(argument, WORD.as_pointer())
                call_compiled(context, builder, function, signature(types.none, kind), [record])
            with otherwise, builder.if_then(cgutils.is_not_null(builder, argument)):
                call_python(context, builder, argument)
        return context.get_dummy_value()

    return types.BoundFunction(Method, kind)


def call_python(context: Any, builder: Any, function_id: Any) -> None:
    python = context.get_python_api(builder)
    result = python.call_function_objargs(builder.inttoptr(function_id, python.pyobj), [])
    with builder.if_then(cgutils.is_null(builder, result), likely=False):
        context.call_conv.return_exc(builder)
    python.decref(result)


def call_compiled(context: Any, builder: Any, function: Any, called: Any, values: Any) -> Any:
    """A status other than zero is a failure, which the caller returns in its turn."""
    with builder.goto_entry_block():
        result = builder.alloca(context.call_conv.get_return_type(called.return_type).pointee)
    flat = []
    for kind, value in zip(called.args, values, strict=True):
        if isinstance(kind, types.Array):
            paths: list[Any] = [(place,) for place in range(SHAPE)]
            paths += [(place, axis) for place in (SHAPE, STRIDES) for axis in range(kind.ndim)]
            flat += [part(builder, value, *path) for path in paths]
        else:
            flat += context.get_arg_packer([kind]).as_arguments(builder, [value])
    status = builder.call(function, [result, builder.function.args[1], *flat])
    with builder.if_then(cgutils.is_not_null(builder, status), likely=False):
        builder.ret(status)
    if called.return_type == types.none:
        return context.get_dummy_value()
    return context.get_returned_value(builder, called.return_type, builder.load(result))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, kind: _RecordType, name: str) -> Any:  # type: ignore[override]
        field = kind.record.fields.get(name)
        return field and (_method(kind, name) if field.kind is None else field.kind)


@lower_getattr_generic(_RecordType)
def _read(context: Any, builder: Any, kind: _RecordType, record: Any, name: str) -> Any:
    field = kind.record.fields[name]
    if not isinstance(field.kind, types.Array):
        return builder.load(_slot(builder, record, field.place, context.get_value_type(field.kind)))
    element, axes = context.get_data_type(field.kind.dtype), ir.ArrayType(WORD, field.kind.ndim)
    layout = ir.LiteralStructType([element.as_pointer(), axes, axes])
    words = builder.load(_slot(builder, record, field.place, layout))
    return array_of(context, builder, field.kind, *(part(builder, words, k) for k in range(3)))


@lower_setattr_generic(_RecordType)
def _write(context: Any, builder: Any, called: Any, values: Any, name: str) -> None:
    field = called.args[0].record.fields[name]
    value = context.cast(builder, values[1], called.args[1], field.kind)
    parts = [builder.zext(value, WORD) if field.kind == types.boolean else value]
    if isinstance(field.kind, types.Array):
        axes = range(field.kind.ndim)
        parts = [part(builder, value, DATA)]
        parts += [part(builder, value, place, axis) for place in (SHAPE, STRIDES) for axis in axes]
    for offset, word in enumerate(parts):
        builder.store(word, _slot(builder, values[0], field.place + offset, word.type))

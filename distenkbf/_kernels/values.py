"""Numba's arrays and tuples as LLVM values, built and taken apart in few instructions.

Numba's own way goes through a copy on the stack, which LLVM then has to undo.
"""

from typing import Any

from llvmlite import ir

WORD = ir.IntType(64)
# Places in Numba's structure for an array.
SIZE, ITEM_SIZE, DATA, SHAPE, STRIDES = range(2, 7)


def part(builder: Any, whole: Any, *path: int) -> Any:
    """A member, or a member's member. One that was just put there is simply reused."""
    while path and isinstance(whole, ir.InsertValue):
        place = tuple(whole.indices)
        if place == path[: len(place)]:
            whole, path = whole.value, path[len(place) :]
        elif place[: len(path)] == path:
            break
        else:
            whole = whole.aggregate
    return builder.extract_value(whole, list(path)) if path else whole


def packed(builder: Any, kind: Any, members: Any) -> Any:
    whole = kind(ir.Undefined)
    for place, member in enumerate(members):
        whole = builder.insert_value(whole, member, place)
    return whole


def array_of(context: Any, builder: Any, kind: Any, data: Any, shape: Any, strides: Any) -> Any:
    """`shape` and `strides` are packed."""
    size = part(builder, shape, 0)
    for axis in range(1, kind.ndim):
        size = builder.mul(size, part(builder, shape, axis), flags=["nsw"])
    item_size = WORD(context.get_abi_sizeof(data.type.pointee))
    array = context.get_value_type(kind)(None)
    for place, member in enumerate((size, item_size, data, shape, strides), SIZE):
        array = builder.insert_value(array, member, place)
    return array

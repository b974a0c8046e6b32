"""Indexing by values that are being recorded: positions such as int(t), and masks."""

import math
import operator
from typing import Any

import numpy as np

from .graph import Graph
from .numbers import as_number
from .recording import (
    FLOAT,
    FUNCTIONS,
    INDEXES_BY_VALUE,
    INTEGER,
    OWNERS,
    TRUTH,
    Recording,
    combine,
    fail_where,
    find_recording,
    plain_array,
    record,
)
from .selection import Positions, Selection, whole_of
from .tables import look_up


def get_item(graph: Graph, array: Any, index: Any) -> Any:
    """array[index], for a recording or a plain array."""
    items = _with_shared_masks_decided(_items(index))
    if isinstance(array, Recording) and array.cells.flags.writeable:
        # The result is a view, through which later writes must be seen.
        items = _with_positions_decided(array, items)
    if find_recording(items) is None:
        return array.holding(array.cells[items]) if isinstance(array, Recording) else array[items]
    if not _is_mask(items[-1]):
        return gather(graph, array, items)
    whole, mask = _under_mask(record(graph, array), items)
    return Selection(whole.copy(), mask.copy())


def _set_item(graph: Graph, array: Recording, index: Any, value: Any) -> None:
    if not array.cells.flags.writeable:
        is_row = all(graph.lines[cell // OWNERS].operands for cell in array.cells.flat)
        raise graph.refuse(
            "it writes into a row that it looked up" if is_row else "it changes its arguments"
        )
    items = _with_positions_decided(array, _items(index))
    # One number can be written under any mask, with no need to follow each way that it may fall.
    is_filled = not isinstance(value, Selection) and not record(graph, value).ndim
    if not (is_filled and items and _is_mask(items[-1]) and _fits(array, items)):
        items = _with_shared_masks_decided(items)
    if find_recording(items) is None:
        array.cells[items] = _converted(record(graph, value), array.dtype).cells
        return
    whole, mask = _under_mask(array, items)
    value = _converted(record(graph, whole_of(value, mask)), array.dtype)
    whole.cells[...] = combine(graph, "where", mask, value, whole).cells


def _converted(value: Recording, dtype: Any) -> Recording:
    if dtype == INTEGER and value.dtype.kind == "f" and not value.ndim:
        fail_where(~(abs(value.typed(FLOAT)) < 2.0**63))
    return value.astype(dtype, copy=False)


def _is_mask(item: Any) -> bool:
    return isinstance(item, Recording) and item.dtype == TRUTH


def _nonzero(graph: Graph, array: Recording) -> tuple[Any, ...]:
    (mask,) = _with_shared_masks_decided((array.astype(TRUTH),))
    if not isinstance(mask, Recording):
        return np.nonzero(mask)
    return tuple(Positions(mask, axis) for axis in range(mask.ndim))


def _items(index: Any) -> tuple[Any, ...]:
    """The index as a tuple, with a mask in place of its positions."""
    items = index if isinstance(index, tuple) else (index,)
    if not (items and isinstance(items[-1], Positions)):
        return items
    mask = items[-1].mask
    axes = [
        item.axis
        for item in items[-mask.ndim :]
        if isinstance(item, Positions) and item.mask is mask
    ]
    if axes != list(range(mask.ndim)):
        raise mask.graph.refuse(INDEXES_BY_VALUE)
    return (*items[: -mask.ndim], mask)


def _with_positions_decided(array: Recording, items: tuple[Any, ...]) -> tuple[Any, ...]:
    """A leading position that is the same for all members is as good as a branch for each row."""
    first = items[0] if items else None
    if not isinstance(first, Recording) or first.ndim or first.varies or _is_mask(first):
        return items
    return (_decided(checked_position(first, len(array)), len(array)), *items[1:])


def _decided(position: Recording, length: int) -> int:
    return next((i for i in range(length - 1) if position == i), length - 1)


def _with_shared_masks_decided(items: tuple[Any, ...]) -> tuple[Any, ...]:
    """A mask that is the same for all members is as good as a branch for each element."""
    return tuple(
        np.array([bool(truth) for truth in item.ravel()], bool).reshape(item.cells.shape)
        if _is_mask(item) and not item.varies
        else item
        for item in items
    )


def _fits(array: Recording, items: tuple[Any, ...]) -> bool:
    """Whether the last item is a mask over the last axes, and the other axes keep their order."""
    *leading, mask = items
    is_basic = all(isinstance(item, int | np.integer) for item in leading) or all(
        isinstance(item, slice) or item is ... for item in leading
    )
    if not (is_basic and _is_mask(mask) and mask.ndim):
        return False
    is_last = ... in leading or len(leading) + mask.ndim == array.ndim
    return is_last and array.cells.shape[-mask.ndim :] == mask.cells.shape


def _under_mask(array: Recording, items: tuple[Any, ...]) -> tuple[Recording, Recording]:
    """A view of the part of the array that the mask lies over, and the mask."""
    if not _fits(array, items):
        raise array.graph.refuse(INDEXES_BY_VALUE)
    *leading, mask = items
    return array.holding(array.cells[(*leading, *[slice(None)] * mask.ndim)]), mask


def checked_position(position: Recording, length: int) -> Any:
    """Counted from the start. Python would raise an error for one that is out of range."""
    if position.dtype.kind not in "iu":
        raise position.graph.refuse(INDEXES_BY_VALUE)
    position = position.typed(FLOAT)
    fail_where((position < -length) | (position >= length))
    return np.where(position < 0, position + length, position)


def gather(graph: Graph, array: Any, items: tuple[Any, ...]) -> Recording:
    """array[items], where some items are recorded positions, and the rest numbers or slices."""
    source = array.cells if isinstance(array, Recording) else plain_array(graph, array)
    axes = [axis for axis, item in enumerate(items) if find_recording(item) is not None]
    others = [item for axis, item in enumerate(items) if axis not in axes]
    positions = [record(graph, items[axis]) for axis in axes]
    are_leading = axes[-1] == len(axes) - 1
    if not all(
        type(item) is not bool and isinstance(item, int | np.integer | slice) for item in others
    ):
        raise graph.refuse(INDEXES_BY_VALUE)
    if any(position.ndim for position in positions) and not are_leading:
        raise graph.refuse(INDEXES_BY_VALUE)
    source = np.moveaxis(source, axes, range(len(axes)))[(*[slice(None)] * len(axes), *others)]
    lengths, rest = source.shape[: len(axes)], source.shape[len(axes) :]
    flat: Any = 0.0
    for position, length in zip(positions, lengths, strict=True):
        flat = flat * length + checked_position(position, length)
    source = source.reshape(math.prod(lengths), *rest)
    if isinstance(array, Recording):
        result, flat = array.holding(source[0]), flat[(..., *[None] * len(rest))]
        for i, row in enumerate(source):
            result = combine(graph, "where", flat == i, array.holding(row), result)
        result = result.typed(array.dtype)
    else:
        result = look_up(graph, source, flat)
    # NumPy gives a view for single positions, so a write to this copy would be lost.
    result.cells.flags.writeable = is_copy = any(position.ndim for position in positions)
    if result.ndim and not is_copy:
        viewed = array.cells if isinstance(array, Recording) else array
        graph.viewed.append((viewed, viewed.tobytes()))
    return result


def item_of_sequence(graph: Graph, sequence: Any, position: Recording) -> Any:
    """sequence[position], for a list or a tuple."""
    if position.ndim or position.varies:
        raise graph.refuse(INDEXES_BY_VALUE)
    is_truth = position.is_python and position.dtype == TRUTH
    position = checked_position(position.typed(INTEGER) if is_truth else position, len(sequence))
    kinds = set(map(type, sequence))
    if len(kinds) == 1 and isinstance(sequence[0], np.number):
        return look_up(graph, np.array(sequence), position)
    if kinds and kinds <= {int, float}:
        value = look_up(graph, np.array(sequence, float), position)
        are_whole = np.array([type(item) is int for item in sequence])
        is_whole = look_up(graph, are_whole, position) if len(kinds) > 1 else are_whole[0]
        return as_number(value.typed(INTEGER if is_whole else FLOAT))
    return sequence[_decided(position, len(sequence))]


def item_of_dict(graph: Graph, mapping: dict[Any, Any], key: Recording) -> Any:
    numbers = [own for own in mapping if isinstance(own, int | float | np.number)]
    if key.ndim or not numbers:
        raise graph.refuse(INDEXES_BY_VALUE)
    for own in numbers[:-1]:
        if key == own:
            return mapping[own]
    fail_where(key != numbers[-1])
    return mapping[numbers[-1]]


FUNCTIONS.update({operator.getitem: get_item, operator.setitem: _set_item, np.nonzero: _nonzero})

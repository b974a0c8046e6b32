"""Short LLVM code for what kernels are mostly made of: ranges, indices, slices and arithmetic.

Every later stage takes time in proportion to the code, and Numba's general form of these is
several times as long. The meaning is Numba's, and anything else is left to it.
"""

import collections
import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import analysis, cgutils, lowering
from numba.core import ir as numba_ir

from .values import DATA, SHAPE, STRIDES, WORD, array_of, packed, part

_BYTE = ir.IntType(8)
_POWERS = (operator.pow, operator.ipow)
_ELEMENTS = {*types.number_domain, types.boolean}
_NO_STOP = 2**63 - 1


def _constant(value: Any) -> int | None:
    is_known = isinstance(value, ir.Constant) and type(value.constant) is int
    return value.constant if is_known else None


def _is_at_least(value: Any, floor: int) -> bool:
    return (known := _constant(value)) is not None and known >= floor


def _is_integer(kind: Any) -> bool:
    return types.unliteral(kind) in types.signed_domain


def _is_span(kind: Any) -> bool:
    return isinstance(kind, types.SliceType) and not kind.has_step


class Lowering(lowering.Lower):
    def init(self) -> None:
        super().init()
        self._counts_up: set[Any] = set()  # loop variables that cannot be negative

    def _find_singly_assigned_variable(self) -> None:
        """A variable that is set once, before all its uses, needs no place on the stack."""
        self._blk_local_varmap = {}
        homes = collections.defaultdict(list)
        for label, block in self.blocks.items():
            for assignment in block.find_insts(numba_ir.Assign):
                homes[assignment.target.name].append(label)
        found = {name for name, labels in homes.items() if len(labels) == 1}
        dominators = analysis.compute_cfg_from_blocks(self.blocks).dominators()
        for label, names in analysis.compute_use_defs(self.blocks).usemap.items():
            # Blocks are lowered in the order of their labels.
            earlier = {other for other in dominators.get(label, ()) if other < label}
            found -= {name for name in names & found if homes[name][0] not in earlier}
        self._singly_assigned_vars = found - analysis.must_use_alloca(self.blocks)

    def pre_block(self, block: Any) -> None:
        """Numba looks here for variables to release and for `try`, and kernels have neither."""

    def storevar(self, value: Any, name: str, argidx: Any = None) -> None:
        """With an argument's place, Numba does not first load the old value to release it."""
        super().storevar(value, name, argidx or 1)

    def lower_inst(self, inst: Any) -> None:
        if isinstance(inst, numba_ir.SetItem | numba_ir.StaticSetItem):
            index = inst.index if isinstance(inst, numba_ir.SetItem) else inst.index_var
            kind, indices = self.typeof(inst.target.name), self._indices(inst.target, index)
            if indices and len(indices) == kind.ndim and slice not in map(type, indices):
                value = self._cast(inst.value, kind.dtype)
                value = self.context.get_value_as_data(self.builder, kind.dtype, value)
                self.builder.store(value, self._selection(inst.target, indices)[0])
                return
        super().lower_inst(inst)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        method = getattr(self, f"_short_{expr.op}", None)
        if found := method and method(expr):
            return self.context.cast(self.builder, *found, resty)
        return super().lower_expr(resty, expr)

    def _cast(self, variable: Any, kind: Any) -> Any:
        value, own = self.loadvar(variable.name), self.typeof(variable.name)
        return self._converted(value, own, kind)

    def _converted(self, value: Any, own: Any, kind: Any) -> Any:
        if types.unliteral(own) == kind and isinstance(kind, types.Integer):
            return value
        return self.context.cast(self.builder, value, own, kind)

    # Each `_short_` method gives an expression's value and type, or None to leave it to Numba.

    def _short_binop(self, expr: Any) -> Any:
        called = self.fndesc.calltypes[expr]
        operation = expr.fn if expr.op == "binop" else expr.immutable_fn
        if operation in _POWERS or not all(isinstance(kind, types.Number) for kind in called.args):
            return None
        function = self.context.typing_context.resolve_value_type(operation)
        if called.args not in function._impl_keys:  # Numba's way puts them there for next time.
            return None
        values = [*map(self._cast, (expr.lhs, expr.rhs), called.args)]
        return self.context.get_function(function, called)(self.builder, values), called.return_type

    _short_inplace_binop = _short_binop

    def _short_getattr(self, expr: Any) -> Any:
        kind = self.typeof(expr.value.name)
        if isinstance(kind, types.Array) and expr.attr == "shape":
            shape = part(self.builder, self.loadvar(expr.value.name), SHAPE)
            return shape, types.UniTuple(types.intp, kind.ndim)
        return None

    def _short_call(self, expr: Any) -> Any:
        function = getattr(self.typeof(expr.func.name), "typing_key", None)
        called = self.fndesc.calltypes[expr]
        if expr.vararg or expr.kws:
            return None
        if function is len and isinstance(called.args[0], types.Array):
            return part(self.builder, self.loadvar(expr.args[0].name), SHAPE, 0), types.intp
        bounds: Any
        if function is range and called.return_type == types.range_state64_type:
            given = [self._cast(argument, types.int64) for argument in expr.args]
            bounds = [WORD(0), *given, WORD(1)] if len(given) == 1 else [*given, WORD(1)][:3]
        elif function is slice and len(expr.args) == 2:
            start, stop = (
                WORD(default) if kind == types.none else self._cast(bound, types.intp)
                for bound, kind, default in zip(expr.args, called.args, (0, _NO_STOP), strict=True)
            )
            bounds = start, stop, WORD(1)
        else:
            return None
        kind = called.return_type
        return packed(self.builder, self.context.get_value_type(kind), bounds), kind

    def _short_getiter(self, expr: Any) -> Any:
        if self.typeof(expr.value.name) != types.range_state64_type:
            return None
        builder, bounds = self.builder, self.loadvar(expr.value.name)
        start, stop, step = (part(builder, bounds, place) for place in range(3))
        if not _is_at_least(step, 1):
            with builder.if_then(cgutils.is_null(builder, step), likely=False):
                self.call_conv.return_user_exc(builder, ValueError, ("A range's step is zero.",))
        with builder.goto_entry_block():
            counter = builder.alloca(WORD)
        builder.store(start, counter)
        if _is_at_least(start, 0) and _is_at_least(step, 1):
            self._counts_up.add(counter)
        kind = types.range_iter64_type
        return packed(builder, self.context.get_value_type(kind), (counter, stop, step)), kind

    def _short_iternext(self, expr: Any) -> Any:
        if self.typeof(expr.value.name) != types.range_iter64_type:
            return None
        builder, iterator = self.builder, self.loadvar(expr.value.name)
        counter, stop, step = (part(builder, iterator, place) for place in range(3))
        index = builder.load(counter)
        builder.store(builder.add(index, step, flags=["nsw"]), counter)
        goes_on = builder.icmp_signed("<", index, stop)
        if not _is_at_least(step, 1):
            is_rising = builder.icmp_signed(">", step, WORD(0))
            goes_on = builder.select(is_rising, goes_on, builder.icmp_signed(">", index, stop))
        if counter in self._counts_up:
            self._counts_up.add(index)
        kind = types.Pair(types.int64, types.boolean)
        return packed(builder, self.context.get_value_type(kind), (index, goes_on)), kind

    def _short_pair_first(self, expr: Any) -> Any:
        pair = self.loadvar(expr.value.name)
        return part(self.builder, pair, 0), self.typeof(expr.value.name).first_type

    def _short_pair_second(self, expr: Any) -> Any:
        pair = self.loadvar(expr.value.name)
        return part(self.builder, pair, 1), self.typeof(expr.value.name).second_type

    def _short_static_getitem(self, expr: Any) -> Any:
        kind: Any = self.typeof(expr.value.name)
        is_tuple = isinstance(kind, types.BaseTuple)
        if is_tuple and type(expr.index) is int:
            place = range(len(kind))[expr.index]
            return part(self.builder, self.loadvar(expr.value.name), place), kind[place]
        return self._item(expr, expr.index_var)

    def _short_getitem(self, expr: Any) -> Any:
        return self._item(expr, expr.index)

    def _item(self, expr: Any, index: Any) -> Any:
        if not (indices := self._indices(expr.value, index)):
            return None
        builder, kind = self.builder, self.fndesc.calltypes[expr].return_type
        data, axes = self._selection(expr.value, indices)
        if not axes:
            return self.context.get_data_as_value(builder, kind, builder.load(data)), kind
        words = ir.ArrayType(WORD, len(axes))
        shape, strides = (packed(builder, words, sizes) for sizes in zip(*axes, strict=True))
        return array_of(self.context, builder, kind, data, shape, strides), kind

    def _indices(self, array: Any, index: Any) -> list[Any]:
        """For an array's leading axes, if each is an integer or a slice without a step."""
        kind = self.typeof(array.name)
        is_plain = isinstance(kind, types.Array) and kind.aligned and kind.dtype in _ELEMENTS
        if index is None or not is_plain or self.context.enable_boundscheck:
            return []
        own, builder = self.typeof(index.name), self.builder
        is_tuple = isinstance(own, types.BaseTuple)
        kinds = list(own) if is_tuple else [own]
        if not all(_is_integer(kind) or _is_span(kind) for kind in kinds):
            return []
        whole, found = self.loadvar(index.name), []
        for axis, kind in enumerate(kinds):
            value = part(builder, whole, axis) if is_tuple else whole
            if _is_span(kind):
                found.append(slice(part(builder, value, 0), part(builder, value, 1)))
            else:
                found.append(self._converted(value, kind, types.intp))
        return found

    def _selection(self, array: Any, indices: list[Any]) -> tuple[Any, list[tuple[Any, Any]]]:
        """Where it starts, and the length and stride of each axis that remains."""
        builder, kind, whole = self.builder, self.typeof(array.name), self.loadvar(array.name)
        place, axes = part(builder, whole, DATA), []
        pointer = place.type
        for axis, index in enumerate(indices):
            stride = part(builder, whole, STRIDES, axis)
            if isinstance(index, slice):
                index, length = self._span(index, whole, axis)
                axes.append((length, stride))
            else:
                index = self._wrapped(index, whole, axis)
            if kind.layout == "C" and axis == kind.ndim - 1:
                place = builder.gep(builder.bitcast(place, pointer), [index])
            elif _constant(index) != 0:
                offset = builder.mul(index, stride)
                place = builder.gep(builder.bitcast(place, _BYTE.as_pointer()), [offset])
        for axis in range(len(indices), kind.ndim):
            axes.append((part(builder, whole, SHAPE, axis), part(builder, whole, STRIDES, axis)))
        return builder.bitcast(place, pointer), axes

    def _wrapped(self, index: Any, array: Any, axis: int) -> Any:
        if _is_at_least(index, 0) or index in self._counts_up:
            return index
        from_end = self.builder.add(index, part(self.builder, array, SHAPE, axis))
        return self.builder.select(self.builder.icmp_signed("<", index, WORD(0)), from_end, index)

    def _span(self, span: slice, array: Any, axis: int) -> tuple[Any, Any]:
        """A slice's start and length, cut to the axis as Python does."""
        builder, length = self.builder, part(self.builder, array, SHAPE, axis)

        def within(value: Any, low: Any) -> Any:
            value = self._wrapped(value, array, axis)
            value = builder.select(builder.icmp_signed("<", value, low), low, value)
            return builder.select(builder.icmp_signed(">", value, length), length, value)

        start = span.start if _constant(span.start) == 0 else within(span.start, WORD(0))
        stop = length if _constant(span.stop) == _NO_STOP else within(span.stop, start)
        return start, builder.sub(stop, start)

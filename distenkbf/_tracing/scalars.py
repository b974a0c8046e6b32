"""Functions that are computed one lane at a time: the C library's, SciPy's, and table look-ups."""

import ctypes
from functools import cache

import llvmlite.binding as llvm
import numpy as np

from .._arrays import Array
from .vectors import ATTRIBUTES, CALL_LINES, Vector, literal

_COST = 100

_EACH_LANE = """
define internal {vector} @each.{symbol}({parameters}) noinline {attributes} {{
start:
  br label %next
next:
  %lane = phi i32 [0, %start], [%following, %next]
  %so_far = phi {vector} [undef, %start], [%result, %next]
  {extractions}
  %one = call double @{symbol}({arguments})
  %result = insertelement {vector} %so_far, double %one, i32 %lane
  %following = add i32 %lane, 1
  %done = icmp eq i32 %following, {width}
  br i1 %done, label %end, label %next
end:
  ret {vector} %result
}}"""

# A bisection, then NumPy's own formula. The table holds the knots, heights and slopes in turn.
_INTERPOLATE = """
@{symbol}.table = private constant {array} [{numbers}]
define internal double @{symbol}(double %x) nounwind {{
start:
  br label %halve
halve:
  %low = phi i64 [0, %start], [%at, %halve]
  %high = phi i64 [{count}, %start], [%beyond, %halve]
  %sum = add i64 %low, %high
  %middle = lshr i64 %sum, 1
  %pivot.p = getelementptr {array}, {array}* @{symbol}.table, i64 0, i64 0, i64 %middle
  %pivot = load double, double* %pivot.p
  %reached = fcmp oge double %x, %pivot
  %at = select i1 %reached, i64 %middle, i64 %low
  %beyond = select i1 %reached, i64 %high, i64 %middle
  %gap = sub i64 %beyond, %at
  %found = icmp ule i64 %gap, 1
  br i1 %found, label %end, label %halve
end:
  %knot.p = getelementptr {array}, {array}* @{symbol}.table, i64 0, i64 0, i64 %at
  %height.p = getelementptr {array}, {array}* @{symbol}.table, i64 0, i64 1, i64 %at
  %slope.p = getelementptr {array}, {array}* @{symbol}.table, i64 0, i64 2, i64 %at
  %knot = load double, double* %knot.p
  %height = load double, double* %height.p
  %slope = load double, double* %slope.p
  %run = fsub double %x, %knot
  %rise = fmul double %slope, %run
  %inside = fadd double %rise, %height
  %is_left = fcmp olt double %x, {first}
  %is_right = fcmp ogt double %x, {last}
  %unless_right = select i1 %is_left, double {left}, double %inside
  %result = select i1 %is_right, double {right}, double %unless_right
  ret double %result
}}"""


# Any position is safe, since a path that is not taken may compute any.
_LOOK_UP = """
@{symbol}.table = private constant {array} [{numbers}]
define internal double @{symbol}(double %x) nounwind {{
  %is_positive = fcmp ogt double %x, 0.0
  %positive = select i1 %is_positive, double %x, double 0.0
  %is_inside = fcmp olt double %positive, {last}
  %inside = select i1 %is_inside, double %positive, double {last}
  %at = fptosi double %inside to i64
  %entry.p = getelementptr {array}, {array}* @{symbol}.table, i64 0, i64 0, i64 %at
  %entry = load double, double* %entry.p
  ret double %entry
}}"""

# The number of entries that x has passed. NaN passes them all, as in np.searchsorted.
_SEARCH = """
@{symbol}.table = private constant {array} [{numbers}]
define internal double @{symbol}(double %x) nounwind {{
start:
  br label %halve
halve:
  %low = phi i64 [0, %start], [%at, %halve]
  %high = phi i64 [{count}, %start], [%beyond, %halve]
  %sum = add i64 %low, %high
  %middle = lshr i64 %sum, 1
  %pivot.p = getelementptr {array}, {array}* @{symbol}.table, i64 0, i64 0, i64 %middle
  %pivot = load double, double* %pivot.p
  %passed = fcmp {passes} double %x, %pivot
  %following = add i64 %middle, 1
  %at = select i1 %passed, i64 %following, i64 %low
  %beyond = select i1 %passed, i64 %high, i64 %middle
  %found = icmp eq i64 %at, %beyond
  br i1 %found, label %end, label %halve
end:
  %result = sitofp i64 %at to double
  ret double %result
}}"""

# Cython's functions take a last argument, which only matters to methods.
_SPECIAL = """
declare double @cython.{symbol}({parameters}, i32) nounwind
define internal double @{symbol}({parameters}) nounwind {{
  %result = call double @cython.{symbol}({parameters}, i32 0)
  ret double %result
}}"""


def libm(symbol: str, *operands: Vector) -> Vector:
    types = ", ".join(["double"] * len(operands))
    operands[0].code.module.definitions[symbol] = f"declare double @{symbol}({types}) nounwind"
    return _lane_by_lane(symbol, *operands)


@cache
def special_address(name: str, arguments: int) -> int | None:
    """Where SciPy's own code for a special function of doubles is, if it exports any."""
    from scipy.special import cython_special

    signature = f"double ({'double, ' * arguments}int __pyx_skip_dispatch)".encode()
    is_valid = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_char_p)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    for key, capsule in vars(cython_special).get("__pyx_capi__", {}).items():
        is_named = key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name
        if is_named and is_valid(("PyCapsule_IsValid", ctypes.pythonapi))(capsule, signature):
            return int(pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature))
    return None


def special(name: str, *operands: Vector) -> Vector:
    symbol = f"special.{name}"
    llvm.add_symbol(f"cython.{symbol}", special_address(name, len(operands)))
    parameters = ", ".join(f"double %x{i}" for i in range(len(operands)))
    definitions = operands[0].code.module.definitions
    definitions[symbol] = _SPECIAL.format(symbol=symbol, parameters=parameters)
    return _lane_by_lane(symbol, *operands)


def interpolate(x: Vector, tables: list[Array], detail: tuple[int, int, int]) -> Vector:
    knots, heights, (left, right) = (tables[number] for number in detail)
    slopes = np.append(np.diff(heights) / np.diff(knots), 0.0)
    ends = {"first": knots[0], "last": knots[-1], "left": left, "right": right}
    symbol = "interp." + ".".join(map(str, detail))
    literals = {name: literal(value) for name, value in ends.items()}
    return _with_table(x, symbol, _INTERPOLATE, [knots, heights, slopes], **literals)


def look_up(position: Vector, tables: list[Array], number: int) -> Vector:
    last = literal(len(tables[number]) - 1.0)
    return _with_table(position, f"lookup.{number}", _LOOK_UP, [tables[number]], last=last)


def search(x: Vector, tables: list[Array], detail: tuple[int, str]) -> Vector:
    number, side = detail
    passes = "uge" if side == "right" else "ugt"
    return _with_table(x, f"search.{number}.{side}", _SEARCH, [tables[number]], passes=passes)


def _with_table(x: Vector, symbol: str, text: str, rows: list[Array], **fields: str) -> Vector:
    module, count = x.code.module, len(rows[0])
    if symbol not in module.definitions:
        module.spend(count * len(rows) // 150)
        numbers = ", ".join(
            f"[{count} x double] [{', '.join(f'double {literal(number)}' for number in row)}]"
            for row in rows
        )
        array = f"[{len(rows)} x [{count} x double]]"
        module.definitions[symbol] = text.format(
            symbol=symbol, array=array, numbers=numbers, count=count, **fields
        )
    return _lane_by_lane(symbol, x)


def _lane_by_lane(symbol: str, *operands: Vector) -> Vector:
    code = operands[0].code
    module, vector, places = code.module, code.module.vector(), range(len(operands))
    if not any(operand.varies for operand in operands):
        module.spend(CALL_LINES)
        lanes = [code.write(f"extractelement {operand}, i32 0", code.once) for operand in operands]
        arguments = ", ".join(f"double {lane}" for lane in lanes)
        return code.shared(code.write(f"call double @{symbol}({arguments})", code.once))
    module.costs[f"each.{symbol}"] = _COST
    module.definitions[f"each.{symbol}"] = _EACH_LANE.format(
        symbol=symbol,
        vector=vector,
        width=module.width,
        attributes=ATTRIBUTES,
        parameters=", ".join(f"{vector} %all{i}" for i in places),
        extractions="\n".join(
            f"%x{i} = extractelement {vector} %all{i}, i32 %lane" for i in places
        ),
        arguments=", ".join(f"double %x{i}" for i in places),
    )
    return code.call(f"each.{symbol}", *operands)

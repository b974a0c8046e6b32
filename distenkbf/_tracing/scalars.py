"""Functions that are computed one lane at a time: the C library's, and table look-ups."""

import numpy as np

from .graph import Table
from .vectors import ATTRIBUTES, CALL_LINES, Module, Vector, literal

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


def libm(symbol: str, *operands: Vector) -> Vector:
    types = ", ".join(["double"] * len(operands))
    operands[0].code.module.definitions[symbol] = f"declare double @{symbol}({types}) nounwind"
    return _lane_by_lane(symbol, *operands)


def interpolate(x: Vector, table: Table, number: int) -> Vector:
    symbol = f"interp{number}"
    if symbol not in x.code.module.definitions:
        _define_table(x.code.module, symbol, table)
    return _lane_by_lane(symbol, x)


def _define_table(module: Module, symbol: str, table: Table) -> None:
    count = len(table.knots)
    module.spend(count // 50)
    slopes = [*(np.diff(table.heights) / np.diff(table.knots)), 0.0]
    columns = (
        f"[{count} x double] [{', '.join(f'double {literal(number)}' for number in column)}]"
        for column in (table.knots, table.heights, slopes)
    )
    module.definitions[symbol] = _INTERPOLATE.format(
        symbol=symbol,
        array=f"[3 x [{count} x double]]",
        numbers=", ".join(columns),
        count=count,
        first=literal(table.knots[0]),
        last=literal(table.knots[-1]),
        left=literal(table.left),
        right=literal(table.right),
    )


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

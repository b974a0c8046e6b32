"""Writing a graph's lines as vector instructions."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from . import elementary
from .graph import Graph
from .scalars import interpolate, libm, look_up, search, special
from .vectors import CALL_LINES, Code, Vector

# Beyond these, code is shared through calls, which run a little slower but compile far faster.
_MOST_INLINE_POLYNOMIAL_LINES = 600
_MOST_REPEATED_LINES = 1500

_POLYNOMIAL_LINES = {"sin": 35, "cos": 35, "exp": 30, "log": 35, "tanh": 30, "power": 130}
_POLYNOMIALS = {name: getattr(elementary, name) for name in _POLYNOMIAL_LINES}
_LIBM = {
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "expm1", "log")},
    **{name: name for name in ("log1p", "log2", "log10", "hypot", "cbrt", "fmod", "erf", "erfc")},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "power": "pow",
    "lgamma": "lgamma",
    "gamma": "tgamma",
}
_WITH_TABLES: dict[str, Callable[..., Vector]] = {
    "interp": interpolate,
    "lookup": look_up,
    "search": search,
}


def _divmod(x: Vector, y: Vector) -> tuple[Vector, Vector]:
    """Python's convention, in which the remainder has the divisor's sign."""
    rest = libm("fmod", x, y)
    overshot = rest.differs(0.0) & ((y < 0.0) ^ (rest < 0.0))
    quotient = ((x - rest) / y - overshot.as_number()).intrinsic("rint")
    return (
        y.equals(0.0).choose(x / y, quotient.intrinsic("copysign", x / y)),
        overshot.choose(rest + y, rest).intrinsic("copysign", y),
    )


def _to_integer(x: Vector) -> Vector:
    """What does not fit becomes whatever this processor makes of it in NumPy."""
    with np.errstate(invalid="ignore"):
        above, below, unordered = map(float, np.array([np.inf, -np.inf, np.nan]).astype(np.int64))
    unfit = (x > 0.0).choose(above, (x < 0.0).choose(below, unordered))
    return (abs(x) < 2.0**63).choose(x.intrinsic("trunc") + 0.0, unfit)


TRUTHS: dict[str, Callable[..., Vector]] = {
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": Vector.equals,
    "not_equal": Vector.differs,
    "logical_and": lambda x, y: x.as_truth() & y.as_truth(),
    "logical_or": lambda x, y: x.as_truth() | y.as_truth(),
    "logical_xor": lambda x, y: x.as_truth() ^ y.as_truth(),
    "logical_not": lambda x: x.as_truth() ^ 1,
}
OPERATIONS: dict[str, Callable[..., Vector]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "absolute": abs,
    "sqrt": lambda x: x.intrinsic("sqrt"),
    "floor": lambda x: x.intrinsic("floor"),
    "ceil": lambda x: x.intrinsic("ceil"),
    "trunc": lambda x: x.intrinsic("trunc"),
    "rint": lambda x: x.intrinsic("rint"),
    "to_integer": _to_integer,
    "copysign": lambda x, y: x.intrinsic("copysign", y),
    "maximum": lambda x, y: ((x > y) | x.differs(x)).choose(x, y),
    "minimum": lambda x, y: ((x < y) | x.differs(x)).choose(x, y),
    "where": lambda condition, x, y: condition.as_truth().choose(x, y),
    "floor_divide": lambda x, y: _divmod(x, y)[0],
    "remainder": lambda x, y: _divmod(x, y)[1],
    **{name: partial(libm, symbol) for name, symbol in _LIBM.items()},
    **TRUTHS,
}


class Lowering:
    """Writes a graph's results into some code, `repeats` times over with different inputs."""

    def __init__(self, graph: Graph, results: Sequence[int], repeats: int) -> None:
        self._graph, self._results = graph, results
        needed = graph.needed_for(results)
        self._computed = [i for i in needed if i in graph.varying and graph.lines[i].operands]
        self._given = [i for i in needed if i not in graph.varying or not graph.lines[i].operands]
        extra = [_POLYNOMIAL_LINES.get(graph.lines[i].operation, 0) for i in self._computed]
        self._inlines = sum(extra) * repeats <= _MOST_INLINE_POLYNOMIAL_LINES
        self.size = repeats * sum(1 + (n if self._inlines else min(n, CALL_LINES)) for n in extra)
        self._is_shared = repeats > 1 and self.size > _MOST_REPEATED_LINES
        self._slots = ""

    def write(self, code: Code, inputs: Mapping[str, Any]) -> list[Vector]:
        values: dict[int, Vector] = {}
        self._evaluate(code, self._given, values, inputs)
        if self._is_shared:
            return self._call_shared(code, values)
        self._evaluate(code, self._computed, values, {})
        return [values[i] for i in self._results]

    def _evaluate(
        self, code: Code, numbers: list[int], values: dict[int, Vector], inputs: Mapping[str, Any]
    ) -> None:
        for number in numbers:
            operation, sources, detail = self._graph.lines[number]
            operands = [values[i] for i in sources]
            if operation == "constant":
                value = code.vector(self._graph.constants[number])
            elif operation == "input":
                given = inputs[detail[0]]
                value = given if isinstance(given, Vector) else given[detail[1]]
            elif operation in _WITH_TABLES:
                value = _WITH_TABLES[operation](operands[0], self._graph.tables, detail)
            elif operation == "special":
                value = special(detail, *operands)
            elif operation in _POLYNOMIALS and any(operand.varies for operand in operands):
                value = self._polynomial(code, operation, operands)
            else:
                value = OPERATIONS[operation](*operands)
            values[number] = value.as_number() if value.kind == "i1" else value

    def _polynomial(self, code: Code, name: str, operands: list[Vector]) -> Vector:
        if self._inlines:
            return _POLYNOMIALS[name](*operands)
        symbol = f"vector.{name}"
        if symbol not in code.module.definitions:
            inner = Code(code.module)
            parameters = [Vector(inner, f"%x{i}") for i in range(len(operands))]
            result = _POLYNOMIALS[name](*parameters)
            inner.define(symbol, code.module.vector(), ", ".join(map(str, parameters)), str(result))
        return code.call(symbol, *operands)

    def _call_shared(self, code: Code, given: dict[int, Vector]) -> list[Vector]:
        """Pass the inputs, and receive the results, through an array on the stack."""
        vector = code.module.vector()
        passed = [i for i in self._given if i not in self._graph.constants]
        if not self._slots:
            count = len(passed) + len(self._results)
            self._slots = code.write(f"alloca {vector}, i32 {count}", code.once)
            inner = Code(code.module)
            values = {i: inner.vector(self._graph.constants.get(i, 0.0)) for i in self._given}
            values |= {i: _fetch(inner, "%slots", slot) for slot, i in enumerate(passed)}
            self._evaluate(inner, self._computed, values, {})
            for slot, i in enumerate(self._results, len(passed)):
                _put(inner, "%slots", slot, values[i])
            inner.define("model", "void", f"{vector}* %slots", "void")
        for slot, i in enumerate(passed):
            _put(code, self._slots, slot, given[i])
        code.body.append(f"call void @model({vector}* {self._slots})")
        code.cost += code.module.costs["model"]
        return [_fetch(code, self._slots, len(passed) + i) for i in range(len(self._results))]


def _slot(code: Code, slots: str, slot: int) -> str:
    vector = code.module.vector()
    return f"{vector}* " + code.write(f"getelementptr {vector}, {vector}* {slots}, i32 {slot}")


def _fetch(code: Code, slots: str, slot: int) -> Vector:
    return code.emit(f"load {code.module.vector()}, {_slot(code, slots, slot)}")


def _put(code: Code, slots: str, slot: int, value: Vector) -> None:
    code.module.spend(1)
    code.body.append(f"store {value}, {_slot(code, slots, slot)}")

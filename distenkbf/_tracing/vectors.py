"""Writing LLVM's text for vectors that hold one member in each lane.

Pointers are written with their types, which every supported LLVM reads.
"""

import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from .refusal import TooLarge

# About what LLVM compiles in a second.
MOST_LINES = 6000
# What a call counts as: every live value is saved round it, which is slow to compile.
CALL_LINES = 8
# Spilled vectors would straddle cache lines on a stack with the usual alignment.
ATTRIBUTES = 'nounwind alignstack(64) "min-legal-vector-width"="512" "prefer-vector-width"="512"'


def literal(number: float) -> str:
    return "0x" + struct.pack(">d", number).hex()


@dataclass
class Module:
    width: int
    definitions: dict[str, str] = field(default_factory=dict)
    costs: dict[str, int] = field(default_factory=dict)
    lines: int = 0

    def vector(self, kind: str = "double") -> str:
        return f"<{self.width} x {kind}>"

    def spend(self, lines: int) -> None:
        self.lines += lines
        if self.lines > MOST_LINES:
            raise TooLarge

    def text(self) -> str:
        return "\n".join([*self.definitions.values(), '!0 = !{!"branch_weights", i32 1, i32 9999}'])


def _binary(for_doubles: str, for_others: str, reflected: bool = False) -> Callable[..., "Vector"]:
    def operator(self: "Vector", other: Any) -> "Vector":
        other = self.code.vector(other, self.kind)
        left, right = (other, self) if reflected else (self, other)
        instruction = for_doubles if self.kind == "double" else for_others
        kind = "i1" if "cmp" in instruction else self.kind
        return self.code.emit(f"{instruction} {left} , {right.name}", left, right, kind=kind)

    return operator


@dataclass(eq=False)
class Vector:
    """A value in the code. Python's operators write the instructions that they stand for."""

    code: "Code"
    name: str
    kind: str = "double"
    varies: bool = True
    # For a 0 or 1 made from a truth, that truth.
    truth: "Vector | None" = None

    def __str__(self) -> str:
        return f"{self.code.module.vector(self.kind)} {self.name}"

    __add__ = __radd__ = _binary("fadd", "add")
    __mul__ = __rmul__ = _binary("fmul", "mul")
    __sub__, __rsub__ = _binary("fsub", "sub"), _binary("fsub", "sub", reflected=True)
    __truediv__, __rtruediv__ = _binary("fdiv", ""), _binary("fdiv", "", reflected=True)
    __and__, __or__, __xor__ = _binary("", "and"), _binary("", "or"), _binary("", "xor")
    __lshift__, __rshift__ = _binary("", "shl"), _binary("", "lshr")
    __lt__, __le__ = _binary("fcmp olt", "icmp slt"), _binary("fcmp ole", "icmp sle")
    __gt__, __ge__ = _binary("fcmp ogt", "icmp sgt"), _binary("fcmp oge", "icmp sge")
    equals, differs = _binary("fcmp oeq", "icmp eq"), _binary("fcmp une", "icmp ne")

    def __neg__(self) -> "Vector":
        return self.code.emit(f"fneg {self}", self)

    def __abs__(self) -> "Vector":
        return self.intrinsic("fabs")

    def intrinsic(self, name: str, *others: Any) -> "Vector":
        module = self.code.module
        symbol, vector = f"llvm.{name}.v{module.width}f64", module.vector()
        types = ", ".join([vector] * (1 + len(others)))
        module.definitions[symbol] = f"declare {vector} @{symbol}({types})"
        return self.code.call(symbol, self, *map(self.code.vector, others))

    def fused(self, factor: Any, term: Any) -> "Vector":
        """self * factor + term, rounded once."""
        return self.intrinsic("fma", factor, term)

    def choose(self, if_true: Any, if_false: Any) -> "Vector":
        yes, no = self.code.vector(if_true), self.code.vector(if_false)
        return self.code.emit(f"select {self}, {yes}, {no}", self, yes, no)

    def viewed_as(self, kind: str) -> "Vector":
        return self.code.emit(f"bitcast {self} to {self.code.module.vector(kind)}", self, kind=kind)

    def as_truth(self) -> "Vector":
        return self.truth or self.differs(0.0)

    def as_number(self) -> "Vector":
        number = self.choose(1.0, 0.0)
        number.truth = self
        return number


class Code:
    """The instructions of one function. Those that no member affects go before the loops."""

    def __init__(self, module: Module) -> None:
        self.module = module
        self.once: list[str] = []
        self.body: list[str] = []
        self.block = "body"
        self.cost = 0
        self._names = 0

    def fresh(self) -> str:
        self._names += 1
        return f"v{self._names}"

    def write(self, instruction: str, section: list[str] | None = None) -> str:
        name = "%" + self.fresh()
        (self.body if section is None else section).append(f"{name} = {instruction}")
        return name

    def emit(self, instruction: str, *operands: Vector, kind: str = "double") -> Vector:
        varies = not operands or any(operand.varies for operand in operands)
        self.module.spend(1)
        self.cost += varies
        return Vector(self, self.write(instruction, None if varies else self.once), kind, varies)

    def call(self, symbol: str, *operands: Vector) -> Vector:
        arguments = ", ".join(map(str, operands))
        result = self.emit(f"call {self.module.vector()} @{symbol}({arguments})", *operands)
        if symbol in self.module.costs:
            self.module.spend(CALL_LINES)
            self.cost += result.varies * self.module.costs[symbol]
        return result

    def vector(self, value: Any, kind: str = "double") -> Vector:
        if isinstance(value, Vector):
            return value
        lane = f"{kind} {literal(value) if kind == 'double' else value}"
        return Vector(self, f"<{', '.join([lane] * self.module.width)}>", kind, varies=False)

    def spread(self, scalar: str, kind: str = "double", section: list[str] | None = None) -> str:
        vector, positions = self.module.vector(kind), self.module.vector("i32")
        first = self.write(f"insertelement {vector} undef, {kind} {scalar}, i32 0", section)
        shuffle = f"shufflevector {vector} {first}, {vector} undef, {positions} zeroinitializer"
        return self.write(shuffle, section)

    def shared(self, scalar: str) -> Vector:
        """A double that is known before the loops, in every lane."""
        return Vector(self, self.spread(scalar, section=self.once), varies=False)

    def mend(self, usual: Vector, wrong: Vector, rare: Callable[[], Vector]) -> Vector:
        """Replace the wrong lanes, without computing `rare` unless there is one."""
        flags = f"i{self.module.width}"
        any_wrong = self.write(f"icmp ne {flags} {self.write(f'bitcast {wrong} to {flags}')}, 0")
        before, detour, after = self.block, self.fresh(), self.fresh()
        self.body += [f"br i1 {any_wrong}, label %{detour}, label %{after}, !prof !0", f"{detour}:"]
        self.block, cost = detour, self.cost
        mended, detour = wrong.choose(rare(), usual), self.block
        self.body += [f"br label %{after}", f"{after}:"]
        self.block, self.cost = after, cost
        sources = f"[{usual.name}, %{before}], [{mended.name}, %{detour}]"
        return self.emit(f"phi {self.module.vector()} {sources}")

    def define(self, symbol: str, returns: str, parameters: str, ending: str) -> None:
        """Make these instructions a function that others in the module can call."""
        head = f"define internal {returns} @{symbol}({parameters}) noinline {ATTRIBUTES} {{"
        lines = [head, "body:", *self.once, *self.body, f"ret {ending}", "}"]
        self.module.definitions[symbol] = "\n".join(lines)
        self.module.costs[symbol] = self.cost

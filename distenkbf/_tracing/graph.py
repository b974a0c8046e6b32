"""One member's arithmetic, as numbered lines that each refer to earlier ones.

Operations bear NumPy's names. Every value is a double, and a truth is 0 or 1.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .refusal import TooLarge, Untraceable

ZERO, ONE = 0, 1
_MOST_WORK = 100_000
_LARGEST_MULTIPLIED_POWER = 6


class Line(NamedTuple):
    operation: str
    operands: tuple[int, ...] = ()
    # A constant's hexadecimal text, an input's name and row, tables' numbers, or a function's name.
    detail: Any = None


class Graph:
    def __init__(self) -> None:
        self.lines: list[Line] = []
        self.constants: dict[int, float] = {}
        self.tables: list[Array] = []
        # Bounds on the lines' magnitudes, which `dtypes` works out as far as it needs them.
        self.sizes: list[float] = []
        # Lines that differ between members. The rest are computed once, outside the loops.
        self.varying: set[int] = set()
        self.refusal: Untraceable | None = None
        # For the path in hand: its answer to a truth, and the truths on which Python would raise.
        self.decide: Callable[[int], bool]
        self.failures: list[int] = []
        # Arrays of which it holds a copy where NumPy gives a view, with their contents then.
        self.viewed: list[tuple[Array, bytes]] = []
        self.may_fail = False  # on any path
        # To be called before running any of the user's code that real numbers may not have reached.
        self.start_watching: Callable[[], None]
        self._table_numbers: dict[bytes, int] = {}
        self._numbers: dict[Line, int] = {}
        self._work = 0
        self.constant(0.0)
        self.constant(1.0)

    def refuse(self, reason: str) -> Untraceable:
        """An error to raise, remembered in case the user's code swallows it."""
        self.refusal = Untraceable(reason)
        return self.refusal

    def spend(self, work: int) -> None:
        self._work += work
        if self._work > _MOST_WORK:
            self.refusal = TooLarge()
            raise self.refusal

    def constant(self, value: float) -> int:
        number = self._number(Line("constant", detail=value.hex()))
        self.constants[number] = value
        return number

    def table(self, values: Array) -> int:
        self.spend(values.size // 1000)
        contents = np.asarray(values, float).tobytes()
        number = self._table_numbers.setdefault(contents, len(self.tables))
        if number == len(self.tables):
            self.tables.append(np.frombuffer(contents))
            self.spend(values.size // 5)
        return number

    def input(self, name: str, row: int, varies: bool) -> int:
        number = self._number(Line("input", detail=(name, row)))
        if varies:
            self.varying.add(number)
        return number

    def stale(self) -> int:
        """A value that cannot be known, and on which no result may rest."""
        return self.input("stale", 0, False)

    def apply(self, operation: str, *operands: int, detail: Any = None) -> int:
        constants = self.constants
        if operation == "where" and operands[0] in constants:
            return operands[1] if constants[operands[0]] else operands[2]
        if operation == "where" and operands[1] == operands[2]:
            return operands[1]
        if operation in np.__dict__ and detail is None and all(i in constants for i in operands):
            return self.constant(float(getattr(np, operation)(*(constants[i] for i in operands))))
        if operation in ("add", "multiply"):
            operands = tuple(sorted(operands))
        if operation == "multiply" and ONE in operands:
            return sum(operands) - ONE
        if operation == "power" and operands[1] in constants:
            simpler = self._simple_power(operands[0], constants[operands[1]])
            if simpler is not None:
                return simpler
        number = self._number(Line(operation, operands, detail))
        if not self.varying.isdisjoint(operands):
            self.varying.add(number)
        return number

    def needed_for(self, results: Iterable[int]) -> list[int]:
        """The lines that the results rest on, each just before its first use."""
        order: dict[int, None] = {}
        pending = list(results)[::-1]
        while pending:
            missing = [i for i in self.lines[pending[-1]].operands if i not in order]
            if missing:
                pending += missing[::-1]
            else:
                order[pending.pop()] = None
        return list(order)

    def _simple_power(self, base: int, exponent: float) -> int | None:
        if exponent == 0.5:
            return self.apply("sqrt", base)
        # A value that all members share costs nothing, and int() of it would show its last bit.
        largest = _LARGEST_MULTIPLIED_POWER if base in self.varying else 2
        if not exponent.is_integer() or abs(exponent) > largest:
            return None
        power = ONE
        for bit in f"{int(abs(exponent)):b}":
            power = self.apply("multiply", power, power)
            if bit == "1":
                power = self.apply("multiply", power, base)
        return self.apply("divide", ONE, power) if exponent < 0 else power

    def _number(self, line: Line) -> int:
        number = self._numbers.setdefault(line, len(self.lines))
        if number == len(self.lines):
            self.lines.append(line)
        return number

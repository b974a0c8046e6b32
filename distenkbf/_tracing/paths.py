"""Python's branches on the time, the step, the inputs and the reading.

The function is run once for each way through it, with its truths answered for it. The results are
then merged, so that the code computes every side and chooses. An `if`, `and`, `or`, `min`, `max`
or `in` all come down to such truths, so none of them needs a rule of its own.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .graph import ONE, ZERO, Graph
from .refusal import TooLarge, Untraceable

# Each is a run of the function, of some milliseconds.
_MOST_PATHS = 128
# Merging recurses, and Python's stack is short.
_DEEPEST_MERGE = 100

_MIRRORED = {"less": "greater", "less_equal": "greater_equal", "equal": "equal"}
_MIRRORED |= {mirror: name for name, mirror in _MIRRORED.items()}


class _Range(NamedTuple):
    """The values that a line may have on a path. Both ends belong to it."""

    low: float = -math.inf
    high: float = math.inf
    may_be_nan: bool = True

    @property
    def has_numbers(self) -> bool:
        return self.low <= self.high

    def split(self, comparison: str, bound: float) -> tuple["_Range", "_Range"]:
        """The values for which a comparison with a constant holds, and those left."""
        below, above = math.nextafter(bound, -math.inf), math.nextafter(bound, math.inf)
        low, high = {
            "less": (-math.inf, below),
            "less_equal": (-math.inf, bound),
            "equal": (bound, bound),
            "greater_equal": (bound, math.inf),
            "greater": (above, math.inf),
        }[comparison]
        holds = _Range(max(low, self.low), min(high, self.high), False)
        if low <= self.low and self.high <= high:
            return holds, self._replace(low=math.inf, high=-math.inf)
        if low <= self.low <= high:
            return holds, self._replace(low=math.nextafter(high, math.inf))
        if low <= self.high <= high:
            return holds, self._replace(high=math.nextafter(low, -math.inf))
        return holds, self


class Path:
    """One way through a function: the `forced` answers first, and then yes to whatever is open.

    It keeps what its answers imply, so that n switching times make about n paths, and not 2^n.
    """

    def __init__(self, graph: Graph, forced: Sequence[bool], may_open: int) -> None:
        self.choices: dict[int, bool] = {}
        self._graph, self._forced, self._may_open = graph, forced, may_open
        self._ranges: dict[int, _Range] = {}

    @property
    def needs_nan(self) -> bool:
        """Whether only a NaN leads this way, as past both `t < 5` and `t >= 5`."""
        return not all(known.has_numbers for known in self._ranges.values())

    def decide(self, truth: int) -> bool:
        graph = self._graph
        if truth in graph.constants:
            return bool(graph.constants[truth])
        operation, operands, _ = graph.lines[truth]
        if operation == "not_equal":
            return not self.decide(graph.apply("equal", *operands))
        if truth in self.choices:
            return self.choices[truth]
        if (compared := self._comparison(truth)) is None:
            return self._choose(truth)
        subject, comparison, bound = compared
        holds, rest = self._ranges.get(subject, _Range()).split(comparison, bound)
        may_fail = rest.has_numbers or rest.may_be_nan
        answer = self._choose(truth) if holds.has_numbers and may_fail else holds.has_numbers
        self._ranges[subject] = holds if answer else rest
        return answer

    def _comparison(self, truth: int) -> tuple[int, str, float] | None:
        """The truth as a line compared with a finite constant, if it is one."""
        lines, constants = self._graph.lines, self._graph.constants
        comparison, operands, _ = lines[truth]
        if comparison not in _MIRRORED:
            return None
        left, right = operands
        if left in constants:
            comparison, left, right = _MIRRORED[comparison], right, left
        if right == ZERO and lines[left].operation == "subtract":
            left, right = lines[left].operands
        if left in constants:
            comparison, left, right = _MIRRORED[comparison], right, left
        bound = constants.get(right, math.nan)
        return (left, comparison, bound) if math.isfinite(bound) else None

    def _choose(self, truth: int) -> bool:
        self._graph.start_watching()
        opened = len(self.choices) - len(self._forced)
        if opened >= self._may_open:
            raise self._graph.refuse(f"it has over {_MOST_PATHS} ways through its branches")
        self.choices[truth] = opened >= 0 or self._forced[len(self.choices)]
        return self.choices[truth]


class _Outcome(NamedTuple):
    results: Array | None  # None if every path raises an error.
    fails: int


def explore(graph: Graph, run: Callable[[Path], Array | None]) -> Array:
    """The lines of the results over all paths. They are NaN where Python would raise an error."""
    paths = 1

    def follow(forced: list[bool]) -> _Outcome:
        nonlocal paths
        path = Path(graph, forced, _MOST_PATHS - paths)
        graph.decide, graph.failures = path.decide, []
        results = run(path)
        fails = reduce(partial(graph.apply, "logical_or"), graph.failures, ZERO)
        outcome = _Outcome(results, ONE if results is None else fails)
        truths, answers = list(path.choices), list(path.choices.values())
        paths += len(truths) - len(forced)
        for depth in reversed(range(len(forced), len(truths))):
            outcome = _merge(graph, truths[depth], outcome, follow([*answers[:depth], False]))
        return outcome

    try:
        results, fails = follow([])
    except TooLarge:
        if paths == 1:
            raise
        # Unlike TooLarge, this does not vouch for what the remaining paths do.
        raise Untraceable("its branches are too large to compile quickly") from None
    if results is None:
        raise Untraceable("it always raises an error")
    nan, graph.may_fail = graph.constant(math.nan), fails != ZERO
    lines = [graph.apply("where", fails, nan, line) for line in results.ravel().tolist()]
    return np.array(lines, np.int64).reshape(results.shape)


def _merge(graph: Graph, truth: int, yes: _Outcome, no: _Outcome) -> _Outcome:
    choice = _Choice(graph, truth)
    fails = choice.between(yes.fails, no.fails)
    if yes.results is None or no.results is None:
        return _Outcome(no.results if yes.results is None else yes.results, fails)
    if yes.results.shape != no.results.shape:
        raise Untraceable("its branches give results of different shapes")
    lines = map(choice.between, yes.results.ravel().tolist(), no.results.ravel().tolist())
    return _Outcome(np.array(list(lines), np.int64).reshape(yes.results.shape), fails)


class _Choice:
    """Chooses as early as it can: f(a) or f(b) becomes f(a or b), so that f is computed once."""

    def __init__(self, graph: Graph, truth: int) -> None:
        self._graph, self._truth = graph, truth
        self._merged: dict[tuple[int, int], int] = {}

    def between(self, yes: int, no: int, depth: int = 0) -> int:
        if yes == no:
            return yes
        if (yes, no) not in self._merged:
            graph, pairs = self._graph, self._paired_operands(yes, no)
            graph.spend(1)
            if pairs and depth < _DEEPEST_MERGE:
                operation, _, detail = graph.lines[yes]
                operands = [self.between(*pair, depth + 1) for pair in pairs]
                self._merged[yes, no] = graph.apply(operation, *operands, detail=detail)
            else:
                self._merged[yes, no] = graph.apply("where", self._truth, yes, no)
        return self._merged[yes, no]

    def _paired_operands(self, yes: int, no: int) -> list[tuple[int, int]]:
        """Empty unless the lines are alike enough for an earlier choice to save work."""
        one, other = self._graph.lines[yes], self._graph.lines[no]
        if (one.operation, one.detail) != (other.operation, other.detail):
            return []
        orders = [other.operands]
        if one.operation in ("add", "multiply"):
            orders.append(other.operands[::-1])
        pairings = [list(zip(one.operands, order, strict=True)) for order in orders]
        pairs = max(pairings, key=lambda pairs: sum(self._likeness(*pair) for pair in pairs))
        return pairs if sum(not self._likeness(*pair) for pair in pairs) <= 1 else []

    def _likeness(self, yes: int, no: int) -> int:
        lines, varying = self._graph.lines, self._graph.varying
        if yes not in varying and no not in varying:
            return 2 + (yes == no)
        return 3 if yes == no else int(lines[yes].operation == lines[no].operation)

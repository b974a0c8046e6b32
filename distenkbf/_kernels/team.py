"""Sums over ranks from inside a kernel."""

import functools
from collections.abc import Callable

import numpy as np

from .._arrays import Array
from .compile import helper
from .records import Pointer, Record, Stack, array_at, unset


class Team(Record):
    """Ranks that add up their values. For one rank `reduce` points at nothing."""

    values: Stack = unset()
    reduce: Pointer = unset()
    maximise: Pointer = unset()
    is_split: bool
    is_root: bool


Reduction = Callable[[Array], object]


def team_of(size: int, is_root: bool, add_up: Reduction, take_largest: Reduction) -> Team:
    """The reductions work on a contiguous array, in place."""
    team = Team(is_split=size > 1, is_root=is_root)
    words = team.words_of("values")

    @functools.lru_cache(256)
    def view(described: bytes) -> Array:
        return array_at(np.frombuffer(described, np.int64).tolist())

    def reduce(reduction: Reduction = add_up) -> None:
        values = view(words.tobytes())
        if values.flags.c_contiguous:
            reduction(values)
        else:
            values[...] = reduction(values.copy())

    if size > 1:
        team.reduce, team.maximise = Pointer(reduce), Pointer(lambda: reduce(take_largest))
    return team


@helper
def team_sum(team: Team, values: Stack) -> None:
    team.values = values
    team.reduce()


@helper
def team_max(team: Team, values: Stack) -> None:
    team.values = values
    team.maximise()

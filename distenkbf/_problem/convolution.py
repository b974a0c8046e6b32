"""White noise on knots into a random field (Higdon 1998).

The kernel exp(-d² / length²) makes the correlation exp(-r² / 2 length²). Each cell's weights are
scaled to give it exactly its variance. They are found afresh at each step, since a table of them
would outweigh the ensemble.

An unknown length has a ladder of lattices, each twice as coarse as the last, whose knots pool the
noise of the finer ones round them. So all rungs give nearly the same field. A group blends the two
coarsest that are fine enough for it, which keeps its noise smooth in the length and its cost
bounded.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._arrays import Array
from .._grid.grid import Grid, Variable
from .._kernels.calls import Call
from .._kernels.compile import helper, kernel
from .._kernels.lanes import assign_line
from .._kernels.neighbours import Neighbours, find_neighbours, make_neighbours
from .._kernels.records import Indices, Line, Matrix, Record, Vector, unset
from .knots import REACH, Knots, knots_for, nearest_knots

_KNOTS_A_CELL = 8  # beyond which a ladder need go no finer, for the field is then all but white


class _Lattice(Record):
    knots: Neighbours
    amplitudes: Vector  # the roots of their areas
    first_draw: int
    noise: Matrix = unset()  # (knot, member): standard normal and independent
    by_knot: Vector = unset()  # a cell's weights; zero between cells
    own_shares: Vector = unset()  # 1 where no finer knot is pooled, so that it needs its own draw
    parents: Indices = unset()  # on the next rung
    pooled_shares: Vector = unset()  # of their noise


class _Cells(Record):
    call: Call
    places: Matrix  # of all the states
    first: int  # the variable's rows
    stop: int


@kernel
def _take_draws(lattice: _Lattice, call: Call, g: int) -> None:
    lattice.noise = call.noise[g, lattice.first_draw :]


@kernel
def _pool(fine: _Lattice, coarse: _Lattice, call: Call, g: int) -> None:
    pooled, own = coarse.noise, call.noise[g, coarse.first_draw :]
    for k in range(len(pooled)):
        assign_line(pooled[k], 0.0, coarse.own_shares[k], own[k])
    for k in range(len(fine.parents)):
        row = pooled[fine.parents[k]]
        assign_line(row, row, fine.pooled_shares[k], fine.noise[k])


@helper
def _find_weights(lattice: _Lattice, place: Line) -> int:
    """Into the knots' `squares`, with a sum of squares of 1."""
    knots, total = lattice.knots, 1e-300
    count, weights = find_neighbours(knots, place), knots.squares
    for n in range(count):
        weights[n] = lattice.amplitudes[knots.found[n]] * math.exp(-(REACH**2) * weights[n])
        total += weights[n] ** 2
    scale = 1 / math.sqrt(total)
    for n in range(count):
        weights[n] *= scale
    return count


@helper
def _correlation(fine: _Lattice, count: int, coarse: _Lattice, coarse_count: int) -> float:
    """Between the two rungs' values at the cell in hand."""
    total = 0.0
    for n in range(coarse_count):
        coarse.by_knot[coarse.knots.found[n]] = coarse.knots.squares[n]
    for n in range(count):
        k = fine.knots.found[n]
        total += fine.knots.squares[n] * fine.pooled_shares[k] * coarse.by_knot[fine.parents[k]]
    for n in range(coarse_count):
        coarse.by_knot[coarse.knots.found[n]] = 0.0
    return total


@helper
def _add(lattice: _Lattice, count: int, factor: float, row: Line) -> None:
    knots, noise = lattice.knots, lattice.noise
    for n in range(count):
        assign_line(row, row, factor * knots.squares[n], noise[knots.found[n]])


@kernel
def _add_field(
    cells: _Cells, g: int, stds: Vector, fine: _Lattice, coarse: _Lattice, share: float
) -> None:
    """`share` is the coarser lattice's."""
    for i in range(cells.first, cells.stop):
        if stds[i] > 0:
            scale, row = cells.call.dt * stds[i], cells.call.out[g, i]
            count = _find_weights(fine, cells.places[i])
            if share:
                others = _find_weights(coarse, cells.places[i])
                apart = 1 - _correlation(fine, count, coarse, others)
                scale /= math.sqrt(1 - 2 * share * (1 - share) * apart)
                _add(coarse, others, scale * share, row)
            _add(fine, count, scale * (1 - share), row)


def _rungs(
    grid: Grid, variable: Variable, lengths: Array, scales: tuple[float, float] | None
) -> Iterator[tuple[int, Knots]]:
    """From the coarsest."""
    if scales is None:
        yield 0, knots_for(grid, variable, lengths, 1)
        return
    for rung in range(math.floor(scales[1]), math.floor(scales[0]) - 2, -1):
        yield rung, (knots := knots_for(grid, variable, 2.0**rung * lengths, 4))
        if len(knots.areas) > _KNOTS_A_CELL * math.prod(variable.shape):
            return


class Ladder:
    """One variable's lattices. A *scale* is the log to base 2 of a ratio to these `lengths`.

    `scales` are the least and the largest that may be asked for, or None if the lengths are known.
    """

    def __init__(
        self,
        grid: Grid,
        variable: Variable,
        lengths: Array,
        scales: tuple[float, float] | None,
        first_draw: int,
    ) -> None:
        self._grid, self._rows, self.draws = grid, variable.rows, 0
        self._lattices: list[_Lattice] = []
        for rung, (places, areas) in _rungs(grid, variable, lengths, scales):
            self._finest, reaches = rung, REACH * 2.0 ** (rung + bool(scales)) * lengths
            knots, order = make_neighbours(places, grid.periods, reaches, np.arange(len(areas)))
            amplitudes = np.sqrt(areas[order] / areas.max())
            self._lattices.insert(
                0, _Lattice(knots=knots, amplitudes=amplitudes, first_draw=first_draw + self.draws)
            )
            self.draws += len(areas)
        for fine, coarse in itertools.pairwise(self._lattices):
            fine.parents = nearest_knots(fine.knots.places, coarse.knots.places, lengths)
            totals = np.bincount(fine.parents, fine.amplitudes**2, len(coarse.amplitudes))
            fine.pooled_shares = fine.amplitudes / np.sqrt(totals[fine.parents])
            coarse.own_shares, coarse.by_knot = 1.0 * (totals == 0), np.zeros(len(totals))

    def add(
        self, call: Call, members: int, g: int, stds: Array, lengths: Array, scale: float
    ) -> None:
        """The group's `out` += dt × a field made from its `noise`."""
        lattices, height = self._lattices, scale - self._finest
        lengths = lengths * 2.0 ** max(-height, 0)  # No lattice serves less than it is made for.
        top = int(np.clip(math.floor(height), 0, len(lattices) - 1))
        _take_draws(lattices[0], call, g)
        for fine, coarse in itertools.pairwise(lattices[: top + 1]):
            coarse.noise = np.empty((len(coarse.amplitudes), members))
            _pool(fine, coarse, call, g)
        used, share = lattices[top : top + 1] * 2, 0.0
        if 0 < top == math.floor(height):
            used, share = lattices[top - 1 : top + 1], math.sin(math.pi / 2 * (height - top)) ** 2
        for lattice in used:
            lattice.knots.per_reach[:] = 1 / (REACH * lengths)
        cells = _Cells(
            call=call, places=self._grid.places, first=self._rows.start, stop=self._rows.stop
        )
        _add_field(cells, g, stds, used[0], used[1], share)

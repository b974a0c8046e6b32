"""The analysis for a reading that is not Gaussian (after Tödter and Ahrens 2015).

Members are weighed by the reading's density, and moved linearly to the weighted mean and
covariance. The row's evidence is the mean weight. Nothing is resampled, so the likelihood is smooth
in the parameters.

With ξ a member's whitened anomaly, the Cholesky factor T of the weighted moments of (1, ξ) is that
move: (1, ξ) becomes T (1, ξ). A positive state takes part as its square root, and so stays
positive.

A sharp reading leaves too few members with any weight. A power of the weights then moves them part
of the way, where they are weighed again: by the density, times the ratio of the forecast's Gaussian
to the one that they now have. That is importance sampling, so the way there leaves no error.
"""

import math

import numpy as np

from ..._kernels.compile import helper, kernel
from ..._kernels.lanes import Lanes, aligned, assign, assign_line, multiply, row_sums, row_update
from ..._kernels.linalg import cholesky, combine, fill, products, solve_triangle
from ..._kernels.records import Flags, Pointer, Record, Stack
from ..._kernels.team import team_max, team_sum
from ..._problem.problem import Problem
from ..members import refresh_parameters
from .contract import DENSITY, DISTANCE, Analysis, Row
from .density import Density, exponential, find_logs, largest, predict_again

# Weights must be worth this many times √M members, and at most half of them. The noise and the use
# of Gaussians then both vanish as M grows.
_WORTH = 5.5
_MOST_MOVES, _MOST_POWERS = 60, 40
# Rows may be dependent, or have no spread but rounding.
_RIDGE, _BESIDE_LEVEL = 1e-11, 1e-20


def fewest_members(rows: int) -> int:
    """Those with which the weighted covariance of so many rows still has full rank."""
    return 3 * (rows + 2)


class _Weighing(Record):
    row: Row
    density: Density
    rows: Stack  # the ensemble's, without P; none if the members are all alike
    is_rooted: Flags
    shifts: Stack  # (group, row, 1): the first member, about which sums are taken
    root: Stack  # from (1, ξ) to (1, the rows less their shifts)
    white: Stack  # (1, ξ)
    moved: Stack  # T (1, ξ), for all the moves so far
    work: Stack
    moves: Stack  # that T
    move: Stack  # the latest
    product: Stack
    weights: Stack  # (group, 1, member)
    sums: Stack  # (1, 1, 2)
    top: Stack  # (1, 1, 1)
    worth: float  # the share of the members that weights must be worth
    is_polished: Flags
    is_open: Flags  # for each group, whether it is still on its way
    has_moved: Flags  # for the time being, in case the gate drops the row


def weighted_analysis(problem: Problem, row: Row, density: Density) -> Analysis:
    ensemble, (groups, _, local) = row.ensemble, row.residuals.shape
    count = 0 if problem.traits.is_deterministic and not ensemble.joint else ensemble.predicted_row
    root, moves, move, product = np.zeros((4, groups, count + 1, count + 1))
    weighing = _Weighing(
        row=row,
        density=density,
        rows=ensemble.members[:, :count],
        is_rooted=np.isin(np.arange(count), problem.positive),
        shifts=np.zeros((groups, count, 1)),
        root=root,
        white=aligned(groups, count + 1, local),
        moved=aligned(groups, count + 1, local),
        work=aligned(groups, count + 1, local),
        moves=moves,
        move=move,
        product=product,
        weights=aligned(groups, 1, local),
        sums=np.zeros((1, 1, 2)),
        top=np.zeros((1, 1, 1)),
        worth=min(0.5, _WORTH / math.sqrt(ensemble.count)),
        is_polished=np.zeros(groups, bool),
        is_open=np.zeros(groups, bool),
        has_moved=np.zeros(groups, bool),
    )
    score, update, finish = (Pointer(part, weighing) for part in (_score, _update, _finish))
    return Analysis(score=score, update=update, finish=finish)


@kernel
def _lower_factor(stack: Stack) -> None:
    cholesky(stack)
    for i in range(stack.shape[1]):
        for k in range(i + 1, stack.shape[1]):
            for g in range(len(stack)):
                stack[g, i, k] = 0.0


@kernel
def _whiten(weighing: _Weighing) -> None:
    ensemble, rows, white = weighing.row.ensemble, weighing.rows, weighing.white
    root, shifts, (groups, count, members) = weighing.root, weighing.shifts, rows.shape
    for g in range(groups):
        assign(white[g, 0], 1.0)
        for i in range(count):
            assign(white[g, i + 1], rows[g, i])
            for j in range(members if weighing.is_rooted[i] else 0):
                white[g, i + 1, j] = math.sqrt(rows[g, i, j])
            shifts[g, i, 0] = white[g, i + 1, 0] if ensemble.team.is_root else 0.0
    team_sum(ensemble.team, shifts)
    for g in range(groups):
        for i in range(count):
            assign_line(white[g, i + 1], -shifts[g, i, 0], 1.0, white[g, i + 1])
    products(white, white, True, root)
    team_sum(ensemble.team, root)
    for g in range(groups):
        for i in range(count + 1):
            multiply(root[g, i], 1.0 / ensemble.count)
        for i in range(1, count + 1):
            if root[g, i, i] <= _BESIDE_LEVEL * shifts[g, i - 1, 0] ** 2 + 1e-280:
                assign(white[g, i], 0.0)
                for k in range(count + 1):
                    root[g, i, k] = root[g, k, i] = 1e-300 * (i == k)
            root[g, i, i] *= 1 + _RIDGE
    _lower_factor(root)
    solve_triangle(root, False, white)


@row_sums(2)
def _mass_and_squares(weight: Lanes) -> list[Lanes]:
    return [weight, weight * weight]


@kernel
def _weigh(weighing: _Weighing, g: int, power: float) -> float:
    """Returns the share of the members that this power of the weights is worth."""
    ensemble, weights, sums = weighing.row.ensemble, weighing.weights[g, 0], weighing.sums
    exponential(weights, weighing.density.logs[g, 0], weighing.top[0, 0, 0], power)
    sums[0, 0, 0], sums[0, 0, 1] = _mass_and_squares(weights)
    team_sum(ensemble.team, sums)
    return sums[0, 0, 0] ** 2 / (sums[0, 0, 1] * ensemble.count)


@kernel
def _bearable_power(weighing: _Weighing, g: int, worth: float) -> float:
    """At which the weights keep their worth. It is interpolated, so that it makes no jump."""
    ensemble, logs, sums = weighing.row.ensemble, weighing.density.logs[g, 0], weighing.sums
    sums[0, 0, 0] = 0.0
    for j in range(len(logs)):
        sums[0, 0, 0] += logs[j] > -math.inf
    team_sum(ensemble.team, sums)
    wanted, power = weighing.worth * sums[0, 0, 0] / ensemble.count, 1.0
    for _ in range(_MOST_POWERS if worth < wanted else 0):
        power, lower = power / 4, worth
        worth = _weigh(weighing, g, power)
        if worth >= wanted:
            return power * 4 ** (math.log(worth / wanted) / math.log(worth / lower))
    return power


@row_update
def _scaled(out: Lanes, row: Lanes, weight: Lanes, share: Lanes, even: Lanes) -> Lanes:
    return row * (share * weight - even)


@kernel
def _move(weighing: _Weighing, g: int, is_on_its_way: bool) -> None:
    """Follow the moves so far by the one to the moments that the weights give."""
    ensemble, white, work = weighing.row.ensemble, weighing.white, weighing.work
    own, size = slice(g, g + 1), white.shape[1]
    move, product, (mass, squares) = weighing.move[own], weighing.product[own], weighing.sums[0, 0]
    for i in range(size):
        _scaled(work[g, i], white[g, i], weighing.weights[g, 0], 1 / mass, 1 / ensemble.count)
    products(work[own], white[own], False, move)
    team_sum(ensemble.team, move)
    for i in range(size):
        move[0, i, i] += 1 + _RIDGE * (i > 0)
    # On the way the spread is taken about the old mean, or it could shrink before it arrives.
    for i in range(1, size if is_on_its_way else 0):
        for k in range(1, i + 1):
            move[0, i, k] += move[0, i, 0] * move[0, k, 0]
    _lower_factor(move)
    # As for a sample's variance, but never by more than weights of the wanted worth call for.
    stretch = (1 - 1 / ensemble.count) / (
        1 - min(squares / mass**2, 1 / (weighing.worth * ensemble.count))
    )
    for i in range(size):
        multiply(move[0, i, 1:], math.sqrt(stretch))
    fill(product, 0.0)
    combine(product, 1.0, weighing.moves[own], move, product)
    for i in range(size):
        assign(weighing.moves[g, i], product[0, i])


@row_update
def _squared(row: Lanes) -> Lanes:
    return row * row


@kernel
def _place(weighing: _Weighing, g: int) -> None:
    """Put the members where the moves so far take them."""
    own, rows = slice(g, g + 1), weighing.rows
    moved = weighing.moved[own]
    fill(moved, 0.0)
    combine(moved, 1.0, weighing.moves[own], weighing.white[own], moved)
    for i in range(rows.shape[1]):
        assign(rows[g, i], weighing.shifts[g, i, 0])
    combine(rows[own], 1.0, weighing.root[own, 1:], moved, rows[own])
    for i in range(rows.shape[1]):
        if weighing.is_rooted[i]:
            _squared(rows[g, i])


@row_update
def _add_ratio(log: Lanes, before: Lanes, now: Lanes, log_scale: Lanes) -> Lanes:
    return log + log.number(0.5) * (before * before - now * now) + log_scale


@helper
def _forget_moves(weighing: _Weighing, g: int) -> None:
    moves = weighing.moves[g]
    for i in range(len(moves)):
        assign(moves[i], 0.0)
        moves[i, i] = 1.0


@helper
def _distance_moved(weighing: _Weighing, g: int) -> float:
    moves, squares = weighing.moves[g], 0.0
    for i in range(1, len(moves)):
        squares += moves[i, 0] ** 2 + math.log(moves[i, i]) ** 2
    return math.sqrt(squares)


@kernel
def _take_turn(weighing: _Weighing, g: int, is_last: bool) -> None:
    """Weigh a group, and finish it if the weights will do; else move it part of the way."""
    ensemble, logs, top = weighing.row.ensemble, weighing.density.logs[g, 0], weighing.top
    for i in range(1, weighing.white.shape[1] if weighing.has_moved[g] else 0):
        log_scale = math.log(weighing.moves[g, i, i])
        _add_ratio(logs, weighing.white[g, i], weighing.moved[g, i], log_scale)
    top[0, 0, 0] = largest(logs)
    team_max(ensemble.team, top)
    weighing.is_open[g], weighing.row.scores[g, DENSITY] = False, -math.inf
    if not abs(top[0, 0, 0]) < math.inf:
        return
    worth = _weigh(weighing, g, 1.0)
    weighing.row.scores[g, DENSITY] = top[0, 0, 0] + math.log(
        weighing.sums[0, 0, 0] / ensemble.count
    )
    # A move that is only just called for is next to none, so the likelihood makes no jump there.
    power = 1.0 if is_last or worth >= weighing.worth else _bearable_power(weighing, g, worth)
    if power < 0.999:
        weighing.is_open[g] = True
        _weigh(weighing, g, min(power, 3 * (1 - power)))
    elif weighing.has_moved[g] and not (is_last or weighing.is_polished[g]):
        # One more leaves the weights nearly even, and so the evidence nearly free of noise.
        weighing.is_open[g] = weighing.is_polished[g] = True
        _weigh(weighing, g, min(1.0, _distance_moved(weighing, g)))
    elif worth < weighing.worth:
        _weigh(weighing, g, 1.0)
    if weighing.rows.shape[1]:
        _move(weighing, g, power < 0.999)
    if weighing.is_open[g]:
        weighing.has_moved[g] = True
        _place(weighing, g)


@kernel
def _score(weighing: _Weighing) -> None:
    is_open, scores = weighing.is_open, weighing.row.scores
    find_logs(weighing.density)
    for g in range(len(is_open)):
        is_open[g], weighing.is_polished[g], scores[g, DISTANCE] = True, False, 0.0
        _forget_moves(weighing, g)
    weighing.density.report()
    _whiten(weighing)
    for turn in range(_MOST_MOVES):
        any_open = False
        for g in range(len(is_open)):
            if is_open[g]:
                _take_turn(weighing, g, turn == _MOST_MOVES - 1)
                any_open |= is_open[g]
        if not any_open:
            return
        refresh_parameters(weighing.row.ensemble)
        predict_again(weighing.density)
        find_logs(weighing.density)


@kernel
def _update(weighing: _Weighing) -> None:
    for g in range(len(weighing.is_open) if weighing.rows.shape[1] else 0):
        weighing.has_moved[g] = False
        _place(weighing, g)


@kernel
def _finish(weighing: _Weighing) -> None:
    """If the gate has dropped the row, members that were on their way go back."""
    for g in range(len(weighing.has_moved)):
        if weighing.has_moved[g]:
            weighing.has_moved[g] = False
            _forget_moves(weighing, g)
            _place(weighing, g)
            refresh_parameters(weighing.row.ensemble)

"""A Kalman filter for a small linear model, with a parameter value in each vector lane.

Its vector is the state x and then the predicted reading z, errors included. A row maps that across
each of its pieces, makes z if that does not accumulate, and conditions on one component of z at a
time. The covariance does not depend on the values read. So once a row leaves it as it was, like
rows use the same gains and move only the mean.
"""

import math

from .._ensemble.analyses.contract import LOG_TWO_PI
from .._kernels.compile import helper, kernel
from .._kernels.lanes import Lanes, assign, assign_line, row_update
from .._kernels.records import Flags, Indices, Matrix, Record, Stack, unset

# A covariance that a row changes by less than this share is kept as it was. That makes a fixed
# point of each lane, so its digits depend neither on its company nor on where a run was stopped.
_SETTLED = 1e-13


class Rows(Record):
    """What the data ask of the filter, which is the same for all parameter values."""

    firsts: Indices  # row r is reached by the pieces from firsts[r] to firsts[r + 1]
    given: Matrix  # for each piece: a 1, the inputs and their slopes
    given_at_rows: Matrix
    readings: Matrix  # NaN where there is none
    variances: Matrix  # of their own error bars
    is_cleared: Matrix  # 1 unless the component is carried to the next row
    repeats: Flags  # the row treats the covariance as the one before did


class Maps(Record):
    """Some components become F (x, given), plus noise W. Those of z keep what they had, too."""

    F: Stack  # (block × map × row, column, lane)
    W: Stack
    count: int  # of the maps
    first: int  # component
    stop: int


class Filters(Record):
    """Its stacks are (block × row, column, lane), where a block of lanes fits in the cache."""

    rows: Rows
    states: int
    moves: Maps = unset()
    labels: Indices = unset()  # of the move for each piece, from the first that they serve
    first_piece: int = unset()
    read: Maps  # for no components, if z accumulates
    means: Stack  # (block, row, lane)
    covariances: Stack
    totals: Matrix  # (block, lane)
    # For the block in hand. Each component's gains end with its precision and its log density.
    gains: Stack
    before: Stack
    work: Stack


@row_update
def _subtract_product(out: Lanes, one: Lanes, other: Lanes) -> Lanes:
    return out - one * other


@row_update
def _assign_ratio(out: Lanes, one: Lanes, other: Lanes) -> Lanes:
    return one / other


@row_update
def _add_log_density(total: Lanes, peak: Lanes, precision: Lanes, innovation: Lanes) -> Lanes:
    return total + (peak - total.number(0.5) * precision * innovation * innovation)


@row_update
def _add_change(total: Lanes, new: Lanes, old: Lanes, one: Lanes, other: Lanes) -> Lanes:
    return total + (new - old) * (new - old) / (one * other).at_least(total.number(1e-300))


@helper
def _map_mean(maps: Maps, place: int, given: Matrix, mean: Matrix, work: Matrix, n: int) -> None:
    for i in range(maps.first, maps.stop):
        weights = maps.F[place + i]
        assign_line(work[i], weights[n], 1.0 if i >= n else 0.0, mean[i])
        for k in range(n):
            assign_line(work[i], work[i], weights[k], mean[k])
        for k in range(1, len(weights) - n):
            assign_line(work[i], work[i], given[0, k], weights[n + k])
    for i in range(maps.first, maps.stop):
        assign(mean[i], work[i])


@kernel
def _map_covariance(own: Filters, maps: Maps, place: int, C: Stack) -> None:
    n, first, stop, half = own.states, maps.first, maps.stop, own.work
    for i in range(first, stop):
        for j in range(stop):
            assign_line(half[i, j], 0.0, 1.0 if i >= n else 0.0, C[i, j])
            for k in range(n):
                assign_line(half[i, j], half[i, j], maps.F[place + i, k], C[k, j])
    for i in range(first, stop):
        for j in range(i + 1):
            assign_line(C[i, j], 0.0, 1.0 if j >= n or j < first else 0.0, half[i, j])
            if j >= first:
                assign_line(C[i, j], C[i, j], 1.0, maps.W[place + i, j - first])
                for k in range(n):
                    assign_line(C[i, j], C[i, j], maps.F[place + j, k], half[i, k])
            assign(C[j, i], C[i, j])


@kernel
def _find_gains(own: Filters, row: int, C: Stack) -> None:
    """And condition the covariance."""
    rows, size, column = own.rows, len(C), own.work[0]
    for k in range(size - own.states):
        c, gains = own.states + k, own.gains[k]
        if math.isnan(rows.readings[row, k]):
            continue
        assign_line(gains[size + 1], rows.variances[row, k], 1.0, C[c, c])
        _assign_ratio(gains[size], 1.0, gains[size + 1])
        for lane in range(gains.shape[1]):
            gains[size + 1, lane] = -(LOG_TWO_PI + math.log(gains[size + 1, lane])) / 2
        for i in range(size):
            assign(column[i], C[c, i])
            assign_line(gains[i], 0.0, gains[size], column[i])
            for j in range(i + 1):
                _subtract_product(C[i, j], gains[i], column[j])
                assign(C[j, i], C[i, j])
    for c in range(own.states, size):
        for i in range(size if rows.is_cleared[row, c - own.states] else 0):
            assign(C[c, i], 0.0)
            assign(C[i, c], 0.0)


@kernel
def _settle(own: Filters, C: Stack) -> bool:
    """Whether every lane has come to its fixed point. One that is NaN counts as having done so."""
    before, change, is_settled = own.before, own.work[0, 0], True
    assign(change, 0.0)
    for i in range(len(C)):
        for j in range(i + 1):
            _add_change(change, C[i, j], before[i, j], before[i, i], before[j, j])
    for lane in range(len(change)):
        is_settled &= not change[lane] > _SETTLED**2
        for i in range(len(C) if change[lane] <= _SETTLED**2 else 0):
            for j in range(len(C)):
                C[i, j, lane] = before[i, j, lane]
    return is_settled


@kernel
def _update_mean(own: Filters, row: int, block: int) -> None:
    rows, mean, innovation = own.rows, own.means[block], own.work[0, 0]
    size = len(mean)
    for c in range(own.states, size):
        gains, reading = own.gains[c - own.states], rows.readings[row, c - own.states]
        if not math.isnan(reading):
            assign_line(innovation, reading, -1.0, mean[c])
            _add_log_density(own.totals[block], gains[size + 1], gains[size], innovation)
            for i in range(size):
                assign_line(mean[i], mean[i], gains[i], innovation)
    for c in range(own.states, size):
        if rows.is_cleared[row, c - own.states]:
            assign(mean[c], 0.0)


@kernel
def filter_rows(own: Filters, start: int, stop: int) -> None:
    rows, size = own.rows, own.means.shape[1]
    for block in range(len(own.means)):
        C, is_settled = own.covariances[block * size : (block + 1) * size], False
        for row in range(start, stop):
            is_settled &= rows.repeats[row]
            for i in range(size if rows.repeats[row] and not is_settled else 0):
                for j in range(size):
                    assign(own.before[i, j], C[i, j])
            end = rows.firsts[row + 1]
            for piece in range(rows.firsts[row], end + 1):
                if piece < end:
                    maps, given = own.moves, rows.given[piece:]
                    label = own.labels[piece - own.first_piece]
                else:
                    maps, given, label = own.read, rows.given_at_rows[row:], 0
                place = (block * maps.count + label) * (maps.stop - maps.first) - maps.first
                _map_mean(maps, place, given, own.means[block], own.work[0], own.states)
                if not is_settled:
                    _map_covariance(own, maps, place, C)
            if not is_settled:
                _find_gains(own, row, C)
                is_settled = rows.repeats[row] and _settle(own, C)
            _update_mean(own, row, block)

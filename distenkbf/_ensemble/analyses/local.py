"""The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh 2007).

Each row of the ensemble is analysed with the readings near it, whose precisions are tapered with
distance. With Y their whitened anomalies and d their innovations, A = I + YᵀY, and the row's
anomalies x,

    the mean gains (Y A⁻¹ x) · d        x becomes A^-½ x

The row's density is the product of each reading's given the earlier ones near it (Vecchia 1988).

Global parameters take two stages (Friedland 1969). The part of each anomaly that they explain, its
*slopes*, stays out of Y and x, and is corrected as the mean is. Those same conditional innovations
and slopes then give the parameters' update, which every row follows along its slopes. All of this
is the global filter when no taper is below 1.
"""

import math

import numpy as np

from ..._arrays import BLOCK_VALUES, Array
from ..._errors import InputError
from ..._kernels.compile import helper, kernel
from ..._kernels.krylov import Krylov, divide, divide_by_root, dot, four_dots, make_krylov, span
from ..._kernels.lanes import aligned, assign, assign_line, multiply, total, whole_vectors
from ..._kernels.linalg import cholesky, fill, solve_triangle
from ..._kernels.neighbours import Neighbours, find_neighbours, make_neighbours
from ..._kernels.random import fill_normals
from ..._kernels.records import Flags, Indices, Line, Matrix, Pointer, Record, Stack, Vector, unset
from ..._kernels.team import team_sum
from ..._parallel.layout import Layout
from ..._parallel.transposition import Buffers, Transposition
from ..._problem.problem import Problem
from ..._problem.settings import EnsembleSettings, HybridSettings
from ..inflation import Inflation, adapted, mark_read_rows, widening
from ..localisation.places import Places
from ..localisation.regions import Slabs
from ..localisation.sampling_error import Correction, is_watched, trusted_part
from ..localisation.tapers import gaspari_cohn
from .contract import DENSITY, DISTANCE, Analysis, Row, settle

# Beyond this many entries in the tapered gain, the local analysis is the default.
_LARGE_GAIN = 2**20
_TURNS = 8  # so that no rank holds a second copy of its share, and yet they seldom wait
_NOWHERE = np.empty((0, 0))
# For each reading: its normalised innovation, what it says of inflation, and how surely.
_MISS, _SLOPE, _INFORMATION = range(3)


def why_not_local(problem: Problem, settings: EnsembleSettings) -> str | None:
    if problem.traits.noise_is_correlated:
        return "correlated model and observation noise (increments with H Q ≠ 0)"
    if not problem.R.is_diagonal:
        return "correlated observation noise (an R that is not diagonal)"
    if not problem.traits.has_plain_errors:
        return "readings without error"
    if settings.innovation not in (None, "square_root"):
        return f"the {settings.innovation} innovation"
    return None


def is_local(problem: Problem, settings: EnsembleSettings) -> bool:
    if settings.localisation is None:
        return False
    if settings.localisation.analysis == "covariance":
        if problem.network:
            raise InputError(
                "Readings with positions, cycles or withholding take the local analysis. Remove "
                "localisation.analysis."
            )
        return False
    reason = why_not_local(problem, settings)
    if settings.localisation.analysis is None:
        is_large = (problem.states + problem.observed) * problem.observed > _LARGE_GAIN
        # A tapered S understates what all readings share, so a global parameter would overshoot.
        is_joint = problem.parameters.count and not isinstance(settings, HybridSettings)
        return not reason and bool(
            is_large or is_joint or problem.parameters.fields or problem.network
        )
    if reason:
        raise InputError(
            f'The local analysis cannot take {reason}. Use localisation.analysis = "covariance".'
        )
    return True


class _Rows(Record):
    """Some of the ensemble's rows, with all their members."""

    values: Stack
    held_at: Indices  # in `values`
    numbers: Indices  # in the ensemble
    places: Matrix  # none for global parameters
    first: int  # the number of the row that has the first of those
    is_inflated: bool
    # On several ranks they may come in turns, each of as many rows as `held_at` has.
    turns: int
    turn: Indices  # one number: that in hand
    gather: Pointer = unset()
    scatter: Pointer = unset()


class _Local(Record):
    row: Row
    inflation: Inflation
    correction: Correction
    is_banded: bool
    placed: _Rows  # this rank's states and fields
    parameters: _Rows  # all the global ones
    first_member: int
    basis: Stack  # of the global parameters' anomalies
    sums: Stack  # of the conditional (slopes, innovation) times themselves; then of log variances
    shift: Stack  # of the parameters, in that basis
    findings: Stack
    work: Matrix
    terms: Vector  # a row's mean and slopes
    spare_terms: Vector

    # These depend on where the readings are.
    neighbours: Neighbours = unset()
    krylov: Krylov = unset()
    carried: _Rows = unset()  # its P, which is analysed only in a path's gap or for the record
    near: _Rows = unset()  # the P within its reach
    components: Indices = unset()  # of those
    are_own: Flags = unset()
    anomalies: Stack = unset()  # Y, for the same
    innovations: Stack = unset()  # d, and then the slopes; NaN where there is no reading
    roots: Vector = unset()  # of the neighbours' tapers


class LocalAnalysis:
    def __init__(
        self, row: Row, layout: Layout, places: Places, inflation: Inflation, correction: Correction
    ) -> None:
        self._layout, self._places, self._ensemble = layout, places, row.ensemble
        self._buffers: Buffers = {}
        self._slabs, (groups, size, _) = Slabs(places, layout.team.size), row.innovations.shape
        width, slopes = (
            whole_vectors(layout.members),
            min(len(places.global_rows), layout.members - 1),
        )
        self._local = local = _Local(
            row=row,
            inflation=inflation,
            correction=correction,
            is_banded=places.is_banded,
            placed=self._rows(self._slabs.rows(), places.of_rows, turns=_TURNS),
            parameters=self._rows([places.global_rows] * layout.team.size, _NOWHERE),
            first_member=layout.local.members.start,
            basis=aligned(groups, slopes, width),
            sums=np.zeros((groups, slopes + 2, slopes + 1)),
            shift=np.zeros((groups, slopes, 1)),
            findings=np.zeros((groups, 3 if inflation.adapts else 1, size)),
            work=aligned(1, 4, width)[0],
            terms=np.zeros(1 + slopes),
            spare_terms=np.zeros(1 + slopes),
        )
        owned = [local.placed, *[local.parameters] * layout.team.is_root]
        if not row.readings.are_moving:
            self.place_readings(slice(None), np.arange(size), np.arange(size))
            owned.append(local.carried)
        inflation.are_own = np.zeros(row.ensemble.members.shape[1], bool)
        for rows in owned:
            inflation.are_own[rows.numbers] = True
        self.analysis = Analysis(score=Pointer(_score, local), update=Pointer(_update, local))

    def _rows(self, wanted: list[Array], places: Array, first: int = 0, turns: int = 1) -> _Rows:
        """`wanted` has each rank's, counted from the `first` row of the ensemble."""
        layout, members = self._layout, self._ensemble.members
        wanted = [first + rows for rows in wanted] if first else wanted
        own, turn = wanted[layout.team.rank], np.zeros(1, np.int64)
        found = _Rows(
            values=members,
            held_at=own,
            numbers=own,
            places=places,
            first=first,
            is_inflated=True,
            turns=1,
            turn=turn,
        )
        if layout.is_split:
            most = max(map(len, wanted))
            height = max(-(-most // turns), BLOCK_VALUES // layout.members)
            found.turns, found.held_at = (
                max(1, -(-most // height)),
                np.arange(min(height, len(own))),
            )
            found.values = aligned(1, len(found.held_at), layout.members, layout.members)
            moves = [
                Transposition(
                    layout,
                    members[0],
                    [rows[k * height :][:height] for rows in wanted],
                    found.values[0],
                    self._buffers,
                )
                for k in range(found.turns)
            ]
            found.gather = Pointer(lambda: moves[turn[0]].gather())
            found.scatter = Pointer(lambda: moves[turn[0]].scatter())
        return found

    def place_readings(self, readings: slice, used: Array, moved: Array) -> None:
        """The components become these readings. Some are `used`, and some have P `moved`."""
        local, slabs, rank, places = self._local, self._slabs, self._layout.team.rank, self._places
        where, first = places.of_readings[readings], self._ensemble.predicted_row
        near = slabs.near(where, used)
        for name in ("near", "carried", "anomalies"):  # They go before their successors come.
            local.held.pop(name, None)
        local.neighbours, components = make_neighbours(
            where, places.periods, places.reaches, near[rank]
        )
        local.near, local.components = self._rows(near, _NOWHERE, first), components
        local.near.held_at = local.near.held_at[np.searchsorted(near[rank], components)]
        local.carried = self._rows(slabs.readings(where, moved), where, first)
        local.carried.is_inflated = not local.row.readings.are_moving
        local.are_own = np.isin(components, slabs.readings(where, used)[rank])
        groups, slopes, width = local.basis.shape
        local.krylov = make_krylov(len(components), self._layout.members)
        local.anomalies = aligned(groups, len(components), width)
        local.innovations = np.zeros((groups, len(components), 1 + slopes))
        local.roots = np.zeros(len(components))


@helper
def _split(local: _Local, g: int, values: Line, scale: float, out: Line, terms: Line) -> None:
    """Into a mean and slopes, and what is left of the anomalies. All but the mean are scaled."""
    count, basis = len(values), local.basis[g]
    terms[0] = total(values)[0] / count
    assign(out, 0.0)
    assign_line(out[:count], -terms[0], 1.0, values)
    multiply(out, scale / math.sqrt(count - 1))
    for i in range(len(basis)):
        terms[1 + i] = dot(out, basis[i])[0]
        assign_line(out, out, -terms[1 + i], basis[i])


@kernel
def _find_basis(local: _Local, g: int) -> None:
    basis, parameters, rest, terms, found = (
        local.basis[g],
        local.parameters,
        local.work[0],
        local.terms,
        0,
    )
    fill(local.basis[g : g + 1], 0.0)
    for i in parameters.held_at:
        _split(local, g, parameters.values[g, i], 1.0, rest, terms)
        length = math.sqrt(dot(rest, rest)[0])
        if (
            found < len(basis)
            and length**2 > 1e-14 * dot(terms[1:], terms[1:])[0] + 1e-26 * terms[0] ** 2
        ):
            assign_line(basis[found], 0.0, 1 / length, rest)
            found += 1


@kernel
def _whiten_readings(local: _Local, g: int) -> None:
    row, near = local.row, local.near
    for k in range(len(local.components)):
        component, innovations = local.components[k], local.innovations[g, k]
        scale = 1 / math.sqrt(row.noise.total[g, component, 0])
        _split(local, g, near.values[g, near.held_at[k]], scale, local.anomalies[g, k], innovations)
        innovations[0] = scale * (row.readings.reading[component] - innovations[0])


@kernel
def _take_neighbours(local: _Local, g: int, place: Line, before: int) -> None:
    """Y becomes the tapered readings near a place, of those before some component."""
    neighbours, rows, count = local.neighbours, local.krylov.rows, 0
    for n in range(find_neighbours(neighbours, place)):
        k = neighbours.found[n]
        if local.components[k] < before and not math.isnan(local.innovations[g, k, 0]):
            r = 2 * math.sqrt(neighbours.squares[n])
            near, far = gaspari_cohn(r)
            taper = 1.0 if local.is_banded else near if r <= 1 else far
            neighbours.found[count], local.roots[count] = k, math.sqrt(taper)
            assign_line(rows[count], 0.0, local.roots[count], local.anomalies[g, k])
            count += 1
    local.krylov.count = count


@kernel
def _add_gains(local: _Local, g: int, vector: Line, sign: float, terms: Line) -> None:
    """terms += sign (Y vector) · (d, slopes), for as many terms as there are."""
    rows, count, innovations, found = (
        local.krylov.rows,
        local.krylov.count,
        local.innovations[g],
        local.neighbours.found,
    )
    for first in range(0, count, 4):
        gains = four_dots(vector, rows[first], rows[first + 1], rows[first + 2], rows[first + 3])
        for n in range(first, min(first + 4, count)):
            gain = sign * local.roots[n] * gains[n - first]
            for i in range(len(terms)):
                terms[i] += gain * innovations[found[n], i]


@kernel
def _score_reading(local: _Local, g: int, k: int) -> None:
    component, anomalies, innovations = (
        local.components[k],
        local.anomalies[g, k],
        local.innovations[g, k],
    )
    krylov, solved, terms, sums = local.krylov, local.work[0], local.terms, local.sums[g]
    alone = 1 + dot(anomalies, anomalies)[0] + dot(innovations[1:], innovations[1:])[0]
    local.findings[g, _MISS, component] = innovations[0] / math.sqrt(alone)
    _take_neighbours(local, g, local.neighbours.places[k], component)
    span(krylov, anomalies)
    divide(krylov, False, solved)
    assign(terms, innovations)
    _add_gains(local, g, solved, -1.0, terms)
    variance, size = 1 + dot(anomalies, solved)[0], len(terms)
    for i in range(size):
        for j in range(i + 1):  # The innovation goes last.
            sums[i, j] += terms[(i + 1) % size] * terms[(j + 1) % size] / variance
    sums[size, 0] += math.log(variance * local.row.noise.total[g, component, 0])
    if local.inflation.adapts:  # Derivatives by the log of the forecast's variance.
        mean_innovation, growth = terms[0], dot(solved, solved)[0] / variance
        divide(krylov, True, solved)
        terms[0] = 0.0
        _add_gains(local, g, solved, 1.0, terms[:1])
        slope = (
            mean_innovation * terms[0] / variance + (mean_innovation**2 / variance - 1) * growth / 2
        )
        local.findings[g, _SLOPE, component] = slope
        local.findings[g, _INFORMATION, component] = terms[0] ** 2 / variance + growth**2 / 2


@kernel
def _score(local: _Local) -> None:
    row, sums, shift, size = local.row, local.sums, local.shift, local.shift.shape[1]
    local.parameters.gather()
    local.near.gather()
    fill(sums, 0.0)
    fill(local.findings, 0.0)
    for g in range(len(sums)):
        _find_basis(local, g)
        _whiten_readings(local, g)
        for k in range(len(local.components)):
            if local.are_own[k] and not math.isnan(row.readings.reading[local.components[k]]):
                _score_reading(local, g, k)
    team_sum(row.ensemble.team, sums)
    team_sum(row.ensemble.team, local.findings)
    factor = sums[:, :size, :size]
    for g in range(len(sums)):
        assign(row.normalised[g], local.findings[g, _MISS])
        for i in range(size):
            factor[g, i, i] += 1.0
            shift[g, i, 0] = sums[g, size, i]
    cholesky(factor)
    solve_triangle(factor, False, shift)
    for g in range(len(sums)):
        row.scores[g, DISTANCE], row.scores[g, DENSITY] = sums[g, size, size], sums[g, size + 1, 0]
        for i in range(size):
            row.scores[g, DISTANCE] -= shift[g, i, 0] ** 2
    settle(row, factor)


@kernel
def _factor_for(local: _Local, g: int, number: int, is_placed: bool) -> float:
    """The row's inflation, after adapting it to the readings that it has in hand."""
    inflation, findings, slope, information = local.inflation, local.findings[g], 0.0, 0.0
    if not inflation.adapts:
        return inflation.factor
    for n in range(local.krylov.count if is_placed else findings.shape[1]):
        k, taper = (
            (local.components[local.neighbours.found[n]], local.roots[n] ** 2)
            if is_placed
            else (n, 1.0)
        )
        slope += taper * findings[_SLOPE, k]
        information += taper * findings[_INFORMATION, k]
    return adapted(inflation, g, number, slope, information)


@kernel
def _share_taken_by_chance(local: _Local, g: int) -> float:
    noise, solved = local.work[2], local.work[1]
    _split(local, g, local.correction.noise[0, 0], 1.0, noise, local.spare_terms)
    span(local.krylov, noise)
    divide(local.krylov, False, solved)
    return 1 - dot(noise, solved)[0] / dot(noise, noise)[0]


@kernel
def _analyse_row(local: _Local, g: int, number: int, anomalies: Line, terms: Line) -> None:
    """With the neighbours in hand."""
    krylov, solved, moved, part = local.krylov, local.work[1], local.work[3], 1.0
    by_chance = _share_taken_by_chance(local, g) if is_watched(local.correction, number) else 0.0
    span(krylov, anomalies)
    divide(krylov, False, solved)
    divide_by_root(krylov, moved)
    if is_watched(local.correction, number) and krylov.size:
        before = dot(anomalies, anomalies)[0]
        taken = 1 - dot(moved, moved)[0] / before
        part = trusted_part(local.correction, number, taken, by_chance)
        assign_line(moved, moved, -1.0, anomalies)
        assign_line(moved, anomalies, part, moved)
        multiply(moved, math.sqrt(before * (1 - part**2 * taken) / dot(moved, moved)[0]))
    assign(anomalies, moved)
    terms[0] = -terms[0]  # The mean gains what the slopes lose.
    _add_gains(local, g, solved, -part, terms)
    terms[0] = -terms[0]


@kernel
def _analyse(local: _Local, rows: _Rows) -> None:
    anomalies, terms, is_placed = local.work[0], local.terms, len(rows.places) > 0
    for g in range(len(rows.values)):
        factor, shift, basis = local.sums[g], local.shift[g], local.basis[g]
        numbers = rows.numbers[rows.turn[0] * len(rows.held_at) :]
        for n in range(min(len(numbers), len(rows.held_at))):
            values, number = rows.values[g, rows.held_at[n]], numbers[n]
            _split(local, g, values, 1.0, anomalies, terms)
            before = dot(anomalies, anomalies)[0] + dot(terms[1:], terms[1:])[0]
            if is_placed:
                _take_neighbours(
                    local, g, rows.places[number - rows.first], len(local.row.readings.reading)
                )
            if is_placed and local.krylov.count:
                _analyse_row(local, g, number, anomalies, terms)
            for i in range(len(basis)):
                for j in range(i):
                    terms[1 + i] -= factor[i, j] * terms[1 + j]
                terms[1 + i] /= factor[i, i]
                terms[0] += terms[1 + i] * shift[i, 0]
                assign_line(anomalies, anomalies, terms[1 + i], basis[i])
            stretch = 1.0
            if rows.is_inflated and not (is_placed and is_watched(local.correction, number)):
                wanted, after = (
                    _factor_for(local, g, number, is_placed),
                    dot(anomalies, anomalies)[0],
                )
                stretch = widening(local.inflation, number, wanted, before, after)
            assign_line(values, terms[0], stretch * math.sqrt(len(values) - 1), anomalies)


@kernel
def _update(local: _Local) -> None:
    parameters, ensemble = local.parameters, local.row.ensemble
    fill_normals(local.correction.origin, ensemble.draws, 0, 1, local.correction.noise)
    mark_read_rows(local.inflation, local.row.readings.reading)
    for which in range(2 if local.row.readings.carries or local.row.moves_predictions else 1):
        rows = local.carried if which else local.placed
        for turn in range(rows.turns):
            rows.turn[0] = turn
            rows.gather()
            _analyse(local, rows)
            rows.scatter()
    _analyse(local, parameters)
    for n in range(len(parameters.numbers) if ensemble.team.is_split else 0):
        assign(
            ensemble.members[0, parameters.numbers[n]],
            parameters.values[0, n, local.first_member :],
        )

"""Fresh noise with exact moments.

Sampling error enters a linear filter only through the noise. So a step's draws W lose their mean
and their regression on the ensemble's rows B, and what is left is whitened. The ensemble is then
the Kalman filter of a linear model, and still tends to the true law of a nonlinear one.

With too few members for that, W loses only its regression on the parameters. An analysis would
read that chance correlation as information, and shrink their variance by up to 1/M a row.
"""

import math

import numpy as np

from ..._arrays import Array
from ..._kernels.compile import kernel, swapped
from ..._kernels.lanes import aligned, assign_line, multiply, whole_vectors
from ..._kernels.linalg import cholesky, combine, products, solve_triangle
from ..._kernels.maps import LinearMap, add_mapped
from ..._kernels.random import Normals, Origin, Purpose, fill_normals
from ..._kernels.records import Flags, Matrix, Record, Stack, unset
from ..._kernels.team import team_sum
from ..._parallel.layout import Layout
from ..members import Ensemble

# The work grows with the square of the rows and draws, and beyond this would dwarf the analysis.
_MOST_ROWS = 600
# Groups are shaped a few at a time, so that the work stays in the cache.
_TILE_VALUES, _STREAMED_VALUES = 2**14, 2**18
# Rows may be dependent. A pivot under _SHAKY magnifies rounding, which differs between rank counts.
_RIDGE, _SHAKY = 1e-11, 1e-5
# A row is left out if its variance is this small beside its noise's or, without any, its square.
_BESIDE_NOISE, _BESIDE_LEVEL, _LEFT_OUT = 1e-16, 1e-18, 1e200


class Draws(Record):
    origin: Origin
    white: Stack  # with its padding; for one group, if all share their noise
    source: Stack  # the same, as each group sees it
    values: Stack  # what `draw` leaves: `source` itself, unless noise is shaped
    is_streamed: bool = unset()  # through `white`, a block at a time, by `add_draws` alone
    is_shaped: bool = unset()
    room: int = unset()  # for rows and draws together
    parameters: int = unset()  # rows of A that noise must not correlate with
    first_parameter: int = unset()
    noise_rates: Matrix = unset()  # (group, row): the variance that noise adds in unit time
    # For a tile of groups:
    shifts: Stack = unset()  # B's first member
    basis: Stack = unset()  # ones, then B less that
    sums: Stack = unset()  # B Bᵀ beside B Wᵀ
    ridges: Stack = unset()
    is_shaky: Flags = unset()
    spare: Stack = unset()


def room_for_exact_moments(members: int, may_be_tight: bool) -> int:
    """The most rows and draws together whose moments this many members can make exact.

    With few members to spare, the noise magnifies any change in the ensemble, rounding too, and
    rank counts come to disagree. Only a linear model's moments are immune to that.
    """
    return min(_MOST_ROWS, members - 3 if may_be_tight else 2 * (members - 3) // 3)


def members_for_exact_moments(size: int) -> int | None:
    """The fewest that leave that much room for any model; None if no number does."""
    return 3 + math.ceil(1.5 * size) if size <= _MOST_ROWS else None


def protected_parameters(members: int, joint: int) -> int:
    """With few members to spare, the projection would distort the noise."""
    return joint if members >= 3 * (joint + 1) else 0


def make_draws(
    layout: Layout,
    seed: int,
    purpose: Purpose,
    height: int,
    first: int | None,
    may_stream: bool = False,
) -> Draws:
    """Plain draws of `height` components. Many that only go to one row each need not be kept.

    `first` is the first group's number in the noise's stream; None if all groups share one.
    """
    is_shared = first is None
    is_streamed = may_stream and height * layout.members > _STREAMED_VALUES
    height = max(1, _TILE_VALUES // layout.members) if is_streamed else height
    groups, members = layout.local.shape
    corner = 0 if first is None else first + layout.local.groups.start, layout.local.members.start
    white = aligned(min(groups, 1) if is_shared else groups, height, whole_vectors(members))
    source = np.broadcast_to(white[..., :members], (groups, height, members))
    origin = Normals(seed, purpose, *corner).origin
    return Draws(origin=origin, white=white, source=source, values=source, is_streamed=is_streamed)


def would_shape(members: int, room: int, fewest_rows: int, protected: range) -> bool:
    return fewest_rows < room or protected_parameters(members, len(protected)) > 0


def shape_draws(
    draws: Draws, ensemble: Ensemble, room: int, fewest_rows: int, rates: Array, protected: range
) -> None:
    """Make the draws' moments as exact as the members allow. `protected` are rows of A."""
    groups, height, members = draws.source.shape
    draws.parameters = rows = protected_parameters(ensemble.count, len(protected))
    draws.first_parameter = ensemble.states + protected.start
    if fewest_rows < room:
        rows = max(rows, min(ensemble.members.shape[1], room))
    draws.is_shaped, draws.room, draws.noise_rates = True, room, rates
    is_own = len(draws.white) == groups
    draws.values = draws.white[..., :members] if is_own else aligned(groups, height, members)
    tile = max(1, min(groups, _TILE_VALUES // ((rows + 1) * members)))
    draws.basis = aligned(tile, rows + 1, members)
    draws.basis[:, 0] = 1
    draws.shifts, draws.ridges = np.zeros((2, tile, rows + 1, 1))
    draws.is_shaky = np.zeros(tile, bool)
    draws.sums = np.zeros((tile, rows + 1, rows + 1 + height))
    draws.spare = np.zeros((tile, max(rows + 1, min(height, room)), height))


@kernel
def _factor_basis(draws: Draws, rates: Matrix, dt: float, members: int, gram: Stack) -> bool:
    """Add the ridge to B Bᵀ, and factor it. Returns whether any pivot is shaky."""
    ridges, shifts, (groups, size, _) = draws.ridges, draws.shifts, gram.shape
    for i in range(1, size):
        for g in range(groups):
            squares, rate = gram[g, i, i], rates[g, i - 1]
            least = _BESIDE_NOISE * rate * dt if rate else _BESIDE_LEVEL * shifts[g, i - 1, 0] ** 2
            ridges[g, i, 0] = _RIDGE * squares if squares > least * members else _LEFT_OUT
            gram[g, i, i] = squares + ridges[g, i, 0]
    cholesky(gram)
    any_shaky = False
    for g in range(groups):
        is_shaky = False
        for i in range(1, size):
            ridge = ridges[g, i, 0]
            is_shaky |= ridge < _LEFT_OUT and gram[g, i, i] ** 2 < _SHAKY / _RIDGE * ridge
        draws.is_shaky[g] = is_shaky
        any_shaky |= is_shaky
    return any_shaky


@kernel
def _subtract_fit(basis: Stack, factor: Stack, slopes: Stack, source: Stack, out: Stack) -> None:
    solve_triangle(factor, False, slopes)
    solve_triangle(factor, True, slopes)
    combine(source, -1.0, swapped(slopes), basis, out)


@kernel
def _project(
    draws: Draws,
    ensemble: Ensemble,
    rows: Stack,
    rates: Matrix,
    dt: float,
    white: Stack,
    out: Stack,
) -> None:
    """out = white, less its regression on a constant and the rows."""
    team, size, (groups, count, _) = ensemble.team, 1 + rows.shape[1], out.shape
    basis, sums = draws.basis[:groups, :size], draws.sums[:groups, :size, : size + count]
    gram, slopes, shifts = sums[:, :, :size], sums[:, :, size:], draws.shifts[:groups, : size - 1]
    # Sums are about a member that the whole team knows, so no digits are lost to a large mean.
    for i in range(size - 1):
        for g in range(groups):
            shifts[g, i, 0] = rows[g, i, 0] if team.is_root else 0.0
    team_sum(team, shifts)
    for i in range(size - 1):
        for g in range(groups):
            assign_line(basis[g, i + 1], -shifts[g, i, 0], 1.0, rows[g, i])
    products(basis, basis, True, gram)
    products(basis, white, False, slopes)
    team_sum(team, sums)
    is_shaky = _factor_basis(draws, rates, dt, ensemble.count, gram)
    _subtract_fit(basis, gram, slopes, white, out)
    if is_shaky:
        # One round of iterative refinement, on what the first left in the members themselves.
        rest = draws.spare[:groups, :size, :count]
        products(basis, out, False, rest)
        team_sum(team, rest)
        for g in range(groups):
            for i in range(size):
                assign_line(rest[g, i], rest[g, i], -draws.ridges[g, i, 0], slopes[g, i])
                # A group's digits must not depend on its company, and so on the rank count.
                multiply(rest[g, i], 1.0 if draws.is_shaky[g] else 0.0)
        _subtract_fit(basis, gram, rest, out, out)


@kernel
def _whiten(draws: Draws, ensemble: Ensemble, out: Stack) -> None:
    groups, count, _ = out.shape
    spread = draws.spare[:groups, :count, :count]
    products(out, out, True, spread)
    team_sum(ensemble.team, spread)
    cholesky(spread)
    solve_triangle(spread, False, out)


@kernel
def draw(
    draws: Draws, ensemble: Ensemble, first: int, stop: int, top: int, bottom: int, dt: float
) -> float:
    """Renew these components of `values`, for a step of dt on the rows from top to bottom.

    Returns the factor that gives them unit variance.
    """
    ensemble.draws += 1
    if first == stop or draws.is_streamed:
        return 1.0
    fill_normals(draws.origin, ensemble.draws, first, stop, draws.white)
    if not draws.is_shaped:
        return 1.0
    is_exact, degrees = bottom - top + stop - first <= draws.room, ensemble.count - 1
    if not is_exact:
        top, bottom = draws.first_parameter, draws.first_parameter + draws.parameters
    rows, rates = ensemble.members[:, top:bottom], draws.noise_rates[:, top:bottom]
    white, out = draws.source[:, first:stop], draws.values[:, first:stop]
    for g in range(0, len(out), len(draws.basis)):
        tile = slice(g, g + len(draws.basis))
        _project(draws, ensemble, rows[tile], rates[tile], dt, white[tile], out[tile])
        if is_exact:
            _whiten(draws, ensemble, out[tile])
    return math.sqrt(degrees if is_exact else degrees / (degrees - draws.parameters))


@kernel
def add_draws(draws: Draws, ensemble: Ensemble, root: LinearMap, factor: float) -> None:
    """The members += factor × root × the latest draws."""
    members, white, entry = ensemble.members, draws.source, 0
    if not draws.is_streamed:
        add_mapped(root, factor, draws.values, members)
    while draws.is_streamed and entry < len(root.rows):
        draws.origin.component = first = root.columns[entry]
        fill_normals(draws.origin, ensemble.draws, 0, white.shape[1], draws.white)
        while entry < len(root.rows) and root.columns[entry] < first + white.shape[1]:
            for g in range(len(members)):
                row, own = members[g, root.rows[entry]], white[g, root.columns[entry] - first]
                assign_line(row, row, factor * root.values[g, entry], own)
            entry += 1

"""This rank's members, and what is done to them all alike.

`members` is (group, row, member). Its rows are the state X, then any parameters A that are
estimated with it, then any of a smoother's, then the reading P that each member predicts for the
row of data in hand. A is unbounded; `natural` has the model's own `a`, fixed entries included.
"""

from .._kernels.compile import kernel
from .._kernels.lanes import Lanes, assign, row_sums, row_update, total
from .._kernels.positive import Positive
from .._kernels.records import Matrix, Pointer, Record, Stack, Vector, unset
from .._kernels.team import Team, team_sum
from .._kernels.transforms import to_natural

# Beyond this a state counts as diverged, before its square can overflow.
LARGEST_STATE = 1e100


class Ensemble(Record):
    members: Stack
    states: int
    joint: int
    predicted_row: int
    predicted: Stack  # the rows from there on
    flat: Matrix  # each group's rows before there, end to end, with zeros for padding
    count: int  # of a group's members, over its whole team
    team: Team
    start: Vector  # the mean of x0
    positive: Positive
    positive_sums: Stack
    means: Stack  # (group, row, 1), to work in
    draws: int = unset()  # noise is a function of this count

    natural: Stack  # the model's `a`
    transforms: Matrix  # from A to `natural`; empty if nothing is to be done
    transform_others: Pointer = unset()  # for priors that only SciPy knows


@kernel
def refresh_parameters(ensemble: Ensemble) -> None:
    """Call after the members' own parameters have changed."""
    if len(ensemble.transforms):
        to_natural(ensemble.members[:, ensemble.states :], ensemble.transforms, ensemble.natural)
        ensemble.transform_others()


@kernel
def row_means(ensemble: Ensemble, rows: Stack, means: Stack) -> None:
    """Over the whole team, into (group, row, 1)."""
    share = 1.0 / ensemble.count
    for i in range(rows.shape[1]):
        for g in range(len(rows)):
            means[g, i, 0] = share * total(rows[g, i])[0]
    team_sum(ensemble.team, means)


@row_sums(3)
def _sums_by_sign(row: Lanes) -> list[Lanes]:
    zero = row.number(0.0)
    return [row.at_least(zero), (-row).at_least(zero), row * row]


@row_update
def _raised(row: Lanes, kept: Lanes, folded: Lanes) -> Lanes:
    return kept * row.at_least(row.number(0.0)) + folded * row.at_least(-row)


@kernel
def restore_positive(ensemble: Ensemble) -> None:
    """After a linear move: raise what is below zero, and shrink the rest to keep the mean.

    A mean near zero, or below, would end the state for good. So it has a floor, which vanishes with
    the negative part, and far below zero is the mean of a Gaussian that is cut off there.
    """
    rows, members, sums = ensemble.positive.rows, ensemble.members, ensemble.positive_sums
    if not len(rows):
        return
    for g in range(len(members)):
        for k in range(len(rows)):
            sums[g, k, 0], sums[g, k, 1], sums[g, k, 2] = _sums_by_sign(members[g, rows[k]])
    team_sum(ensemble.team, sums)
    for g in range(len(members)):
        for k in range(len(rows)):
            above, below = sums[g, k, 0] / ensemble.count, sums[g, k, 1] / ensemble.count
            if below > 0:
                variance = max(sums[g, k, 2] / ensemble.count - (above - below) ** 2, 0.0)
                mean, floor = max(above - below, 0.0), below * variance / (variance + below**2)
                kept = mean / above if mean > 0 else 0.0
                _raised(members[g, rows[k]], kept, max(floor - mean, 0.0) / (above + below))


@row_sums(1)
def squares_about(row: Lanes, mean: Lanes) -> list[Lanes]:
    return [(row - mean) * (row - mean)]


@kernel
def row_moments(ensemble: Ensemble, rows: Stack, out: Stack) -> None:
    """Over the whole team, into (group, [mean, variance], row)."""
    team, own, per_degree = ensemble.team, rows.shape[2], 1.0 / (ensemble.count - 1)
    per_member = 1.0 / max(own, 1)
    # Spare room for each row's own mean; the sums about it are taken while the row is in the cache.
    means = ensemble.means[:, : rows.shape[1] if team.is_split else 0]
    for g in range(len(rows)):
        for i in range(rows.shape[1]):
            mean = per_member * total(rows[g, i])[0]
            out[g, 0, i], out[g, 1, i] = mean, per_degree * squares_about(rows[g, i], mean)[0]
            if team.is_split:
                means[g, i, 0], out[g, 0, i] = mean, mean * own / ensemble.count
    if team.is_split:
        team_sum(team, out[:, :1])
        for g in range(len(rows)):
            for i in range(rows.shape[1]):
                out[g, 1, i] += per_degree * own * (means[g, i, 0] - out[g, 0, i]) ** 2
        team_sum(team, out[:, 1:])


@row_sums(1)
def _squares(p: Lanes, q: Lanes, u: Lanes, v: Lanes) -> list[Lanes]:
    return [(p * p + q * q) + (u * u + v * v)]


@kernel
def measure_sizes(ensemble: Ensemble, sizes: Stack) -> None:
    """About each group's sum of squares, into (group, 1, 1). Any NaN shows there."""
    flat = ensemble.flat
    length = flat.shape[1]
    quarter = (length + 3) // 4
    second, third = min(quarter, length - quarter), min(2 * quarter, length - quarter)
    for g in range(len(flat)):
        row = flat[g]
        sizes[g, 0, 0] = _squares(row[length - quarter :], row, row[second:], row[third:])[0]
    team_sum(ensemble.team, sizes)


@kernel
def restart_group(ensemble: Ensemble, g: int) -> None:
    """Finite states keep a diverged group's NaN out of the model."""
    rows = ensemble.members[g]
    for i in range(len(rows)):
        assign(rows[i], ensemble.start[i] if i < ensemble.states else 0.0)

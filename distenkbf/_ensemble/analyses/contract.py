"""What every analysis is given and what it reports.

An analysis is a pair of functions. `score` finds the density of the reading y under each group,
N(mean P, S) with S = Cov(P, P) + N. `update` then moves rows by Cov(Z, P) U, where U solves
S U = the member's innovation.
"""

import math

from ..._kernels.compile import kernel
from ..._kernels.lanes import Lanes, assign, row_sums, row_update
from ..._kernels.records import Flags, Matrix, Pointer, Record, Stack, unset
from ..._kernels.team import team_sum
from ..._problem.readings import Readings
from ..members import Ensemble
from ..noise.terms import Noise

STOCHASTIC, DETERMINISTIC, SQUARE_ROOT = range(3)
INNOVATIONS = {"stochastic": STOCHASTIC, "deterministic": DETERMINISTIC, "square_root": SQUARE_ROOT}

# A group's scores: this row's log density and squared Mahalanobis distance, and the running sum.
DENSITY, DISTANCE, TOTAL = range(3)
LOG_TWO_PI = math.log(2 * math.pi)


class Row(Record):
    """The analysis of the row of data in hand."""

    ensemble: Ensemble
    noise: Noise
    readings: Readings

    # `score` fills these. A missing component has zeros.
    innovations: Stack  # (group, observed, 1): the mean of D = y - P
    residuals: Stack  # D less that mean
    normalised: Matrix  # (group, observed): each innovation in its own sds
    scores: Matrix
    is_ruled_out: Flags  # a group's last reading was impossible, though its members were sound

    # `update` is given these.
    innovation: int = unset()
    first: int = unset()  # the rows to move
    stop: int = unset()
    moves_predictions: bool = unset()  # though none is carried, for the record
    scale: float = unset()  # of the noise's fresh draws
    solved: Stack  # for a stochastic innovation, each member's draw E from N(0, N); it leaves U


class Analysis(Record):
    score: Pointer
    update: Pointer
    finish: Pointer = unset()  # once P has been cleared


@row_sums(1)
def _summed_innovation(predicted: Lanes, reading: Lanes) -> list[Lanes]:
    return [reading - predicted]


@row_update
def _residual(out: Lanes, reading: Lanes, predicted: Lanes, mean_innovation: Lanes) -> Lanes:
    return (reading - predicted) - mean_innovation


@kernel
def form_residuals(row: Row) -> None:
    """Sums are about the reading, which all ranks share, so no digits are lost to a large mean."""
    ensemble, reading, innovations, residuals = (
        row.ensemble,
        row.readings.reading,
        row.innovations,
        row.residuals,
    )
    predicted, share = ensemble.predicted, 1.0 / ensemble.count
    for k in range(len(reading)):
        value = reading[k]
        for g in range(len(innovations)):
            found = share * _summed_innovation(predicted[g, k], value)[0]
            innovations[g, k, 0] = 0.0 if math.isnan(value) else found
    team_sum(ensemble.team, innovations)
    for k in range(len(reading)):
        value = reading[k]
        for g in range(len(innovations)):
            if math.isnan(value):
                assign(residuals[g, k], 0.0)
            else:
                _residual(residuals[g, k], value, predicted[g, k], innovations[g, k, 0])


@kernel
def settle(row: Row, factor: Stack) -> None:
    """Finish the densities from the distances and a Cholesky factor that completes det S.

    DENSITY holds the log of the rest of det S. A diverged group's is -inf, never NaN.
    """
    scores = row.scores
    for g in range(len(scores)):
        log_volume, product = scores[g, DENSITY] + row.readings.seen * LOG_TWO_PI, 1.0
        for i in range(factor.shape[1]):
            product *= max(factor[g, i, i], 0.0)
            if i + 1 == factor.shape[1] or not 1e-100 < product < 1e100:
                log_volume, product = log_volume + 2 * math.log(product), 1.0
        density = -0.5 * (scores[g, DISTANCE] + log_volume)
        is_finite = abs(density) < math.inf
        scores[g, DENSITY] = density if is_finite else -math.inf
        scores[g, DISTANCE] = scores[g, DISTANCE] if is_finite else math.inf


@row_update
def weighted_innovation(
    error: Lanes, residual: Lanes, mean_innovation: Lanes, weight: Lanes
) -> Lanes:
    """E becomes weight (D - E)."""
    return weight * (residual + mean_innovation - error)

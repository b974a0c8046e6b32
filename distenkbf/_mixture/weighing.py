"""The groups' weights, which the engine brings up to date after each row."""

import math

import numpy as np

from .._ensemble.analyses.contract import DENSITY
from .._ensemble.groups import Groups
from .._kernels.compile import helper, kernel
from .._kernels.linalg import fill
from .._kernels.records import Flags, Matrix, Pointer, Record, Stack, Vector, unset
from .._kernels.team import Team, team_sum

# The running totals, under the result file's names.
TOTALS = ["log_evidence", "ess", "transports"]
EVIDENCE, SIZE, TRANSPORTS = range(3)


class Mixture(Record):
    log_weights: Vector  # of all groups, normalised
    weights: Vector
    totals: Vector
    threshold: float  # the effective size at which the engine pauses for a transport
    pause: Flags
    learns: bool  # if not, only divergence changes a weight
    # With interpolation: each group's log-likelihood, now and at the last transport. This power of
    # their difference decides when the next falls due, in place of the weights.
    log_likelihoods: Vector = unset()
    settled: Vector = unset()
    power: float = unset()

    scores: Matrix  # of the groups that this rank speaks for
    first_group: int
    densities: Stack
    world: Team


def weigh_groups(groups: Groups, threshold: float, learns: bool = True) -> Mixture:
    layout = groups.layout
    mixture = Mixture(
        log_weights=np.log(groups.weights),
        weights=groups.weights,
        totals=np.array([0.0, layout.groups, 0.0]),
        threshold=threshold * layout.groups,
        pause=groups.engine.pause,
        learns=learns,
        scores=groups.engine.row.scores[: layout.local_groups * layout.team.is_root],
        first_group=layout.local.groups.start,
        densities=np.zeros((1, 1, layout.groups)),
        world=groups.engine.world,
    )
    groups.engine.after_row = Pointer(_weigh, mixture)
    groups.report_totals(TOTALS, mixture.totals)
    return mixture


@helper
def _size_since_transport(mixture: Mixture) -> float:
    values, settled, top = mixture.log_likelihoods, mixture.settled, -math.inf
    for g in range(len(values)):
        values[g] += mixture.densities[0, 0, g]
        top = max(top, values[g] - settled[g])
    mass = squares = 0.0
    for g in range(len(values)):
        weight = math.exp(mixture.power * (values[g] - settled[g] - top))
        mass, squares = mass + weight, squares + weight**2
    return mass**2 / squares


@kernel
def _weigh(mixture: Mixture) -> None:
    """Bayes' rule. If every group has diverged, the evidence becomes -inf."""
    logs, weights, totals = mixture.log_weights, mixture.weights, mixture.totals
    densities, scores = mixture.densities, mixture.scores
    fill(densities, 0.0)
    for g in range(len(scores)):
        densities[0, 0, mixture.first_group + g] = scores[g, DENSITY]
    team_sum(mixture.world, densities)
    top, has_lost = -math.inf, False
    for g in range(len(logs)):
        is_lost = densities[0, 0, g] == -math.inf
        logs[g] += densities[0, 0, g] if mixture.learns or is_lost else 0.0
        top = max(top, logs[g])
        has_lost |= is_lost
    if top == -math.inf:
        totals[EVIDENCE], mixture.pause[0] = top, True
        return
    mass = squares = 0.0
    for g in range(len(logs)):
        weights[g] = math.exp(logs[g] - top)
        mass, squares = mass + weights[g], squares + weights[g] ** 2
    rest = math.log(mass)
    for g in range(len(logs)):
        logs[g], weights[g] = (logs[g] - top) - rest, weights[g] / mass
    totals[EVIDENCE] += top + rest
    totals[SIZE] = mass**2 / squares
    size = _size_since_transport(mixture) if len(mixture.settled) else totals[SIZE]
    mixture.pause[0] = mixture.threshold > 0 and (has_lost or size <= mixture.threshold)

"""Where samplers start: the posterior's modes, found by exploring the prior and optimising."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._scripts import Script
from .._weights import normalised
from .budget import allowance
from .importance import refitted, with_draws
from .newton import optimise, points_a_round, starts_apart
from .posterior import LogLikelihood, Posterior, Prior, log_posterior
from .proposals import LIGHT_TAILS, StudentT

# Shares of the allowance for exploring and for optimising, which leave a fifth for sampling.
_EXPLORING, _OPTIMISING = 0.2, 0.6
# Tuned on the catalogue: the nominal seconds of exploring, with its most and its usual points; the
# hints' share of those; how much wider than the prior they reach; the most starts and rounds.
_SECONDS, _MOST_EXPLORED, _USUALLY_EXPLORED, _HINTS_SHARE, _WIDENING = 0.75, 2048, 256, 0.15, 1.1
_MOST_STARTS, _USUAL_ROUNDS, _MOST_ROUNDS = 16, 25, 40
_EVENING = 0.5  # a choice: the power of a mode's mass that is its share of the draws
_FAINT = math.exp(-8)  # a share of the mass that a thousand draws would not reach


def find_modes(
    likelihood: LogLikelihood,
    prior: Prior,
    hints: Sequence[StudentT] = (),
    widening: float = _WIDENING,
) -> Script[Posterior]:
    """The explored points, with a Laplace approximation at each mode."""
    budget, size, allowed = likelihood.budget, prior.count, allowance(likelihood.cost, prior.count)
    wide = StudentT(np.zeros(size), widening * np.eye(size), 1 - _HINTS_SHARE, LIGHT_TAILS)
    hints = [hint._replace(share=_HINTS_SHARE / len(hints)) for hint in hints]
    wanted = min(
        np.clip(_SECONDS / likelihood.cost, _USUALLY_EXPLORED, _MOST_EXPLORED), _EXPLORING * allowed
    )
    explored = Posterior.blank(likelihood, prior)
    if count := budget.granted(wanted, _EXPLORING):
        explored = yield from with_draws(explored, [wide, *hints], count, "Exploring")
    if explored.is_empty:
        return explored

    last_run = likelihood.runs + _OPTIMISING * min(allowed, budget.points_left)
    last_round = budget.rounds + _OPTIMISING * budget.rounds_left

    def affords(points: int) -> bool:
        has_rounds = budget.rounds + budget.rounds_for(points) + 1 <= last_round
        return has_rounds and likelihood.runs + points <= last_run

    def target(points: Array) -> Script[Array]:
        return log_posterior(points, (yield from likelihood(points, "Optimising")))

    count = int(np.clip(allowed / (_USUAL_ROUNDS * points_a_round(size)), 1, _MOST_STARTS))
    starts = starts_apart(explored.points, explored.log_densities, count, widening > _WIDENING)
    if not affords(len(starts) * points_a_round(size)):
        return replace(explored, mixture=refitted(explored, hints or [wide]))
    found = yield from optimise(target, starts, affords, _MOST_ROUNDS)
    masses = np.exp(normalised(np.array([mode.log_mass for mode in found]))[0]).tolist()
    modes = [StudentT(own.point, own.frame, mass) for own, mass in zip(found, masses, strict=True)]
    # The masses are only guesses, so lesser modes get more than their share of the draws.
    mixture = [mode._replace(share=mode.share**_EVENING) for mode in modes if mode.share > _FAINT]
    return replace(explored, modes=modes, mixture=mixture)

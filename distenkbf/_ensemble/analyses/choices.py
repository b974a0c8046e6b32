"""Which innovation and which form of the analysis a problem gets."""

import numpy as np

from ..._errors import InputError
from ..._problem.problem import Problem
from ..noise.maps import noise_levels


def choose_innovation(problem: Problem, asked: str | None) -> str:
    needs_noise = problem.traits.noise_is_correlated and not problem.traits.state_is_the_data
    if needs_noise and asked not in (None, "stochastic"):
        raise InputError(
            f"The {asked} innovation is not valid when model and observation noise are "
            "correlated (increments with H Q ≠ 0), unless H = I, R = 0 and x0 is known. "
            'Use innovation = "stochastic".'
        )
    if problem.network and asked not in (None, "square_root"):
        raise InputError(
            "Readings with positions, cycles or withholding take the square_root innovation. "
            "Remove filter.innovation."
        )
    if problem.traits.is_weighted:  # It has no innovation, and this one draws nothing.
        return "square_root"
    return asked or ("stochastic" if needs_noise else "square_root")


def uses_ensemble_space(problem: Problem, members: int, is_localised: bool) -> bool:
    if (
        problem.observed < members
        or is_localised
        or problem.traits.reads_exactly
        or problem.traits.is_weighted
    ):
        return False
    Q = problem.Q.samples if problem.kind.sees_model_noise else np.empty(0)
    return noise_levels(problem, Q, problem.R.samples)[0].shape[2] == 1

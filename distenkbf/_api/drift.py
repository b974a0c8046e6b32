"""Estimates and diagnostics taken straight from a fully observed path."""

from typing import Any

from .._arrays import Array
from .._baselines.path_estimates import fit_drift, noisy_path, scan_strides
from .._errors import InputError
from .._problem.assembly import problem_of
from .._problem.problem import Problem
from .experiment import checked_parts
from .model import Model
from .observations import Observations


def _path_problem(
    model: Model, observations: Observations, user: str
) -> tuple[Problem, Array, Array]:
    checked_parts(model, observations, "enkbf")
    data = observations._required_data()
    problem = problem_of(model._equation, observations._sensor, data, None)
    return problem, *noisy_path(problem, user)


def maximum_likelihood(model: Model, observations: Observations) -> dict[str, dict[str, float]]:
    """Each drift parameter's `estimate` and `std`, by the Euler likelihood of an exact path.

    The priors give only the starting point and the allowed range. R is taken as zero.
    """
    problem, times, path = _path_problem(model, observations, "Maximum likelihood")
    if not problem.parameters.count:
        raise InputError("Maximum likelihood needs a parameter with a prior to estimate.")
    return fit_drift(problem, times, path)


def subsampling(model: Model, observations: Observations) -> dict[str, Any]:
    """At which step does the path behave like the model's diffusion?

    `steps` has a row for each stride: its `dt`, Reich's `h` (69), the `correlation` of successive
    increments that h measures, their `variance` over Q dt, and the maximum-likelihood
    `estimates`. `suggested` is the first stride at which successive increments look independent,
    or None, and `area` is the matrix M of (65) there.
    """
    problem, times, path = _path_problem(model, observations, "The subsampling diagnostic")
    return scan_strides(problem, times, path)

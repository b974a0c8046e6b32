"""What a pass leaves in the result at its end, and the doubts that the result itself raises."""

import numpy as np

from .._arrays import Array
from .._ensemble.filter import Filter
from .._ensemble.tallies import COUNT, LAGGED, SQUARES
from .._inference.health import MISFIT, assess
from .._problem.problem import Problem
from .._problem.settings import Recipe
from .._storage.results import Contents
from . import doubts


def innovation_datasets(filter: Filter) -> dict[str, Array]:
    tallies = filter.innovation_tallies()
    with np.errstate(invalid="ignore"):
        return {
            "innovation_count": tallies[COUNT].round(),
            "innovation_size": tallies[SQUARES] / tallies[COUNT],
            "innovation_autocorrelation": tallies[LAGGED] / tallies[SQUARES],
        }


def filter_datasets(filter: Filter) -> dict[str, Array]:
    """For a filter whose own estimate is final, after its last row. Collective."""
    last, (sample, weights) = filter.estimate(), filter.posterior()
    return innovation_datasets(filter) | {
        "posterior_mean": last.get("parameter_mean", np.empty(0)),
        "posterior_std": last.get("parameter_std", np.empty(0)),
        "posterior_sample": sample.T,
        "posterior_weight": weights,
    }


def filter_doubts(contents: Contents, filter: Filter, method: Recipe) -> list[str]:
    problem, is_static = filter.problem, not method.random_walk
    found = filter.doubts() or doubts.online_doubts(contents, problem, is_static, method.name)
    if filter.layout and method.localisation is None and not method.has_exact_states:
        found += doubts.size_doubts(problem, filter.layout.members)
    return found


def closing_doubts(contents: Contents, problem: Problem, method: Recipe) -> list[str]:
    found = doubts.gate_doubts(contents.arrays["row_dropped"]) if problem.sensor.gate else []
    if np.isnan(contents.arrays.get("forecast_mean", 0)).any():
        found.append("The forecast diverged, so it is empty. Shorten output.forecast.")
    return found + [
        MISFIT + advice
        for advice in assess(contents.arrays, problem.kind, method.members)["advice"]
    ]

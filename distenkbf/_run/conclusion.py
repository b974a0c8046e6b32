"""A run's final answer, and the doubts about it."""

import numpy as np

from .._arrays import Array
from .._ensemble.filter import Filter
from .._ensemble.tallies import COUNT, LAGGED, SQUARES
from .._ensemble.weights import weighted_mean_and_std
from .._inference.replays import Replays
from .._problem.settings import Recipe
from .._storage.results import Contents
from . import doubts


def final_datasets(filter: Filter, replays: Replays | None) -> dict[str, Array]:
    """`filter` has just seen the last row, of the last replay if there were any. Collective."""
    if replays:
        found = replays.results(filter)
        sample, weights = replays.posterior()
        mean, std = weighted_mean_and_std(sample, weights)
        tallies = replays.refinement.best_tallies
    else:
        found, last = {}, filter.estimate()
        sample, weights = filter.posterior()
        mean, std = (last.get(f"parameter_{kind}", np.empty(0)) for kind in ("mean", "std"))
        tallies = filter.innovation_tallies()
    with np.errstate(invalid="ignore"):
        return found | {
            "posterior_mean": mean,
            "posterior_std": std,
            "posterior_sample": sample.T,
            "posterior_weight": weights,
            "innovation_count": tallies[COUNT].round(),
            "innovation_size": tallies[SQUARES] / tallies[COUNT],
            "innovation_autocorrelation": tallies[LAGGED] / tallies[SQUARES],
        }


def all_doubts(
    contents: Contents, filter: Filter, replays: Replays | None, method: Recipe
) -> list[str]:
    problem = filter.problem
    if replays:
        found = replays.refinement.doubts() + doubts.history_doubts(contents)
    else:
        is_static = not method.random_walk
        found = filter.doubts() or doubts.online_doubts(contents, problem, is_static, method.name)
    if filter.layout and method.localisation is None:
        found += doubts.size_doubts(problem, filter.layout.members)
    if problem.sensor.gate:
        found += doubts.gate_doubts(contents.arrays["row_dropped"])
    return found

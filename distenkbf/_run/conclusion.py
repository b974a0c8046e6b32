"""What a pass leaves in the result at its end, and the doubts that the result itself raises."""

import contextlib

import numpy as np

from .._arrays import Array
from .._ensemble.filter import Filter
from .._ensemble.tallies import COUNT, LAGGED, SQUARES
from .._inference.health import MISFIT, assess
from .._problem.problem import Problem
from .._problem.settings import Recipe
from .._storage.results import Contents, FileStore, MemoryStore
from . import doubts

_ABSURD_SIZE = 1e12
_UNREACHED = (
    "An exact reading needs model noise that reaches it. Give it a positive R, or raise that Q."
)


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
    ends = filter.interval()
    return (
        innovation_datasets(filter)
        | ends
        | {
            "posterior_mean": last.get("parameter_mean", np.empty(0)),
            "posterior_std": last.get("parameter_std", np.empty(0)),
            "posterior_sample": sample.T,
            "posterior_weight": weights,
        }
    )


def fitted_readings(
    contents: Contents, problem: Problem, method: Recipe, rows: Array
) -> dict[str, Array]:
    """H x or h(x) along the fitted path, since a result cannot hold the function itself."""
    arrays = contents.arrays
    if "fitted_reading" not in arrays:
        return {}
    states, operator = arrays.get("smoothed_mean", arrays["state_mean"]), problem.operator
    if operator.function is None:
        return {"fitted_reading": operator.times(states.T).T.copy()}
    fitted = np.full(contents.shape("fitted_reading"), np.nan)
    a, estimated = problem.parameters.fixed[:, None].copy(), problem.parameters.estimated_rows
    for row, time in enumerate(arrays["time"].tolist()):
        drifts = method.random_walk
        if problem.forcing.size:
            problem.forcing.hold(problem.feed.pieces.at_rows[rows[row]])
        a[estimated, 0] = arrays["parameter_mean"][row] if drifts else arrays["posterior_mean"]
        # A mean can lie where no member did, and a finished run must not fail for a picture.
        with np.errstate(all="ignore"), contextlib.suppress(Exception):
            fitted[row] = operator(time, np.array(states[row])[:, None], a.copy())[:, 0]
    return {"fitted_reading": fitted}


def filter_doubts(contents: Contents, filter: Filter, method: Recipe) -> list[str]:
    problem, is_static = filter.problem, not method.random_walk
    found = filter.doubts() or doubts.online_doubts(contents, problem, is_static, method.name)
    if filter.layout and method.localisation is None and not method.has_exact_states:
        found += doubts.size_doubts(problem, filter.layout.members)
    return found


def closing_doubts(contents: Contents, problem: Problem, method: Recipe) -> list[str]:
    found = doubts.gate_doubts(contents) if problem.sensor.gate else []
    if np.isnan(contents.arrays.get("forecast_mean", 0)).any():
        found.append(
            "The forecast diverged, at least for some of the posterior, so it is empty. Shorten "
            "output.forecast."
        )
    if problem.reads_exactly and (contents.arrays["innovation_size"] > _ABSURD_SIZE).any():
        return [*found, MISFIT + _UNREACHED]
    distribution = problem.given[1].distribution
    return found + [
        MISFIT + advice
        for advice in assess(
            contents.arrays, problem.kind, method.members, distribution and distribution.name
        )["advice"]
    ]


def add_note(store: MemoryStore | FileStore, note: str) -> None:
    """Once, however often a resumed run comes to it. Collective."""
    if note not in (notes := store.attributes["notes"]):
        store.revise(lambda _: None, notes=f"{notes}\n{note}".strip())

"""Many serial runs shared out over the ranks: comparing models, and repeating twin experiments.

The caller says how one run is made.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._arrays import Array, blocks
from .._checks.catalogue import OF_THE_FIT, report
from .._checks.finding import Finding
from .._errors import InputError, RunError
from .._parallel.comm import Comm
from .._problem.assembly import problem_of
from .._problem.data import Data
from .._problem.model import Equation
from .._problem.priors import Parameters
from .._problem.readings import all_substeps
from .._problem.sensor import Sensor, wrapped
from .._problem.settings import Recipe
from .._problem.simulate import simulate_paths
from .._problem.twins import prior_draws
from .._weights import normalised

_BATCH_VALUES = 2**24  # simulated at once, which is 130 MB


class Candidate(NamedTuple):
    model: Equation
    sensor: Sensor
    data: Data
    method: Recipe
    seed: int


class Outcome(NamedTuple):
    arrays: Mapping[str, Array]  # under the result file's names
    findings: list[Finding]


class Meter(Protocol):
    def begin(self, label: str, done: int, total: int) -> None: ...

    def update(self, done: int) -> None: ...

    def end(self) -> None: ...


def _data_rmse(candidate: Candidate, paths: int) -> float:
    """The rms difference between the data and the observations of free runs of the model."""
    data, longest = candidate.data, candidate.method.dt
    problem, squares = problem_of(candidate.model, candidate.sensor, data, candidate.method), 0.0
    if problem.network:
        raise InputError(
            "--rmse takes no readings with positions, cycles or withholding. Withhold some, and "
            "compare the RMSE that each run prints."
        )
    data = problem.data or data
    counts, firsts = all_substeps(problem.feed.spans, longest), data.starts
    for batch in blocks(0, paths, data.values.size, _BATCH_VALUES):
        seeds = [_derived_seed(candidate.seed, k) for k in range(batch.start, batch.stop)]
        with np.errstate(all="ignore"):
            found = simulate_paths(
                problem,
                problem.feed,
                counts,
                seeds,
                prior_draws(candidate.model, seeds),
                np.zeros(1, int),
            )
        errors = wrapped(problem.periods, found.values - data.values[..., None])
        if candidate.sensor.is_path:  # A path's starting level carries no information.
            errors -= np.repeat(
                np.nan_to_num(errors[firsts]), np.diff(firsts, append=len(errors)), 0
            )
        squares += np.nanmean(errors**2) * len(seeds)
    return math.sqrt(squares / paths)


def _derived_seed(seed: int, index: int) -> int:
    return int(
        np.random.SeedSequence([seed, index]).generate_state(1, np.uint64)[0] >> np.uint64(1)
    )


def _score(candidate: Candidate, run: Callable[[Candidate], Outcome], paths: int) -> dict[str, Any]:
    scores: dict[str, Any] = {"log_evidence": -math.inf, "warnings": []} | (
        {"rmse": math.inf} if paths else {}
    )
    try:
        arrays, findings = run(candidate)
        # That a candidate does not fit is what its evidence is there to say.
        scores["warnings"] = report(
            [own for own in findings if own.code not in OF_THE_FIT]
        ).warnings
        scores["log_evidence"] = float(
            arrays.get("refine_log_evidence", arrays["log_evidence"][-1])
        )
        if paths:
            scores["rmse"] = _data_rmse(candidate, paths)
    except RunError as error:
        scores["warnings"].append(str(error))
    return scores


def compare_models(
    comm: Comm,
    candidates: Sequence[Candidate],
    points: Sequence[Mapping[str, float]],
    run: Callable[[Candidate], Outcome],
    rmse_paths: int,
    bar: Meter,
) -> list[dict[str, Any]]:
    """A row of scores for each candidate, with its parameters fixed at each point. Collective."""
    rows: list[dict[str, Any]] = [
        {"model": k, "parameters": point} for k in range(len(candidates)) for point in points
    ]
    mine = range(comm.rank, len(rows), comm.size)
    found: dict[int, dict[str, Any]] = {}

    def work() -> None:
        bar.begin("Candidates", 0, len(mine))
        for index in mine:
            candidate = candidates[rows[index]["model"]]
            fixed = candidate.model.fixing(rows[index]["parameters"])
            found[index] = _score(candidate._replace(model=fixed), run, rmse_paths)
            bar.update(len(found))
        bar.end()

    comm.on_all(work)
    for part in comm.gather_all(found):
        for index, scores in part.items():
            rows[index] |= scores
    logs = np.array([row["log_evidence"] for row in rows])
    if logs.max() == -math.inf:
        raise RunError(f"Every candidate failed. {rows[0]['warnings'][0]}")
    return [
        row | {"probability": p}
        for row, p in zip(rows, np.exp(normalised(logs)[0]).tolist(), strict=True)
    ]


def repeat_twins(
    comm: Comm,
    priors: Parameters,
    repeats: int,
    truth_seed: int,
    truth_values: int,
    simulate: Callable[[Sequence[int]], list[Data]],
    run: Callable[[Data, int], Outcome],
    bar: Meter,
) -> dict[str, Any]:
    """Statistics over independent truths, each of `truth_values` numbers. Collective.

    `simulate` gives a data set for each seed, and `run` filters one with its seed.
    """
    # Sums are about the prior's median, so a large value with a small spread keeps its digits.
    names, centre = priors.names, priors.probes(1)[priors.estimated_rows, 0]
    finals = np.zeros((4, repeats, len(names)))
    first, stop = (repeats * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    held: dict[str, Array] = {}

    def work() -> None:
        bar.begin("Repeats", 0, stop - first)
        for batch in blocks(first, stop, truth_values, _BATCH_VALUES):
            indices = range(batch.start, batch.stop)
            seeds = [_derived_seed(truth_seed, k) for k in indices]
            for index, seed, data in zip(indices, seeds, simulate(seeds), strict=True):
                arrays, findings = run(data, seed)
                finals[:3, index] = (
                    arrays["posterior_mean"],
                    arrays["posterior_std"],
                    arrays["truth_parameter"],
                )
                finals[3, index] = bool(report(findings).warnings)
                shifted = arrays["parameter_mean"] - centre
                held["sums"] = held.get("sums", 0) + np.array(
                    [shifted, shifted**2, arrays["parameter_std"] ** 2]
                )
                held["time"] = arrays["time"]
                bar.update(index + 1 - first)
        bar.end()

    comm.on_all(work)
    parts = [part for part in comm.gather_all(held) if part]
    estimate, std, truth, doubtful = comm.sum(finals)
    shifted, squares, posterior = sum(part["sums"] for part in parts) / repeats  # type: ignore[misc]
    covered = np.where(np.isnan(truth), np.nan, abs(estimate - truth) <= 1.96 * std)
    return {
        "parameter": names,
        "time": parts[0]["time"],
        "mean": centre + shifted,
        "variance": (squares - shifted**2) * repeats / (repeats - 1),
        "posterior_variance": posterior,
        "estimate": estimate,
        "std": std,
        "truth": truth,
        "coverage": covered.mean(axis=0),
        "doubtful": int(doubtful[:, 0].sum()),
    }

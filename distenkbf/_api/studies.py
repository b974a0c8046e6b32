"""Many serial runs shared out over the ranks: comparing models, and repeating twin experiments."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array, blocks, finite_array
from .._ensemble.weights import normalised
from .._errors import InputError, RunError
from .._parallel.comm import Comm
from .._parallel.job import job
from .._problem.data import substeps
from .._problem.problem import Problem
from .._problem.simulate import prior_draws, simulate_paths
from .._run.loop import Run
from .._run.output import OutputSettings
from .._run.progress import Progress
from .._run.record import Request
from .experiment import Experiment

_BATCH_VALUES = 2**24
_MAX_CANDIDATES = 10**6


def _data_rmse(request: Request, paths: int) -> float:
    """The rms difference between the data and the observations of free runs of the model."""
    data, longest = request.data, getattr(request.method._settings, "dt", None)
    spans, squares = np.diff(data.times), 0.0
    problem = Problem(
        request.model, request.sensor, data, float(data.times[0]), float(spans.min(initial=1))
    )
    counts = np.array([substeps(span, longest) for span in spans.tolist()], dtype=int)
    for batch in blocks(0, paths, data.values.size, _BATCH_VALUES):
        seeds = [_derived_seed(request.seed, k) for k in range(batch.start, batch.stop)]
        with np.errstate(all="ignore"):
            found = simulate_paths(
                problem,
                data.times,
                counts,
                seeds,
                prior_draws(request.model, seeds),
                np.zeros(1, int),
            )
        misses = found.values - data.values[..., None]
        if request.sensor.is_path:  # A path's starting level carries no information.
            misses -= np.nan_to_num(misses[0])
        squares += np.nanmean(misses**2) * len(seeds)
    return math.sqrt(squares / paths)


def _derived_seed(seed: int, index: int) -> int:
    return int(
        np.random.SeedSequence([seed, index]).generate_state(1, np.uint64)[0] >> np.uint64(1)
    )


def _score(request: Request, paths: int) -> dict[str, Any]:
    scores: dict[str, Any] = {"log_evidence": -math.inf, "warnings": []} | (
        {"rmse": math.inf} if paths else {}
    )
    try:
        contents = Run(Comm(), request).complete()
        arrays = contents.arrays
        scores["log_evidence"] = float(
            arrays.get("refine_log_evidence", arrays["log_evidence"][-1])
        )
        scores["warnings"] = contents.attributes["warnings"].splitlines()
        if paths:
            scores["rmse"] = _data_rmse(request, paths)
    except RunError as error:
        scores["warnings"].append(str(error))
    return scores


def evidence(
    experiments: Experiment | Sequence[Experiment],
    grid: Mapping[str, Sequence[float]] | None = None,
    *,
    rmse_paths: int = 0,
    comm: Any = None,
    progress: bool = False,
) -> list[dict[str, Any]]:
    """Score each model, at each combination of the grid's parameter values, on the same data.

    Each row has `model` (its position), `parameters`, `log_evidence`, `probability` under equal
    prior odds, `warnings`, and with `rmse_paths` free runs, their `rmse` from the data.
    A candidate that diverges has evidence zero.
    """
    experiments = [experiments] if isinstance(experiments, Experiment) else experiments
    axes = {
        name: finite_array(values, f"grid.{name}").ravel().tolist()
        for name, values in (grid or {}).items()
    }
    if not 0 < len(experiments) * math.prod(map(len, axes.values())) <= _MAX_CANDIDATES:
        raise InputError(
            f"The models and the grid must give between 1 and {_MAX_CANDIDATES} candidates."
        )
    if any(experiment._observations._sensor.gate for experiment in experiments):
        raise InputError(
            "With observations.gate each candidate would drop its own rows, and gain by it. "
            "Remove the gate, and blank the bad rows that a run has reported."
        )
    if len({getattr(experiment.method._settings, "window", 1) for experiment in experiments}) > 1:
        raise InputError("Evidence compares models on the same data, but filter.window differs.")
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    rows = [{"model": k, "parameters": point} for k in range(len(experiments)) for point in points]
    with job(comm) as ranks:
        first = experiments[0]._shared_observations(ranks)._required_data()
        requests = []
        for experiment in experiments:
            own = experiment._observations._data or first
            if not (
                np.array_equal(own.times, first.times)
                and np.array_equal(own.values, first.values, equal_nan=True)
            ):
                raise InputError(
                    "Evidence compares models on the same data, but these read different rows or "
                    "values."
                )
            sparse = OutputSettings(every=max(1, len(first.times) // 4), snapshots=0)
            requests.append(
                Request(
                    experiment.model,
                    experiment._observations._sensor,
                    first,
                    experiment.method,
                    experiment.seed,
                    sparse,
                )
            )
        mine, bar = range(ranks.rank, len(rows), ranks.size), Progress(progress and ranks.is_root)
        found: dict[int, dict[str, Any]] = {}

        def work() -> None:
            bar.begin("Candidates", 0, len(mine))
            for index in mine:
                request = requests[index // len(points)]
                found[index] = _score(
                    replace(request, model=request.model._fixing(points[index % len(points)])),
                    rmse_paths,
                )
                bar.update(len(found))
            bar.end()

        ranks.on_all(work)
        for part in ranks.gather_all(found):
            for index, scores in part.items():
                rows[index] |= scores
        logs = np.array([row["log_evidence"] for row in rows])
        if logs.max() == -math.inf:
            raise RunError(f"Every candidate failed. {rows[0]['warnings'][0]}")  # type: ignore[index]
    return [
        row | {"probability": p}
        for row, p in zip(rows, np.exp(normalised(logs)[0]).tolist(), strict=True)
    ]


def repeat(
    experiment: Experiment, repeats: int, *, comm: Any = None, progress: bool = False
) -> dict[str, Any]:
    """Run a twin experiment on many independent truths, for its frequentist behaviour.

    Returns `parameter` and `time`; over repeats, the (time, parameter) `mean` and `variance` of
    the online estimate and its mean `posterior_variance`; each repeat's final `estimate`, `std`
    and `truth`; the `coverage` of estimate ± 1.96 std; and how many runs were `doubtful`.
    """
    twin = experiment._twin
    if twin is None or repeats < 2 or not experiment.model._parameters.count:
        raise InputError(
            "Repeating needs a [truth] table, a parameter with a prior, and at least 2 repeats."
        )
    priors = experiment.model._parameters
    # Sums are about the prior's median, so a large value with a small spread keeps its digits.
    names, centre = priors.names, priors.probes(1)[priors.estimated_rows, 0]
    with job(comm) as ranks:
        finals, bar = np.zeros((4, repeats, len(names))), Progress(progress and ranks.is_root)
        first, stop = (repeats * rank // ranks.size for rank in (ranks.rank, ranks.rank + 1))
        held: dict[str, Array] = {}
        output = OutputSettings(every=experiment._output.every, snapshots=0)

        def work() -> None:
            bar.begin("Repeats", 0, stop - first)
            size = round(twin.duration / twin.dt + 1) * experiment._twin_problem().states
            for batch in blocks(first, stop, size, _BATCH_VALUES):
                indices = range(batch.start, batch.stop)
                seeds = [_derived_seed(experiment._truth_seed, k) for k in indices]
                for index, seed, data in zip(
                    indices, seeds, experiment._simulated(seeds), strict=True
                ):
                    request = experiment._request(experiment._observations._holding(data))
                    contents = Run(
                        Comm(), replace(request, seed=seed, output=output, source={"model": {}})
                    ).complete()
                    arrays = contents.arrays
                    finals[:3, index] = (
                        arrays["posterior_mean"],
                        arrays["posterior_std"],
                        arrays["truth_parameter"],
                    )
                    finals[3, index] = bool(contents.attributes["warnings"])
                    shifted = arrays["parameter_mean"] - centre
                    held["sums"] = held.get("sums", 0) + np.array(
                        [shifted, shifted**2, arrays["parameter_std"] ** 2]
                    )
                    held["time"] = arrays["time"]
                    bar.update(index + 1 - first)
            bar.end()

        ranks.on_all(work)
        parts = [part for part in ranks.gather_all(held) if part]
        estimate, std, truth, doubtful = ranks.sum(finals)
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

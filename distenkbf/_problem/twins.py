"""Twin experiments: data simulated from a known truth."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import psutil
from pydantic import Field, PositiveFloat, PositiveInt

from .._arrays import Array
from .._errors import InputError, RunError
from .._kernels.random import Normals, Purpose
from .._validation import Table
from .assembly import assemble
from .data import Data, Inputs, Truth, kept_rows
from .feed import feed_of
from .functions import blame
from .model import Equation
from .problem import Problem
from .readings import all_substeps
from .sensor import Sensor
from .simulate import simulate_paths

_WHOLE_TRUTH_VALUES = 2**23


class TwinSettings(Table):
    duration: PositiveFloat | None = None
    dt: PositiveFloat
    substeps: PositiveInt = 1
    parameters: Mapping[str, Any] = {}
    x0: Any = None
    model: Any = None
    seed: Annotated[int, Field(ge=0, lt=2**62)] | None = None

    @property
    def step(self) -> float:
        return self.dt / self.substeps


def prior_draws(model: Equation, seeds: Sequence[int]) -> Array:
    parameters = model.parameters
    scores = [Normals(seed, Purpose.TRUTH_PARAMETERS).draw(parameters.count, 1) for seed in seeds]
    return parameters.natural(parameters.unbounded(np.hstack(scores)))


def _even_rows(problem: Problem, twin: TwinSettings, paths: int) -> Data:
    assert twin.duration
    rows = round(twin.duration / twin.dt) + 1
    if rows < 2:
        raise InputError(f"truth.duration = {twin.duration} is shorter than truth.dt = {twin.dt}.")
    needed = 8 * rows * (3 * problem.observed * paths + 5)
    if needed > psutil.virtual_memory().available:
        raise InputError(
            f"The {rows:.3g} simulated rows need {needed / 1e9:.3g} GB, more memory than is free. "
            "Shorten truth.duration, or raise truth.dt and truth.substeps together."
        )
    blank = np.broadcast_to(0.0, (rows, problem.observed))
    times = max(problem.model.start_time or 0, 0) + twin.dt * np.arange(rows)
    return Data(
        times,
        blank,
        problem.operator.reading_names(problem.model.state_names),
        inputs=problem.forcing.inputs,
    )


def twin_data(
    model: Equation,
    sensor: Sensor,
    twin: TwinSettings,
    seeds: Sequence[int],
    stride: int,
    every: int,
    design: Data | None,
    inputs: Inputs | None,
) -> list[Data]:
    """A data set for each seed. Parameters without a true value are drawn from their prior.

    The rows are those of the `design`, if there is one. Otherwise the filter will see one row in
    `stride`, and record one in `every` of those.
    """
    a = model.parameters.with_values(prior_draws(model, seeds), twin.parameters, "truth.parameters")
    start = float(design.times[0]) if design else 0.0
    start = start if model.start_time is None else model.start_time
    problem = assemble(model.fixing(twin.parameters), sensor, None, start, twin.step, inputs)
    data = design or _even_rows(problem, twin, len(seeds))
    if len(data.names) != problem.observed:
        raise InputError(
            f"The data have {len(data.names)} observed columns, but the model observes "
            f"{problem.observed}. Choose them with observations.columns, or change H, observe or h."
        )
    keep, whole = (
        np.arange(len(data.times)),
        replace(data, source_rows=None).starting_at(model.start_time),
    )
    given = keep if whole.source_rows is None else np.flatnonzero(whole.source_rows >= 0)
    problem.forcing.inputs = whole.inputs
    rows = feed_of(whole, problem.forcing)
    if not design:
        is_small = len(keep) // stride * problem.states * len(seeds) <= _WHOLE_TRUTH_VALUES
        keep = stride * kept_rows((len(keep) - 1) // stride + 1, 1 if is_small else every)
    try:
        with np.errstate(all="ignore"):
            counts = all_substeps(rows.spans, twin.step)
            paths = simulate_paths(problem, rows, counts, seeds, a, given[keep])
            paths = (
                paths._replace(values=paths.values[given])
                if len(given) < len(whole.times)
                else paths
            )
    except (InputError, RunError):
        raise
    except Exception as error:
        raise RunError(f"The model failed while simulating the truth: {blame(error)}") from error
    if sensor.differences:
        paths.values[data.starts] = np.nan  # That row marks the start, whatever came before.
    if design:
        paths.values[np.isnan(design.values)] = np.nan
        data = replace(design, notes=[], source="The simulated data", source_rows=None)

    labels = [
        name if place.stop - place.start == 1 else f"{name}[{k}]"
        for name, place in model.parameters.rows_of.items()
        for k in range(place.stop - place.start)
    ]
    integrator = model.builtin.integrator if model.builtin else None
    integrator = model.integrator if model.drift else integrator
    found = []
    for k, seed in enumerate(seeds):
        recipe = {"seed": seed, "dt": twin.dt, "substeps": twin.substeps, "parameters": a[:, k]}
        recipe |= {"x0": paths.states[0, :, k]} | ({} if design else {"duration": twin.duration})
        truth = Truth(
            keep,
            paths.states[..., k],
            dict(zip(labels, a[:, k].tolist(), strict=True)),
            recipe,
            None if twin.model else (twin.step, integrator, model.drift is not None),
        )
        found.append(replace(data, values=np.ascontiguousarray(paths.values[..., k]), truth=truth))
    return found

"""What was asked for, and how the result file and the terminal put it on record."""

import functools
import json
import platform
import sys
import textwrap
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from .._likelihood.spec import Step
from .._likelihood.steps import Ladder
from .._parallel.comm import Comm
from .._parallel.launcher import mpi_library
from .._problem.data import Data
from .._problem.model import Equation
from .._problem.problem import Problem
from .._problem.readings import substeps
from .._problem.sensor import Sensor
from .._problem.settings import Recipe
from .._storage.results import FORMAT_VERSION
from .._version import __version__
from .identity import plain
from .output import OutputSettings

_FILLED = {
    "linear": "interpolated",
    "hold": "held from the one before",
    "ending": "those of the one after",
}
_BETWEEN = {
    "linear": "linear between their times",
    "hold": "held between their times",
    "ending": "each over the period that ends at its time",
    "impulse": "as impulses",
}


@dataclass(frozen=True)
class Request:
    """`source` holds the run file's own tables, if there was one, for the record."""

    model: Equation
    sensor: Sensor
    data: Data
    method: Recipe
    seed: int
    output: OutputSettings
    source: dict[str, Any] = field(default_factory=dict)
    model_files: list[Path] = field(default_factory=list)


def resolved_settings(request: Request, chosen: dict[str, Any], every: int) -> dict[str, Any]:
    """The run file with every default filled in; `chosen` are those that the problem decided."""
    model, sensor, settings = request.model, request.sensor, request.method.settings.model_dump()
    start = {
        "mean": "data" if model.start_mean is None else model.start_mean,
        "cov": model.start_cov,
    }
    start = {"ensemble": model.start_members.given} if model.start_members else start
    described = {
        "model": model.recipe
        | {"drift": model.drift, "step": model.step, "sigma": model.sigma, "Q": model.Q}
        | {"states": model.state_names or None, "positive": model.positive}
        | {
            "x0": start | {"time": model.start_date or model.start_time},
            "grid": model.grid and model.grid.describe(),
        },
        "parameters": model.entries,
        "observations": {
            "kind": sensor.kind.name,
            "H": sensor.H,
            "observe": sensor.observe,
            "h": sensor.h,
            "R": sensor.R,
            "gate": sensor.gate,
            "distribution": sensor.distribution and sensor.distribution.name,
            "spread": sensor.spread,
            "log_density": sensor.log_density,
            "period": sensor.period,
            "positions": request.data.positions and request.data.positions.names,
        },
    }
    tables = {"seed": request.seed, **(request.source or described)}
    if model.drift is not None:
        tables["model"] = tables["model"] | {"integrator": model.integrator}
    settings |= {key: value for key, value in chosen.items() if key in settings}
    tables["filter"] = {"method": request.method.name, **settings}
    tables["output"] = request.output.model_dump() | {"every": every}
    return dict(plain(tables))


@functools.cache
def _versions(with_mpi: bool) -> str:
    from importlib.metadata import version

    found = {"distenkbf": __version__, "python": platform.python_version()}
    for name in ("numpy", "scipy", "numba", "h5py", "pot", "mpi4py"):
        found[name] = getattr(sys.modules.get(name), "__version__", None) or version(name)
    return json.dumps(found | ({"mpi": mpi_library()} if with_mpi else {}))


def _early_inputs_notes(problem: Problem) -> list[str]:
    """A dose before the first sample would be lost without a word."""
    data, forcing = problem.data, problem.forcing
    if not (data and forcing.moves_state and problem.model.start_time is None):
        return []
    for series, start in enumerate(data.times[data.starts]):
        if (first := forcing.first_time(series)) < start:
            return [
                f"The inputs begin at t = {first:g}, but the model starts from x0 at the first "
                f"row, t = {start:g}. If what came before matters, set model.x0.time."
            ]
    return []


def _first_dose_notes(problem: Problem) -> list[str]:
    data, forcing = problem.data, problem.forcing
    for series, rows in enumerate(data.spans if data and forcing.has_impulses else []):
        assert data
        is_read = (data.times[rows] == data.times[rows.start]) & ~np.isnan(data.values[rows]).all(1)
        if is_read.any() and forcing.has_impulse_at(series, data.times[rows.start]):
            return [
                f"A reading at the start of {data.called(series)} is of x0, before the impulse at "
                "that time. If it should see the impulse, set model.x0.time a little earlier."
            ]
    return []


def _unmeasured_notes(problem: Problem, method: Recipe) -> list[str]:
    """One length on the sphere says nothing of the levels."""
    grid, model, notes = problem.model.grid, problem.model, []
    if not (grid and grid.is_sphere and len(grid.columns) > 3):
        return []
    fields = {"Q.length": model.Q, "x0.cov.length": model.start_cov}
    lengths = {key: own.get("length") for key, own in fields.items() if isinstance(own, Mapping)}
    lengths["localisation.radius"] = method.localisation and method.localisation.radius
    for key in (key for key, own in lengths.items() if isinstance(own, int | float)):
        notes.append(
            f"{key} is horizontal, so distance along '{grid.called(grid.columns[3])}' does not "
            f"count. If it should, write {grid.example()}."
        )
    return notes


def attributes(
    resolved: dict[str, Any], request: Request, problem: Problem, comm: Comm
) -> dict[str, Any]:
    data = request.data
    method, notes = request.method, list((problem.data or data).notes)
    for kind, how in _FILLED.items():
        if data.inputs and (count := np.isnan(data.inputs.values[:, data.inputs.are(kind)]).sum()):
            notes.append(f"{count} missing values of the inputs are {how}.")
    notes += _early_inputs_notes(problem) + _first_dose_notes(problem)
    notes += _unmeasured_notes(problem, method)
    if method.ignored:
        notes.append(f"{method.name} does not use filter.{', filter.'.join(method.ignored)}.")
    gaps = np.isnan(
        np.delete(data.values, data.starts, 0) if request.sensor.differences else data.values
    )
    return {
        "format_version": FORMAT_VERSION,
        "status": "running",
        "warnings": "",
        "checks": "",
        "method": request.method.name,
        "functions": problem.functions.describe(),
        "run_file": tomli_w.dumps(resolved),
        "versions": _versions(comm.size > 1),
        "ranks": comm.size,
        "notes": "\n".join(notes),
        "time_unit": data.time_unit,
        "rows": len(gaps),
        "rows_missing": int(gaps.all(axis=1).sum()),
        "values_missing": int(gaps.sum()),
    }


def stepping_attributes(attributes: dict[str, Any], problem: Problem, step: Step) -> dict[str, str]:
    """Those that say which step was used."""
    tables, has_drift = tomllib.loads(attributes["run_file"]), problem.model.drift is not None
    text = "one step a row"
    if len(spans := problem.feed.spans) and tables["filter"]["method"] != "multiscale":
        if step.dt or has_drift:
            tables["filter"]["dt"] = step.dt or float(spans.max())
        if (most := substeps(spans.max(), step.dt or 0.0)) > 1:
            text = f"dt = {step.dt:.6g}, up to {most} steps a row"
        if len(spans) > np.count_nonzero(problem.feed.row_spans):
            stop = "time of reading" if problem.network else "turn of an input or row"
            text = text.replace("a row", f"from each {stop} to the next")
    if has_drift:
        tables["model"]["integrator"], text = step.integrator, f"{step.integrator}, {text}"
    return {"run_file": tomli_w.dumps(tables), "step": text}


def _listed(names: list[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + ", ..." * (len(names) > most)


def headline(
    resolved: dict[str, Any],
    request: Request,
    attributes: dict[str, Any],
    problem: Problem,
    ladder: Ladder,
    comm: Comm,
) -> str:
    def listed(table: dict[str, Any]) -> str:
        return ", ".join(
            f"{key}={json.dumps(value):.90}" for key, value in table.items() if value != {}
        )

    data, parameters = request.data, request.model.parameters
    span = f"t = {data.times.min():g} to {data.times.max():g} {data.time_unit}".rstrip()
    span += f", in {len(data.starts)} series" * (data.series is not None)
    inputs, states = data.inputs, request.model.state_names
    entries = [
        name
        + " (fixed)" * (rows.start not in parameters.estimated_rows)
        + f" × {rows.stop - rows.start}" * (rows.stop - rows.start != 1)
        for name, rows in parameters.rows_of.items()
    ]
    told = [f"States: x = [{_listed(states)}]"] * bool(states)
    told += [f"Grid: {grid.describe()}"] if (grid := request.model.grid) else []
    if network := problem.network:
        analyses = np.count_nonzero(np.diff(network.firsts))
        told.append(
            f"Readings: {len(network.values):,} on the grid, in {analyses:,} "
            f"analys{'e' if analyses > 1 else 'i'}s, with up to {network.most_at_once:,} at one"
        )
    if inputs:
        between = "; ".join(_BETWEEN[kind] for kind in dict.fromkeys(inputs.interpolation))
        told.append(f"Inputs: u = [{_listed(inputs.names)}], {between}")
    lines = [
        f"distenkbf {__version__} on {comm.size} rank{'s' * (comm.size > 1)}, seed {request.seed}",
        f"Data: {len(data.times)} {'simulated ' * (data.truth is not None)}rows of "
        f"{request.sensor.kind.name} observations ({_listed(data.names, 4)}), {span}",
        f"Model: {problem.with_integrator(ladder.first.integrator).functions.describe()}",
        f"Step: {attributes.get('step', 'as when this run began')}"
        + ", or finer if a check calls for that" * ladder.chooses,
        *told,
        f"Parameters: a = [{', '.join(entries)}]",
        textwrap.fill(f"Filter: {listed(resolved['filter'])}", 100, subsequent_indent="  "),
        f"Output: {listed(resolved['output'])}",
    ]
    return "\n".join(lines)

"""Paths of the model and their observations: twin experiments, and free runs for scoring."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
import psutil
from pydantic import Field, PositiveFloat, PositiveInt

from .._arrays import BLOCK_VALUES, Array, blocks
from .._errors import InputError, RunError
from .._kernels.calls import Function, apply
from .._kernels.compile import kernel
from .._kernels.lanes import assign, assign_line
from .._kernels.random import Normals, Purpose
from .._kernels.records import Matrix, Record, Stack, Vector
from .._validation import Table
from .covariance import roots
from .data import Data, Truth, kept_rows
from .functions import blame
from .model import Equation
from .problem import Problem
from .sensor import Sensor

_WHOLE_TRUTH_VALUES = 2**23


class TwinSettings(Table):
    duration: PositiveFloat
    dt: PositiveFloat
    substeps: PositiveInt = 1
    parameters: Mapping[str, Any] = {}
    x0: Any = None
    model: Any = None
    seed: Annotated[int, Field(ge=0, lt=2**62)] | None = None


class Paths(NamedTuple):
    values: Array  # (row, observed, path), as a data file would hold them
    states: Array  # (kept row, state, path)


def _draws(
    root: Array, seeds: Sequence[int], purpose: Purpose, span: slice, half: int = 0
) -> Array:
    """(step, component, path) noise. Each path has its seed, and steps take the members' place."""
    out = np.empty((span.stop - span.start, root.shape[1], len(seeds)))
    for path, seed in enumerate(seeds):
        white = Normals(seed, purpose, member=span.start).draw(root.shape[1], len(out), half)
        own = root[min(path, len(root) - 1)]
        out[..., path] = (own[:, None] * white if own.ndim == 1 else own @ white).T
    return out


class _Walker(Record):
    advance: Function
    diffuse: Function


@kernel
def _take_sigma(walker: _Walker, t: float, noise: Matrix) -> None:
    """With a sigma, `noise` is Brownian: find what it does to the present state."""
    diffusion = walker.diffuse.call
    if len(diffusion.out):
        for i in range(len(noise)):
            assign(diffusion.noise[0, i], noise[i])
        apply(walker.diffuse, t, 1.0)


@kernel
def _kick(walker: _Walker, noise: Matrix) -> None:
    x, diffused = walker.advance.call.x[0], walker.diffuse.call.out
    kicks = diffused[0] if len(diffused) else noise
    for i in range(len(x)):
        assign_line(x[i], x[i], 1.0, kicks[i])


@kernel
def _walk(
    walker: _Walker, starts: Vector, dts: Vector, early: Stack, late: Stack, path: Stack
) -> None:
    """Take the steps, and keep the states after each. Only split noise has an `early` half."""
    x = walker.advance.call.x[0]
    for step in range(len(starts)):
        t, dt = starts[step], dts[step]
        if len(early):
            _take_sigma(walker, t, early[step])
            _kick(walker, early[step])
            apply(walker.advance, t, dt)
            _take_sigma(walker, t + dt, late[step])
        else:
            _take_sigma(walker, t, late[step])
            apply(walker.advance, t, dt)
        _kick(walker, late[step])
        for i in range(len(x)):
            assign(path[step, i], x[i])


def simulate_paths(
    problem: Problem, times: Array, counts: Array, seeds: Sequence[int], a: Array, keep: Array
) -> Paths:
    """One path a seed, with counts[k] model steps from row k to the next."""
    operator, kind, functions = problem.operator, problem.kind, problem.functions
    start_root = roots(problem.start_cov.stack(a))
    x = problem.start[:, None] + _draws(start_root, seeds, Purpose.TRUTH_START, slice(0, 1))[0]
    ends = np.concatenate([[0], np.cumsum(counts)])
    values = np.zeros((len(times), problem.observed, len(seeds)))
    states = np.empty((len(keep), *x.shape))
    states[0] = x
    if not kind.accumulates:
        values[0] = operator(float(times[0]), x, a)
    has_sigma = problem.brownian_motions > 0
    root = np.ones((1, problem.brownian_motions)) if has_sigma else roots(problem.Q.stack(a))
    problem.compile_for(ends[-1], len(seeds))
    bound, kicks = (
        (x[None], np.ascontiguousarray(a)[None]),
        np.zeros((1, root.shape[1], len(seeds))),
    )
    walker = _Walker(advance=functions.advance(*bound), diffuse=functions.diffuse(*bound, kicks))
    spans, is_split = np.diff(times), problem.model.splits_noise

    for block in blocks(0, int(ends[-1]), max(x.size, 128), 16 * BLOCK_VALUES):
        steps = np.arange(block.start, block.stop)
        row = np.searchsorted(ends, steps, side="right") - 1
        dts = spans[row] / counts[row]
        starts = times[row] + (steps - ends[row]) * dts
        scales = np.sqrt(dts / 2 if is_split else dts)[:, None, None]
        late = _draws(root, seeds, Purpose.TRUTH_NOISE, block) * scales
        early = (
            _draws(root, seeds, Purpose.TRUTH_NOISE, block, 1) * scales if is_split else late[:0]
        )
        path = np.empty((len(steps) + 1, *x.shape))
        path[0] = x
        _walk(walker, starts, dts, early, late, path[1:])
        finite = np.isfinite(path[1:]).all(axis=(1, 2))
        if not finite.all():
            first = finite.argmin()
            problem.raise_pythons_error(starts[first], starts[first] + dts[first])
            raise RunError(
                f"The simulated state is not finite at t = {(starts + dts)[finite.argmin()]:g}. "
                "The model is unstable at this step; use a smaller dt, or more substeps."
            )

        def seen(at: Array, when: Array) -> Array:
            if operator.function is None:
                return operator.times(at)
            found = [operator(t, state, a) for t, state in zip(when.tolist(), at, strict=True)]
            return np.reshape(found, (len(at), *values.shape[1:]))

        closes = steps + 1 == ends[row + 1]
        if not kind.accumulates:
            values[row[closes] + 1] = seen(path[1:][closes], times[row[closes] + 1])
        else:
            if not kind.along:
                gains = np.diff(seen(path, starts), axis=0)
            else:
                rates = seen(path[:-1], starts)
                rates = (rates + seen(path[1:], starts + dts)) / 2 if is_split else rates
                gains = kind.along * rates * dts[:, None, None]
            firsts = np.flatnonzero(np.diff(row, prepend=-1))
            values[row[firsts] + 1] += np.add.reduceat(gains, firsts)
        stored = closes & np.isin(row + 1, keep)
        states[np.searchsorted(keep, row[stored] + 1)] = path[1:][stored]

    if not problem.R.is_zero:
        errors = _draws(roots(problem.R.stack(a)), seeds, Purpose.TRUTH_ERROR, slice(0, len(times)))
        values += (
            errors * np.sqrt(np.append(0, spans))[:, None, None] if kind.accumulates else errors
        )
    if problem.sensor.is_path:
        np.cumsum(values, axis=0, out=values)
        if kind.sees_model_noise:
            values += operator.times(states[0])
    elif kind.accumulates:
        values[0] = np.nan
    return Paths(values, states)


def prior_draws(model: Equation, seeds: Sequence[int]) -> Array:
    parameters = model.parameters
    scores = [Normals(seed, Purpose.TRUTH_PARAMETERS).draw(parameters.count, 1) for seed in seeds]
    return parameters.natural(parameters.unbounded(np.hstack(scores)))


def twin_data(
    model: Equation,
    sensor: Sensor,
    twin: TwinSettings,
    seeds: Sequence[int],
    stride: int,
    every: int,
) -> list[Data]:
    """A data set for each seed. Parameters without a true value are drawn from their prior.

    The filter will see one row in `stride`, and record one in `every` of those.
    """
    rows = round(twin.duration / twin.dt) + 1
    if rows < 2:
        raise InputError(f"truth.duration = {twin.duration} is shorter than truth.dt = {twin.dt}.")
    a = model.parameters.with_values(prior_draws(model, seeds), twin.parameters, "truth.parameters")
    problem = Problem(model.fixing(twin.parameters), sensor, None, 0.0, twin.dt / twin.substeps)
    needed = 8 * rows * (3 * problem.observed * len(seeds) + 5)
    if needed > psutil.virtual_memory().available:
        raise InputError(
            f"The {rows:.3g} simulated rows need {needed / 1e9:.3g} GB, more memory than is free. "
            "Shorten truth.duration, or raise truth.dt and truth.substeps together."
        )
    if rows // stride * problem.states * len(seeds) <= _WHOLE_TRUTH_VALUES:
        every = 1
    times = twin.dt * np.arange(rows)
    keep = stride * kept_rows((rows - 1) // stride + 1, every)
    try:
        with np.errstate(all="ignore"):
            paths = simulate_paths(problem, times, np.full(rows - 1, twin.substeps), seeds, a, keep)
    except (InputError, RunError):
        raise
    except Exception as error:
        raise RunError(f"The model failed while simulating the truth: {blame(error)}") from error

    names = [f"y{k}" for k in range(problem.observed)]
    labels = [
        name if place.stop - place.start == 1 else f"{name}[{k}]"
        for name, place in model.parameters.rows_of.items()
        for k in range(place.stop - place.start)
    ]
    integrator = model.builtin.integrator if model.builtin else None
    integrator = model.integrator if model.drift else integrator
    found = []
    for k, seed in enumerate(seeds):
        recipe = {"seed": seed, "duration": twin.duration, "dt": twin.dt, "substeps": twin.substeps}
        recipe |= {"parameters": a[:, k], "x0": paths.states[0, :, k]}  # type: ignore[dict-item]
        truth = Truth(
            times[keep],
            paths.states[..., k],
            dict(zip(labels, a[:, k].tolist(), strict=True)),
            dict(recipe),
            None if twin.model else (twin.dt / twin.substeps, integrator, model.drift is not None),
        )
        found.append(Data(times, np.ascontiguousarray(paths.values[..., k]), names, truth=truth))
    return found

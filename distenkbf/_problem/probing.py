"""What a model is like, as far as calling its functions can tell."""

import contextlib
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import Array

if TYPE_CHECKING:
    from .problem import Problem

_MOST_PROBED_STATES = 50


def probe_linearity(problem: "Problem") -> bool:
    """Whether the step and the reading are affine in the state, with constant Gaussian noise."""
    if problem.brownian_motions or len(problem.positive) or problem.is_weighted:
        return False
    a = np.hstack([problem.parameters.probes(4), problem.parameters.extremes()[:, :2]])
    ends = [problem.near_start(sign * np.array([0.1, 3, 1e3, 1e-3, 1e45, 1])) for sign in (1, -0.7)]
    ends[1] = np.roll(ends[1], 1, axis=1)
    points = np.hstack([*ends, 0.25 * ends[0] + 0.75 * ends[1]])
    try:
        with np.errstate(all="ignore"):
            for t in problem.probe_times(8):
                moved = points.copy()
                problem.advance(t, moved, np.tile(a, 3), problem.typical_dt)
                for image in (moved, problem.operator(t, points.copy(), np.tile(a, 3))):
                    one, other, between = np.split(image, 3, axis=1)
                    scale = np.maximum(abs(one), abs(other)).max(axis=0)
                    if not (abs(0.25 * one + 0.75 * other - between) <= 1e-12 * scale).all():
                        return False
    except Exception:  # A function that fails far from x0 is not linear either.
        return False
    return True


def _with_each_set(problem: "Problem", states: Array, value: float) -> tuple[Array, Array]:
    """A point for each of these states, at which it is `value` times its usual size."""
    size = np.where(problem.start, abs(problem.start), 1)
    x = np.repeat(np.where(problem.start, problem.start, 1)[:, None], len(states), axis=1)
    x[states, range(len(states))] = value * size[states]
    return x, np.repeat(problem.parameters.probes(1), len(states), axis=1)


def silent_at_zero(problem: "Problem") -> Array:
    """For each positive state, whether its noise vanishes with it."""
    rows = problem.positive
    if problem.model.sigma is None or not len(rows):
        return np.zeros(len(rows), bool)
    is_few, amplitude = len(rows) <= _MOST_PROBED_STATES, problem.model.amplitude

    def own_noise(t: float) -> Array:
        if is_few:
            return amplitude(t, *_with_each_set(problem, rows, 0))[rows, ..., range(len(rows))]
        x = problem.start[:, None].copy()
        x[rows] = 0
        return amplitude(t, x, problem.parameters.probes(1))[rows]

    noises = problem.at_each_input(own_noise).swapaxes(0, 1).reshape(len(rows), -1)
    return abs(noises).max(axis=1) == 0


def positivity_advice(problem: "Problem") -> str:
    """A sentence, if the functions give NaN just because some state is below zero."""
    model, states = problem.model, np.arange(min(problem.states, _MOST_PROBED_STATES))
    states = np.setdiff1d(states, problem.positive)

    def fails(x: Array, a: Array) -> Array:
        t = next(problem.probe_times())
        results = [model.mean_rate(t, x, a, problem.typical_dt), problem.operator(t, x, a)]
        results += [model.amplitude(t, x, a)] if model.sigma else []
        return np.isnan(np.vstack([part.reshape(-1, len(states)) for part in results])).any(axis=0)

    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        below, above = (fails(*_with_each_set(problem, states, sign * 0.01)) for sign in (-1, 1))
        if len(found := states[below & ~above]):
            keys = [problem.state_names[k] if problem.state_names else int(k) for k in found]
            return (
                f"The model gives NaN when {problem.called(found[0])} is below zero, as a root or "
                f"a log would. If it cannot be, set model.positive = {keys}.".replace("'", '"')
            )
    return ""

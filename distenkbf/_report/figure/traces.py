"""One state or one reading through time: the data, the fit, its forecast and the truth."""

from typing import Any

import numpy as np

from ..._arrays import Array
from . import fields, marks, readings
from .run import Run

_CROWD = 300
# A path that crosses its own mean this often is a blur at the page's width.
MOST_CROSSINGS = 70


def _fitted_reading(run: Run, column: int) -> Array | None:
    if run.observed_states:
        return run.path[0][:, run.observed_states[column]]
    if "fitted_reading" not in run.arrays or not run.is_finished:
        return None
    fitted = np.array(run.arrays["fitted_reading"][:, column])
    if period := run.period(column):
        fitted[np.isfinite(fitted)] = np.unwrap(fitted[np.isfinite(fitted)], period=period)
    return fitted


def comparable(run: Run, column: int) -> tuple[Array, Array, str] | None:
    fitted = _fitted_reading(run, column)
    return None if fitted is None else readings.beside(run, column, fitted)


def _data(axes: Any, run: Run, column: int, start: float, most_size: float) -> None:
    x, values, label = (beside := comparable(run, column)) or (
        run.x,
        np.where(run.is_dropped, np.nan, run.arrays["observation"][:, column]),
        "data",
    )
    shown = x >= start
    # A few readings go over the fit; a crowd would hide it.
    is_crowd = np.isfinite(values[shown]).sum() > _CROWD
    colour, level = ("0.35", 2) if is_crowd else ("0.15", 4)
    if "observation_error" in run.arrays and not (beside and run.kind.accumulates):
        errors = run.arrays["observation_error"][shown, column]
        marks.error_bars(axes, x[shown], values[shown], errors, is_crowd)
        label = label.replace("data", "data ± 1 sd")
    marks.dots(axes, x[shown], values[shown], colour, most_size, label=label, zorder=level)
    if run.has_counts:
        axes.locator_params("y", integer=True)


def _forecast(axes: Any, run: Run, state: int) -> None:
    x = np.append(run.x[-1], run.place(run.arrays["forecast_time"]))
    mean, std = (
        np.append(past[-1, state], run.arrays[f"forecast_{name}"][:, state])
        for name, past in zip(("mean", "std"), run.path, strict=True)
    )
    colour, style = (marks.FORECAST, "-") if run.is_alone else (run.colour, ":")
    marks.band(axes, x, mean, std, colour, run.state_bounds(state), ls=style, label="forecast")


def crossings(values: Array) -> Array:
    known = np.flatnonzero(np.isfinite(values))
    if not len(known):
        return known
    return known[np.flatnonzero(np.diff(values[known] > values[known].mean()))]


def fit(runs: list[Run], state: int, axes: Any, start: float = -np.inf) -> None:
    """The runs' estimates of a state, and its truth."""
    first = runs[0]
    is_blurred = len(crossings(first.path[0][first.x >= start, state])) > MOST_CROSSINGS
    for run in runs:
        if state < len(run.arrays["state"]):
            rows = (run.x >= start) & run.is_settled
            mean, std = (values[rows, state] for values in run.path)
            # A thin line lets a crowd of readings show from beneath it.
            is_thin = is_blurred or (state in first.observed_states and len(mean) > _CROWD)
            bounds, width = run.state_bounds(state), 0.55 if is_thin else 1.0
            marks.band(axes, run.x[rows], mean, std, run.colour, bounds, lw=width)
            if run.forecasts:
                _forecast(axes, run, state)
    if first.is_twin and not is_blurred:
        truth, mean = first.arrays["truth_state"][:, state], first.path[0][:, state]
        rows = (first.x >= start) & np.isfinite(truth)
        # Where the state is the data, the truth is the same line again.
        if not np.allclose(truth[rows], mean[rows], atol=1e-9 * abs(truth[rows]).max(initial=0)):
            style = marks.TRUTH | {"lw": 0.5, "zorder": 3.5}
            marks.line(axes, first.x[rows], truth[rows], **style)


def state(
    runs: list[Run], state: int, axes: Any, start: float, dot: float = marks.LARGEST_DOT
) -> None:
    first = runs[0]
    title = fields.state_title(first, state)
    if state in first.observed_states and comparable(
        first, column := first.observed_states.index(state)
    ):
        _data(axes, first, column, start, dot)
        if (name := first.arrays["observed"][column]) not in (title, f"y{column}"):
            title = f"{title}: {name}"
    fit(runs, state, axes, start)
    for run in runs:
        if run.forecasts:
            axes.axvline(run.x[-1], **marks.GUIDE)
    axes.set_title(title)


def reading(
    runs: list[Run], column: int, axes: Any, start: float, dot: float = marks.LARGEST_DOT
) -> None:
    """For data that are not a state."""
    first = runs[0]
    _data(axes, first, column, start, dot)
    name = first.arrays["observed"][column]
    if not comparable(first, column):
        axes.set_title(f"{name}: {readings.description(first)}")
        return
    for run in runs:
        if name in run.arrays["observed"]:
            fitted = _fitted_reading(run, run.arrays["observed"].tolist().index(name))
            if fitted is not None:
                rows = (run.x >= start) & run.is_settled
                marks.line(axes, run.x[rows], fitted[rows], color=run.colour, lw=1.0, zorder=3)
    axes.set_title(f"{name}: data and the fitted path's reading")


def span(runs: list[Run]) -> Array:
    """The ends of a time axis that has room for them all."""
    ends = [run.x[[0, -1]] for run in runs]
    ends += [run.place(run.arrays["forecast_time"][-1:]) for run in runs if run.forecasts]
    return np.sort(np.concatenate(ends))[[0, -1]]

"""The data with the fitted path, its band and the forecast."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array
from . import fields, marks, readings
from .run import Run
from .sheet import Panel, Row, Section

_SEPARATE, _CROWD = 8, 300
# A path that crosses its own mean this often is a blur at the page's width.
_MOST_CROSSINGS, _CLOSE_UP_CROSSINGS, _CLOSE_UP_ROWS = 70, 10, 60

# Draws on some axes, from a place on the time axis onwards.
Trace = Callable[[Any, float], None]


def _fitted_reading(run: Run, column: int) -> Array | None:
    if run.observed_states:
        return run.path[0][:, run.observed_states[column]]
    fitted = run.arrays.get("fitted_reading")
    return fitted[:, column] if fitted is not None and run.is_finished else None


def _comparable(run: Run, column: int) -> tuple[Array, Array, str] | None:
    fitted = _fitted_reading(run, column)
    return None if fitted is None else readings.beside(run, column, fitted)


def _data(axes: Any, run: Run, column: int, start: float) -> None:
    x, values, label = _comparable(run, column) or (
        run.x,
        np.where(run.is_dropped, np.nan, run.arrays["observation"][:, column]),
        "data",
    )
    shown = x >= start
    # A few readings go over the fit; a crowd would hide it.
    is_crowd = np.isfinite(values[shown]).sum() > _CROWD
    colour, level = ("0.35", 2) if is_crowd else ("0.15", 4)
    marks.dots(axes, x[shown], values[shown], colour, label=label, zorder=level)


def _forecast(axes: Any, run: Run, state: int) -> None:
    x = np.append(run.x[-1], run.place(run.arrays["forecast_time"]))
    mean, std = (
        np.append(past[-1, state], run.arrays[f"forecast_{name}"][:, state])
        for name, past in zip(("mean", "std"), run.path, strict=True)
    )
    if run.is_alone:
        marks.band(axes, x, mean, std, marks.FORECAST, label="forecast")
    else:
        marks.band(axes, x, mean, std, run.colour, ls=":", label="forecast")
    axes.axvline(x[0], **marks.GUIDE)


def _crossings(values: Array) -> Array:
    known = np.flatnonzero(np.isfinite(values))
    if not len(known):
        return known
    return known[np.flatnonzero(np.diff(values[known] > values[known].mean()))]


def _state(runs: list[Run], state: int, axes: Any, start: float) -> None:
    first = runs[0]
    title = fields.state_title(first, state)
    if state in first.observed_states and _comparable(
        first, column := first.observed_states.index(state)
    ):
        _data(axes, first, column, start)
        if (name := first.arrays["observed"][column]) not in (title, f"y{column}"):
            title = f"{title}: {name}"
    is_blurred = len(_crossings(first.path[0][first.x >= start, state])) > _MOST_CROSSINGS
    for run in runs:
        if state < len(run.arrays["state"]):
            rows = run.x >= start
            mean, std = (values[rows, state] for values in run.path)
            # A thin line lets a crowd of readings show from beneath it.
            is_thin = is_blurred or (state in first.observed_states and len(mean) > _CROWD)
            marks.band(axes, run.x[rows], mean, std, run.colour, lw=0.55 if is_thin else 1.0)
            if run.forecasts:
                _forecast(axes, run, state)
    if first.is_twin and not is_blurred:
        truth, mean = first.arrays["truth_state"][:, state], first.path[0][:, state]
        rows = (first.x >= start) & np.isfinite(truth)
        # Where the state is the data, the truth is the same line again.
        if not np.allclose(truth[rows], mean[rows], atol=1e-9 * abs(truth[rows]).max(initial=0)):
            style = marks.TRUTH | {"lw": 0.5, "zorder": 3.5}
            marks.line(axes, first.x[rows], truth[rows], **style)
    axes.set_title(title)


def _reading(runs: list[Run], column: int, axes: Any, start: float) -> None:
    """For data that are not a state."""
    first = runs[0]
    _data(axes, first, column, start)
    name = first.arrays["observed"][column]
    if not _comparable(first, column):
        axes.set_title(f"{name}: {readings.description(first)}")
        return
    for run in runs:
        if name in run.arrays["observed"]:
            fitted = _fitted_reading(run, run.arrays["observed"].tolist().index(name))
            if fitted is not None:
                rows = run.x >= start
                marks.line(axes, run.x[rows], fitted[rows], color=run.colour, lw=1.0, zorder=3)
    axes.set_title(f"{name}: data and the fitted path's reading")


def _panel(run: Run, trace: Trace, start: float, has_ticks: bool, span: Array, axes: Any) -> None:
    trace(axes, start)
    low, high = max(start, span[0]), span[1]
    if high > low:
        axes.set_xlim(low - 0.012 * (high - low), high + 0.012 * (high - low))
    if start > span[0]:
        axes.set_title("the end, enlarged")
    marks.time_axis(axes, run, has_ticks)


def _close_up_start(run: Run, states: list[int]) -> float | None:
    """Where a close-up of the record's end begins, if the whole is too dense to read."""
    crossings = max((_crossings(run.path[0][:, state]) for state in states), key=len)
    if len(crossings) <= _MOST_CROSSINGS or not run.is_finished:
        return None
    return float(run.x[min(crossings[-_CLOSE_UP_CROSSINGS], len(run.x) - _CLOSE_UP_ROWS)])


def _trace_rows(runs: list[Run], traces: list[Trace], start: float | None) -> list[Row]:
    ends = [run.x[[0, -1]] for run in runs]
    ends += [run.place(run.arrays["forecast_time"][-1:]) for run in runs if run.forecasts]
    span = np.sort(np.concatenate(ends))[[0, -1]]

    def panel(trace: Trace, has_ticks: bool, start: float = -np.inf, share: float = 1) -> Panel:
        return Panel(partial(_panel, runs[0], trace, start, has_ticks, span), share)

    count, rows = len(traces), []
    if count <= 3 or (count == 4 and start is not None):
        for k, trace in enumerate(traces):
            is_last = k == count - 1
            panels = [panel(trace, is_last, share=2)]
            panels += [] if start is None else [panel(trace, is_last, start)]
            rows.append(Row(panels, (1.7, 1.1, 0.85, 0.7)[count - 1], is_last))
        return rows
    # The odd one out is the first, so that it has the full width and no cell is empty.
    if count % 2:
        rows.append(Row([panel(traces[0], True)], 0.85))
    for k in range(count % 2, count, 2):
        is_last = k == count - 2
        rows.append(Row([panel(trace, is_last) for trace in traces[k : k + 2]], 0.8, is_last))
    return rows


def section(runs: list[Run]) -> Section:
    first = runs[0]
    observed, count = first.observed_states, len(first.arrays["state"])
    is_field, columns = count > _SEPARATE, range(len(first.arrays["observed"]))
    states = list(dict.fromkeys([*observed, *range(count)]))
    if is_field:
        states = fields.typical_states(first)
    rows, traces = [], list[Trace]()
    if len(columns) <= _SEPARATE:
        apart = [k for k in columns if not (observed and _comparable(first, k))]
        traces += [partial(_reading, runs, k) for k in apart]
    elif not observed:
        rows.append(fields.reading_row(first))
    if is_field:
        rows += fields.state_rows(runs)
    if first.reached:
        traces += [partial(_state, runs, state) for state in states]
    if is_field and len(traces) == 2:
        start = _close_up_start(first, states)
        pair = [row.panels[0] for trace in traces for row in _trace_rows(runs, [trace], None)]
        rows += [Row(pair, 0.95)] if start is None else _trace_rows(runs, traces, start)
    elif traces:
        rows += _trace_rows(runs, traces, _close_up_start(first, states))
    if is_field:
        for row in rows:
            row.height = min(row.height, 1.0)
    smoothed = [run.label for run in runs if run.is_smoothed]
    remark = f"{'smoothed' if len(smoothed) == len(runs) else 'filtered'} mean, with its 95% band"
    if 0 < len(smoothed) < len(runs):
        remark += f"; smoothed for {', '.join(smoothed)}"
    return Section(
        "Data and fitted path", remark if first.reached else "no row is fitted yet", rows
    )

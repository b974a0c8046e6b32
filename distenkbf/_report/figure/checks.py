"""The normalised innovations, which are independent and standard normal if the model fits."""

from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._checks.innovations import normalised_innovations
from ..health import health_of
from . import marks
from .run import Run
from .sheet import Panel, Row, Section

_MOST_COMPONENTS, _MOST_QUANTILES = 8, 300


def _of_a_network(run: Run) -> tuple[Array, Array]:
    values = normalised_innovations(run.arrays)
    used = np.flatnonzero(np.isfinite(values))
    return run.place(run.arrays["reading_time"][used]), values[used]


def _innovations(run: Run) -> tuple[Array, Array]:
    """Places and values, from a sample of the components."""
    if "reading" in run.arrays:
        return _of_a_network(run)
    columns = marks.thinned(len(run.arrays["observed"]), _MOST_COMPONENTS)
    values = run.arrays["innovation"][:, columns]
    # A row without a reading repeats the latest innovation.
    is_new = np.isfinite(values) & (values != 0) & ~run.is_dropped[:, None]
    # So does every row after those that a log_density is checked on.
    is_new[1:] &= np.logical_or.accumulate((values[1:] != values[:-1])[::-1])[::-1]
    is_new &= np.isfinite(run.arrays["observation"][:, columns])
    return np.broadcast_to(run.x[:, None], values.shape)[is_new], values[is_new]


def _in_time(runs: list[Run], axes: Any) -> None:
    for run in runs:
        x, values = _innovations(run)
        marks.dots(axes, x, values, run.colour, alpha=0.5 if len(x) > 300 else 0.9)
        if "row" in run.arrays and (is_dropped := run.arrays["row_dropped"] == 1).any():
            x = run.place(run.arrays["row"][is_dropped])
            x = x[marks.thinned(len(x), _MOST_QUANTILES)]
            axes.plot(x, 0 * x, "x", color=marks.ALARM, ms=4, mew=0.9, label="dropped by the gate")
    for level in (-marks.Z95, marks.Z95):
        axes.axhline(level, **marks.GUIDE)
    reach = max(3, *map(abs, axes.get_ylim()))
    axes.set(title="innovations, and 95% limits", ylim=(-reach, reach))
    axes.margins(x=0.02)
    marks.time_axis(axes, runs[0])


def _against_normal(runs: list[Run], axes: Any) -> None:
    for run in runs:
        values = np.sort(_innovations(run)[1])
        # Evenly spaced along the line, so that the tails keep all their points.
        levels = [NormalDist().cdf(z) for z in np.linspace(-5, 5, _MOST_QUANTILES)]
        ranks = np.unique((np.array(levels) * len(values)).astype(int))[: len(values)]
        expected = [NormalDist().inv_cdf((rank + 0.5) / len(values)) for rank in ranks]
        marks.dots(axes, np.array(expected), values[ranks], run.colour)
    axes.axline((0, 0), slope=1, **marks.GUIDE)
    axes.set(title="their quantiles", xlabel="standard normal quantile")
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, -2), max(high, 2))


def section(runs: list[Run]) -> Section | None:
    if not (runs := [run for run in runs if len(_innovations(run)[1])]):
        return None
    health = health_of(runs[0].contents)["health"]
    remark = "normalised innovations"
    if runs[0].is_alone and health["size"] is not None:
        size, correlation = health["size"], health["autocorrelation"]
        remark = f"variance {size:#.3g} (ideally 1)"
        if correlation is not None:
            correlation = round(correlation, 2) + 0
            remark = f"variance {size:#.3g}, autocorrelation {correlation:.2f} (ideally 1 and 0)"
    panels = [Panel(partial(_in_time, runs), 1.25), Panel(partial(_against_normal, runs))]
    return Section("Checks", marks.with_minus(remark), [Row(panels, 1.05)], share=2)

"""The parameters' posterior: singly, in pairs, or as a profile when there are many."""

import itertools
from functools import partial
from typing import Any

import numpy as np

from ..._weights import sample_worth, weighted_quantiles
from ..draws import equal_draws
from ..text import plus_minus
from . import marks
from .density import clusters, density
from .fonts import legible
from .run import Run, having, parameter_names, true_value
from .sheet import Panel, Row, Section, grid

SEPARATE = 8
_FEWEST_FOR_DENSITY, _MOST_DOTS, _MOST_NAMED = 25, 500, 24
_HEIGHT = 1.05


def _marginal(runs: list[Run], name: str, is_narrow: bool, axes: Any) -> None:
    title, top, sparse = name, 0.0, []
    for run in having(runs, name):
        sample, weights = run.sample(name)
        values, k = sample[:, 0], run.parameters.index(name)
        mean, std = (run.arrays[f"posterior_{kind}"][k : k + 1] for kind in ("mean", "std"))
        if run.is_alone and (modes := len(clusters(values, weights))) > 1:
            title += f": {modes} modes"
        elif run.is_alone:
            estimate = marks.with_minus(plus_minus(mean.item(), std.item()))
            title = estimate if is_narrow else f"{name} = {estimate}"
        if sample_worth(weights) < _FEWEST_FOR_DENSITY or not np.ptp(values):
            ends = marks.interval(mean, std, run.bounds(name))
            sparse.append((run.colour, values, weights / weights.max(), mean, ends))
            continue
        points, heights = density(values, weights, run.bounds(name))
        mass = np.cumsum(heights * np.gradient(points))
        shown = (mass > 5e-4 * mass[-1]) & (mass < 0.999 * mass[-1]) | (
            heights > heights.max() / 50
        )
        points, heights = points[shown], heights[shown]
        low, high = weighted_quantiles(values, weights, [0.025, 0.975])
        inside = (points >= low) & (points <= high)
        axes.fill_between(
            points, heights, where=inside, color=run.colour, alpha=marks.BAND_ALPHA, lw=0
        )
        axes.plot(points, heights, color=run.colour, lw=1.0)
        top = max(top, heights.max())
    # So few draws have no shape to show: each stands as high as its weight, under their 95% bar.
    for order, (colour, values, weights, mean, ends) in enumerate(sparse):
        axes.vlines(values, 0, 0.22 * (top or 1) * weights, color=colour, lw=0.8)
        level = (0.3 + 0.6 * (order + 1) / (len(sparse) + 1)) * (top or 1)
        axes.hlines(level, *ends, color=colour, lw=6, alpha=marks.BAND_ALPHA)
        axes.plot(mean, level, "o", color=colour, ms=4, mew=0)
    if np.isfinite(truth := true_value(runs, name)):
        axes.axvline(truth, **marks.TRUTH)
    axes.set(title=title, xlabel=name, yticks=[], ylim=(0, 1.06 * (top or 1)))
    axes.set_ylabel("density" if top else "draws, mean, 95%")


def _correlation(run: Run, pair: tuple[str, str]) -> float:
    sample, weights = run.sample(*pair)
    centred = sample - weights @ sample
    (one, both), (_, other) = (weights * centred.T) @ centred
    return float(both / (np.sqrt(one * other) or 1))


def _pair(runs: list[Run], pair: tuple[str, str], axes: Any) -> None:
    for run in (found := having(runs, *pair)):
        draws = equal_draws(*run.sample(*pair))[:_MOST_DOTS]
        size, alpha = (1.8, 0.45) if len(draws) > 100 else (2.6, 0.8)
        axes.plot(*draws.T, "o", color=run.colour, ms=size, mew=0, alpha=alpha, rasterized=True)
    if np.isfinite(truth := [true_value(runs, name) for name in pair]).all():
        axes.plot(*truth, "+", color="black", ms=7, mew=1)
    values = ", ".join(f"{round(_correlation(run, pair), 2) + 0:.2f}" for run in found)
    axes.set(title=f"correlation {marks.with_minus(values)}", xlabel=pair[0], ylabel=pair[1])


def _profile(runs: list[Run], names: list[str], axes: Any) -> None:
    """The entries of one long vector are joined; parameters with their own names are not."""
    stems = {name.partition("[")[0] for name in names}
    is_vector, places = len(stems) == 1, {name: k for k, name in enumerate(names)}
    for order, run in enumerate(runs):
        if not run.parameters:
            continue
        x, mean = np.array([places[name] for name in run.parameters]), run.arrays["posterior_mean"]
        sample, weights = run.arrays["posterior_sample"], run.arrays["posterior_weight"]
        ends = np.transpose(
            [weighted_quantiles(column, weights, [0.025, 0.975]) for column in sample.T]
        )
        if is_vector:
            axes.fill_between(x, *ends, color=run.colour, alpha=marks.BAND_ALPHA, lw=0)
            axes.plot(x, mean, color=run.colour, lw=1.0)
        else:
            shifted = x + 0.15 * (order - (len(runs) - 1) / 2)
            axes.vlines(shifted, *ends, color=run.colour, lw=0.9)
            marks.dots(axes, shifted, mean, run.colour)
    if np.isfinite(truth := [true_value(runs, name) for name in names]).any():
        axes.plot(truth, **marks.TRUTH | ({} if is_vector else {"ls": "", "marker": "_"}))
    axes.set(title=min(stems) if is_vector else "", xlabel="entry" if is_vector else "parameter")
    axes.locator_params(axis="x", nbins=8, integer=True)
    axes.margins(x=0.012)
    if not is_vector and len(names) <= _MOST_NAMED:
        most = 90 // len(names)
        ticks = [n if len(n) <= most else f"…{n[1 - most :]}" for n in map(legible, names)]
        axes.set_xticks(range(len(names)), ticks)


def section(runs: list[Run]) -> Section | None:
    """An unfinished run has no posterior yet."""
    runs = [run for run in runs if run.is_finished and run.parameters]
    if not (names := parameter_names(runs)):
        return None
    if len(names) > SEPARATE:
        rows = [Row([Panel(partial(_profile, runs, names), leads=True)], 1.3)]
        return Section("Posterior", "means and 95% intervals", rows)
    is_narrow = len(names) in (4, 5, 7, 8)  # Four to a row leave the name to the axis.
    singles = [Panel(partial(_marginal, runs, name, is_narrow), leads=True) for name in names]
    pairs = [pair for pair in itertools.combinations(names, 2) if having(runs, *pair)]
    rows = grid(singles, 4, _HEIGHT)
    sizes = [sample_worth(run.arrays["posterior_weight"]) for run in runs]
    remark = f"{', '.join(f'{size:.0f}' for size in sizes)} effective draws"
    if len(names) == 1:
        return Section("Posterior", remark * (len(runs) == 1), rows)
    if max(sizes) >= _FEWEST_FOR_DENSITY:
        remark += "; the central 95% is shaded"
    if len(pairs) > (room := len(rows[0].panels)):
        pairs.sort(key=lambda pair: -abs(_correlation(having(runs, *pair)[0], pair)))
        remark += f"; the {room} most correlated of {len(pairs)} pairs"
    joint = [Panel(partial(_pair, runs, pair)) for pair in pairs[:room]]
    if len(names) in (2, 5):  # With their pairs, these fill whole rows.
        return Section("Posterior", remark, grid([*singles, *joint], 4, _HEIGHT))
    return Section("Posterior", remark, rows + (grid(joint, room, _HEIGHT) if joint else []))

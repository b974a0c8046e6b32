"""The standard figure: parameters, posterior, state against data, effective size, innovations."""

import functools
import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from .._arrays import Array
from .._errors import InputError
from .._problem.kinds import KINDS, Kind
from .._storage.results import Contents

_SEPARATE_PARAMETERS, _SEPARATE_STATES = 6, 8
# Users' names are plain text, even with $ or a leading underscore.
_STYLE: Any = {
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "font.size": 9,
}
_TRUTH: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 0.9, "label": "truth"}

Runs = list[tuple[dict[str, Array], str]]


def _band(axes: Any, x: Array, mean: Array, std: Array, colour: str) -> None:
    axes.fill_between(x, mean - 2 * std, mean + 2 * std, color=colour, alpha=0.22, linewidth=0)
    axes.plot(x, mean, color=colour, linewidth=1.1)


def _having(runs: Runs, name: str) -> list[tuple[dict[str, Array], str, int]]:
    return [
        (a, colour, a["parameter"].tolist().index(name))
        for a, colour in runs
        if name in a["parameter"]
    ]


def _true_value(runs: Runs, name: str) -> float:
    return next(
        (a["truth_parameter"][k] for a, _, k in _having(runs, name) if "truth_parameter" in a),
        np.nan,
    )


def _parameter_history(runs: Runs, name: str, axes: Any) -> None:
    truth = _true_value(runs, name)
    shown = [truth]
    for arrays, colour, k in _having(runs, name):
        mean, std = arrays["parameter_mean"][:, k], arrays["parameter_std"][:, k]
        _band(axes, arrays["time"], mean, std, colour)
        # The prior's width would flatten everything after it.
        later = slice(int(np.isfinite(mean).sum()) // 25, None)
        shown += [*(mean - 2 * std)[later], *(mean + 2 * std)[later], arrays["posterior_mean"][k]]
    if np.isfinite(truth):
        axes.axhline(truth, **_TRUTH)
    finite = np.array(shown)[np.isfinite(shown)]
    if len(finite) and (margin := 0.25 * np.ptp(finite)) > 1e-12 * abs(finite).max():
        axes.set_ylim(finite.min() - margin, finite.max() + margin)
    axes.set_title(f"{name}: online estimate ± 2 sd")


def _posterior(runs: Runs, name: str, axes: Any) -> None:
    for arrays, colour, k in _having(runs, name):
        values, weights = arrays["posterior_sample"][:, k], arrays["posterior_weight"]
        if np.isfinite(weights).all():
            order = np.argsort(values)
            values = values[order][weights[order] > 1e-5 * weights.max()]
            weights = weights[order][weights[order] > 1e-5 * weights.max()]
            # The narrowest quarter of the mass sets the smoothing, so separate modes stay apart.
            levels = np.linspace(0.02, 0.73, 30)
            quantiles = np.interp([levels, levels + 0.25], np.cumsum(weights) - weights / 2, values)
            width = (
                1.5 * np.ptp(quantiles, axis=0).min() * (weights @ weights) ** 0.2
                or 1e-9 * abs(values).max()
                or 1e-9
            )
            grid = np.linspace(values[0] - 3 * width, values[-1] + 3 * width, 600)
            density = np.array(
                [weights @ np.exp(-0.5 * ((x - values) / width) ** 2) for x in grid]
            ) / (width * np.sqrt(2 * np.pi))
            axes.fill_between(grid, density, color=colour, alpha=0.22, linewidth=0)
            axes.plot(grid, density, color=colour, linewidth=1.1)
    if np.isfinite(truth := _true_value(runs, name)):
        axes.axvline(truth, **_TRUTH)
    axes.set(title=f"{name}: posterior", xlabel=name, yticks=[], ylim=(0, None))
    axes.locator_params(axis="x", nbins=5)


def _parameter_profile(runs: Runs, axes: Any) -> None:
    for arrays, colour in runs:
        last = int(np.isfinite(arrays["log_evidence"]).sum()) - 1
        is_final = np.isfinite(arrays["posterior_mean"]).all()
        mean, std = (
            arrays[f"posterior_{kind}"] if is_final else arrays[f"parameter_{kind}"][last]
            for kind in ("mean", "std")
        )
        _band(axes, np.arange(len(mean)), mean, std, colour)
    if "truth_parameter" in runs[0][0]:
        axes.plot(runs[0][0]["truth_parameter"], **_TRUTH)
    axes.set(title="parameters: estimate ± 2 sd", xlabel="parameter number")


def _state_history(runs: Runs, state: int, shows_state: bool, kind: Kind, axes: Any) -> None:
    first, title = runs[0][0], f"state {state}"
    for column in (
        np.flatnonzero(first.get("observed_state", np.empty(0)) == state) if shows_state else []
    ):
        data = first["observation"][:, column]
        if (
            kind.sees_model_noise
            and np.isfinite(offsets := first["state_mean"][:, state] - data).any()
        ):
            data = data + offsets[np.isfinite(offsets)][0]
        axes.plot(first["time"], data, ".", color="0.45", markersize=2.5, label="data")
        title += f" ({first['observed'][column]})"
    for arrays, colour in runs:
        if state < len(arrays["state"]):
            _band(
                axes,
                arrays["time"],
                arrays["state_mean"][:, state],
                arrays["state_std"][:, state],
                colour,
            )
    if "truth_state" in first:
        axes.plot(first["time"], first["truth_state"][:, state], **_TRUTH | {"linewidth": 0.5})
    axes.set_title(f"{title}: estimate ± 2 sd")


def _field(times: Array, values: Array, title: str, ylabel: str, axes: Any) -> None:
    stride = max(1, values.shape[1] // 1000)
    shown = values[:, ::stride]
    low, high = (
        np.percentile(shown[np.isfinite(shown)], [0.5, 99.5])
        if np.isfinite(shown).any()
        else (0, 1)
    )
    style = (
        {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
        if low < 0 < high
        else {}
    )
    mesh = axes.pcolormesh(
        times,
        np.arange(0, values.shape[1], stride),
        shown.T,
        shading="nearest",
        rasterized=True,
        **style,
    )
    axes.figure.colorbar(mesh, ax=axes, pad=0.01)
    axes.set(title=title, ylabel=ylabel)


def _data(arrays: dict[str, Array], axes: Any) -> None:
    axes.set_prop_cycle(color=["0.2", "0.45", "0.7"])
    axes.plot(arrays["time"], arrays["observation"], ".", markersize=2)
    axes.set_title(f"data ({', '.join(arrays['observed'][:3])})")


def _effective_size(runs: Runs, axes: Any) -> None:
    for arrays, colour in runs:
        if "ess" in arrays:
            axes.plot(arrays["time"], arrays["ess"], color=colour, linewidth=0.9)
            events = np.diff(arrays.get("transports", np.zeros(len(arrays["time"]))), prepend=0) > 0
            if events.any():
                axes.plot(
                    arrays["time"][events],
                    0 * arrays["time"][events],
                    "|",
                    color=colour,
                    markersize=12,
                    label="transport",
                )
    axes.set(title="effective size", ylim=(0, None))


def _innovations(runs: Runs, axes: Any) -> None:
    for arrays, colour in runs:
        columns = slice(None, None, max(1, len(arrays["observed"]) // 4))
        shown = np.where(
            np.isnan(arrays["observation"]) | (arrays["innovation"] == 0),
            np.nan,
            arrays["innovation"],
        )
        if "row" in arrays:
            dropped = arrays["row"][arrays["row_dropped"] == 1]
            shown[np.isin(arrays["time"], dropped)] = np.nan
            axes.plot(
                dropped,
                0 * dropped,
                "x",
                color="crimson",
                markersize=4,
                zorder=3,
                label="dropped" if len(dropped) else None,
            )
        axes.plot(arrays["time"], shown[:, columns], ".", color=colour, markersize=2, alpha=0.6)
    for level in (-2, 2):
        axes.axhline(level, color="0.3", linewidth=0.6)
    axes.set_title("normalised innovations (95% should lie within ± 2)")


def _panels(
    results: Sequence[Contents], labels: Sequence[str], runs: Runs
) -> list[Callable[[Any], None]]:
    first, bind = runs[0][0], functools.partial
    observations = tomllib.loads(results[0].attributes["run_file"])["observations"]
    kind, times = KINDS[observations["kind"]], first["time"]
    names = list(dict.fromkeys(name for arrays, _ in runs for name in arrays["parameter"].tolist()))
    panels: list[Callable[[Any], None]] = [bind(_parameter_profile, runs)]
    if len(names) <= _SEPARATE_PARAMETERS:
        panels = [
            bind(panel, runs, name) for name in names for panel in (_parameter_history, _posterior)
        ]
    are_differences = observations.get("values") == "differences"
    shows_state = "observed_state" in first and not kind.along and not are_differences
    if len(first["state"]) <= _SEPARATE_STATES:
        panels += [bind(_state_history, runs, state, shows_state, kind) for state in first["state"]]
    else:
        for (arrays, _), label in zip(runs, labels, strict=True):
            panels.append(
                bind(
                    _field,
                    arrays["time"],
                    arrays["state_mean"],
                    f"state estimate ({label})",
                    "state",
                )
            )
        if "truth_state" in first:
            panels.append(
                bind(
                    _field,
                    times,
                    first["state_mean"] - first["truth_state"],
                    f"estimate - truth ({labels[0]})",
                    "state",
                )
            )
        if shows_state and len(first["observed"]) <= _SEPARATE_STATES:
            panels.append(bind(_state_history, runs, int(first["observed_state"][0]), True, kind))
    if len(first["observed"]) > _SEPARATE_STATES:
        is_rate = kind.along != 0 and not are_differences and len(times) > 1
        shown = (
            np.gradient(first["observation"], times, axis=0) if is_rate else first["observation"]
        )
        panels.append(
            bind(_field, times, shown, "data, dY/dt" if is_rate else "data", "observed component")
        )
    elif not shows_state:
        panels.append(bind(_data, first))
    if any("ess" in arrays for arrays, _ in runs):
        panels.append(bind(_effective_size, runs))
    return [*panels, bind(_innovations, runs)]


def draw(results: Sequence[Contents], labels: Sequence[str]) -> Figure:
    labels = [
        label + " (unfinished)" * (contents.attributes["status"] != "finished")
        for contents, label in zip(results, labels, strict=True)
    ]
    runs = [(contents.arrays, f"C{k}") for k, contents in enumerate(results)]
    panels, unit = _panels(results, labels, runs), results[0].attributes["time_unit"]
    rows = -(-len(panels) // 2)
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(11, 0.4 + 2.3 * rows), layout="constrained")
        marks: dict[str, Any] = {}
        for index, panel in enumerate(panels):
            axes = figure.add_subplot(
                rows, 2, index + 1, xlabel=f"time ({unit})" if unit else "time"
            )
            panel(axes)
            handles, names = axes.get_legend_handles_labels()
            marks |= dict(zip(names, handles, strict=True))
        lines = [matplotlib.lines.Line2D([], [], color=colour) for _, colour in runs]
        legend = figure.legend(
            [*lines, *marks.values()],
            ["."] * (len(lines) + len(marks)),
            loc="outside upper center",
            ncols=6,
            frameon=False,
        )
        for text, label in zip(legend.get_texts(), [*labels, *marks], strict=True):
            text.set_text(label)
    return figure


def save(figure: Figure, path: Path) -> None:
    formats = figure.canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise InputError(f"{path} has no known picture format; end its name in .png, .pdf or .svg.")
    try:
        figure.savefig(path, dpi=110)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another folder.") from None

"""Many states, or many readings, as images in space and time."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array
from . import marks, readings
from .run import Run
from .sheet import Panel, Row

_MOST_TIMES, _MOST_PLACES, _FEWEST_PLACES, _MOST_FIELDS = 800, 400, 9, 3
_HEIGHT, _GUTTER = 1.0, 0.12
# Built-in models whose state is several fields, one after another.
_PARTS: dict[str, tuple[str, ...]] = {"wave": ("u", "v")}


@dataclass
class _Image:
    """`scale` holds the values that set the colours, so that images can share them."""

    title: str
    x: Array
    places: Array
    values: Array
    scale: Array


def _fields_by_place(run: Run) -> int:
    """How many times over the localisation's coordinates list the same places."""
    table, states = run.settings["filter"].get("localisation"), len(run.arrays["state"])
    places = table.get("coordinates") if isinstance(table, dict) else None
    if (
        not isinstance(places, list)
        or len(places) != states
        or run.arrays["state"].dtype.kind == "U"
    ):
        return 1
    counts = range(min(_MOST_FIELDS, states // _FEWEST_PLACES), 1, -1)
    return next((n for n in counts if places == places[: states // n] * n), 1)


def _parts(run: Run) -> list[tuple[str, range]]:
    states, names = len(run.arrays["state"]), _PARTS.get(run.settings["model"].get("builtin"))
    if not names:
        count = _fields_by_place(run)
        names = ("",) if count == 1 else tuple(f"field {k}" for k in range(count))
    size = states // len(names)
    return [(name, range(k * size, (k + 1) * size)) for k, name in enumerate(names)]


def state_title(run: Run, state: int) -> str:
    for name, states in _parts(run):
        if name and state in states:
            return f"{name} at point {state - states.start}"
    return run.state_name(state)


def typical_states(run: Run) -> list[int]:
    """One that is observed and one that is not, to be drawn with their bands."""
    observed = run.observed_states
    hidden = np.setdiff1d(np.arange(len(run.arrays["state"])), observed)
    # The middle of the widest gap between the readings is the hardest to estimate.
    gap = max(np.split(hidden, np.flatnonzero(np.diff(hidden) > 1) + 1), key=len).tolist()
    return [found[len(found) // 2] for found in (observed, gap) if found]


def _rows(run: Run) -> Array:
    settled = np.flatnonzero(run.is_settled)
    return settled[marks.thinned(len(settled), _MOST_TIMES)]


def _draw(run: Run, image: _Image, ylabel: str, has_ticks: bool, axes: Any) -> None:
    mesh = axes.pcolormesh(
        image.x,
        image.places,
        image.values.T,
        shading="nearest",
        rasterized=True,
        **marks.colours_for(image.scale),
    )
    marks.colour_bar(axes, mesh)
    if run.forecasts and image.x[-1] > run.x[-1]:
        axes.axvline(run.x[-1], color="black", lw=0.7)
    axes.spines[:].set_visible(True)
    axes.yaxis.get_major_locator().set_params(integer=True)
    axes.set(title=image.title, ylabel=ylabel)
    axes.tick_params(labelleft=bool(ylabel))
    marks.time_axis(axes, run, has_ticks)


def _row(run: Run, images: list[_Image], ylabel: str, has_ticks: bool) -> Row:
    def draw(image: _Image, axes: Any) -> None:
        _draw(run, image, ylabel * (image is images[0]), has_ticks, axes)
        # All have the fit's extent, so that they can share an axis.
        places = max((found.places for found in images), key=np.ptp)
        axes.set_ylim(places[0] - 0.5, places[-1] + 0.5)

    return Row([Panel(partial(draw, image)) for image in images], _HEIGHT, has_ticks, _GUTTER)


def _data_image(run: Run, columns: Array, places: Array, fit: Array | None) -> _Image:
    """In the fit's colours, if it is the same quantity."""
    rows = _rows(run)
    if run.kind.along:
        title, values = "data, dY/dt", readings.rates(run, columns)[rows]
    else:
        title, values = "data", run.arrays["observation"][np.ix_(rows, columns)]
    scale = values if fit is None or run.kind.sees_model_noise else fit
    return _Image(title, run.x[rows], places, values, scale)


def reading_row(run: Run) -> Row:
    """For many readings that are not states."""
    columns = marks.thinned(len(run.arrays["observed"]), _MOST_PLACES)
    if "fitted_reading" not in run.arrays or not run.is_finished:
        return _row(run, [_data_image(run, columns, columns, None)], "component", True)
    rows = _rows(run)
    fit = run.arrays["fitted_reading"][np.ix_(rows, columns)]
    fitted = _Image("the fitted path's reading", run.x[rows], columns, fit, fit)
    return _row(run, [_data_image(run, columns, columns, fit), fitted], "component", True)


def _images(run: Run, name: str, states: range) -> list[_Image]:
    """The data, or failing that the truth; the fit; and its error, or failing that its sd."""
    rows, places = _rows(run), marks.thinned(len(states), _MOST_PLACES)
    cells, x = np.ix_(rows, states.start + places), run.x[rows]
    mean, std = (values[cells] for values in run.path)
    past, whole = mean, x
    if run.forecasts:
        whole = np.append(x, run.place(run.arrays["forecast_time"]))
        mean, std = (
            np.vstack([values, run.arrays[f"forecast_{kind}"][:, states.start + places]])
            for kind, values in (("mean", mean), ("std", std))
        )
    title = "smoothed mean" if run.is_smoothed else "filtered mean"
    images = [_Image(title + ", forecast" * run.forecasts, whole, places, mean, mean)]
    read = sorted((s - states.start, k) for k, s in enumerate(run.observed_states) if s in states)
    truth = run.arrays["truth_state"][cells] if run.is_twin else np.full(1, np.nan)
    if len(read) >= _FEWEST_PLACES:
        where, columns = np.array(read)[marks.thinned(len(read), _MOST_PLACES)].T
        images.insert(0, _data_image(run, columns, where, mean))
    elif np.isfinite(truth).any():
        images[0].scale = both = np.append(mean, truth)
        images.insert(0, _Image("truth", x, places, truth, both))
    # Where the state is the data, it has neither an error nor a spread.
    tiny = 1e-9 * np.nan_to_num(abs(mean)).max()
    if (abs(past - truth) > tiny).any() and (std > tiny).any():
        errors = (past - truth) / np.where(std > tiny, std, np.inf)[: len(x)]
        images.append(_Image("error, in sds", x, places, errors, np.array([-3.0, 3.0])))
    elif (std > tiny).any():
        images.append(_Image("sd", whole, places, std, std[len(x) // 10 :]))
    for image in images:
        owner = "" if run.is_alone or image.title.startswith(("data", "truth")) else run.label
        prefix = ", ".join(filter(None, [name, owner]))
        image.title = f"{prefix}: {image.title}" if prefix else image.title
    return images


def state_rows(runs: list[Run]) -> list[Row]:
    found = [
        (run, _images(run, name, states), "grid point" if name else "state")
        for run in runs
        if run.reached and len(run.arrays["state"]) >= _FEWEST_PLACES
        for name, states in sorted(
            _parts(run), key=lambda part: set(part[1]).isdisjoint(run.observed_states)
        )
    ]
    # Only images that stand in the same columns and are of the same run can share a time axis.
    shapes = [(id(run), len(images)) for run, images, _ in found]
    return [_row(*row, shapes[k + 1 : k + 2] != [shapes[k]]) for k, row in enumerate(found)]

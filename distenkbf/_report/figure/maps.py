"""A grid's last mean and spread, its last readings and their innovations, as maps."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter

from ..._arrays import Array
from ..._checks.innovations import normalised_innovations
from ..._grid.conventions import LATITUDE, LONGITUDE, units_of
from ..._grid.grid import Coordinate, Grid, Variable
from ..._grid.interpolation import round_the_earth
from ..._problem.network import Fate
from ..._problem.positions import column_for
from ..dates import written_dates
from . import marks
from .run import Run
from .sheet import WIDTH, Panel, Row, Section

_MOST_VARIABLES, _MOST_DOTS, _WIDE = 3, 20_000, 4  # a map wider than that has a row to itself
_PIXELS, _NEIGHBOURS = 300, 7  # along each side; and the one that is as far as a cell reaches
_HEIGHTS, _LAND = (0.6, 1.9), "0.85"


@dataclass
class _Map:
    """A variable's surface, at the first of any other levels."""

    variable: Variable
    up: Coordinate
    across: Coordinate

    def __post_init__(self) -> None:
        on_it = {*self.up.dims, *self.across.dims}
        self._level = tuple(slice(None) if dim in on_it else 0 for dim in self.variable.dims)
        self.x, self.y = (self.of(self.variable.spread(own)) for own in (self.across, self.up))
        self._west = np.nan
        if self.across.role == LONGITUDE:
            rising, wraps = round_the_earth(self.x[np.isfinite(self.x)])
            self._west = np.nanmin(self.x) if wraps else rising.min()
            self.x = self.turned(self.x)

    def turned(self, x: Array) -> Array:
        """Longitudes from the map's western edge, less a little for a reading just beyond it."""
        return x if np.isnan(self._west) else self._west + (x - self._west + 1e-3) % 360 - 1e-3

    def of(self, values: Array) -> Array:
        return np.broadcast_to(values, self.variable.shape)[self._level]

    def of_states(self, states: Array) -> Array:
        return self.of(states[self.variable.rows].reshape(self.variable.shape))

    @property
    def levels(self) -> list[Coordinate]:
        return [own for own in self.variable.coordinates if own not in (self.up, self.across)]

    @property
    def where(self) -> str:
        return "".join(f", {own.name} {own.values.flat[0]:g}" for own in self.levels)

    @property
    def aspect(self) -> float:
        """Its width over its height."""
        return float(
            np.ptp(self.x[np.isfinite(self.x)]) / (np.ptp(self.y[np.isfinite(self.y)]) or 1)
        )


def maps_of(grid: Grid | None) -> list[_Map]:
    found = []
    for variable in grid.variables if grid else ():
        pair = [own for role in (LATITUDE, LONGITUDE) if (own := variable.along(role))]
        pair = pair or [own for own in variable.coordinates if own.values.size > 1][-2:]
        if len(pair) == 2:
            found.append(_Map(variable, *sorted(pair, key=lambda own: own.role == "x")))
    return found[:_MOST_VARIABLES]


def _frame(surface: _Map, title: str, drawn: Any, axes: Any) -> None:
    marks.colour_bar(axes, drawn)
    x, y = surface.x, surface.y
    axes.set(title=title, xlim=(np.nanmin(x), np.nanmax(x)), ylim=(np.nanmin(y), np.nanmax(y)))
    axes.spines[:].set_visible(True)
    if surface.across.role == LONGITUDE:
        axes.xaxis.set_major_formatter(
            FuncFormatter(lambda east, _: _degrees((east + 180) % 360 - 180, "EW"))
        )
        axes.yaxis.set_major_formatter(FuncFormatter(lambda north, _: _degrees(north, "NS")))
    else:
        axes.set(xlabel=surface.across.name, ylabel=surface.up.name)


def _degrees(angle: float, letters: str) -> str:
    return f"{abs(angle):g}°" + letters[int(angle < 0)] * bool(abs(angle) % 180)


def _as_pixels(x: Array, y: Array, values: Array) -> tuple[Array, Array, Array]:
    """Each takes the value of the nearest cell, if one is near. Cells may go round a pole."""
    from scipy.spatial import KDTree

    is_known = np.isfinite(x + y)
    cells, values = np.column_stack([x[is_known], y[is_known]]), values[is_known]
    across, up = np.meshgrid(*np.linspace(cells.min(axis=0), cells.max(axis=0), _PIXELS).T)
    tree = KDTree(cells)
    distances, nearest = tree.query(np.column_stack([across.ravel(), up.ravel()]))
    spacings = tree.query(cells[nearest], [min(_NEIGHBOURS, len(cells))])[0][:, 0]
    return across, up, np.where(distances <= spacings, values[nearest], np.nan).reshape(up.shape)


def _shade(surface: _Map, values: Array, axes: Any, **colours: Any) -> Any:
    x, y = surface.x, surface.y
    if surface.across.dims == surface.up.dims:
        x, y, values = _as_pixels(x, y, values)
    else:  # It is regular, but may begin at any longitude.
        along = int(np.ptp(x[0]) > 0)
        order = x.take(0, 1 - along).argsort()
        x, y, values = (np.take(own, order, along) for own in (x, y, values))
    return axes.pcolormesh(x, y, values, shading="nearest", rasterized=True, **colours)


def _field(surface: _Map, title: str, values: Array, axes: Any) -> None:
    axes.set_facecolor(_LAND)
    _frame(surface, title, _shade(surface, values, axes, **marks.colours_for(values)), axes)


def _dots(surface: _Map, title: str, mean: Array, dots: Array, scale: Array, axes: Any) -> None:
    """`dots` has the rows x, y, value, and whether it was rejected."""
    _shade(
        surface,
        np.where(np.isnan(mean), 1.0, np.nan),
        axes,
        cmap="gray",
        vmin=0,
        vmax=1 / float(_LAND),
    )
    x, y, values, _ = dots[:, dots[3] == 0][:, marks.thinned(int((dots[3] == 0).sum()), _MOST_DOTS)]
    size, edge = float(np.clip(3000 / max(len(x), 1), 0.5, 12)), 0.2 * (len(x) < 1000)
    drawn = axes.scatter(
        x,
        y,
        size,
        values,
        edgecolors="0.3",
        linewidths=edge,
        rasterized=True,
        **marks.colours_for(scale),
    )
    if dots[3].any():
        axes.plot(*dots[:2, dots[3] == 1], "x", color=marks.ALARM, ms=4, mew=0.8, label="rejected")
    _frame(surface, title, drawn, axes)


def _moving_readings(run: Run, surface: _Map, grid: Grid) -> Array:
    arrays, name = run.arrays, surface.variable.name.casefold()
    names, positions = arrays["position"].tolist(), arrays["reading_position"]
    columns = [
        k
        for k, own in enumerate(arrays["observed"])
        if own.casefold() == name or len(grid.variables) == 1
    ]
    along = [column_for(own, names) for own in (surface.across, surface.up)]
    is_drawn = (arrays["reading_status"] <= Fate.REJECTED) & np.isin(
        arrays["reading_observed"], columns
    )
    for own in surface.levels:  # Only those that are nearest to the level that is drawn.
        if (k := column_for(own, names)) is not None and own.values.size > 1:
            is_drawn &= abs(positions[:, k] - own.values[0]) <= abs(positions[:, k] - own.values[1])
    if None in along or not is_drawn.any():
        return np.empty((5, 0))
    times = arrays["reading_time"]
    cycle = run.settings["filter"].get("cycle", 0)
    is_drawn &= times >= min(
        times[is_drawn].max(), arrays["time"][run.reached - 1] - 0.999999 * cycle
    )
    x, y = (positions[:, k] for k in along)
    found = (
        surface.turned(x),
        y,
        arrays["reading_value"],
        normalised_innovations(arrays),
        arrays["reading_status"],
    )
    return np.array([own[is_drawn] for own in found])


def _fixed_readings(run: Run, surface: _Map) -> Array:
    arrays, variable = run.arrays, surface.variable
    cells = np.array(run.observed_states, np.int64) - variable.first
    values, innovations = (
        arrays[name][run.reached - 1, : len(cells)] for name in ("observation", "innovation")
    )
    is_drawn = np.isin(
        cells, surface.of(np.arange(np.prod(variable.shape)).reshape(variable.shape))
    ) & np.isfinite(values)
    x, y = (
        np.broadcast_to(variable.spread(own), variable.shape).flat[cells[is_drawn]]
        for own in (surface.across, surface.up)
    )
    dropped = (
        arrays["row_reading_dropped"][-1] == 1
        if "row_reading_dropped" in arrays
        else values > np.inf
    )
    return np.array(
        [
            surface.turned(x),
            y,
            values[is_drawn],
            innovations[is_drawn],
            dropped[: len(cells)][is_drawn],
        ]
    )


def _panels(run: Run, surface: _Map, grid: Grid) -> list[Panel]:
    variable, owner = surface.variable, "" if run.is_alone else f"{run.label}: "
    name = (
        owner + variable.name + (f" ({units})" if (units := units_of(variable.attributes)) else "")
    )
    mean, std = (surface.of_states(own[run.reached - 1]) for own in run.path)
    drawn = [
        partial(_field, surface, f"{name}{surface.where}: mean", mean),
        partial(_field, surface, f"{name}{surface.where}: sd", std),
    ]
    found = (
        _moving_readings(run, surface, grid)
        if "position" in run.arrays
        else _fixed_readings(run, surface)
    )
    if found.size:
        drawn += [
            partial(
                _dots,
                surface,
                f"{name}{surface.where}: the last readings",
                mean,
                found[[0, 1, 2, 4]],
                mean,
            ),
            partial(
                _dots,
                surface,
                "their normalised innovations",
                mean,
                found[[0, 1, 3, 4]],
                np.array([-3.0, 3.0]),
            ),
        ]
    return [*map(Panel, drawn)]


def section(runs: list[Run]) -> Section | None:
    """None unless the first run has a surface to draw."""
    rows = []
    for run in (run for run in runs if run.reached and run.grid):
        assert run.grid
        for surface in maps_of(run.grid):
            panels, count = _panels(run, surface, run.grid), 1 if surface.aspect > _WIDE else 2
            height = float(np.clip(0.7 * WIDTH / count / surface.aspect, *_HEIGHTS))
            rows += [Row(panels[k : k + count], height) for k in range(0, len(panels), count)]
    if not (rows and runs[0].grid and runs[0].reached):
        return None
    time = runs[0].arrays["time"][runs[0].reached - 1 : runs[0].reached]
    dates = written_dates(time, runs[0].contents.attributes["time_unit"])
    remark = f"at t = {time[0]:g}" if dates is None else f"at {dates[0]}"
    more = len(runs[0].grid.variables) > _MOST_VARIABLES
    return Section("Maps", remark + f"; the first {_MOST_VARIABLES} variables" * more, rows)

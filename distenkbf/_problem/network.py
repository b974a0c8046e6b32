"""Readings one by one: each with its own time, its own row of H and its own fate.

A table with positions is taken so, and so is any other if it has cycles or withholds readings. The
filter's rows are then the times of its analyses. A cycle runs from one of those to the next, and
holds the readings after its start, up to and with its end.
"""

import datetime
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import InputError
from .data import Data, Truth
from .dates import time_of
from .forcing import SAME_TIME
from .model import Equation
from .positions import Located, locate, required_grid, unit_notes
from .readings import substeps
from .sensor import Operator, Sensor

_STOPS = 16  # a choice: in a cycle, at which the model may stop though its step is longer
_MANY = 10  # a choice: readings, which are not all off the grid by chance
_MOST_CYCLES = 10**7  # more can only be a mistaken unit


class Fate(IntEnum):
    USED = 0
    REJECTED = 1
    WITHHELD = 2
    OFF_THE_GRID = 3


@dataclass(frozen=True, eq=False)
class Network:
    """The readings that are on the grid, in the order of time."""

    numbers: Array  # among all the readings, in the table's order
    times: Array
    values: Array
    errors: Array  # their own sds, or 0
    columns: Array  # of the data
    is_withheld: Array
    H: Any  # sparse
    places: Array | None  # None if each is where its column is
    firsts: Array  # of each row, and then the end
    stops: Array  # times within the cycles at which the model must stand
    step: float | None  # the longest, for a `step` function that has been given none
    table: dict[str, Array]  # the result's datasets that are known from the start
    operator: Operator  # of the columns, if they have no positions

    @cached_property
    def most_at_once(self) -> int:
        return int(np.diff(self.firsts).max())


def why_singly(sensor: Sensor, cycle: float | None) -> str | None:
    """The key that asks for a network, if any does."""
    asked = {
        "observations.positions": sensor.has_positions,
        "filter.cycle": cycle is not None,
        "observations.withhold": sensor.withholds is not None,
    }
    return next((key for key, is_asked in asked.items() if is_asked), None)


def require_plain(sensor: Sensor, data: Data, key: str) -> None:
    others = {
        "a path": sensor.kind.accumulates,
        "h": sensor.h,
        "a distribution": sensor.distribution,
        "a log_density": sensor.log_density,
        "a period": sensor.period is not None,
        "series": data.series,
    }
    for what in (what for what, is_there in others.items() if is_there):
        raise InputError(
            f"{key} cannot go with {what}: it is for discrete readings of the state itself, with "
            "Gaussian errors, in one record. Remove one or the other."
        )


def _picked(share: float, *keys: Array) -> Array:
    """By a hash of what each reading is, so that it is the same in any file that holds it."""
    mixed = np.zeros(len(keys[0]), np.uint64)
    for key in keys:  # The mixing function of SplitMix64 (Steele, Lea and Flood 2014).
        mixed += (key.astype(float) + 0.0).view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed / 2.0**64 < share


def _analysis_times(start: float, times: Array, cycle: float | None) -> tuple[Array, Array]:
    """And the row of each reading."""
    if cycle is None:
        ends = np.union1d([start], times)
        return ends, np.searchsorted(ends, times)
    if (times[-1] - start) / cycle > _MOST_CYCLES:
        raise InputError(
            f"filter.cycle = {cycle:g} makes {(times[-1] - start) / cycle:.3g} cycles of these "
            "data. Give it in the data's unit of time."
        )
    rows = np.maximum(np.ceil((times - start) / cycle - SAME_TIME), 0).astype(np.int64)
    return start + cycle * np.arange(rows[-1] + 1), rows


def _stepping(
    model: Equation,
    ends: Array,
    times: Array,
    cycle: float | None,
    longest: float | None,
    ignores_dt: Callable[[], bool],
) -> tuple[Array, float | None]:
    """The model stops at a cycle's times if they are few, and is otherwise interpolated."""
    if cycle is None:
        return np.empty(0), longest
    distinct = np.unique(times)
    distinct = distinct[np.diff(distinct, prepend=-np.inf) > SAME_TIME * cycle]
    phases = (distinct - ends[0]) / cycle
    inner = distinct[abs(phases - np.rint(phases)) > SAME_TIME]
    if len(inner) and model.step and ignores_dt():
        if longest is None:
            raise InputError(
                "The model's step does the same whatever dt is, so the run cannot tell how many "
                "make a cycle. Set filter.dt to the time that one step stands for."
            )
        return np.empty(0), longest
    if longest is None and not model.drift and len(distinct) > 1:
        longest = max(float(np.median(np.diff(np.union1d(ends[:1], distinct)))), cycle / _STOPS)
        longest = cycle / substeps(cycle, longest)
    rows = np.searchsorted(ends, inner)
    return inner[np.bincount(rows)[rows] <= max(_STOPS, substeps(cycle, longest or 0.0))], longest


def _truth_at(data: Data, ends: Array) -> Truth | None:
    if (truth := data.truth) is None:
        return None
    times, states = truth.times, truth.states
    if times is None:
        rows = np.arange(len(data.times)) if data.source_rows is None else data.source_rows
        times, states = data.times[np.isin(rows, truth.rows)], states[np.isin(truth.rows, rows)]
    slack = SAME_TIME * np.diff(ends).min(initial=1)
    nearest = np.searchsorted(times, ends - slack).clip(max=len(times) - 1)
    rows = np.flatnonzero(abs(times[nearest] - ends) <= slack)
    return replace(truth, rows=rows, states=states[nearest[rows]], times=None)


def _where_columns_read(operator: Operator, columns: Array) -> Any:
    from scipy import sparse

    if operator.selection is None:
        return sparse.csr_array(operator.matrix)[columns]
    each = np.ones(len(columns)), operator.selection[columns], np.arange(len(columns) + 1)
    return sparse.csr_array(each, (len(columns), operator.states))


def _notes(data: Data, is_on: Array, located: Located | None) -> list[str]:
    notes = []
    if located and (count := np.isnan(data.values).all(axis=1).sum()):
        notes.append(f"{count:,} rows hold no value, and are left out of the readings.")
    if located and not is_on.all():
        land = located.is_on_land.sum()
        notes.append(
            f"Of {len(is_on):,} readings, {(~is_on).sum() - land:,} are off the grid and {land:,} "
            "are in masked cells. They are not used, and have reading_status 3."
        )
    return notes


def _refuse_all_off(data: Data, model: Equation) -> InputError:
    assert data.positions and model.grid

    def span(name: str, values: Array) -> str:
        return f"{name} {np.fmin.reduce(values, None):g} to {np.fmax.reduce(values, None):g}"

    theirs = map(span, data.positions.names, data.positions.values.T)
    ours = (span(own.name, own.values) for own in model.grid.variables[0].coordinates)
    return InputError(
        f"Every reading is off the grid or in a masked cell. They have {', '.join(theirs)}, "
        f"and the grid has {', '.join(ours)}. Give the positions in the grid's units and signs."
    )


def network_of(
    model: Equation,
    sensor: Sensor,
    data: Data,
    operator: Operator,
    cycle: float | None,
    longest: float | None,
    ignores_dt: Callable[[], bool],
) -> tuple[Network, Data]:
    """And the data by the filter's rows, with each column's mean reading there."""
    rows, columns = np.nonzero(~np.isnan(data.values))
    times, values = data.times[rows], data.values[rows, columns]
    located = locate(data, required_grid(model.grid), rows, columns) if data.positions else None
    H = located.H if located else _where_columns_read(operator, columns)
    is_on = np.diff(H.indptr) > 0 if located else np.ones(len(rows), bool)
    # A quiet day's few readings may all be on land, and must not stop a cycle of runs.
    if not is_on.any() and (model.start_time is None or len(rows) >= _MANY):
        raise _refuse_all_off(data, model)
    is_withheld = np.zeros(len(rows), bool) if data.is_withheld is None else data.is_withheld[rows]
    if sensor.withholds:
        places = data.positions.values[rows].T if data.positions else np.empty(0)
        # A clock starts at its file's first row, so dates are counted from one that is fixed.
        since = times - (time_of(datetime.date(2000, 1, 1), data.time_unit) or 0)
        is_withheld = _picked(sensor.withholds, since.round(4), columns, *places)
    errors = np.zeros(len(rows)) if data.errors is None else data.errors[rows, columns]

    order = np.argsort(rows if data.source_rows is None else data.source_rows[rows], kind="stable")
    fates = np.where(is_on, np.where(is_withheld, Fate.WITHHELD, np.nan), Fate.OFF_THE_GRID)
    table = {"time": times, "value": values, "observed": 1.0 * columns, "status": fates}
    table |= {"position": data.positions.values[rows]} if data.positions else {}

    start = float(data.times[0] if model.start_time is None else model.start_time)
    data.only(np.zeros(1, np.int64)).starting_at(start)  # It refuses a row before the start.
    ends, cycles = _analysis_times(start, times, cycle)
    stops, step = _stepping(model, ends, times[is_on], cycle, longest, ignores_dt)
    on = slice(None) if is_on.all() else is_on
    network = Network(
        numbers=np.argsort(order)[on],
        times=times[on],
        values=values[on],
        errors=errors[on],
        columns=columns[on],
        is_withheld=is_withheld[on],
        H=H if is_on.all() else H[is_on],
        places=located.places[on] if located else None,
        firsts=np.searchsorted(cycles[on], np.arange(len(ends) + 1)),
        stops=stops,
        step=step,
        table={f"reading_{name}": own[order] for name, own in table.items()},
        operator=operator,
    )
    shape, is_used = (len(ends), len(data.names)), is_on & ~is_withheld
    cells = np.ravel_multi_index((cycles, columns), shape)[is_used]
    sums, counts = (np.bincount(cells, own, math.prod(shape)) for own in (values[is_used], None))
    least = np.full(math.prod(shape), np.nan)
    np.fmin.at(least, cells, errors[is_used])
    return network, replace(
        data,
        times=ends,
        values=(sums / np.where(counts, counts, np.nan)).reshape(shape),
        errors=None if data.errors is None else least.reshape(shape),
        notes=data.notes
        + _notes(data, is_on, located)
        + (unit_notes(data, model.grid) if model.grid and located else []),
        truth=_truth_at(data, ends),
        source_rows=None,
        positions=data.positions and replace(data.positions, values=np.empty((0, 0))),
        is_withheld=None,
    )

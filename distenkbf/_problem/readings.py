"""How every filter meets the data: a row at a time, with its model steps, its gaps and the gate.

A path's reading is its value less the last one used, so a missing or dropped point loses nothing:
its component is *carried*, and a later row supplies the whole increment.
"""

import math

import numpy as np

from .._arrays import Array
from .._kernels.compile import helper, kernel
from .._kernels.records import Flags, Matrix, Record, Vector, unset
from .sensor import Sensor


class Readings(Record):
    times: Vector = unset()
    values: Matrix = unset()
    dropped: Flags = unset()  # by the gate; a replay is given those of the online pass
    row: int = unset()  # the one in hand, or else the next

    is_path: bool
    longest_step: float  # 0 for one step a row
    halvings: int = unset()  # of every step, to check that it is small enough
    limits: Vector  # the gate's, on the squared distance of 1, 2, ... components; or empty
    anchors: Vector  # each component's last value used

    # The row in hand runs from `start` to `time` in `steps` of `dt`.
    start: float = unset()
    time: float
    steps: int = unset()
    dt: float = unset()
    reading: Vector  # NaN where there is none
    carried: Flags
    seen: int = unset()  # components with a reading
    carries: bool = unset()


def make_readings(sensor: Sensor, size: int, time: float, longest_step: float | None) -> Readings:
    limits = np.empty(0)
    if sensor.gate is not None:
        from scipy.special import chdtri

        tail = math.erfc(sensor.gate / math.sqrt(2))
        limits = chdtri(np.arange(1, size + 1), max(tail, 1e-300))
    return Readings(
        is_path=sensor.is_path,
        longest_step=longest_step or 0.0,
        limits=limits,
        anchors=np.full(size, np.nan),
        time=time,
        reading=np.zeros(size),
        carried=np.zeros(size, bool),
    )


def feed(readings: Readings, times: Array, values: Array) -> None:
    """Rows that follow any so far."""
    readings.times, readings.values = np.ascontiguousarray(times, float), values
    readings.dropped, readings.row = np.zeros(len(times), bool), 0


def seek(readings: Readings, row: int) -> None:
    """Stand where a pass would after the rows before this one."""
    readings.row, readings.time = row, readings.times[row - 1]
    used = ~np.isnan(readings.values[:row]) & ~readings.dropped[:row, None]
    latest = row - 1 - used[::-1].argmax(axis=0)
    found = readings.values[latest, np.arange(len(latest))]
    readings.anchors[:] = np.where(used.any(axis=0), found, np.nan)


@helper
def substeps(span: float, longest: float) -> int:
    """Model steps across a row. The slack keeps rounded times from adding a step."""
    if not (longest and span):
        return 1 if span else 0
    return max(1, math.ceil(span / longest - 1e-4))


@kernel
def _read(readings: Readings) -> None:
    values, reading, carried = readings.values[readings.row], readings.reading, readings.carried
    is_dropped, is_path = readings.dropped[readings.row], readings.is_path
    seen, carries = 0, False
    for k in range(len(reading)):
        value = math.nan if is_dropped else values[k]
        reading[k] = value - readings.anchors[k] if is_path else value
        carried[k] = is_path and math.isnan(value)
        seen += not math.isnan(reading[k])
        carries |= carried[k]
    readings.seen, readings.carries = seen, carries


@kernel
def open_row(readings: Readings) -> None:
    readings.start, readings.time = readings.time, readings.times[readings.row]
    span = readings.time - readings.start
    readings.steps = substeps(span, readings.longest_step) << readings.halvings
    readings.dt = span / max(readings.steps, 1)
    _read(readings)


@helper
def gate_limit(readings: Readings) -> float:
    """The squared distance of an innovation beyond which this row is to be dropped."""
    return readings.limits[readings.seen - 1] if len(readings.limits) else math.inf


@kernel
def drop_row(readings: Readings) -> None:
    """The row in hand becomes a missing one."""
    readings.dropped[readings.row] = True
    _read(readings)


@kernel
def close_row(readings: Readings) -> None:
    if readings.is_path:
        values, anchors = readings.values[readings.row], readings.anchors
        for k in range(len(anchors)):
            if not readings.carried[k]:
                anchors[k] = values[k]
    readings.row += 1


@helper
def is_kept(readings: Readings, every: int) -> bool:
    """Whether the row just closed enters a history of every n-th row and the last; 0 keeps none."""
    return every > 0 and ((readings.row - 1) % every == 0 or readings.row == len(readings.times))

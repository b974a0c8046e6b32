"""Handing the engine each row of a network's readings, and noting what became of them."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array
from .._kernels.records import Pointer
from .._parallel.layout import Layout
from .._problem.forcing import SAME_TIME
from .._problem.network import Fate, Network
from .engine import Engine
from .filter import Rows
from .members import row_moments
from .sampling import sample_after
from .tallies import LATEST

# Tells a localised analysis the readings' numbers, which are to be used, and which it must move.
Placer = Callable[[slice, Array, Array], None]


class MovingReadings:
    """It holds the engine's parts but not the engine, which points at it."""

    def __init__(
        self,
        network: Network,
        engine: Engine,
        layout: Layout,
        place: Placer | None,
        log: list[Rows],
    ) -> None:
        self._network, self._layout, self._place, self._log = network, layout, place, log
        self._row, self._sampling, self._history = engine.row, engine.sampling, engine.history
        self._priors, self._inflation = engine.gate.priors, engine.inflation
        self._own, self._within = slice(0, 0), 0
        engine.sampling.weights = network.H.data
        engine.sampling.cells = network.H.indices.astype(np.int64, copy=False)
        engine.open_readings, engine.close_readings = Pointer(self._open), Pointer(self._close)

    def _open(self) -> None:
        network, readings, sampling = self._network, self._row.readings, self._sampling
        firsts = readings.first_readings[readings.row : readings.row + 2]
        self._own = own = slice(*firsts) if len(firsts) else slice(0, 0)  # A forecast has none.
        count, is_used = own.stop - own.start, ~(network.is_withheld[own] | readings.dropped[own])
        readings.reading[:] = np.nan
        readings.reading[:count] = np.where(is_used, network.values[own], np.nan)
        readings.error[:count], readings.seen = network.errors[own], int(is_used.sum())
        noise = self._row.noise
        noise.error_level[:, :count, 0] = noise.column_levels[:, network.columns[own]]
        sampling.times, sampling.done = network.times[own], 0
        sampling.starts = starts = network.H.indptr[own.start : own.stop + 1].astype(np.int64)
        # Those before the row's end are moved by the analysis, and the others read afresh after it.
        end = readings.time - SAME_TIME * (readings.time - readings.start)
        self._within = int(np.searchsorted(sampling.times, end)) if readings.pieces else 0
        self._row.moves_predictions = self._within > 0 and self._history.every > 0
        if self._inflation.factor != 1:
            self._inflation.components = np.repeat(np.arange(count), np.diff(starts))
            self._inflation.states = sampling.cells[starts[0] : starts[-1]]
        if self._place and readings.seen:
            self._place(own, np.flatnonzero(is_used), np.arange(self._within))

    def _close(self) -> None:
        predicted, count = self._row.ensemble.predicted, self._own.stop - self._own.start
        self._history.tallies[:, LATEST] = np.nan
        if self._history.every and count:
            predicted[:, self._within :], self._sampling.done = 0, self._within
            sample_after(self._sampling, 0.0, 0.0)
            posteriors = np.zeros((len(predicted), 2, count))
            row_moments(self._row.ensemble, predicted[:, :count], posteriors)
            self._note(self._priors[..., :count], posteriors)
        predicted[...] = 0

    def _over_groups(self, values: Array) -> Array:
        """The weighted mean of (group, ...) values, without the groups that are lost."""
        weights = self._history.weights * self._layout.team.is_root
        weights = weights * np.isfinite(values.reshape(len(values), values[:1].size)).all(axis=1)
        total = np.tensordot(weights, np.nan_to_num(values), 1)
        sums = self._layout.comm.sum(np.append(total, weights.sum()))
        return np.asarray(sums[:-1].reshape(total.shape) / sums[-1])

    def _mixed(self, moments: Array) -> tuple[Array, Array]:
        mean = self._over_groups(moments[:, 0])
        return mean, np.sqrt(self._over_groups(moments[:, 1] + (moments[:, 0] - mean) ** 2))

    def _note(self, priors: Array, posteriors: Array) -> None:
        network, own, row = self._network, self._own, self._row
        fates = np.where(row.readings.dropped[own], Fate.REJECTED, Fate.USED)
        found = {"status": 1.0 * np.where(network.is_withheld[own], Fate.WITHHELD, fates)}
        found["error"] = np.sqrt(self._over_groups(row.noise.total[:, : len(fates), 0]))
        found["prior_mean"], found["prior_std"] = self._mixed(priors)
        found["posterior_mean"], found["posterior_std"] = self._mixed(posteriors)
        named = {f"reading_{name}": values for name, values in found.items()}
        self._log.append(named | {"number": network.numbers[own]})
        # The history has each column's mean normalised innovation.
        latest, is_used = self._history.tallies[:, LATEST], found["status"] == Fate.USED
        innovations = (network.values[own] - found["prior_mean"]) / np.hypot(
            found["prior_std"], found["error"]
        )
        columns, size = network.columns[own][is_used], latest.shape[1]
        latest[:] = np.bincount(columns, innovations[is_used], size) / np.bincount(
            columns, None, size
        )

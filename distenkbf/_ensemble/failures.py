"""Members whose model has failed are replaced, before an analysis spreads their NaN to the rest.

A new member is a draw from the Gaussian of those that remain. If many fail at once, the fault is
the model's or the step's, and the run ends.
"""

import numpy as np

from .._arrays import Array, blocks
from .._kernels.compile import kernel
from .._kernels.random import Normals, Purpose
from .._kernels.records import Flags, Pointer, Record, Stack, unset
from .._parallel.layout import Layout
from .._problem.readings import Readings
from .members import (
    LARGEST_STATE,
    Ensemble,
    measure_sizes,
    refresh_parameters,
    restore_positive,
)

MANY = 0.2  # a choice: the share of the members


class Failures(Record):
    ensemble: Ensemble
    are_mended: bool = unset()  # but groups among several are lost whole
    after_steps: bool = unset()  # since noise with exact moments would spread NaN too
    before_analyses: bool = unset()
    sizes: Stack = unset()
    replace: Pointer = unset()
    are_too_many: Flags = unset()  # one flag


@kernel
def mend(failures: Failures) -> None:
    measure_sizes(failures.ensemble, failures.sizes)
    if len(failures.sizes) and not failures.sizes[0, 0, 0] < LARGEST_STATE**2:
        failures.replace()


class Replacer:
    """`tally` has the count of the members replaced, and the first time of that."""

    def __init__(self, failures: Failures, layout: Layout, readings: Readings, seed: int) -> None:
        self._ensemble, self._layout, self._readings = failures.ensemble, layout, readings
        self._normals, self.tally = Normals(seed, Purpose.REPLACEMENT), np.zeros(2)
        failures.are_too_many = self._are_too_many = np.zeros(1, bool)
        failures.sizes, failures.are_mended = np.zeros((layout.local_groups, 1, 1)), True
        failures.replace = Pointer(self._replace)

    def _have_failed(self, rows: Array) -> Array:
        found, limit = np.zeros(self._layout.members), LARGEST_STATE / np.sqrt(rows.size)
        for block in blocks(0, len(rows), rows.shape[1]):
            found[self._layout.local.members] += ~(abs(rows[block]).max(axis=0) < limit)
        return np.asarray(self._layout.team.sum(found) > 0)

    def _replace(self) -> None:
        ensemble, layout, own = self._ensemble, self._layout, self._layout.local.members
        rows = ensemble.members[0]
        have_failed = self._have_failed(rows[: ensemble.predicted_row])
        count, left = int(have_failed.sum()), int((~have_failed).sum())
        if count > max(1, MANY * layout.members) or left < 2:
            self._are_too_many[0] = True
            return
        scores, weights = (
            self._normals.draw(left, count, ensemble.draws),
            np.zeros((layout.members, count)),
        )
        weights[~have_failed] = 1 / left + (scores - scores.mean(axis=0)) / np.sqrt(left - 1)
        here = have_failed[own]
        columns = np.cumsum(have_failed)[own][here] - 1
        for block in blocks(0, len(rows), layout.members):
            rows[block, here] = 0
            rows[block, here] = layout.team.sum(rows[block] @ weights[own])[:, columns]
        refresh_parameters(ensemble)
        restore_positive(ensemble)
        self.tally += count, 0 if self.tally[0] else self._readings.time

"""What default output costs, in two parts that a noisy machine cannot blur.

File work is timed where it happens, within one run. The history's moments are taken inside the
compiled pass, so short stretches of one pass take turns with and without them.
"""

import contextlib
import time
from functools import partial
from unittest import mock

import numpy as np
from problems import seconds
from scipy import stats

from distenkbf._parallel.comm import Comm
from distenkbf._run.history import Recorder, ThinHistory
from distenkbf._run.loop import Run

PAIRS_A_PASS = 200


def file_share(experiment, path):
    """A run's time outside its set-up and its filter, over the time inside them.

    That is all the rest: the lock, creating the file, snapshots, writes, syncs and the result.
    """
    spent = {"computing": 0.0}

    def counted(function, sign):
        def wrapper(*arguments, **options):
            start = time.perf_counter()
            found = function(*arguments, **options)
            spent["computing"] += sign * (time.perf_counter() - start)
            return found

        return wrapper

    def advance_without_writing(recorder, *arguments):
        with (
            mock.patch.object(recorder, "flush", counted(recorder.flush, -1)),
            mock.patch.object(recorder, "_take_snapshot", counted(recorder._take_snapshot, -1)),
        ):
            counted(advance, 1)(recorder, *arguments)

    advance = Recorder.advance
    with contextlib.ExitStack() as patches:
        patches.enter_context(mock.patch.object(Run, "__init__", counted(Run.__init__, 1)))
        patches.enter_context(mock.patch.object(Recorder, "advance", advance_without_writing))
        checks = counted(ThinHistory.advance, 1)
        patches.enter_context(mock.patch.object(ThinHistory, "advance", checks))
        total = seconds(lambda: experiment.run(path, force=True))
    return total / spent["computing"] - 1


def history_shares(experiment):
    """For each pair of neighbouring stretches, the extra time of the one that keeps history."""
    run = Run(Comm(), experiment._request(experiment.observations))
    (filter,) = run._ready.values()
    every, rows = run._schedule.every, len(experiment.observations.times)
    length, shares = every * max(1, rows // (2 * PAIRS_A_PASS * every)), []
    filter.advance(1, every)
    # A random order cannot fall in step with the filter's own periodic work.
    generator = np.random.default_rng()
    while filter.readings.row + 2 * length <= rows:
        times = {
            kept: seconds(partial(filter.advance, filter.readings.row + length, kept))
            for kept in generator.permutation([0, every]).tolist()
        }
        shares.append(times[every] / times[0] - 1)
    return shares


def median_interval(values):
    """The median, and its 95% interval from order statistics: the range, for under nine values."""
    ordered = np.sort(values)
    outside = max(0, int(stats.binom.ppf(0.025, len(ordered), 0.5)) - 1)
    return np.array([np.median(ordered), ordered[outside], ordered[-1 - outside]])

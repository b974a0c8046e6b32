"""A live hybrid's time and memory as the rows go by: a table in docs/performance.md.

Each stretch of rows is timed in turns with the first stretch of a filter that has had few.
"""

import copy
import pickle

import numpy as np
from problems import seconds, show, small_model

import distenkbf as dk

STRETCH, FIRST, ROWS = 200, 300, (1000, 10_000, 100_000)

if __name__ == "__main__":
    experiment, table = small_model("pendulum", ROWS[-1] + 5 * STRETCH), []
    data = experiment.observations

    def feed(live, first, stop):
        for time, reading in zip(data.times[first:stop], data.values[first:stop], strict=True):
            live.assimilate(time, reading)

    live, done = dk.Filter(experiment.model, data, "hybrid"), FIRST
    feed(live, 0, FIRST)
    young = copy.deepcopy(live)
    for rows in ROWS:
        feed(live, done, rows)
        ratios = []
        for done in range(rows + STRETCH, rows + 6 * STRETCH, STRETCH):
            early = seconds(lambda own=copy.deepcopy(young): feed(own, FIRST, FIRST + STRETCH))  # noqa: B008
            late = seconds(lambda stop=done: feed(live, stop - STRETCH, stop))
            ratios.append([1e3 * late / STRETCH, late / early])
        each, ratio = np.median(ratios, axis=0)
        size = len(pickle.dumps(live._run.__getstate__() | {"setup": None})) / 1e6
        table.append([rows, f"{each:.2f}", f"{ratio:.2f}", f"{size:.2f}"])
    show(table, "rows so far", "ms a row", f"against rows {FIRST} on", "all that it holds, MB")

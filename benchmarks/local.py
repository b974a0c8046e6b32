"""The local analysis's accuracy, time and memory, for docs/performance.md.

    python benchmarks/local.py [accuracy] [growth] [million] [--dapper PYTHON] [--rounds N]

A measurement of memory runs in a process of its own, and reads that process's peak.
"""

import argparse
import json
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numba
import numpy as np
import psutil
from problems import in_turns, local_lorenz96, output_of, show, timer

import distenkbf as dk


def apart(task, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(task, *arguments).result()


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def rmse(experiment):
    return experiment.run().summary()["twin"]["rmse"]


def error_and_memory(states, rows):
    return rmse(local_lorenz96(states, rows)), peak_megabytes()


def accuracy(arguments):
    rows = []
    for states, length in ((40, 5000), (20_000, 500)):
        error, memory = apart(error_and_memory, states, length)
        rows.append([states, length, f"{error:.3f}", f"{memory:.0f}"])
    show(rows, "Lorenz-96, states", "rows", "RMSE", "peak, MB")
    twin = local_lorenz96(40, 10_000)
    rows = []
    for inflation in ("adaptive", 1.005, 1.01, 1.015, 1.02, 1.03, 1.05):
        method = dk.Method(members=24, inflation=inflation, dt=0.05)
        error = rmse(dk.Experiment(twin.model, twin.observations, method))
        rows.append([inflation, f"{error:.3f}"])
    show(rows, "inflation, M = 24, not localised", "RMSE")


def growth(arguments):
    sizes, rows = (400, 4000, 40_000), 40
    experiments = [local_lorenz96(states, rows) for states in sizes]
    experiments[0].run()
    times = in_turns(arguments.rounds, *(timer(each.run) for each in experiments))
    ratios = ["", *(f"{ratio:.1f}×" for ratio in np.median(times[1:] / times[:-1], axis=1))]
    each = [f"{spent / rows * 1e3:.1f}" for spent in np.median(times, axis=1)]
    show(
        list(zip(sizes, each, ratios, strict=True)), "states", "ms a row", "against the line above"
    )


@numba.njit(fastmath=True)
def stir(t, x, a, dt):
    """Upwind advection along both axes of a square grid, in place."""
    side = round(len(x) ** 0.5)
    for i in range(len(x) - 1, side, -1):
        for j in range(x.shape[1]):
            x[i, j] = 0.6 * x[i, j] + 0.2 * (x[i - 1, j] + x[i - side, j])
    return x


def grid_run(side, rows):
    """Seconds for the run, the memory in use before it, and the peak."""
    generator, states = np.random.default_rng(0), side**2
    places = np.indices((side, side), float).reshape(2, -1).T
    read = np.sort(generator.choice(states, states // 10, replace=False))
    model = dk.Model(step=stir, Q=0.05, x0={"mean": np.zeros(states), "cov": 1.0})
    values = np.vstack([np.full(len(read), np.nan), generator.normal(size=(rows, len(read)))])
    data = dk.Observations("discrete", values, dt=1, observe=read, R=1)
    method = dk.Method(members=20, localisation={"radius": 5, "coordinates": places})
    before, start = psutil.Process().memory_info().rss / 1e6, time.perf_counter()
    dk.run(model, data, method, snapshots=0, every=rows)
    return time.perf_counter() - start, before, peak_megabytes()


def after_a_small_grid(rows):
    grid_run(60, 1)
    return grid_run(1000, rows)


def million(arguments):
    (short, *_), (long, before, peak) = (apart(after_a_small_grid, rows) for rows in (1, 5))
    row = (
        f"{(long - short) / 4:.1f}",
        f"{before:.0f}",
        f"{peak:.0f}",
        f"{(peak - before) / 160:.1f}",
    )
    show([row], "10⁶ states: s a row", "MB before", "MB at the peak", "the run adds, in ensembles")


def dapper(arguments):
    rows, about = 500, {}
    experiment = local_lorenz96(400, rows, inflation=1.02)

    def peer():
        printed = output_of(arguments.dapper, Path(__file__).with_name("dapper_local.py"), rows)
        about.update(json.loads(printed.splitlines()[-1]))
        return about["seconds"]

    error = rmse(experiment)
    theirs, ours = in_turns(arguments.rounds, peer, timer(experiment.run))
    table = [
        [f"DAPPER {about['version']}", f"{np.median(theirs):.2f}", f"{about['rmse']:.3f}", ""],
        ["distenkbf", f"{np.median(ours):.2f}", f"{error:.3f}", f"{np.median(theirs / ours):.0f}×"],
    ]
    show(table, f"400 states, {rows} rows", "seconds", "RMSE", "ratio")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["accuracy", "growth", "million"])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--dapper", metavar="PYTHON", help="of an environment with DAPPER")
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for name in dict.fromkeys(chosen.tables + ["dapper"] * bool(chosen.dapper)):
        {table.__name__: table for table in (accuracy, growth, million, dapper)}[name](chosen)

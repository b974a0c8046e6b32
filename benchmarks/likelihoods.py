"""`distenkbf.likelihood` against Numba by hand: a table in docs/performance.md.

    python benchmarks/likelihoods.py [--rounds N] [--baseline FILE]

FILE is another module with the names of `numba_likelihoods.py`.
"""

import argparse
import runpy
from functools import partial
from pathlib import Path

import numpy as np
from problems import in_turns, show, timer
from scipy import stats
from threadpoolctl import threadpool_limits

import distenkbf as dk


def priors_round(points):
    return {f"a{k}": stats.norm(column.mean(), column.std()) for k, column in enumerate(points.T)}


def ours(name, rivals, points, readings):
    data, priors = (0.5 * np.arange(len(readings)), readings), priors_round(points)
    if name == "linear":
        model = dk.Model(
            rivals["network"], Q=1, x0={"mean": [0] * 4, "cov": 0.5}, parameters=priors
        )
        return dk.likelihood(model, dk.Observations("discrete", data, R=0.1))
    model = dk.Model(rivals["uptake"], integrator="rk4", Q=0, x0=[0, 0], parameters=priors)
    observations = dk.Observations("discrete", data, observe=[1], R=0.02**2)
    return dk.likelihood(model, observations, dk.Method("hybrid", dt=1 / 16))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=21)
    parser.add_argument("--baseline", default=str(Path(__file__).with_name("numba_likelihoods.py")))
    options, rows = parser.parse_args(), []
    rivals = runpy.run_path(options.baseline)
    threadpool_limits(1)
    for name, (points, readings) in rivals["inputs"]().items():
        tasks = (
            partial(rivals[name], points, readings),
            partial(ours(name, rivals, points, readings), points),
        )
        np.testing.assert_allclose(*(task() for task in tasks), rtol=1e-10)
        times = in_turns(options.rounds, *map(timer, tasks))
        each = (f"{1e6 * np.median(own) / len(points):.1f}" for own in times)
        rows.append([name, *each, f"{np.median(times[0] / times[1]):.2f}×"])
    show(rows, "likelihood", "Numba by hand, µs a value", "distenkbf", "ratio")

"""The hybrid's error bars and cost on large nonlinear twins: a table in docs/calibration.md.

    python benchmarks/large_calibration.py [lorenz96] [front] [--sets N] [--states N]

Filter runs are counted from the model's own calls. A twin takes some tens of seconds.
"""

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from tabulate import tabulate

import distenkbf as dk

MEMBERS, FIRST_SEED = 30, 100


def lorenz96(x, a):
    """With an unknown forcing, damping and advection."""
    ahead, behind, far = (np.roll(x, k, axis=0) for k in (-1, 1, 2))
    return a[2] * (ahead - far) * behind - a[1] * x + a[0]


def front(x, a):
    """A bistable medium that diffuses and is carried along, with the three rates unknown."""
    ahead, behind = np.roll(x, -1, axis=0), np.roll(x, 1, axis=0)
    return a[0] * (x - x * x * x) + a[1] * (ahead - 2 * x + behind) - a[2] * (x - behind)


class Setup(NamedTuple):
    rate: Any
    medians: tuple[float, ...]
    Q: float
    R: float
    dt: float
    rows: int
    radius: float


MODELS = {
    "lorenz96": Setup(lorenz96, (8, 1, 1), 0.1, 1, 0.05, 30, 4),
    "front": Setup(front, (1, 0.5, 0.5), 0.3, 0.1, 0.2, 30, 3),
}
member_steps = [0]


def twin(setup, states, seed):
    """The model, its data and the method."""

    def step(t, x, a, dt):
        member_steps[0] += x.shape[1]
        middle = x + dt / 2 * setup.rate(x + dt / 3 * setup.rate(x, a), a)
        return x + dt * setup.rate(middle, a)

    generator, medians = np.random.default_rng(seed), np.array(setup.medians)[:, None]
    start = generator.normal(size=(states, 1))
    for _ in range(200):
        start = step(0, start, medians, setup.dt / 2)
    priors = {
        name: stats.lognorm(0.15, scale=m) for name, m in zip("abc", setup.medians, strict=True)
    }
    x0 = {"mean": start[:, 0], "cov": setup.R}
    model = dk.Model(step=step, Q=setup.Q, x0=x0, parameters=priors, compile=False)
    sensor = dk.Observations("discrete", R=setup.R)
    data = dk.simulate(model, sensor, duration=setup.rows * setup.dt, dt=setup.dt, seed=seed)
    near = {"radius": setup.radius, "period": states}
    return model, data, dk.Method("hybrid", members=MEMBERS, localisation=near)


def fitted(setup, states, seed):
    """Which intervals cover the truth, the errors in sds, and the filter runs."""
    case, member_steps[0] = twin(setup, states, seed), 0
    result = dk.run(*case, seed=seed)
    ends = [found["interval_95"] for found in result.summary()["parameters"].values()]
    covers = [
        low <= true <= high for (low, high), true in zip(ends, result.truth_parameter, strict=True)
    ]
    z, runs = (
        (result.posterior_mean - result.truth_parameter) / result.posterior_std,
        member_steps[0] / MEMBERS / setup.rows,
    )
    print(seed, z.round(1), round(runs), flush=True)
    return covers, z, runs


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--sets", type=int, default=20)
    parser.add_argument("--states", type=int, default=1000)
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", UserWarning)
    for name in options.models:
        seeds = range(FIRST_SEED, FIRST_SEED + options.sets)
        found = [fitted(MODELS[name], options.states, seed) for seed in seeds]
        covers, z, runs = map(np.array, zip(*found, strict=True))
        rows.append(
            [
                name,
                f"{covers.mean():.0%}",
                f"{np.sqrt(np.mean(z**2)):.2f}",
                np.median(runs).round(),
                runs.max().round(),
            ]
        )
    print(tabulate(rows, ["model", "covered", "rms z", "filter runs: median", "most"], "github"))

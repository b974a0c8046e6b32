"""The states' error bars against the truth, and what smoothing costs.

python benchmarks/states.py [coverage] [cost]
"""

import sys
import tracemalloc
import warnings

import numpy as np
from exact_moments import oscillator
from problems import example, median_seconds, show, small_model
from scipy import stats

import distenkbf as dk


def lorenz63(t, x, a):
    return [a[0] * (x[1] - x[0]), x[0] * (a[1] - x[2]) - x[1], x[0] * x[1] - a[2] * x[2]]


def lorenz_fits():
    truth = {"sigma": 10, "rho": 28, "beta": 8 / 3}
    priors = {name: stats.lognorm(0.3, scale=0.9 * value) for name, value in truth.items()}
    start = {"mean": [1.5, -1.5, 25], "cov": 1}
    model = dk.Model(lorenz63, integrator="rk4", Q=1, x0=start, parameters=priors)
    sensor, record = dk.Observations("discrete", R=2), {"duration": 30, "dt": 0.1, "substeps": 5}
    for seed in range(100, 110):
        data = dk.simulate(model, sensor, seed=seed, parameters=truth, **record)
        yield dk.run(model, data, "hybrid")


def coverage():
    rows, wave = [], example("wave", {"output.smooth": True})
    for name, fits in {"wave": [wave.run()], "Lorenz-63": lorenz_fits()}.items():
        summaries = [fit.summary() for fit in fits]
        shares = [[s[key]["coverage_95"] for s in summaries] for key in ("twin", "smoothed_twin")]
        cells = [f"{np.mean(own):.1%} ({min(own):.1%} to {max(own):.1%})" for own in shares]
        rows.append([name, *cells, sum(bool(s["warnings"]) for s in summaries)])
    show(rows, "95% bands", "filtered", "smoothed", "warned")


def fitter(model, data, method, smooth):
    return lambda: dk.run(model, data, method, smooth=smooth)


def peak(task):
    tracemalloc.start()
    task()
    found = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return found


def cost():
    rows, pendulum = [], small_model("pendulum", 500)
    for method in ("hybrid", "enkbf"):
        tasks = [fitter(pendulum.model, pendulum.observations, method, s) for s in (False, True)]
        plain, smoothed = median_seconds(5, *tasks)
        rows.append([method, f"{plain:.3f}", f"{smoothed:.3f}", f"{smoothed / plain:.2f}×"])
    show(rows, "pendulum, 500 rows", "seconds", "with smoothing", "ratio")

    model = dk.Model(oscillator, Q=[0, 0.5], x0=[1, 0], parameters={"a": 4, "b": 0.5})
    sensor, found = dk.Observations("discrete", observe=[0], R=0.01), []
    for count in (20_000, 200_000):
        data = dk.simulate(model, sensor, duration=0.01 * count, dt=0.01)
        plain, smoothed = (fitter(model, data, "enkbf", smooth) for smooth in (False, True))
        found.append([count, f"{median_seconds(3, smoothed)[0]:.2f}", peak(plain), peak(smoothed)])
    show(found, "rows", "seconds", "peak bytes without smoothing", "with it")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for study in sys.argv[1:] or ["coverage", "cost"]:
        {"coverage": coverage, "cost": cost}[study]()

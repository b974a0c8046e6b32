"""The problems that the benchmarks share, and how they are timed."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import numpy_models
from scipy import stats
from tabulate import tabulate

import distenkbf as dk

ROOT = Path(__file__).parents[1]
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
ROWS = {"ou": 100_000, "heat": 20_000, "wave": 400, "small": 2000}


def example(name, changes=None, **options):
    return dk.load(ROOT / "examples" / name / f"{name}.toml", changes, **options)


def built_in(name, rows):
    """One pass of an example as in the papers, with one step a row and its data simulated."""
    dt = example(name)._twin.dt
    changes = {"truth.duration": rows * dt, "filter.dt": dt}
    plain = {"filter.refine": False, "filter.mixing": "convex"}
    experiment = example(name, changes | (plain if name == "wave" else {}))
    assert len(experiment.observations.times) == rows + 1
    return experiment


def with_numpy_model(name, experiment, integrator="euler"):
    equation, function = experiment.model._equation, getattr(numpy_models, name)
    dynamics = (
        {"step": function} if name == "wave" else {"drift": function, "integrator": integrator}
    )
    priors = {key: entry for key, entry in equation.entries.items() if isinstance(entry, dict)}
    start = {"mean": equation.start_mean, "cov": equation.start_cov}
    model = dk.Model(**dynamics, Q=equation.Q, x0=start, parameters=priors)
    return dk.Experiment(
        model,
        experiment.observations,
        experiment.method,
        seed=experiment.seed,
        output=experiment._output.model_dump(),
    )


def small_model(name, rows, compile=True, dt=0.05):
    """One pass without transport, which is the work of as many filter runs."""
    drift, centre = numpy_models.SMALL[name]
    truth = dict(zip("ab", centre, strict=True))
    priors = {key: stats.lognorm(0.1, scale=median) for key, median in truth.items()}
    model = dk.Model(
        drift, integrator="rk4", Q=[0, 0.5], x0=[1, 0], parameters=priors, compile=compile
    )
    sensor = dk.Observations("discrete", observe=[0], R=0.01)
    data = dk.simulate(model, sensor, duration=rows * dt, dt=dt, parameters=truth)
    method = dk.Method("hybrid", groups=40, members=100, threshold=0, refine=False, dt=dt)
    return dk.Experiment(model, data, method)


def ring(states, observed, members, rows, method="enkbf", **settings):
    """A noisy Lorenz-96 ring, read at evenly spaced points; the hybrid learns its forcing."""
    forcing = {"F": {"dist": "normal", "mean": 8, "std": 1}} if method == "hybrid" else {}
    start = {"mean": 8 + np.sin(np.arange(states)), "cov": 0.1}
    model = dk.Model(builtin="lorenz96", points=states, Q=0.1, x0=start, parameters=forcing)
    observations = dk.Observations(
        "discrete", observe=np.arange(observed) * (states // observed), R=1.0
    )
    truth = {"duration": 0.001 * rows, "dt": 0.001, "parameters": {"F": 8}}
    chosen = dk.Method(method, members=members, refine=False, dt=0.001, **settings)
    return dk.Experiment(model, observations, chosen, truth=truth, output={"snapshots": 0})


def local_lorenz96(states, rows, inflation="adaptive"):
    """All observed, with the local analysis; its data already simulated."""
    model = dk.Model(builtin="lorenz96", points=states)
    data = dk.simulate(model, dk.Observations("discrete", R=1), duration=0.05 * rows, dt=0.05)
    localisation = {"radius": 7.3, "analysis": "local"}
    method = dk.Method(members=20, inflation=inflation, localisation=localisation, dt=0.05)
    return dk.Experiment(model, data, method)


def seconds(task):
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def timer(task):
    return lambda: seconds(task)


def in_turns(rounds, *timers):
    """(timer, round) seconds. They take turns, so that a slow spell of the machine hits all."""
    return np.transpose([[measure() for measure in timers] for _ in range(rounds)])


def median_seconds(rounds, *tasks):
    return np.median(in_turns(rounds, *map(timer, tasks)), axis=1)


def show(rows, *headers):
    print(tabulate(rows, headers, "github", disable_numparse=True), end="\n\n", flush=True)


def output_of(*command, ranks=1, timeout=600, **options):
    launcher = [MPIRUN, "-n", ranks] if ranks > 1 else []
    words = [str(word) for word in (*launcher, *command)]
    found = subprocess.run(words, capture_output=True, text=True, timeout=timeout, **options)
    if found.returncode:
        raise RuntimeError(f"{' '.join(words)} failed:\n{found.stdout}{found.stderr}")
    return found.stdout

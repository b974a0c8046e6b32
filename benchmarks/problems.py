"""The problems that the speed and cluster benchmarks share, and how they are timed."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import distenkbf as dk

ROOT = Path(__file__).parents[1]
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")


def example(name, changes=None, **options):
    return dk.load(ROOT / "examples" / name / f"{name}.toml", changes, **options)


def ring(states, observed, members, rows, method="enkbf", **settings):
    """A noisy Lorenz-96 ring, read at evenly spaced points; the hybrid learns its forcing."""
    forcing = {"F": {"dist": "normal", "mean": 8, "std": 1}} if method == "hybrid" else {}
    start = {"mean": 8 + np.sin(np.arange(states)), "cov": 0.1}
    model = dk.Model(builtin="lorenz96", points=states, Q=0.1, x0=start, parameters=forcing)
    observations = dk.Observations(
        "discrete", observe=np.arange(observed) * (states // observed), R=1.0
    )
    truth = {"duration": 0.001 * rows, "dt": 0.001, "parameters": {"F": 8}}
    chosen = dk.Method(method, members=members, refine=False, **settings)
    return dk.Experiment(model, observations, chosen, truth=truth, output={"snapshots": 0})


def seconds(task):
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def best_of(rounds, *tasks):
    """Each task's best time. They take turns, so that a slow spell of the machine hits all."""
    return np.min([[seconds(task) for task in tasks] for _ in range(rounds)], axis=0)


def output_of(*command, ranks=1, timeout=600, **options):
    launcher = [MPIRUN, "-n", ranks] if ranks > 1 else []
    words = [str(word) for word in (*launcher, *command)]
    found = subprocess.run(words, capture_output=True, text=True, timeout=timeout, **options)
    if found.returncode:
        raise RuntimeError(f"{' '.join(words)} failed:\n{found.stdout}{found.stderr}")
    return found.stdout

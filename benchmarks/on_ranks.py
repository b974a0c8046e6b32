"""Measurements that speed.py starts under mpirun. Root prints them as JSON."""

import json
import sys
import time
import warnings
from collections import Counter

import numpy as np
from mpi4py import MPI
from problems import ROWS, built_in, local_lorenz96, ring, seconds, with_numpy_model

from distenkbf._parallel.comm import Comm

WORLD = MPI.COMM_WORLD
PROBLEMS = {
    "wave": lambda: built_in("wave", ROWS["wave"]),
    "split": lambda: ring(10**4, 100, 200, rows=60),
    "local": lambda: local_lorenz96(10**4, 50),
}


def wait_asleep():
    """A spinning rank would slow the one being timed, where cores share hardware."""
    everyone = WORLD.Ibarrier()
    while not everyone.Test():
        time.sleep(0.01)


def wave_pass(rows, model):
    """Seconds for one pass on all ranks, after a short one has loaded the kernels."""
    for length in (10, int(rows)):
        experiment = built_in("wave", length)
        if model == "numpy":
            experiment = with_numpy_model("wave", experiment)
        WORLD.Barrier()
        spent = seconds(experiment.run)
    return WORLD.allreduce(spent, MPI.MAX)


def scaling(name, rounds):
    """Seconds on one rank, on all, and for one serial copy a rank: the machine's own limit."""
    experiment, times, traffic = PROBLEMS[name](), [], Counter()
    experiment._run_on(Comm(WORLD, traffic), None, False, False, np.inf, False)
    for _ in range(int(rounds)):
        alone = seconds(lambda: experiment.run(comm=MPI.COMM_SELF)) if WORLD.rank == 0 else 0
        wait_asleep()
        together = seconds(experiment.run)
        copies = WORLD.allreduce(seconds(lambda: experiment.run(comm=MPI.COMM_SELF)), MPI.MAX)
        times.append([alone, together, copies])
    rows = len(experiment.observations.times)
    return dict(zip(["alone", "together", "copies"], np.transpose(times).tolist(), strict=True)) | {
        "rows": rows,
        "collectives": traffic["collectives"] / rows,
        "bytes": traffic["bytes"] / rows,
    }


def whole_run(name):
    """Seconds on all ranks, after a first run has loaded the kernels."""
    experiment = PROBLEMS[name]()
    experiment.run()
    WORLD.Barrier()
    return WORLD.allreduce(seconds(experiment.run), MPI.MAX)


def network():
    """Seconds a collective and seconds a byte, from Allreduce times over a range of sizes."""
    sizes, times = 8 ** np.arange(1, 8), []
    for size in sizes:
        buffer = np.zeros(size // 8)
        times.append(
            np.median(
                [seconds(lambda b=buffer: WORLD.Allreduce(MPI.IN_PLACE, b)) for _ in range(100)]
            )
        )
    per_byte, latency = np.polyfit(sizes, times, 1, w=1 / np.array(times))
    return {"latency": latency, "per_byte": per_byte}


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    tasks = {task.__name__: task for task in (wave_pass, scaling, whole_run, network)}
    found = tasks[sys.argv[1]](*sys.argv[2:])
    if WORLD.rank == 0:
        print(json.dumps(found))

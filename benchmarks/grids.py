"""A global grid's time and memory on 2 ranks, for docs/performance.md.

    python benchmarks/grids.py [--members 40] [--rounds 1]

Each size is a job of its own, run from files as a user's is, and each rank reads its own peak.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

CYCLES = 3
RUN_FILE = """
[model]
grid = "grid.nc"
step = "model.py:step"
Q = {{ std = 0.3, length = 100 }}
x0 = {{ mean = 0, cov = {{ std = 0.7, length = 100 }}, time = 0 }}
[observations]
kind = "discrete"
file = "readings.nc"
positions = ["lat", "lon"]
R = 0.25
gate = 6
[filter]
members = {members}
cycle = 1
dt = 1
localisation = {{ radius = 100 }}
"""


def write_files(folder, states, readings, members):
    import xarray

    side, rng, count = round(states**0.5), np.random.default_rng(0), CYCLES * readings
    lat, lon = (np.arange(side) + 0.5) * 180 / side - 90, np.arange(side) * 360 / side
    sst = np.zeros((side, side))
    sst[np.ix_(abs(lat) < 20, lon < 20)] = np.nan
    axes = {
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    }
    xarray.Dataset({"sst": (("lat", "lon"), sst)}, axes).to_netcdf(folder / "grid.nc")
    table = {
        "time": rng.uniform(0, CYCLES, count),
        "lat": np.degrees(np.arcsin(rng.uniform(-1, 1, count))),
        "lon": rng.uniform(-180, 180, count),
        "sst": rng.normal(0, 0.8, count),
    }
    xarray.Dataset({name: ("obs", own) for name, own in table.items()}).to_netcdf(
        folder / "readings.nc"
    )
    (folder / "model.py").write_text("def step(t, x, a, dt):\n    return 0.9**dt * x\n")
    (folder / "run.toml").write_text(RUN_FILE.format(members=members))


def on_each_rank(folder):
    from mpi4py import MPI

    import distenkbf as dk

    start = time.perf_counter()
    dk.load(folder / "run.toml").run(folder / "result.h5", force=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    found = MPI.COMM_WORLD.allgather([time.perf_counter() - start, peak])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(np.max(found, axis=0).tolist()))


def seconds_and_megabytes(states, readings, members, rounds):
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder), states, readings, members)
        launcher = Path(sys.executable).with_name("mpirun")
        job = [
            launcher if launcher.exists() else "mpirun",
            "-n",
            "2",
            sys.executable,
            "-W",
            "ignore",
            __file__,
            "--job",
            folder,
        ]
        outputs = [subprocess.check_output(job, timeout=1800) for _ in range(rounds)]
    return np.min([json.loads(output) for output in outputs], axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=40)
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--job", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        on_each_rank(arguments.job)
        return
    from problems import show

    members, rows = arguments.members, []
    fixed = seconds_and_megabytes(10**4, 10**3, members, 2)[1]
    for states, readings in ((10**5, 10**4), (10**5, 10**5), (10**6, 10**4), (10**6, 10**5)):
        seconds, peak = seconds_and_megabytes(states, readings, members, arguments.rounds)
        share = 8 * states * members / 2 / 1e6
        rows.append(
            [states, readings, f"{seconds:.1f}", f"{peak:.0f}", f"{(peak - fixed) / share:.1f}"]
        )
    show(rows, "states", "readings a cycle", "seconds", "peak, MB", f"shares beyond {fixed:.0f} MB")


if __name__ == "__main__":
    main()

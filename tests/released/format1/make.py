"""How the release at commit f8b6cbd made the files here. Never remake them with newer code.

Run in a copy of this folder:  PYTHONPATH=<that release's source> python make.py
"""

import numpy as np
from model import spiral

import distenkbf as dk


def write_data(kind, R):
    start = {"mean": [1.0, -0.5], "cov": 0.2}
    model = dk.Model(spiral, Q=[0.5, 0.3], x0=start, parameters={"a": -0.5})
    data = dk.simulate(model, dk.Observations(kind, R=R), duration=4.0, dt=0.1, seed=1)
    values = data.values.copy()
    if kind == "increments":
        values[20, 0] += 30
        values[21:26] = np.nan
    if kind == "integrated":
        values[18:27, 0] = values[22:25, 1] = np.nan
    table = np.column_stack([data.times, values])
    np.savetxt(f"{kind}.csv", table, "%.6g", ",", header="time,y0,y1", comments="")


def stop_at(name, run_file, place):
    """With no time to spare, each attempt takes one more row."""
    for _ in range(100):
        try:
            dk.load(f"{run_file}.toml").run(f"{name}.h5", resume=True, walltime=1e-9)
        except dk.Stopped as stop:
            if place in str(stop):
                return
    raise RuntimeError(f"{name} never stopped at {place}")


if __name__ == "__main__":
    write_data("discrete", 0.2)
    write_data("increments", 0.1)
    write_data("integrated", [[0.05, 0.03], [0.03, 0.08]])
    dk.load("hybrid.toml").run("hybrid_finished.h5")
    # The last row taken is inside the gaps.
    stop_at("hybrid_online", "hybrid", "(row 24 of 41)")
    for name in ("gated", "correlated", "twin", "kalman_bucy", "bootstrap"):
        stop_at(name, name, "(row 24 of 41)")
    # In the second replay, so that the checkpoint also holds what the first one found.
    for _ in range(2):
        stop_at("hybrid_replay", "hybrid", "(row 24 of 41 of a replay)")

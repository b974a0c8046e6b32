"""How the release at commit 9db6457 made the files here. Never remake them with newer code.

Run in a copy of tests/released/format2:  PYTHONPATH=<that release's source> python make.py
"""

import shutil
from pathlib import Path

import numpy as np

import distenkbf as dk


def stop_at(run_file, places):
    """With no time to spare, each attempt takes one more row. Each place keeps its first stop."""
    while True:
        try:
            dk.load(f"{run_file}.toml").run("work.h5", resume=True, walltime=1e-9)
            break
        except dk.Stopped as stop:
            name, place = next(iter(places.items()), (None, None))
            if name and f"(row 24 of 41{place})" in str(stop):
                for suffix in ("h5", "h5.checkpoint"):
                    shutil.copy(f"work.{suffix}", f"{run_file}_{name}.{suffix}")
                del places[name]
    assert not places, places
    Path("work.h5").rename(f"{run_file}_finished.h5")


if __name__ == "__main__":
    table = np.loadtxt("../format1/discrete.csv", delimiter=",", skiprows=1)
    table[20, 1] += 30
    np.savetxt("spiked.csv", table, "%.6g", ",", header="time,y0,y1", comments="")
    later = " of a later pass: "
    stop_at("enkbf", {"online": "", "checking": later + "checking"})
    stop_at("unrefined", {"online": ""})
    stop_at(
        "hybrid",
        {
            "online": "",
            "sampling": later + "sampling",
            "last": later + "the last pass",
            "smoothing": later + "smoothing",
        },
    )

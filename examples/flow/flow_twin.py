"""Writes what a forecaster would have: a restart file for each member, and each day's readings.

    python flow_twin.py [DAYS]

The readings are of a hidden run of the same model, by floats that are somewhere else each time.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray
from flow_model import step

import distenkbf as dk

DAYS, MEMBERS, FLOATS = int(sys.argv[1]) if sys.argv[1:] else 8, 30, 150
rng, cells = np.random.default_rng(1), 1000 / 32 * np.arange(32)
axes = {name: (name, cells, {"units": "km", "modulo": 1000.0}) for name in ("y", "x")}


def eddies():
    waves = np.hypot(*np.meshgrid(*[np.fft.fftfreq(32, 1 / 32)] * 2))
    field = np.fft.ifft2(
        np.fft.fft2(rng.normal(size=(32, 32))) * waves * np.exp(-(waves**2) / 12)
    ).real
    return xarray.DataArray(field / field.std(), axes, ("y", "x"), "vorticity", {"units": "day-1"})


for folder in ("members", "readings"):
    Path(folder).mkdir(exist_ok=True)
for member in range(MEMBERS):
    eddies().to_netcdf(f"members/member_{member:02}.nc")

times = np.sort(rng.uniform(0, DAYS, DAYS * FLOATS))
x, y = rng.uniform(0, 1000, (2, len(times)))
table = pd.DataFrame({"time": times, "x": x, "y": y, "vorticity": 0.0})
truth = eddies()
hidden = dk.Model(
    step=step,
    grid=truth,
    Q={"std": 0.1, "length": 60},
    x0={"mean": truth, "time": 0},
    compile=False,
)
floats = dk.Observations("discrete", table, positions=["x", "y"], R=0.04)
table["vorticity"] = dk.simulate(hidden, floats, dt=0.25, seed=1).values
for day, own in table.groupby(np.ceil(times).astype(int)):
    own.to_csv(f"readings/day_{day}.csv", index=False)

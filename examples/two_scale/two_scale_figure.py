"""Reich, Figures 2 and 3: the frequentist mean and variance over 10⁴ paths.

It takes about half an hour of one core: use mpirun, or give fewer repeats as an argument.

Writes two_scale.png here. Add --quick for a short version.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
from mpi4py import MPI

import distenkbf as dk

RUN_FILE = Path(__file__).with_name("two_scale.toml")
QUICK = "--quick" in sys.argv
REPEATS = next((int(word) for word in sys.argv[1:] if word != "--quick"), 4 if QUICK else 10**4)
SIZE = {"truth.duration": 0.6} if QUICK else {}
BROWNIAN = {
    "truth.model.drift": f"{RUN_FILE.with_name('two_scale_model.py')}:drift",
    "truth.model.Q": 1.0,
    "truth.model.x0": {"mean": [0, 0], "cov": 1.0},
}
SCHEMES = {
    "subsampled (14)": {
        "model.step": f"{RUN_FILE.with_name('two_scale_model.py')}:step",
        "filter.method": "enkbf",
        "filter.innovation": "deterministic",
        "observations.subsample": 600,
    },
    "high-frequency (24)": {"filter.scheme": "high_frequency"},
    "corrected (64)": {},
}

figure, panels = plt.subplots(2, 2, figsize=(11, 6), sharex=True, layout="constrained")
for name, data, (means, variances) in zip(
    ("Brownian", "two-scale"), (BROWNIAN, {}), panels, strict=True
):
    for scheme, changes in list(SCHEMES.items())[: 2 if data else 3]:
        study = dk.repeat(dk.load(RUN_FILE, SIZE | data | changes | {"output.every": 5}), REPEATS)
        if MPI.COMM_WORLD.rank == 0:
            print(
                f"{name}, {scheme}: mean {study['mean'][-1, 0]:.3f}, variance "
                f"{study['variance'][-1, 0]:.3f}",
                flush=True,
            )
        means.plot(study["time"], study["mean"], label=scheme)
        variances.plot(study["time"], study["variance"])
    theory = 4 / (1 + 4 * study["time"])
    means.plot(study["time"], 1 - theory / 4, "k--", label="large-dimension theory")
    variances.plot(study["time"], theory, "k--")
    means.set(title=f"{name} data: mean of the estimate", xlabel="time")
    variances.set(title=f"{name} data: its variance", xlabel="time", ylim=(0, 1.5))
panels[1, 0].legend()

if MPI.COMM_WORLD.rank == 0:
    figure.savefig("two_scale.png")

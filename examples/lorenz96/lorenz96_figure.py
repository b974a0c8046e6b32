"""DAPPER's three Lorenz-96 scores: the time mean of the analysis RMS error after t = 20.

Writes lorenz96.png here. Add --quick for a short version.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import distenkbf as dk

RUN_FILE = Path(__file__).with_name("lorenz96.toml")
QUICK = "--quick" in sys.argv
SIZE = {"truth.duration": 25} if QUICK else {}
METHODS = {
    "deterministic, M = 40": dk.Method(members=40, innovation="deterministic", inflation=1.01),
    "stochastic, M = 40": dk.Method(members=40, innovation="stochastic", inflation=1.06),
    "localised, M = 7": dk.Method(members=7, inflation=1.04, localisation={"radius": 7.3}),
}

experiment = dk.load(RUN_FILE, SIZE)
figure, axes = plt.subplots(figsize=(10, 4), layout="constrained")
for label, method in METHODS.items():
    result = dk.run(experiment.model, experiment.observations, method, seed=1, every=1)
    errors = np.sqrt(np.mean((result.state_mean - result.truth_state) ** 2, axis=1))
    print(f"{label}: {errors[result.time > 20].mean():.3f}")
    axes.plot(result.time, errors, linewidth=0.6, label=label)
axes.set(xlabel="time", ylabel="analysis RMS error")
axes.legend()
figure.savefig("lorenz96.png")

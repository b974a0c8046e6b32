"""Nüsken, Reich and Rozdeba, Figure 6: the estimate of θ, and its evidence curve.

The curve takes 17 exact filters of 1.6 million steps, over an hour of one core: use mpirun,
or give a shorter duration as an argument.

Writes heat.png here. Add --quick for a short version.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI

import distenkbf as dk

RUN_FILE = Path(__file__).with_name("heat.toml")
QUICK = "--quick" in sys.argv
DURATION = next((float(word) for word in sys.argv[1:] if word != "--quick"), 0.002 if QUICK else 20)

experiment = dk.load(RUN_FILE, {"truth.duration": DURATION})
result = experiment.run(progress=True)
exact = dk.Experiment(experiment.model, experiment.observations, "kalman_bucy")
grid = np.linspace(0.2, 1.8, 17)
logs = np.array([row["log_evidence"] for row in dk.evidence(exact, {"theta": grid}, progress=True)])

if MPI.COMM_WORLD.rank == 0:
    near = np.argsort(logs)[-3:]
    curvature, slope, _ = np.polyfit(grid[near], logs[near], 2)
    print(f"EnKBF: θ = {result.posterior_mean[0]:.4f} ± {result.posterior_std[0]:.4f}")
    print(f"Evidence: θ = {-slope / curvature / 2:.4f} ± {abs(2 * curvature) ** -0.5:.4f}")
    figure, (online, curve) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    mean, std = result.parameter_mean[:, 0], result.parameter_std[:, 0]
    online.fill_between(result.time, mean - 2 * std, mean + 2 * std, alpha=0.25)
    online.plot(result.time, mean)
    online.axhline(1, color="black", linestyle="--")
    online.set(title="θ ± 2 sd", xlabel="time")
    curve.plot(grid, logs - logs.max(), "o-")
    curve.set(title="log evidence, from its maximum", xlabel="θ")
    figure.savefig("heat.png")

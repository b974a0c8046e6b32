"""Nüsken, Reich and Rozdeba, Figure 1: four settings of Q and R.

Writes ou.png here. Add --quick for a short version.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import distenkbf as dk

RUN_FILE = Path(__file__).with_name("ou.toml")
QUICK = "--quick" in sys.argv
SIZE = {"truth.duration": 5} if QUICK else {}

figure, panels = plt.subplots(
    2, 4, figsize=(13, 5), sharex=True, sharey="row", layout="constrained"
)
for (Q, R), (top, bottom) in zip(
    [(0.5, 0.01), (0.5, 1e-4), (0.5, 0), (0.005, 1e-4)], panels.T, strict=True
):
    result = dk.load(RUN_FILE, SIZE | {"model.Q": Q, "observations.R": R}).run()
    variance = result.state_std[:, 0] ** 2
    print(
        f"Q = {Q}, R = {R}: a = {result.posterior_mean[0]:.3f} ± {result.posterior_std[0]:.3f}, "
        f"state variance {variance[-500:].mean():.2g}"
    )
    top.plot(result.time, result.parameter_mean)
    top.axhline(-0.5, color="black", linestyle="--")
    top.set(title=f"Q = {Q}, R = {R}", ylim=(-1.2, 0.2))
    bottom.semilogy(result.time, result.parameter_std**2, label="variance of a")
    bottom.semilogy(
        result.time, np.where(variance > 1e-20, variance, np.nan), label="variance of X"
    )
    bottom.set_xlabel("time")
panels[0, 0].set_ylabel("mean of a")
panels[1, 0].legend()
figure.savefig("ou.png")

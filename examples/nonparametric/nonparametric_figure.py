"""Nüsken, Reich and Rozdeba, Figure 5: a drift function and the state.

Writes nonparametric.png here. Add --quick for a short version.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import distenkbf as dk

RUN_FILE = Path(__file__).with_name("nonparametric.toml")
QUICK = "--quick" in sys.argv

experiment = dk.load(RUN_FILE, {"truth.duration": 100} if QUICK else {})
result = experiment.run()
grid, truth = np.linspace(0, 2 * np.pi, 200, endpoint=False), result.truth_parameter
misses = result.posterior_mean - truth
print(
    f"rms of the true drift {np.sqrt(np.mean(truth**2)):.3f}, of the error "
    f"{np.sqrt(np.mean(misses**2)):.4f}"
)
print(f"within 2 sd at {np.mean(abs(misses) < 2 * result.posterior_std):.0%} of the grid points")

figure, ((prior, visits), (posterior, state)) = plt.subplots(
    2, 2, figsize=(11, 6), layout="constrained"
)
first = dk.Observations("increments", [[0, 0], [0.1, np.nan]], R=1e-5)
prior.plot(
    grid,
    dk.run(experiment.model, first, experiment.method).posterior_sample[:40].T,
    "C0",
    alpha=0.3,
)
posterior.plot(grid, result.posterior_sample[:40].T, "C0", alpha=0.3)
for axes, title in (
    (prior, "prior drifts and the truth"),
    (posterior, "final drifts and the truth"),
):
    axes.plot(grid, truth, "k--")
    axes.set(title=title, xlabel="x")
visits.hist(result.truth_state[:, 0] % (2 * np.pi), 60, range=(0, 2 * np.pi), density=True)
visits.set(title="where the path has been", xlabel="x")
state.hist(result.ensemble_state[-1, 0, :, 0], 25)
state.axvline(result.truth_state[-1, 0], color="black", linestyle="--")
state.set(title="final states and the truth", xlabel="x")
figure.savefig("nonparametric.png")

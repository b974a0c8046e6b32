"""Nüsken, Reich and Rozdeba, Figures 2 and 3: averaging, with 1000 members and with 10.

Writes averaging.png here. Add --quick for a short version.
"""

import sys
from pathlib import Path

import distenkbf as dk

RUN_FILE = Path(__file__).with_name("averaging.toml")
QUICK = "--quick" in sys.argv
SIZE = {"truth.duration": 1} if QUICK else {}

results, labels = [], []
for epsilon, R, stride in [(0.1, 0.01, 1), (0.1, 0, 1), (0.01, 0.01, 1), (0.01, 0.01, 10)]:
    scales = {
        "truth.dt": epsilon / 50,
        "truth.model.Q": [0.5, 6 / epsilon],
        "truth.model.parameters.epsilon": epsilon,
    }
    experiment = dk.load(
        RUN_FILE, SIZE | scales | {"observations.R": R, "observations.subsample": stride}
    )
    for members in (1000, 10):
        results.append(
            dk.run(experiment.model, experiment.observations, dk.Method(members=members), seed=1)
        )
        labels.append(f"ε = {epsilon}, R = {R}, subsample {stride}, M = {members}")
        print(
            f"{labels[-1]}: a = {results[-1].posterior_mean[0]:.3f} ± "
            f"{results[-1].posterior_std[0]:.3f}"
        )
dk.plot(results, "averaging.png", labels)

"""Nüsken, Reich and Rozdeba, Figure 4: only enough subsampling finds the homogenised rate.

Writes homogenisation.png here. Add --quick for a short version.
"""

import sys
from pathlib import Path

import distenkbf as dk

RUN_FILE = Path(__file__).with_name("homogenisation.toml")
QUICK = "--quick" in sys.argv
SIZE = {"truth.duration": 5} if QUICK else {}

results, labels = [], []
for R, stride in [(0.01, 1), (0, 1), (0.01, 50), (0.01, 500)]:
    experiment = dk.load(RUN_FILE, SIZE | {"observations.R": R, "observations.subsample": stride})
    results.append(result := experiment.run())
    labels.append(f"R = {R}, subsample {stride}")
    verdict = result.summary()["health"]["verdict"]
    print(
        f"{labels[-1]}: a = {result.posterior_mean[0]:.3f} ± {result.posterior_std[0]:.3f}, "
        f"{verdict}"
    )
    if R == 0:
        path = (experiment.observations.times, experiment.observations.values)
for stride in (1, 50, 500):
    fit = dk.maximum_likelihood(
        experiment.model, dk.Observations("increments", path, R=0, subsample=stride)
    )["a"]
    print(f"Maximum likelihood, subsample {stride}: {fit['estimate']:.3f} ± {fit['std']:.3f}")
dk.plot(results, "homogenisation.png", labels)

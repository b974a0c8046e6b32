"""A double well: three filters against the Kushner-Stratonovich grid solution.

Writes double_well.png here. Add --quick for a short version.
"""

import sys
from pathlib import Path

import numpy as np

import distenkbf as dk

RUN_FILE = Path(__file__).with_name("double_well.toml")
QUICK = "--quick" in sys.argv
METHODS = ["kushner_stratonovich", "feedback_particle", "enkbf", "bootstrap"]

distances = []
for seed in range(1 if QUICK else 10):
    changes = {"seed": seed} | ({"truth.duration": 1} if QUICK else {})
    results = [dk.load(RUN_FILE, changes | {"filter.method": name}).run() for name in METHODS]
    distances.append(
        [np.sqrt(np.mean((r.state_mean - results[0].state_mean) ** 2)) for r in results[1:]]
    )
for name, found in zip(METHODS[1:], np.transpose(distances), strict=True):
    print(f"{name}: rms distance {found.mean():.3f} (from {found.min():.3f} to {found.max():.3f})")
dk.plot(results[:3], "double_well.png")

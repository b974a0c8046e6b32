"""Lorenz 63 observed in v₁, which fixes the state, and in v₃, which leaves its sign open.

Writes lorenz63.png here. Add --quick for a short version.
"""

import sys
from pathlib import Path

import distenkbf as dk

RUN_FILE = Path(__file__).with_name("lorenz63.toml")
QUICK = "--quick" in sys.argv
SIZE = {"truth.duration": 0.1} if QUICK else {}

results = [dk.load(RUN_FILE, SIZE | {"observations.observe": [k]}).run() for k in (0, 2)]
labels = ["v1 observed", "v3 observed"]
for label, result in zip(labels, results, strict=True):
    print(label, result.summary()["twin"])
dk.plot(results, "lorenz63.png", labels)

"""Angwenyi, de Wiljes and Reich, Figure 1: the hybrid beside the plain EnKBF.

Writes wave.png here. Add --quick for a short version.
"""

import sys
from pathlib import Path

import distenkbf as dk

RUN_FILE = Path(__file__).with_name("wave.toml")
QUICK = "--quick" in sys.argv
SIZE = {"truth.duration": 0.1, "filter.max_passes": 1} if QUICK else {}

results = [dk.load(RUN_FILE, SIZE | {"filter.method": name}).run() for name in ("hybrid", "enkbf")]
print(*results, sep="\n\n")
dk.plot(results, "wave.png")

"""The Kalman-Bucy filter of a Wiener process, against its closed form.

Writes wiener.png here. Add --quick for a short version.
"""

import sys
from pathlib import Path

import numpy as np

import distenkbf as dk

RUN_FILE = Path(__file__).with_name("wiener.toml")
QUICK = "--quick" in sys.argv

result = dk.load(RUN_FILE, {"truth.duration": 1} if QUICK else {}).run()
print(
    "Largest difference from tanh(t): "
    f"{abs(result.state_std[:, 0] ** 2 - np.tanh(result.time)).max():.1e}"
)
result.plot("wiener.png")

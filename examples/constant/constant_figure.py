"""The Kalman-Bucy filter of a constant, against its closed form.

Writes constant.png here. Add --quick for a short version.
"""

import sys
from pathlib import Path

import distenkbf as dk

RUN_FILE = Path(__file__).with_name("constant.toml")
QUICK = "--quick" in sys.argv

result = dk.load(RUN_FILE, {"truth.duration": 1} if QUICK else {}).run()
mean = (1 + 4 * result.observation[:, 0]) / (1 + 4 * result.time)
print(f"Largest difference from the closed form: {abs(result.state_mean[:, 0] - mean).max():.1e}")
result.plot("constant.png")

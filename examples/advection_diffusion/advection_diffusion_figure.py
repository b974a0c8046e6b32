"""Reich, Example 1: the EnKBF beside maximum likelihood.

Writes advection_diffusion.png here. Add --quick for a short version.
"""

import sys
from pathlib import Path

import distenkbf as dk

RUN_FILE = Path(__file__).with_name("advection_diffusion.toml")
QUICK = "--quick" in sys.argv

experiment = dk.load(RUN_FILE, {"truth.duration": 0.5} if QUICK else {})
result = experiment.run()
print(result)
for name, fit in dk.maximum_likelihood(experiment.model, experiment.observations).items():
    print(f"Maximum likelihood: {name} = {fit['estimate']:.4f} ± {fit['std']:.4f}")
result.plot("advection_diffusion.png")

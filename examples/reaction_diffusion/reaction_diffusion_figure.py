"""A reaction-diffusion SPDE: ten members, with and without localisation.

Writes reaction_diffusion.png here. Add --quick for a short version.
"""

import sys
from pathlib import Path

import distenkbf as dk

RUN_FILE = Path(__file__).with_name("reaction_diffusion.toml")
QUICK = "--quick" in sys.argv
SIZE = {"truth.duration": 2} if QUICK else {}
VARIANTS = {"localised": {}, "not localised": {"filter.localisation": None}}

results = [dk.load(RUN_FILE, SIZE | changes).run() for changes in VARIANTS.values()]
for label, result in zip(VARIANTS, results, strict=True):
    print(label, result.summary()["twin"])
dk.plot(results, "reaction_diffusion.png", list(VARIANTS))

"""Effective posterior samples a second, for the pendulum's two parameters from 2000 rows.

    python benchmarks/efficiency.py [--earlier CHECKOUT] [--particles PYTHON] [--rounds N]

CHECKOUT is another release of this package, and PYTHON that of an environment with `particles`.
"""

import argparse
import json
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from numpy_models import pendulum
from problems import ROOT, ROWS, output_of, show, small_model
from scipy import stats

import distenkbf as dk

HERE, DT = Path(__file__).parent, 0.05


def fit(readings):
    """With default settings, after a short run that loads the kernels."""
    priors = {"a": stats.lognorm(0.3, scale=9), "b": stats.lognorm(0.5, scale=0.4)}
    model = dk.Model(pendulum, integrator="rk4", Q=[0, 0.5], x0=[1, 0], parameters=priors)
    for values in (readings[:20], readings):
        data = dk.Observations(
            "discrete", (DT * np.arange(len(values)), values), observe=[0], R=0.01
        )
        start = time.perf_counter()
        result = dk.run(model, data, "hybrid")
    seconds = time.perf_counter() - start
    logs, weights = np.log(result.posterior_sample), result.posterior_weight
    return {
        "seconds": seconds,
        "size": float(result.refine_ess),
        "mean": result.posterior_mean.tolist(),
        "log_mean": (weights @ logs).tolist(),
        "log_cov": np.cov(logs.T, aweights=weights).tolist(),
    }


def compare(arguments, readings):
    def printed(*command, **options):
        return json.loads(output_of(*command, **options).splitlines()[-1])

    np.save(readings, small_model("pendulum", ROWS["small"]).observations.values)
    checkouts = {"distenkbf": ROOT} | ({"earlier": arguments.earlier} if arguments.earlier else {})
    found = {name: [] for name in checkouts}
    for _ in range(arguments.rounds):
        for name, checkout in checkouts.items():
            environment = os.environ | {"PYTHONPATH": str(checkout)}
            found[name].append(
                printed(sys.executable, __file__, "--fit", readings, env=environment)
            )
    if arguments.particles:
        peer, pilot = HERE / "particles_pendulum.py", json.dumps(found["distenkbf"][0])
        found["PMMH, at most"] = [printed(arguments.particles, peer, readings, pilot)]
    rows = []
    for name, runs in found.items():
        seconds, size = (np.median([run[key] for run in runs]) for key in ("seconds", "size"))
        means = np.round(runs[0]["mean"], 3)
        rows.append([name, f"{seconds:.3g}", f"{size:.0f}", f"{size / seconds:.3g}", means])
    show(rows, "pendulum", "seconds", "effective size", "a second", "means")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--earlier", metavar="CHECKOUT")
    parser.add_argument("--particles", metavar="PYTHON")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--fit", help=argparse.SUPPRESS)
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if chosen.fit:
        print(json.dumps(fit(np.load(chosen.fit))))
    else:
        with tempfile.TemporaryDirectory() as folder:
            compare(chosen, Path(folder, "readings.npy"))

"""The hybrid's error bars against exact posteriors: the tables in docs/calibration.md.

    python benchmarks/calibration.py [wave] [variants] [--sets 20]

`wave` takes about half a minute a data set on one core, and `variants` a few minutes.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy import stats
from tabulate import tabulate

import distenkbf as dk

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))
from exact import grid_moments, scalar_increment_likelihood, wave_posterior  # noqa: E402

HEADERS = ["rms z", "largest abs(z)", "sd ratio: median", "range", "within both limits"]


def scores(found, exact):
    """From (data set, [mean, sd]) arrays."""
    found, exact = np.array(found), np.array(exact)
    z, ratio = (found[:, 0] - exact[:, 0]) / exact[:, 1], found[:, 1] / exact[:, 1]
    good = (abs(z) <= 3) & (ratio >= 0.5) & (ratio <= 2)
    return [
        f"{np.sqrt(np.mean(z**2)):.2f}",
        f"{abs(z).max():.2f}",
        f"{np.median(ratio):.2g}",
        f"{ratio.min():.2g} to {ratio.max():.2g}",
        f"{good.sum()} of {len(good)}",
    ]


def final(result):
    return result.posterior_mean[0], result.posterior_std[0]


def wave(sets):
    exact, runs = [], {"defaults": [], "refine_members = 100": []}
    for seed, truth in enumerate(np.random.default_rng(0).normal(0.3, 0.3, sets), 100):
        twin = {"seed": seed, "truth.parameters.log_c": truth}
        for name, changes in zip(runs, ({}, {"filter.refine_members": 100}), strict=True):
            experiment = dk.load(ROOT / "examples/wave/wave.toml", twin | changes)
            runs[name].append(experiment.run())
        exact.append(wave_posterior(experiment.observations.values))
        print(seed, exact[-1], [final(found[-1]) for found in runs.values()], file=sys.stderr)
    rows = [
        [name, *scores([final(r) for r in found], exact), np.mean([r.refine_passes for r in found])]
        for name, found in runs.items()
    ]
    online = [(r.parameter_mean[-1, 0], r.parameter_std[-1, 0]) for r in runs["defaults"]]
    print(
        tabulate(
            [*rows, ["online pass alone", *scores(online, exact), 0]],
            ["wave", *HEADERS, "replays"],
            "github",
        )
    )


def variants(sets):
    """The online pass's options, on an Ornstein-Uhlenbeck rate with L = 20 and M = 50."""
    options = {
        "defaults, refined": {"refine": True},
        "defaults": {},
        "second_order = false": {"second_order": False},
        "tempering = false": {"tempering": False},
        "neither (the paper's)": {"second_order": False, "tempering": False},
        "threshold = 0.5": {"threshold": 0.5},
        'distance = "extended"': {"distance": "extended"},
        'transport = "sinkhorn"': {"transport": "sinkhorn"},
        'noise = "independent"': {"noise": "independent"},
        "independent, align = false": {"noise": "independent", "align": False},
    }
    exact, found, grid = [], {name: [] for name in options}, np.linspace(-2.5, 0.5, 601)
    for seed in range(100, 100 + sets):
        twin = {"seed": seed, "truth.duration": 200, "truth.dt": 0.2}
        experiment = dk.load(ROOT / "examples/ou/ou.toml", twin)
        data = experiment.observations
        likelihood = scalar_increment_likelihood(
            grid, 0.5, 0.01, 0.5, data.times, data.values[:, 0]
        )
        exact.append(grid_moments(grid, likelihood + stats.norm(-0.5, 2**0.5).logpdf(grid)))
        for name, settings in options.items():
            method = dk.Method("hybrid", **{"members": 50, "refine": False} | settings)
            found[name].append(final(dk.run(experiment.model, data, method, seed=seed, every=500)))
    print(
        tabulate(
            [[name, *scores(found[name], exact)] for name in options], ["ou", *HEADERS], "github"
        )
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["variants", "wave"])
    parser.add_argument("--sets", type=int, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for study in arguments.studies:
        {"wave": wave, "variants": variants}[study](arguments.sets)

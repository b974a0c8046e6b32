"""The hybrid's error bars against exact posteriors: the tables in docs/calibration.md.

    python benchmarks/calibration.py [catalogue] [one_pass] [wave] [variants] [--sets N]

On one core `catalogue` and `wave` take some tens of minutes, and `variants` about one. `--cache
FOLDER` keeps the catalogue's references.
"""

import argparse
import pickle
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from scipy import stats
from tabulate import tabulate

import distenkbf as dk

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))
from catalogue import PROBLEMS  # noqa: E402
from catalogue.scores import Scores, scores  # noqa: E402
from exact import grid_moments, scalar_increment_likelihood, wave_posterior  # noqa: E402

FIRST_SEED = 100  # The tests, and the work on the defaults, used the seeds below 10.
NOT_IN_ONE_PASS = ("theophylline", "vague_priors", "broad_priors")
HEADERS = ["rms z", "largest abs(z)", "sd ratio: median", "range", "right"]


def table_row(found, exact):
    """From (data set, [mean, sd]) arrays."""
    found, exact = np.array(found), np.array(exact)
    z, ratio = (found[:, :1] - exact[:, :1]) / exact[:, 1:], found[:, 1:] / exact[:, 1:]
    return [
        f"{np.sqrt(np.mean(z**2)):.2g}",
        f"{abs(z).max():.2g}",
        f"{np.median(ratio):.3g}",
        f"{ratio.min():.3g} to {ratio.max():.3g}",
        f"{sum(Scores(*pair).is_right for pair in zip(z, ratio, strict=True))} of {len(z)}",
    ]


def final(result):
    return result.posterior_mean[0], result.posterior_std[0]


def judged(cache, settings, case):
    """Is a fit right, right in its core, warned of? Its z, evidence's error, notes and time."""
    name, seed = case
    problem, saved = PROBLEMS[name], cache / f"{name}-{seed}.pickle"
    if not saved.exists():
        saved.write_bytes(pickle.dumps(problem.reference(seed)))
    exact, data, start = pickle.loads(saved.read_bytes()), problem.case(seed), time.process_time()
    result = dk.run(*data, dk.Method("hybrid", **settings))
    spent = time.process_time() - start
    own, core = scores(result, exact), scores(result, exact, core=True)
    miss = result.summary()["log_evidence"] - exact.log_evidence
    is_noted = "faint, far part" in result.attrs["notes"]
    if result.warnings or is_noted or not (own.is_right and core.is_right):
        print(case, own.is_right, is_noted, own, core, result.warnings, file=sys.stderr)
    return (
        own.is_right,
        core.is_right,
        bool(result.warnings),
        abs(core.z).max(),
        abs(miss),
        is_noted,
        "from a search" in result.attrs["notes"],
        spent,
    )


def one_pass(options):
    """The problems with up to 4 parameters and priors that are not vague, without refinement."""
    few = [name for name, problem in PROBLEMS.items() if len(problem.priors) <= 4]
    catalogue(options, [name for name in few if name not in NOT_IN_ONE_PASS], refine=False)


def catalogue(options, names=None, **settings):
    seeds = range(FIRST_SEED, FIRST_SEED + (options.sets or 10))
    names = options.problems or names or [name for name in PROBLEMS if name != "theophylline"]
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(options.processes) as pool:
        found = pool.map(
            partial(judged, Path(options.cache or folder), settings), product(names, seeds)
        )
        found = np.reshape(list(found), (len(names), len(seeds), -1))

    def counts(fits):
        is_right, is_core_right, is_warned = fits[:, :3].T.astype(bool)
        return [
            f"{is_right.sum()} ({is_core_right.sum()})",
            f"{(~is_right & ~is_warned).sum()} ({(~is_core_right & ~is_warned).sum()})",
            (is_right & is_warned).sum(),
            f"{fits[~is_right & ~is_warned, 5].sum():.0f} ({fits[is_right, 5].sum():.0f})",
            f"{np.median(fits[:, 3]):.2f}",
            f"{np.median(fits[:, 4]):.2f}",
            f"{fits[:, 6].sum():.0f}",
            f"{fits[:, 7].sum():.0f}",
        ]

    rows = [[name, *counts(fits)] for name, fits in zip(names, found, strict=True)]
    rows.append([f"all {found[..., 0].size}", *counts(np.vstack(found))])
    headers = [
        "right (in the core)",
        "wrong, unwarned (in the core)",
        "right, warned",
        "wrong, noted (right, noted)",
        "z",
        "evidence",
        "fell back on search",
        "seconds",
    ]
    print(tabulate(rows, ["problem", *headers], "github"))


WAVE = {
    "defaults": {},
    "one pass, Kalman groups": {"filter.refine": False, "filter.state_filter": "kalman_bucy"},
    "one pass, M = 100": {"filter.refine": False},
    "the paper's pass": {"filter.refine": False, "filter.mixing": "convex"},
}


def wave_fit(case):
    """The exact mean and sd; and for each setting those, and whether it names the members."""
    twin, found = {"seed": case[0], "truth.parameters.log_c": case[1]}, []
    for name, settings in WAVE.items():
        experiment = dk.load(ROOT / "examples/wave/wave.toml", twin | settings)
        result = experiment.run()
        found.append([*final(result), any("members would" in own for own in result.warnings)])
        print(case, name, found[-1], result.warnings, file=sys.stderr)
    return wave_posterior(experiment.observations.values), *found


def wave(options):
    truths, rows = np.random.default_rng(0).normal(0.3, 0.3, options.sets or 20), []
    with ProcessPoolExecutor(options.processes) as pool:
        exact, *found = zip(*pool.map(wave_fit, enumerate(truths, FIRST_SEED)), strict=True)
    for name, own in zip(WAVE, map(np.array, found), strict=True):
        against_truth = f"{np.sqrt(np.mean(((own[:, 0] - truths) / own[:, 1]) ** 2)):.2f}"
        rows.append([name, *table_row(own[:, :2], exact), against_truth, own[:, 2].sum()])
    print(tabulate(rows, ["wave", *HEADERS, "rms z of the truth", "told the members"], "github"))


def variants(arguments):
    """The online pass's options, on an Ornstein-Uhlenbeck rate with L = 20 and M = 50."""
    options = {
        "defaults, refined": {"refine": True},
        "defaults": {},
        'mixing = "convex"': {"mixing": "convex"},
        "second_order = false": {"second_order": False},
        "tempering = false": {"tempering": False},
        "neither (the paper's)": {"second_order": False, "tempering": False},
        "convex, threshold = 0.5": {"threshold": 0.5, "mixing": "convex"},
        'distance = "extended"': {"distance": "extended"},
        'transport = "sinkhorn"': {"transport": "sinkhorn"},
        'noise = "independent"': {"noise": "independent"},
        "independent, align = false": {"noise": "independent", "align": False},
    }
    exact, found, grid = [], {name: [] for name in options}, np.linspace(-2.5, 0.5, 601)
    for seed in range(FIRST_SEED, FIRST_SEED + (arguments.sets or 20)):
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
            [[name, *table_row(found[name], exact)] for name in options], ["ou", *HEADERS], "github"
        )
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["catalogue", "one_pass", "variants", "wave"])
    parser.add_argument("--sets", type=int)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS)
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--cache")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for study in arguments.studies:
        {"catalogue": catalogue, "one_pass": one_pass, "wave": wave, "variants": variants}[study](
            arguments
        )

"""The error bars of localised runs: the last table of docs/calibration.md.

    python benchmarks/localised.py [ring] [field] [--sets N]

The ring is linear and the same everywhere, so a scalar Kalman filter for each Fourier mode gives
its exact likelihood.
"""

import argparse
import sys
import warnings

import numpy as np
from problems import example, show
from scipy import special, stats

import distenkbf as dk

FIRST_SEED, POINTS, ROWS = 100, 60, 80
TRUTH = {"memory": 0.9, "push": 0.1, "q": 0.2, "r": 0.5}
PRIORS = {
    "memory": stats.norm(0.8, 0.1),
    "push": stats.norm(0, 0.3),
    "q": stats.lognorm(0.5, scale=0.3),
    "r": stats.lognorm(0.5, scale=0.3),
}
CASES = [("enkbf", "memory", "push"), ("hybrid", "memory", "push"), ("hybrid", "q", "r")]


def step(t, x, a, dt):
    return a[0] * (0.5 * x + 0.35 * np.roll(x, 1, 0) + 0.15 * np.roll(x, -1, 0)) + a[1]


def readings(seed):
    generator, a = np.random.default_rng(seed), list(TRUTH.values())
    path = [generator.normal(size=POINTS)]
    for _ in range(ROWS - 1):
        path.append(step(0, path[-1], a, 1) + generator.normal(0, a[2] ** 0.5, POINTS))
    return path + generator.normal(0, a[3] ** 0.5, (ROWS, POINTS))


def log_likelihood(values, memory, push, q, r):
    """The parameters are numbers or columns."""
    gains = memory * np.fft.fft(step(0, np.eye(1, POINTS)[0], [1, 0], 1))
    pushes = push * np.fft.fft(np.ones(POINTS), norm="ortho")
    mean, variance, total = 0, 1, 0
    for row in np.fft.fft(values, norm="ortho"):
        miss, spread = row - mean, variance + r
        total = total - (abs(miss) ** 2 / spread + np.log(2 * np.pi * spread)) / 2
        mean = gains * (mean + variance / spread * miss) + pushes
        variance = abs(gains) ** 2 * variance * r / spread + q
    return total.sum(axis=1)


def exact_posterior(values, names):
    """Means, sds and the log evidence, on a grid that closes in on the posterior."""
    mean, std = np.array([TRUTH[name] for name in names]), np.full(2, 0.02)
    for _ in range(3):
        axes = mean[:, None] + std[:, None] * np.linspace(-6, 6, 61)
        points = np.reshape(np.meshgrid(*axes), (2, -1))
        logs = log_likelihood(values, **TRUTH | dict(zip(names, points[..., None], strict=True)))
        logs += sum(PRIORS[name].logpdf(row) for name, row in zip(names, points, strict=True))
        weights, cell = special.softmax(logs), np.prod(std / 5)
        mean = points @ weights
        std = np.sqrt((points - mean[:, None]) ** 2 @ weights)
    return mean, std, special.logsumexp(logs) + np.log(cell)


def ring_fit(seed, method, *names):
    values = readings(seed)
    model = dk.Model(
        step=step,
        Q=(lambda a: a[2]) if "q" in names else TRUTH["q"],
        x0={"mean": np.zeros(POINTS), "cov": 1.0},
        parameters=TRUTH | {name: PRIORS[name] for name in names},
    )
    R = (lambda a: a[3]) if "r" in names else TRUTH["r"]
    localisation = {"radius": 4, "period": POINTS, "analysis": "local"}
    result = dk.run(
        model,
        dk.Observations("discrete", values, dt=1, R=R),
        dk.Method(method, members=20, localisation=localisation),
    )
    mean, std, evidence = exact_posterior(values, names)
    z, ratio = (result.posterior_mean - mean) / std, result.posterior_std / std
    print(seed, method, names, z, ratio, result.warnings, file=sys.stderr, flush=True)
    miss = result.summary()["log_evidence"] - evidence
    is_warned = bool(result.warnings)
    return abs(z).max(), ratio.min(), ratio.max(), miss, result.log_evidence_error, is_warned


def ring(seeds):
    rows = []
    for method, *names in CASES:
        fits = [ring_fit(seed, method, *names) for seed in seeds]
        z, low, high, miss, printed, warned = np.transpose(fits)
        rows.append(
            [
                method,
                ", ".join(names),
                f"{z.min():.2g} to {z.max():.2g}",
                f"{low.min():.2f} to {high.max():.2f}",
                f"{miss.min():.0f} to {miss.max():.0f}",
                f"{printed.min():.0f} to {printed.max():.0f}",
                f"{warned.sum():.0f} of {len(z)}",
            ]
        )
    headers = "largest abs(z)", "ratio", "error of the evidence", "as printed", "warned"
    show(rows, "method", "unknown", *headers)


def field(seeds):
    rows = []
    for seed in seeds:
        result = example("wave_field", {"seed": seed}).run()
        misses, std = result.posterior_mean - result.truth_parameter, result.posterior_std
        cells = (abs(misses) < 1.96 * std).mean(), np.mean(misses**2) ** 0.5, np.mean(std**2) ** 0.5
        rows.append([seed, f"{cells[0]:.0%}", f"{cells[1]:.3f}", f"{cells[2]:.3f}"])
    show(rows, "seed", "log c within its 95% band", "rms error", "rms sd")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["ring", "field"])
    parser.add_argument("--sets", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for study in arguments.studies:
        {"ring": ring, "field": field}[study](range(FIRST_SEED, FIRST_SEED + arguments.sets))

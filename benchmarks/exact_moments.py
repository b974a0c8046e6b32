"""The sampling error of a pass, with plain noise and with noise of exact moments.

    python benchmarks/exact_moments.py

Every pass weighs the same parameter values on the same data, so only the noise differs.
"""

import warnings
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from numpy_models import pendulum
from problems import show
from scipy import stats

import distenkbf as dk
from distenkbf._ensemble.noise.source import Moments, NoisePlan
from distenkbf._mixture import hybrid

GROUPS, SEEDS, REFERENCE_MEMBERS = 64, range(1, 6), 1000
COLUMNS = {"plain, M = 100": (100, False), "exact, M = 16": (16, True)}
COLUMNS["exact, M = 100"] = (100, True)


def oscillator(t, x, a):
    return [x[1], -a[0] * x[0] - a[1] * x[1]]


def double_well(t, x, a):
    return a[0] * x - a[1] * x**3


def lorenz63(t, x, a):
    return [a[0] * (x[1] - x[0]), x[0] * (a[1] - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


class Case(NamedTuple):
    """The first state is read at every row."""

    drift: Any
    truth: tuple[float, float]
    x0: list[float]
    Q: Any
    R: float
    rows: int
    spacing: float
    substeps: int = 1

    def model(self, means, stds):
        priors = {name: stats.norm(*pair) for name, *pair in zip("ab", means, stds, strict=True)}
        start = {"mean": self.x0, "cov": 0.01}
        return dk.Model(self.drift, integrator="rk4", Q=self.Q, x0=start, parameters=priors)

    def method(self, **settings):
        return dk.Method("hybrid", dt=self.spacing / self.substeps, **settings)


CASES = {
    "linear oscillator": Case(oscillator, (9.8, 0.3), [1, 0], [0, 0.5], 0.01, 2000, 0.05),
    "pendulum": Case(pendulum, (9.8, 0.3), [1, 0], [0, 0.5], 0.01, 2000, 0.05),
    "double well": Case(double_well, (1, 1), [1], 0.5, 0.1, 1000, 0.1),
    "Lorenz-63": Case(lorenz63, (10, 28), [1.5, -1.5, 25], 2.0, 1.0, 400, 0.05, 5),
}


def one_pass(case, model, data, seed, members, has_exact_moments):
    method = case.method(groups=GROUPS, members=members, threshold=0, refine=False)
    lattice = hybrid.stratified_normals
    changes = {"stratified_normals": lambda count, groups, _: lattice(count, groups, 0)}
    if not has_exact_moments:
        changes["NoisePlan"] = lambda seed, _, first: NoisePlan(seed, Moments.RAW, first)
    with mock.patch.multiple(hybrid, **changes):
        return dk.run(model, data, method, seed=seed)


def errors(case):
    """For each column, the rms error of the posterior mean in sds, and of the log evidence."""
    vague = case.model(case.truth, 0.2 * np.array(case.truth))
    data = dk.simulate(
        vague,
        dk.Observations("discrete", observe=[0], R=case.R),
        duration=case.rows * case.spacing,
        dt=case.spacing,
        substeps=case.substeps,
        parameters=dict(zip("ab", case.truth, strict=True)),
    )
    # Values from a vague prior would leave all the weight on one, whose mean could not move.
    pilot = dk.run(vague, data, case.method(members=32, refine=True))
    model = case.model(pilot.posterior_mean, 3 * pilot.posterior_std)
    reference = one_pass(case, model, data, 0, REFERENCE_MEMBERS, True)
    for column in COLUMNS.values():
        results = [one_pass(case, model, data, seed, *column) for seed in SEEDS]
        assert all(np.array_equal(r.posterior_sample, reference.posterior_sample) for r in results)
        means = [
            (r.posterior_mean - reference.posterior_mean) / reference.posterior_std for r in results
        ]
        evidences = [r.log_evidence[-1] - reference.log_evidence[-1] for r in results]
        yield ", ".join(f"{np.mean(np.square(miss)) ** 0.5:.2g}" for miss in (means, evidences))


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    rows = [[f"{name}, {case.rows}", *errors(case)] for name, case in CASES.items()]
    show(rows, "model, rows", *COLUMNS)

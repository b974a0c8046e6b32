"""Subjects with parameters of their own, which the trapezoid rule integrates out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import gammaln, logsumexp

import distenkbf as dk

from .problem import Case, Problem, in_blocks


@dataclass(kw_only=True)
class PopulationProblem(Problem):
    """The priors end with those of the effects' sds, under the names that a result gives them."""

    effects: tuple[str, ...] = ()

    def observations(self, values):
        return dk.Observations(self.kind, (self.times, values), **self.sensor)

    def case(self, seed):
        priors = dict(self.priors)
        effects = {name: priors.pop(f"{name}_sd") for name in self.effects}
        model = self.model | ({"random_effects": effects} if effects else {})
        return Case(dk.Model(**model, parameters=priors), self.observations(self.readings(seed)))


@dataclass(kw_only=True)
class OneEffectProblem(PopulationProblem):
    """Each subject's a[0] is lognormal, with log sd a[-1]. All are read at the same times."""

    # Of (t, a subject's own a[0], a): the mean of a reading.
    curve: Callable

    def visits(self):
        return self.times[self.sensor["series"] == 0]

    def simulate(self, generator):
        a, subjects = self.truth, len(self.times) // len(self.visits())
        own = generator.lognormal(np.log(a[0]), a[-1], (subjects, 1))
        means = self.curve(self.visits(), own, a).reshape(-1, 1)
        if "R" in self.sensor:
            return generator.normal(means, np.sqrt(self.sensor["R"](a)))
        return 1.0 * generator.poisson(means)

    def log_densities(self, y, means, a):
        """Of shape (n, subjects, nodes), for means of shape (n, visits, nodes)."""
        if "R" not in self.sensor:
            constants = gammaln(y + 1).sum(axis=1, keepdims=True)
            return y @ np.log(means) - means.sum(axis=1, keepdims=True) - constants
        squares = (y**2).sum(1, keepdims=True) - 2 * y @ means + (means**2).sum(1, keepdims=True)
        R = self.sensor["R"](a)
        return -(squares / R + y.shape[1] * np.log(2 * np.pi * R)) / 2

    def likelihood_of(self, values, spacing=0.08, reach=5.5):
        nodes, t = np.arange(-reach, reach, spacing), self.visits()[:, None]
        y, log_weights = values.reshape(-1, len(t)), stats.norm.logpdf(nodes) + np.log(spacing)

        def log_likelihood(a):
            a = a[..., None, None]
            means = self.curve(t, a[0] * np.exp(a[-1] * nodes), a)
            return logsumexp(self.log_densities(y, means, a) + log_weights, axis=2).sum(axis=1)

        return lambda a: in_blocks(log_likelihood, a)

    def finer_likelihood_of(self, values):
        return self.likelihood_of(values, 0.03, 7.0)


def dosing_table(subjects):
    """A loading dose, up to four more, and three to five samples, at each subject's own times."""
    design, rows = np.random.default_rng(0), []
    for subject in range(1, subjects + 1):
        load, repeats = design.choice([80.0, 100.0, 150.0]), design.integers(1, 5)
        rows += [(subject, 12.0 * k, load / 2 if k else load, 1) for k in range(repeats + 1)]
        later = design.choice(np.arange(4.5, 12 * repeats + 24), design.integers(2, 5), False)
        rows += [(subject, time, 0.0, 0) for time in (design.choice([0.5, 1.0, 2.0]), *later)]
    table = pd.DataFrame(rows, columns=["ID", "TIME", "AMT", "MDV"])
    return table.sort_values(["ID", "TIME"], ignore_index=True)


def log_concentrations(rows, log_clearance, log_volume):
    """At one subject's samples, of shape (samples, n)."""
    doses, rate = rows[rows.MDV == 1], np.exp(log_clearance - log_volume)
    ages = rows.TIME[rows.MDV == 0].to_numpy()[:, None] - doses.TIME.to_numpy()
    given = np.where(ages > 0, doses.AMT.to_numpy(), 0)
    return logsumexp(-abs(ages)[..., None] * rate, b=given[..., None], axis=1) - log_volume


@dataclass(kw_only=True)
class DosingProblem(PopulationProblem):
    """One compartment, with lognormal errors. a is CL, V, the error, and the sds of CL and V."""

    table: pd.DataFrame

    def observations(self, values):
        frame = self.table.assign(DV=values[:, 0])[["ID", "TIME", "AMT", "DV", "MDV"]]
        return dk.Observations(self.kind, frame, **self.sensor)

    def simulate(self, generator):
        """A dose's row holds 0, as is the custom."""
        a, values = self.truth, np.zeros((len(self.table), 1))
        for _, rows in self.table.groupby("ID"):
            logs = log_concentrations(rows, *generator.normal(np.log(a[:2]), a[3:])[:, None])
            values[rows.index[rows.MDV == 0]] = generator.lognormal(logs, a[2])
        return values

    def likelihood_of(self, values, spacing=0.04, reach=2.0, worst=1.0):
        """Nodes are fixed in a subject's own logs, so their misfits are found only once.

        Those whose sum of squares exceeds the least by `worst` are left out.
        """
        axis = np.arange(-reach, reach, spacing)
        nodes = np.log(np.c_[self.truth[:2]]) + np.reshape(np.meshgrid(axis, axis), (2, -1))
        terms, read = [], values[self.table.MDV == 0]
        for _, rows in self.table.groupby("ID"):
            logs = np.log(values[rows.index[rows.MDV == 0]])
            squares = ((log_concentrations(rows, *nodes) - logs) ** 2).sum(axis=0)
            every = np.vstack([squares, nodes**2, nodes, np.ones_like(squares)])
            terms.append(every[:, squares < squares.min() + worst])

        def log_likelihood(a):
            # A narrower population would fall between the nodes.
            means, stds = np.log(a[:2]), np.maximum(a[3:], 0.7 * spacing)
            level = (2 * np.log(spacing / stds) - np.log(2 * np.pi) - (means / stds) ** 2).sum(0)
            factors = np.vstack([-(a[2] ** -2), -(stds**-2), 2 * means / stds**2, level]).T / 2
            total = sum(np.log(np.exp(factors @ own).sum(axis=1)) for own in terms)
            return total - read.size * np.log(np.sqrt(2 * np.pi) * a[2]) - np.log(read).sum()

        return lambda a: in_blocks(log_likelihood, a)

    def finer_likelihood_of(self, values):
        return self.likelihood_of(values, 0.025, 2.6, 2.0)

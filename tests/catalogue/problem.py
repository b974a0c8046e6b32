"""What every problem offers: a case for the package, and the answer that it should give."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import distenkbf as dk

from .posterior import EVIDENCE_TOLERANCE, Posterior, on_lattice
from .scores import LEVELS, core_moments


class Case(NamedTuple):
    model: dk.Model
    observations: dk.Observations


class Reference(NamedTuple):
    """In the model's order. The core's moments are those of `core_moments`."""

    mean: np.ndarray
    std: np.ndarray
    log_evidence: float
    core_mean: np.ndarray
    core_std: np.ndarray
    # Of shape (parameters, 4), at `LEVELS`.
    quantiles: np.ndarray


def lognormal(median, log_std):
    return stats.lognorm(log_std, scale=median)


def uniform(low, high):
    return stats.uniform(low, high - low)


def in_blocks(log_likelihood, a, size=64):
    """Keeps a likelihood's arrays small enough for the processor's cache."""
    return np.concatenate([log_likelihood(a[:, k : k + size]) for k in range(0, a.shape[1], size)])


@dataclass(kw_only=True)
class Problem:
    description: str
    model: dict
    sensor: dict
    priors: dict
    truth: list[float]
    times: np.ndarray
    kind: str = "discrete"
    integrate: Callable = on_lattice
    search: dict = field(default_factory=dict)
    # The priors of unknowns that the likelihood takes after the parameters, such as a start.
    hidden: list = field(default_factory=list)

    def simulate(self, generator):
        """Readings at the true parameters, of shape (rows, components)."""
        raise NotImplementedError

    def log_likelihood(self, a, values):
        """For parameters of shape (parameters, n)."""
        raise NotImplementedError

    def likelihood_of(self, values):
        return lambda a: self.log_likelihood(a, values)

    def finer_likelihood_of(self, values):
        """A more careful likelihood, if there is one. The two must agree on the posterior."""

    def assert_likelihood_is_accurate(self, values, a, weights):
        if finer := self.finer_likelihood_of(values):
            draws = a[:, np.random.default_rng(0).choice(len(weights), 100, p=weights)]
            error = abs(finer(draws) - self.likelihood_of(values)(draws)).mean()
            assert error < EVIDENCE_TOLERANCE / 5, f"the likelihood is off by {error:.2g}"

    def readings(self, seed):
        return self.simulate(np.random.default_rng(seed))

    def case(self, seed):
        observations = dk.Observations(self.kind, (self.times, self.readings(seed)), **self.sensor)
        return Case(dk.Model(**self.model, parameters=self.priors), observations)

    def reference(self, seed):
        values, priors = self.readings(seed), [*self.priors.values(), *self.hidden]
        truth = [*self.truth, *(prior.median() for prior in self.hidden)]
        posterior = Posterior(self.likelihood_of(values), priors, truth, **self.search)
        with threadpool_limits(1), np.errstate(all="ignore"):
            points = self.integrate(posterior)
            a = points.values[: len(priors)]
            self.assert_likelihood_is_accurate(values, a, points.weights())
        (mean, std), count = points.moments(), len(self.priors)
        core = core_moments(points.values[:count], points.weights(), points.variances[:count])
        quantiles = posterior.quantiles(points, LEVELS, self.integrate is on_lattice)[:count]
        return Reference(mean[:count], std[:count], points.log_total(), *core, quantiles)

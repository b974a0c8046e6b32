"""What every problem offers: a case for the package, and the answer that it should give."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import distenkbf as dk

from .posterior import Posterior, on_lattice


class Case(NamedTuple):
    model: dk.Model
    observations: dk.Observations


class Reference(NamedTuple):
    """In the model's order. A parameter that can be negative has None for its log's moments."""

    mean: np.ndarray
    std: np.ndarray
    log_evidence: float
    log_mean: tuple[float | None, ...]
    log_std: tuple[float | None, ...]


def lognormal(median, log_std):
    return stats.lognorm(log_std, scale=median)


def uniform(low, high):
    return stats.uniform(low, high - low)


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

    def simulate(self, generator):
        """Readings at the true parameters, of shape (rows, components)."""
        raise NotImplementedError

    def log_likelihood(self, a, values):
        """For parameters of shape (parameters, n)."""
        raise NotImplementedError

    def readings(self, seed):
        return self.simulate(np.random.default_rng(seed))

    def case(self, seed):
        observations = dk.Observations(self.kind, (self.times, self.readings(seed)), **self.sensor)
        return Case(dk.Model(**self.model, parameters=self.priors), observations)

    def reference(self, seed):
        values, priors = self.readings(seed), list(self.priors.values())
        posterior = Posterior(
            lambda a: self.log_likelihood(a, values), priors, self.truth, **self.search
        )
        with threadpool_limits(1), np.errstate(all="ignore"):
            points = self.integrate(posterior)
        mean, std = points.moments()
        logs = iter(zip(mean[len(priors) :], std[len(priors) :], strict=True))
        log_mean, log_std = zip(
            *[next(logs) if positive else (None, None) for positive in posterior.positive],
            strict=True,
        )
        return Reference(
            mean[: len(priors)], std[: len(priors)], points.log_total(), log_mean, log_std
        )

"""Noise that depends on the state, in models whose transitions are known exactly."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import exprel

from .grid import normal_density
from .problem import Problem


@dataclass(kw_only=True)
class ExactRootProblem(Problem):
    """dX = a[0] (a[1] - X) dt + a[2] √X dW, read without error, evenly, after a start at 0."""

    def transition(self, x, a):
        kept = np.exp(-a[0] * self.times[0])
        scale = a[2] ** 2 * (1 - kept) / (4 * a[0])
        return stats.ncx2(4 * a[0] * a[1] / a[2] ** 2, x * kept / scale, scale=scale)

    def simulate(self, generator):
        states = [*self.model["x0"]["mean"]]
        for _ in self.times:
            states.append(self.transition(states[-1], self.truth).rvs(random_state=generator))
        return np.c_[states[1:]]

    def log_likelihood(self, a, values):
        before = np.vstack([self.model["x0"]["mean"], values[:-1]])
        return self.transition(before, a).logpdf(values).sum(axis=0)


def relaxed(log_x, pull, rate, volatility, span):
    """The mean and variance of log X after dX = X (pull - rate log X) dt + volatility X dW."""
    mean = log_x * np.exp(-rate * span) + (pull - volatility**2 / 2) * span * exprel(-rate * span)
    return mean, volatility**2 * span * exprel(-2 * rate * span)


@dataclass(kw_only=True)
class GompertzProblem(Problem):
    """dX = a[0] X log(a[1] / X) dt + a[2] X dW, read evenly after a start at 0.

    The readings are so sharp that a few nodes about each suffice.
    """

    def transition(self, x, a):
        return relaxed(np.log(x), a[0] * np.log(a[1]), a[0], a[2], self.times[0])

    def simulate(self, generator):
        states = [*self.model["x0"]["mean"]]
        for _ in self.times:
            mean, variance = self.transition(states[-1], self.truth)
            states.append(generator.lognormal(mean, np.sqrt(variance)))
        return generator.normal(np.c_[states[1:]], np.sqrt(self.sensor["R"]))

    def log_likelihood(self, a, values, order=3):
        offsets, weights = np.polynomial.hermite_e.hermegauss(order)
        before, chances, total = np.array(self.model["x0"]["mean"]), np.ones((1, 1, 1)), 0
        for reading in values[:, 0]:
            nodes = reading + np.sqrt(self.sensor["R"]) * offsets
            law = self.transition(before[:, None], a[..., None, None])
            kernel = normal_density(np.log(nodes), *law) / nodes
            chances = chances @ kernel * weights / weights.sum()
            evidence = chances.sum(axis=2, keepdims=True)
            before, chances, total = nodes, chances / evidence, total + np.log(evidence)
        return total.ravel()

    def finer_likelihood_of(self, values):
        return lambda a: self.log_likelihood(a, values, 9)


def ring_of_populations(t, x, a):
    logs = np.log(x)
    excess = np.roll(logs, 1, axis=0) + np.roll(logs, -1, axis=0) - 2 * logs
    return x * (a[1] * excess - a[0] * logs)


@dataclass(kw_only=True)
class RingProblem(Problem):
    """`ring_of_populations` with noise a[2] X dW, whose logs are read evenly after a start at 0.

    The logs are linear, so each of the ring's modes has a scalar Kalman filter.
    """

    def modes(self):
        identity = np.eye(len(self.model["x0"]["mean"]))
        return np.linalg.eigh(2 * identity - np.roll(identity, 1, 0) - np.roll(identity, -1, 0))

    def transition(self, a):
        """For each mode: the share that is kept, and the mean and variance of what is added."""
        (bends, shapes), span = self.modes(), self.times[0]
        rates = a[0] + a[1] * bends[:, None]
        shift, variance = relaxed(0, 0, rates, a[2], span)
        return np.exp(-rates * span), shift * shapes.sum(axis=0)[:, None], variance

    def simulate(self, generator):
        shapes, (kept, shift, noise) = self.modes()[1], self.transition(np.c_[self.truth])
        states = [np.c_[np.log(self.model["x0"]["mean"]) @ shapes]]
        for _ in self.times:
            states.append(generator.normal(kept * states[-1] + shift, np.sqrt(noise)))
        return generator.normal((shapes @ np.hstack(states[1:])).T, np.sqrt(self.sensor["R"]))

    def log_likelihood(self, a, values):
        shapes, (kept, shift, noise), R = self.modes()[1], self.transition(a), self.sensor["R"]
        mean, variance, total = np.c_[np.log(self.model["x0"]["mean"]) @ shapes], 0, 0
        for row in values @ shapes:
            mean, variance = kept * mean + shift, kept**2 * variance + noise
            miss, S = row[:, None] - mean, variance + R
            total = total - (miss**2 / S + np.log(2 * np.pi * S)).sum(axis=0) / 2
            mean, variance = mean + variance / S * miss, variance * R / S
        return total

"""Nonlinear SDEs with one hidden state, filtered by quadrature."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy import signal, stats
from scipy.special import exprel

from .problem import Problem


def normal_density(x, mean, variance):
    return np.exp(-((x - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def normal_kernel(grid, means, variances):
    """The chance of moving from each node (rows) to each node (columns)."""
    # The floor keeps products clear of denormal numbers, which are slow.
    kernel = np.exp(np.maximum(-((grid - np.c_[means]) ** 2) / (2 * np.c_[variances]), -150))
    return kernel / kernel.sum(axis=1, keepdims=True)


@njit(error_model="numpy")
def grid_filter(start, kernel, reading_densities):
    """In plain loops, which compile far sooner than array expressions."""
    total, chances, weighted = 0.0, start.copy(), start.copy()
    for row in range(len(reading_densities)):
        evidence = 0.0
        for i in range(len(chances)):
            weighted[i], chances[i] = chances[i] * reading_densities[row, i], 0.0
            evidence += weighted[i]
        total += np.log(evidence)
        for i in range(len(chances)):
            share = weighted[i] / evidence
            for j in range(len(chances)):
                chances[j] += share * kernel[i, j]
    return total


@dataclass(kw_only=True)
class ScalarProblem(Problem):
    """Additive noise, a normal start and evenly spaced readings."""

    grid: np.ndarray
    # The noise of one substep must still span a cell of the grid.
    substeps: int
    # A reading's distribution, from the state, if it is not the sensor's Gaussian.
    scatter: Callable | None = None

    def drift(self, x, a):
        return self.model["drift"](0.0, x, a)

    def noise(self, a):
        Q = self.model["Q"]
        return Q(a) if callable(Q) else Q

    def read(self, x):
        return self.sensor["h"](0.0, x, None) if "h" in self.sensor else x

    def reading(self, x):
        if self.scatter:
            return self.scatter(x)
        return stats.norm(self.read(x), np.sqrt(self.sensor["R"]))

    def densities(self, values):
        reading = self.reading(self.grid)
        return np.maximum((getattr(reading, "pmf", None) or reading.pdf)(values), 1e-80)

    def start(self):
        return normal_kernel(self.grid, self.model["x0"]["mean"], [self.model["x0"]["cov"]])[0]

    def simulate(self, generator, steps=200):
        a, x0, dt = self.truth, self.model["x0"], (self.times[1] - self.times[0]) / steps
        states = [x := generator.normal(x0["mean"][0], np.sqrt(x0["cov"]))]
        kicks = generator.normal(0, np.sqrt(self.noise(a) * dt), (len(self.times) - 1, steps))
        for row in kicks.tolist():
            for kick in row:  # Heun's step, which is second order for additive noise.
                slope = self.drift(x, a)
                x += kick + dt * (slope + self.drift(x + dt * slope + kick, a)) / 2
            states.append(x)
        return 1.0 * self.reading(np.c_[states]).rvs(random_state=generator)

    def kernel(self, a):
        """A power of the locally linearised substep: second order, and exact for a linear drift."""
        dt, Q, nudge = (self.times[1] - self.times[0]) / self.substeps, self.noise(a), 1e-3
        below, f, above = (self.drift(self.grid + shift, a) for shift in (-nudge, 0, nudge))
        slope, bend = (above - below) / (2 * nudge), (above - 2 * f + below) / nudge**2
        means = self.grid + f * dt * exprel(slope * dt) + Q * bend * dt**2 / 4
        substep = normal_kernel(self.grid, means, Q * dt * exprel(2 * slope * dt))
        return np.linalg.matrix_power(substep, self.substeps)

    def log_likelihood(self, a, values):
        start, densities = self.start(), self.densities(values)
        return np.array([grid_filter(start, self.kernel(point), densities) for point in a.T])


@dataclass(kw_only=True)
class GeometricProblem(Problem):
    """dX = a[0] X dt + a[1] X dW, read so precisely that a few nodes at each reading suffice."""

    def simulate(self, generator):
        (growth, volatility), spans = self.truth, np.diff(self.times)
        moves = generator.normal((growth - volatility**2 / 2) * spans, volatility * np.sqrt(spans))
        states = self.model["x0"][0] * np.exp(np.r_[0, np.cumsum(moves)])
        return generator.normal(np.c_[states], np.sqrt(self.sensor["R"]))

    def log_likelihood(self, a, values):
        (growth, volatility), (x0,), R = a[..., None, None], self.model["x0"], self.sensor["R"]
        offsets, weights = np.polynomial.hermite_e.hermegauss(5)
        before, chances = np.array([x0]), np.ones((a.shape[1], 1, 1))
        total = stats.norm.logpdf(values[0, 0], x0, np.sqrt(R))
        for span, reading in zip(np.diff(self.times), values[1:, 0], strict=True):
            nodes = reading + np.sqrt(R) * offsets
            moves, trend = np.log(nodes / before[:, None]), (growth - volatility**2 / 2) * span
            kernel = normal_density(moves, trend, volatility**2 * span) / nodes
            chances = chances @ kernel * weights / weights.sum()
            evidence = chances.sum(axis=2, keepdims=True)
            before, chances, total = nodes, chances / evidence, total + np.log(evidence)
        return total.ravel()


def volatility_filter(chances, kernel, variances, weights, moves):
    """A move is a mixture of normals whose variances depend on the nodes at both its ends."""
    total, rates = 0.0, -0.5 / variances
    heights = kernel[..., None] * weights / np.sqrt(2 * np.pi * variances)
    for move in moves:
        densities = heights * np.exp(np.maximum(rates * move**2, -150))
        chances = np.tensordot(chances, densities, 1).sum(axis=1)
        total += np.log(chances.sum())
        chances /= chances.sum()
    return total


@dataclass(kw_only=True)
class VolatilityProblem(Problem):
    """dX = exp(V/2) dW and dV = -reversion V dt + a[0] dB from (0, 0); X is read almost exactly."""

    reversion: float

    def simulate(self, generator, steps=200):
        rows, dt = len(self.times) - 1, (self.times[1] - self.times[0]) / steps
        kick_std = self.truth[0] * np.sqrt(dt * exprel(-2 * self.reversion * dt))
        kicks = generator.normal(0, kick_std, rows * steps)
        log_variance = signal.lfilter([1], [1, -np.exp(-self.reversion * dt)], kicks)
        moves = generator.normal(0, np.sqrt(dt * np.exp(log_variance).reshape(rows, -1).sum(1)))
        return generator.normal(np.c_[np.r_[0, np.cumsum(moves)]], np.sqrt(self.sensor["R"]))

    def log_likelihood(self, a, values):
        span, R = self.times[1] - self.times[0], self.sensor["R"]
        offsets, weights = np.polynomial.hermite_e.hermegauss(3)
        scores, kept = np.linspace(-5.5, 5.5, 45), np.exp(-self.reversion * span)
        kernel, start = normal_kernel(scores, kept * scores, [1 - kept**2]), 1.0 * (scores == 0)
        moves, totals = np.diff(values[:, 0]), []
        for volatility in a[0]:
            V = scores * volatility / np.sqrt(2 * self.reversion)
            # Between its ends V is all but a Brownian bridge, whose average has this variance.
            # The integral of exp(V) is then lognormal, but for terms in its square.
            bridge = volatility**2 * span / 12
            straight = span * np.exp(V[:, None]) * exprel(V - V[:, None])
            variances = straight[..., None] * np.exp(bridge / 2 + np.sqrt(bridge) * offsets) + 2 * R
            totals.append(
                volatility_filter(start, kernel, variances, weights / weights.sum(), moves)
            )
        return np.array(totals) + stats.norm.logpdf(values[0, 0], 0, np.sqrt(R))

"""Differential equations that are stiff or chaotic, or whose posteriors are ridges."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy.integrate import odeint
from scipy.special import exprel

from .problem import Problem


def solve(drift, times, starts, a, tolerance):
    """By LSODA, as one banded system, whose norm holds every state to the tolerance."""
    size = len(starts)

    def slopes(x, t):
        return np.stack(drift(t, x.reshape(-1, size).T, a), axis=1).ravel()

    accuracy = {"rtol": tolerance, "atol": 1e-4 * tolerance, "mxstep": 20_000}
    states, report = odeint(
        slopes, starts.T.ravel(), times, ml=size - 1, mu=size - 1, full_output=True, **accuracy
    )
    assert report["message"] == "Integration successful.", report["message"]
    return states.reshape(len(times), -1, size).swapaxes(1, 2)


def runge_kutta(drift, steps):
    """A solution by so many classical steps a row. The drift must return a tuple."""
    compiled = njit(error_model="numpy", fastmath=True, inline="always")(drift)

    @njit(error_model="numpy", fastmath=True)
    def stage(x, a, slopes):
        for n in range(x.shape[1]):
            for i, slope in enumerate(compiled(0.0, x[:, n], a[:, n])):
                slopes[i, n] = slope

    @njit(error_model="numpy", fastmath=True)
    def advance(x, a, dt):
        trial, total, slopes = x.copy(), x.copy(), x.copy()
        for _ in range(steps):
            for reach, weight in ((1 / 2, 1 / 6), (1 / 2, 1 / 3), (1.0, 1 / 3), (0.0, 1 / 6)):
                stage(trial, a, slopes)
                for i in range(len(x)):
                    for n in range(x.shape[1]):
                        total[i, n] += weight * dt * slopes[i, n]
                        trial[i, n] = x[i, n] + reach * dt * slopes[i, n]
            for i in range(len(x)):
                for n in range(x.shape[1]):
                    x[i, n] = trial[i, n] = total[i, n]
        return total

    def solution(times, starts, a):
        x, a = starts.copy(), np.ascontiguousarray(a)
        return np.array([starts, *(advance(x, a, span / steps) for span in np.diff(times))])

    return solution


@dataclass(kw_only=True)
class OdeProblem(Problem):
    """No model noise, and Gaussian readings. A start with a variance is `hidden`."""

    # Of (times, starts, a): the states, of shape (rows, states, n). By default LSODA finds them.
    solution: Callable | None = None

    def starts(self, a):
        if self.hidden:
            return a[len(self.priors) :]
        x0 = self.model["x0"]
        return np.array([value + 0 * a[0] for value in (x0(a) if callable(x0) else x0)])

    def law(self, a, tolerance=None):
        """The readings' means, of shape (rows, components, n), and their variance."""
        starts, own, R = self.starts(a), a[: len(self.priors)], self.sensor["R"]
        if self.solution and not tolerance:
            states = self.solution(self.times, starts, own)
        else:
            states = solve(self.model["drift"], self.times, starts, own, tolerance or 1e-7)
        if "h" in self.sensor:
            means = np.stack(self.sensor["h"](0.0, states.swapaxes(0, 1), own), axis=1)
        else:
            means = states[:, self.sensor.get("observe", slice(None))]
        return means, R(own) if callable(R) else R

    def simulate(self, generator):
        a = np.c_[[*self.truth, *(prior.rvs(random_state=generator) for prior in self.hidden)]]
        means, R = self.law(a, 1e-11)
        return generator.normal(means, np.sqrt(R))[..., 0]

    def log_likelihood(self, a, values, tolerance=None):
        means, R = self.law(a, tolerance)
        squares = ((means - values[..., None]) ** 2).sum(axis=(0, 1))
        return -(squares / R + values.size * np.log(2 * np.pi * R)) / 2

    def finer_likelihood_of(self, values):
        return lambda a: self.log_likelihood(a, values, 1e-10)


def enzyme_cascade(t, x, a):
    p, q = x[0], x[1]
    return (
        a[0] * (1 - p) / (a[1] + 1 - p) - a[2] * p / (a[3] + p),
        a[4] * p * (1 - q) / (a[5] + 1 - q) - a[6] * q / (a[7] + q),
    )


def latent_epidemic(t, x, a):
    """The susceptible, exposed and infectious, as shares of the population."""
    infections, onsets = a[0] * x[0] * x[2], a[1] * x[1]
    return -infections, infections - onsets, onsets - a[2] * x[2]


def lorenz(t, x, a):
    return a[0] * (x[1] - x[0]), x[0] * (a[1] - x[2]) - x[1], x[0] * x[1] - a[2] * x[2]


def robertson(t, x, a):
    slow, fast, back = a[0] * x[0], a[1] * x[1] ** 2, a[2] * x[1] * x[2]
    return [back - slow, slow - back - fast, fast]


def receptor_binding(t, x, a):
    drug, receptor, bound = x
    elimination, turnover, uptake, dissociation = a
    binding = 1000 * (drug * receptor - dissociation * bound)
    return [
        -binding - elimination * drug,
        turnover * (1 - receptor) - binding,
        binding - uptake * bound,
    ]


def chain(t, x, a):
    return [-a[0] * x[0], a[0] * x[0] - a[1] * x[1], a[1] * x[1]]


def chain_solution(times, starts, a):
    """From A alone."""
    t = times[:, None]
    A = np.exp(-a[0] * t)
    B = a[0] * t * np.exp(-a.min(axis=0) * t) * exprel(-abs(a[0] - a[1]) * t)
    return starts[0] * np.stack([A, B, 1 - A - B], axis=1)

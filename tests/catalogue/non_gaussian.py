"""Counts, volatility and other readings that are not Gaussian, and states that stay positive."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from numba import njit
from scipy import stats

from .grid import ScalarProblem
from .nonlinear import SHORT_SEARCH
from .problem import Problem, lognormal

POPULATION = 300.0


def hidden_process(description, sensor, scatter, truth, rows, reach, points=101):
    """An Ornstein-Uhlenbeck state, with its rate and noise unknown."""
    return ScalarProblem(
        description=description,
        model={
            "drift": lambda t, x, a: -a[0] * x,
            "Q": lambda a: a[1],
            "x0": {"mean": [0.0], "cov": truth[1] / (2 * truth[0])},
        },
        sensor=sensor,
        priors={"rate": lognormal(1.5 * truth[0], 0.7), "Q": lognormal(0.7 * truth[1], 0.7)},
        truth=truth,
        times=np.arange(float(rows)),
        grid=np.linspace(-reach, reach, points),
        substeps=1,
        scatter=scatter,
        search=SHORT_SEARCH,
    )


@dataclass(kw_only=True)
class SquareRootProblem(ScalarProblem):
    """dX = a[0] (1 - X) dt + a[1] √X dW, whose transitions are noncentral chi-squared."""

    def transition(self, x, a):
        kept = np.exp(-a[0] * (self.times[1] - self.times[0]))
        scale = a[1] ** 2 * (1 - kept) / (4 * a[0])
        return stats.ncx2(4 * a[0] / a[1] ** 2, x * kept / scale, scale=scale)

    def simulate(self, generator):
        states = [self.model["x0"][0]]
        for _ in self.times[1:]:
            states.append(self.transition(states[-1], self.truth).rvs(random_state=generator))
        return 1.0 * self.reading(np.c_[states]).rvs(random_state=generator)

    def start(self):
        return 1.0 * np.isclose(self.grid, self.model["x0"][0])

    def kernel(self, a):
        """The grid is even in √x. The first cell takes the mass that the others leave."""
        roots = np.sqrt(self.grid)
        widths = 2 * roots * (roots[1] - roots[0])
        law = self.transition(self.grid[:, None], a)
        kernel = law.pdf(self.grid) * widths
        kernel[:, :4] = np.diff(law.cdf((np.arange(5) * (roots[1] - roots[0])) ** 2))
        return np.maximum(kernel / kernel.sum(axis=1, keepdims=True), 1e-100)


def square_root(description, sensor, scatter):
    return SquareRootProblem(
        description=description,
        model={
            "drift": lambda t, x, a: a[0] * (1 - x),
            "sigma": lambda t, x, a: a[1] * np.sqrt(x),
            "x0": [1.0],
            "positive": [0],
        },
        sensor=sensor,
        priors={"rate": lognormal(0.7, 0.6), "volatility": lognormal(0.7, 0.6)},
        # On the edge of Feller's condition, so that the state comes very near zero.
        truth=[0.5, 1.0],
        times=0.25 * np.arange(200),
        grid=((np.arange(110) + 0.5) / 32.5) ** 2,
        substeps=1,
        scatter=scatter,
        search=SHORT_SEARCH,
    )


def outbreak_drift(t, x, a):
    infections, recoveries = a[0] * x[0] * x[1] / POPULATION, a[1] * x[1]
    return [-infections, infections - recoveries]


def outbreak_sigma(t, x, a):
    infections, recoveries = np.sqrt(a[0] * x[0] * x[1] / POPULATION), np.sqrt(a[1] * x[1])
    return [[-infections, 0], [infections, -recoveries]]


@njit
def outbreak_day(susceptible, infected, a, generator, steps):
    """In place. Zero absorbs, so cutting off there is the process's own rule."""
    for j in range(len(infected)):
        s, i = susceptible[j], infected[j]
        for _ in range(steps if i else 0):
            infections, recoveries = a[0] * s * i / POPULATION / steps, a[1] * i / steps
            infections += np.sqrt(infections) * generator.standard_normal()
            recoveries += np.sqrt(recoveries) * generator.standard_normal()
            s, i = max(s - infections, 0.0), max(i + infections - recoveries, 0.0)
        susceptible[j], infected[j] = s, i


@dataclass(kw_only=True)
class OutbreakProblem(Problem):
    """A particle filter's likelihoods near the posterior, smoothed by a polynomial."""

    particles: int = 2000

    def simulate(self, generator):
        while True:  # An outbreak that dies at once says nothing.
            susceptible, infected = np.array(self.model["x0"])[:, None]
            path = [infected[0]]
            for _ in self.times[1:]:
                outbreak_day(susceptible, infected, np.array(self.truth), generator, 200)
                path.append(infected[0])
            if max(path) > 20:
                return 1.0 * generator.poisson(np.c_[path] / 2)

    def filtered(self, a, values, generator, particles):
        """The log-likelihood, and each row's mean and sd of the infected."""
        susceptible, infected = np.array(self.model["x0"])[:, None] * np.ones(particles)
        total, moments = 0.0, []
        for row, count in enumerate(values[:, 0]):
            outbreak_day(susceptible, infected, a, generator, 25 if row else 0)
            weights = stats.poisson.pmf(count, infected / 2) + 1e-300
            total += np.log(weights.mean())
            places = (np.arange(particles) + generator.random()) / particles
            picks = np.searchsorted(np.cumsum(weights) / weights.sum(), places)
            susceptible, infected = susceptible[picks], infected[picks]
            moments.append([infected.mean(), infected.std()])
        return total, np.transpose(moments)

    def surface(self, values, centre, root, count, degree, generator):
        """A polynomial in the logs of the parameters, fitted within 3.5 of `root`'s units."""

        def terms(logs):
            z = np.linalg.solve(root, logs - centre[:, None])
            z = np.vstack([z, np.ones(z.shape[1])])
            return np.transpose([np.prod(p, 0) for p in combinations_with_replacement(z, degree)])

        turns = 2.39996 * np.arange(count)
        spiral = 3.5 * np.sqrt(np.arange(count) / count) * np.array([np.cos(turns), np.sin(turns)])
        logs = centre[:, None] + root @ spiral
        found = np.array(
            [self.filtered(a, values, generator, self.particles)[0] for a in np.exp(logs).T]
        )
        # Far below the top the filter is noisy.
        weights = 1 / (1 + (found.max() - found) / 2) ** 2
        fit = np.linalg.lstsq(weights[:, None] * terms(logs), weights * found)[0]

        def log_likelihood(a):
            is_near = (
                np.linalg.norm(np.linalg.solve(root, np.log(a) - centre[:, None]), axis=0) < 4.5
            )
            return np.where(is_near, terms(np.log(a)) @ fit, -np.inf)

        return log_likelihood

    def likelihood_of(self, values):
        generator, centre, root = np.random.default_rng(0), np.log(self.truth), 0.12 * np.eye(2)
        for count, degree in ((30, 2), (30, 2), (120, 3)):
            surface = self.surface(values, centre, root, count, degree, generator)
            logs = centre[:, None] + root @ generator.uniform(-4.5, 4.5, (2, 20_000))
            weights = np.exp((heights := surface(np.exp(logs))) - heights.max())
            centre, root = (
                logs @ weights / weights.sum(),
                np.linalg.cholesky(np.cov(logs, aweights=weights)),
            )
        return surface


PROBLEMS = {
    "volatility": hidden_process(
        "Returns whose log-variance is hidden.",
        {
            "h": lambda t, x, a: 0 * x,
            "distribution": "normal",
            "spread": lambda t, x, a: np.exp(x / 2),
        },
        lambda x: stats.norm(0, np.exp(x / 2)),
        [0.05, 0.12],
        600,
        6.0,
        141,
    ),
    "poisson_counts": hidden_process(
        "Small counts of a hidden log-intensity.",
        {"h": lambda t, x, a: 3 * np.exp(x), "distribution": "poisson"},
        lambda x: stats.poisson(3 * np.exp(x)),
        [0.15, 0.15],
        300,
        4.0,
    ),
    "large_counts": hidden_process(
        "Counts in the thousands, each far sharper than its forecast.",
        {"h": lambda t, x, a: 2000 * np.exp(x), "distribution": "poisson"},
        lambda x: stats.poisson(2000 * np.exp(x)),
        [0.5, 0.15],
        150,
        1.7,
        341,
    ),
    "outliers": hidden_process(
        "Readings with Student's heavy tails.",
        {"distribution": "student_t", "spread": 0.3},
        lambda x: stats.t(4, x, 0.3),
        [0.3, 0.3],
        300,
        4.0,
    ),
    "square_root_counts": square_root(
        "A square-root diffusion that comes near zero, as the intensity of counts.",
        {"H": [[10.0]], "distribution": "poisson"},
        lambda x: stats.poisson(10 * x),
    ),
    "square_root_gaussian": square_root(
        "The same diffusion, read with errors that may take a reading below zero.",
        {"R": 0.04},
        lambda x: stats.norm(x, 0.2),
    ),
    "stochastic_outbreak": OutbreakProblem(
        description="A small epidemic with demographic noise, from five cases to none.",
        model={
            "drift": outbreak_drift,
            "sigma": outbreak_sigma,
            "x0": [POPULATION - 5, 5.0],
            "states": ["S", "I"],
            "positive": ["S", "I"],
        },
        sensor={"H": [[0, 0.5]], "distribution": "poisson"},
        priors={"infection": lognormal(1.0, 0.5), "recovery": lognormal(0.3, 0.5)},
        truth=[0.8, 0.35],
        times=np.arange(36.0),
        search=SHORT_SEARCH,
    ),
}

"""Ordinary differential equations with noisy readings.

SciPy solves the model's own drift for the data; the likelihood uses a faster solution.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from cases import real_data
from numba import njit
from scipy.integrate import solve_ivp
from scipy.special import exprel

from .posterior import by_sampling
from .problem import Problem, lognormal

DOSE = 4.02
POPULATION = 1000.0


@dataclass(kw_only=True)
class NoiseFreeProblem(Problem):
    # Of (times, x0, a): the observed states, of shape (n, rows, components).
    solution: Callable
    # Real readings, which take the place of simulated ones for every seed.
    record: Callable | None = None

    def reading_variance(self, a):
        R = self.sensor["R"]
        return R(a) if callable(R) else R

    def true_readings(self):
        drift, x0, span = self.model["drift"], self.model["x0"], self.times[[0, -1]]
        accuracy = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-12}
        states = solve_ivp(drift, span, x0, t_eval=self.times, args=(self.truth,), **accuracy).y
        return states[self.sensor.get("observe", slice(None))].T

    def simulate(self, generator):
        if self.record:
            return self.record()
        return generator.normal(self.true_readings(), np.sqrt(self.reading_variance(self.truth)))

    def log_likelihood(self, a, values):
        squares = ((self.solution(self.times, self.model["x0"], a) - values) ** 2).sum(axis=(1, 2))
        R = self.reading_variance(a)
        return -(squares / R + values.size * np.log(2 * np.pi * R)) / 2


@njit
def mass_action_rates(x, y, rates):
    return x * (rates[0] - rates[1] * y), y * (rates[2] * x - rates[3])


@njit
def mass_action(times, x0, y0, all_rates, steps):
    """Predators and prey, or an epidemic, by so many Runge-Kutta steps a row."""
    states = np.empty((len(all_rates), len(times), 2))
    for n in range(len(all_rates)):
        x, y, rates = x0, y0, all_rates[n]
        states[n, 0, 0], states[n, 0, 1] = x, y
        for row in range(1, len(times)):
            dt = (times[row] - times[row - 1]) / steps
            for _ in range(steps):
                x1, y1 = mass_action_rates(x, y, rates)
                x2, y2 = mass_action_rates(x + dt / 2 * x1, y + dt / 2 * y1, rates)
                x3, y3 = mass_action_rates(x + dt / 2 * x2, y + dt / 2 * y2, rates)
                x4, y4 = mass_action_rates(x + dt * x3, y + dt * y3, rates)
                x += dt / 6 * (x1 + 2 * x2 + 2 * x3 + x4)
                y += dt / 6 * (y1 + 2 * y2 + 2 * y3 + y4)
            states[n, row, 0], states[n, row, 1] = x, y
    return states


def predator_prey(t, x, a):
    prey, predators = x
    birth, predation, conversion, death = a
    return [prey * (birth - predation * predators), predators * (conversion * prey - death)]


def predator_prey_solution(times, x0, a):
    return mass_action(times, *x0, a.T.copy(), 10)


def epidemic(t, x, a):
    susceptible, infected = x
    infections = a[0] * susceptible * infected / POPULATION
    return [-infections, infections - a[1] * infected]


def epidemic_solution(times, x0, a):
    rates = np.column_stack([0 * a[0], a[0] / POPULATION, a[0] / POPULATION, a[1]])
    return mass_action(times, *x0, rates, 10)[..., 1:]


def logistic_solution(times, x0, a):
    return 10 / (1 + (10 / x0[0] - 1) * np.exp(-a[0, :, None, None] * times[:, None]))


def oral_dose(t, x, a):
    gut, concentration = x
    ka, ke, clearance, _ = a
    return [-ka * gut, ka * ke * gut / clearance - ke * concentration]


def oral_dose_solution(times, x0, a):
    (ka, ke, clearance, _), t = a[..., None], times
    overlap = t * np.exp(-np.minimum(ka, ke) * t) * exprel(-abs(ka - ke) * t)
    return (x0[0] * ka * ke / clearance * overlap)[..., None]


def first_theophylline_subject():
    """Skips the calling test where the file is absent."""
    columns = {"usecols": [5], "max_rows": 11, "ndmin": 2}
    return np.loadtxt(real_data("Theoph.csv"), delimiter=",", skiprows=1, **columns)


ORAL_DOSE = NoiseFreeProblem(
    description="A drug's absorption, elimination, clearance and assay error, from 11 samples.",
    model={"drift": oral_dose, "Q": 0, "x0": [DOSE, 0.0]},
    sensor={"observe": [1], "R": lambda a: a[3] ** 2},
    priors={
        "ka": lognormal(np.exp(0.4), 1),
        "ke": lognormal(np.exp(-2.5), 1),
        "clearance": lognormal(np.exp(-3.2), 1),
        "error": lognormal(np.exp(-0.5), 1),
    },
    truth=[1.5, 0.08, 0.04, 0.5],
    times=np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]),
    solution=oral_dose_solution,
    # Swapping ka and ke fits as well. The prior makes that mode faint, yet it widens ke.
    search={"scan": 8192, "climbs": 24},
)

PROBLEMS = {
    "oral_dose": ORAL_DOSE,
    "theophylline": replace(
        ORAL_DOSE,
        description="The first subject of the real theophylline study, whatever the seed.",
        times=np.array([0, 0.25, 0.57, 1.12, 2.02, 3.82, 5.1, 7.03, 9.05, 12.12, 24.37]),
        record=first_theophylline_subject,
    ),
    "logistic_growth": NoiseFreeProblem(
        description="Logistic growth from 0.1 to 10, at an unknown rate.",
        model={"drift": lambda t, x, a: a[0] * x * (1 - x / 10), "Q": 0, "x0": [0.1]},
        sensor={"R": 0.04},
        priors={"rate": lognormal(0.5, 0.7)},
        truth=[0.8],
        times=0.1 * np.arange(100),
        solution=logistic_solution,
    ),
    "predator_prey": NoiseFreeProblem(
        description="Two cycles of predators and prey, with all four rates unknown.",
        model={"drift": predator_prey, "Q": 0, "x0": [30.0, 4.0]},
        sensor={"R": 9.0},
        priors={
            "birth": lognormal(0.7, 0.5),
            "predation": lognormal(0.04, 0.7),
            "conversion": lognormal(0.04, 0.7),
            "death": lognormal(0.7, 0.5),
        },
        truth=[0.55, 0.028, 0.024, 0.8],
        times=0.4 * np.arange(55),
        solution=predator_prey_solution,
        integrate=by_sampling,
        search={"scan": 4096, "climbs": 16},
    ),
    "epidemic": NoiseFreeProblem(
        description="An outbreak with the infected counted daily, and the counting error unknown.",
        model={"drift": epidemic, "Q": 0, "x0": [POPULATION - 2, 2.0]},
        sensor={"observe": [1], "R": lambda a: a[2] ** 2},
        priors={
            "infection": lognormal(0.8, 0.6),
            "recovery": lognormal(0.25, 0.6),
            "error": lognormal(10, 1),
        },
        truth=[0.5, 0.15, 12.0],
        times=np.arange(60.0),
        solution=epidemic_solution,
    ),
}

"""Studies with several series, inputs, error bars or an unknown start, solved in closed form."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from .noise_free import (
    ORAL_DOSE,
    POPULATION,
    NoiseFreeProblem,
    epidemic,
    epidemic_solution,
    oral_dose_solution,
)
from .problem import Problem, lognormal

DOSES = np.array([3.1, 4.0, 4.4, 5.3, 5.9])
_design = np.random.default_rng(0)
ROOM_LENGTHS = [60, 25, 90]
ROOMS = np.repeat(np.arange(3), ROOM_LENGTHS)
ROOM_TIMES = np.concatenate([np.cumsum(_design.uniform(0.1, 0.9, n)) for n in ROOM_LENGTHS])
HEATER = 1.0 * (np.sin(ROOM_TIMES / 1.3 + ROOMS) > 0)
ERROR_BARS = _design.uniform(0.05, 0.5, len(ROOMS))


@dataclass(kw_only=True)
class DosedProblem(Problem):
    def means(self, a):
        times = self.times[: len(self.times) // len(DOSES)]
        return np.hstack([oral_dose_solution(times, [dose], a)[..., 0] for dose in DOSES])

    def simulate(self, generator):
        return generator.lognormal(np.log(self.means(np.c_[self.truth]).T), self.truth[3])

    def log_likelihood(self, a, values):
        return stats.lognorm.logpdf(values[:, 0], a[3, :, None], scale=self.means(a)).sum(axis=1)


@dataclass(kw_only=True)
class CountedProblem(NoiseFreeProblem):
    def law(self, a):
        means, size = self.solution(self.times, self.model["x0"], a)[..., 0], a[2, :, None]
        return stats.nbinom(size, size / (size + means))

    def simulate(self, generator):
        return 1.0 * self.law(np.c_[self.truth]).rvs(random_state=generator).reshape(-1, 1)

    def log_likelihood(self, a, values):
        return self.law(a).logpmf(values[:, 0]).sum(axis=1)


@dataclass(kw_only=True)
class HeatedProblem(Problem):
    """dX = (gain u - loss X) dt + Q^½ dW, with u held from each row to the next."""

    def forecasts(self, a, row, mean, variance):
        loss, gain, Q, start = a
        if not row or ROOMS[row] != ROOMS[row - 1]:
            return start, 0 * start
        kept = np.exp(-loss * (self.times[row] - self.times[row - 1]))
        mean = kept * mean + (1 - kept) * gain * HEATER[row - 1] / loss
        return mean, kept**2 * variance + Q * (1 - kept**2) / (2 * loss)

    def simulate(self, generator):
        states = [0.0]
        for row in range(len(self.times)):
            mean, variance = self.forecasts(self.truth, row, states[-1], 0)
            states.append(generator.normal(mean, np.sqrt(variance)))
        return generator.normal(states[1:], ERROR_BARS)[:, None]

    def log_likelihood(self, a, values):
        total = mean = variance = 0
        for row, (y, R) in enumerate(zip(values[:, 0], ERROR_BARS**2, strict=True)):
            mean, variance = self.forecasts(a, row, mean, variance)
            S = variance + R
            total = total - ((y - mean) ** 2 / S + np.log(2 * np.pi * S)) / 2
            mean, variance = mean + variance / S * (y - mean), variance * R / S
        return total


PROBLEMS = {
    "dosed_subjects": DosedProblem(
        description="Five subjects, each with a dose of their own, and proportional assay errors.",
        model=ORAL_DOSE.model | {"x0": {"mean": lambda a, u: [u[0], 0], "time": 0}},
        sensor={
            "observe": [1],
            "series": np.repeat(np.arange(5), 8),
            "inputs": np.repeat(DOSES, 8),
            "distribution": "lognormal",
            "spread": lambda t, x, a: a[3],
        },
        priors=ORAL_DOSE.priors
        | {"ka": lognormal(1.5, 0.6), "ke": lognormal(0.1, 0.6), "error": lognormal(0.2, 0.7)},
        truth=[1.5, 0.08, 0.04, 0.15],
        times=np.tile([0.25, 0.5, 1, 2, 4, 8, 12, 24], 5),
    ),
    "counted_epidemic": CountedProblem(
        description="An outbreak with overdispersed counts, whose dispersion is unknown.",
        model={"drift": epidemic, "Q": 0, "x0": [POPULATION - 2, 2.0], "positive": True},
        sensor={
            "observe": [1],
            "distribution": "negative_binomial",
            "spread": lambda t, x, a: a[2],
        },
        priors={
            "infection": lognormal(0.8, 0.6),
            "recovery": lognormal(0.25, 0.6),
            "size": lognormal(10, 0.7),
        },
        truth=[0.6, 0.2, 8.0],
        times=np.arange(45.0),
        solution=epidemic_solution,
    ),
    "heated_rooms": HeatedProblem(
        description="Three records of a heated room, with error bars and an unknown start.",
        model={
            "drift": lambda t, x, a, u: a[1] * u[0] - a[0] * x,
            "Q": lambda a: a[2],
            "x0": lambda a: a[3],
        },
        sensor={
            "series": ROOMS,
            "errors": ERROR_BARS,
            "inputs": {"columns": HEATER, "interpolation": "hold"},
        },
        priors={
            "loss": lognormal(1, 0.8),
            "gain": lognormal(1, 0.8),
            "Q": lognormal(0.2, 0.8),
            "start": stats.norm(0, 3),
        },
        truth=[0.7, 2.0, 0.1, 1.5],
        times=ROOM_TIMES,
        search={"linear": 3},
    ),
}

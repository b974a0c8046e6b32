"""Problems that a test fits to one data set, and that the calibration study leaves out."""

import numpy as np
from scipy import stats

from .diffusions import RingProblem, ring_of_populations
from .hard import FEW_CLIMBS, TEXTBOOK_PRECISION, network, numbered
from .kalman import LinearProblem
from .kinetics import OdeProblem, lorenz, runge_kutta
from .linear import couplings
from .populations import OneEffectProblem
from .problem import lognormal, uniform
from .settled import SettledProblem
from .tempering import by_chains, by_tempering

LORENZ_START = [-5.9, -5.5, 24.6]
# Rotations between neighbours, and weaker couplings at random, which leave it stable.
NETWORK = 0.7 * (np.eye(6, k=1) - np.eye(6, k=-1)) - 0.9 * np.eye(6)
NETWORK += np.random.default_rng(0).normal(0, 0.2, (6, 6)).round(2)


def decay(t, x, a):
    return [-a[0] * x[0]]


def decay_solution(times, starts, a):
    return starts * np.exp(-a[0] * times[:, None, None])


SINGLE_CASES = {
    "chaotic_start": OdeProblem(
        description="Lorenz-63 without noise, from a start that is only roughly known.",
        model={"drift": lorenz, "Q": 0, "x0": {"mean": LORENZ_START, "cov": 1.0}},
        sensor={"observe": [0, 2], "R": 1.0},
        priors={"sigma": stats.norm(10, 2), "rho": stats.norm(28, 3), "beta": stats.norm(2.7, 0.5)},
        hidden=[stats.norm(mean, 1) for mean in LORENZ_START],
        truth=[10.0, 28.0, 8 / 3],
        times=0.4 * np.arange(13),
        solution=runge_kutta(lorenz, 40),
        integrate=by_tempering,
    ),
    "coupled_populations": RingProblem(
        description="A ring of 24 populations with multiplicative noise, whose logs are read.",
        model={
            "drift": ring_of_populations,
            "sigma": lambda t, x, a: a[2] * x,
            "x0": {"mean": np.exp(np.sin(np.arange(24.0))), "time": 0},
            "positive": True,
        },
        sensor={"h": lambda t, x, a: np.log(x), "R": 0.15**2},
        priors={
            "regulation": lognormal(0.4, 0.7),
            "coupling": lognormal(0.3, 0.7),
            "volatility": lognormal(0.3, 0.7),
        },
        truth=[0.5, 0.2, 0.5],
        times=np.arange(1.0, 26),
        search=FEW_CLIMBS,
    ),
    "rate_as_a_state": OneEffectProblem(
        description="Fifteen subjects, each with a rate of its own, written as a constant state.",
        model={
            "drift": lambda t, x, a: [-a[0] * np.exp(a[2] * x[1]) * x[0], 0 * x[1]],
            "Q": 0,
            "x0": {"mean": [10.0, 0.0], "cov": [0.0, 1.0]},
        },
        sensor={"series": np.repeat(np.arange(15), 6), "observe": [0], "R": lambda a: a[1] ** 2},
        priors={
            "rate": lognormal(0.4, 0.7),
            "error": lognormal(0.4, 0.7),
            "spread": lognormal(0.3, 0.7),
        },
        truth=[0.3, 0.3, 0.4],
        times=np.tile([0.0, 1, 2, 4, 6, 9], 15),
        curve=lambda t, rate, a: 10 * np.exp(-rate * t),
        search=FEW_CLIMBS,
    ),
    "gamma_precision": OdeProblem(
        description="A decay whose readings' precision has the textbook's vague gamma prior.",
        model={"drift": decay, "Q": 0, "x0": [10.0]},
        sensor={"R": lambda a: 1 / a[1]},
        priors={"rate": lognormal(0.3, 1), "precision": TEXTBOOK_PRECISION},
        truth=[0.2, 1.7],
        times=0.5 * np.arange(28),
        solution=decay_solution,
        search=FEW_CLIMBS,
    ),
    "von_mises_phase": LinearProblem(
        description="A forced relaxation whose phase has a von Mises prior.",
        model={"drift": lambda t, x, a: -x + a[0] * np.cos(t - a[1]), "Q": 0.05, "x0": [0.0]},
        sensor={"R": 0.09},
        priors={"amplitude": lognormal(1, 0.7), "phase": stats.vonmises(1)},
        truth=[1.5, 0.8],
        times=0.5 * np.arange(40),
        frequency=lambda a: 1.0,
        search=FEW_CLIMBS,
    ),
    "beyond_the_bound": OdeProblem(
        description="A rate of 1.4 under a prior that ends at 0.4, so that the bound decides it.",
        model={"drift": decay, "Q": 0, "x0": [1.0]},
        sensor={"R": 0.25**2},
        priors={"rate": uniform(0, 0.4)},
        truth=[1.4],
        times=0.25 * np.arange(12),
        solution=decay_solution,
        search=FEW_CLIMBS,
    ),
    "forty_eight_parameters": SettledProblem(
        description="Six states with every coupling, noise level and reading's error unknown.",
        model={
            "drift": network(6),
            "Q": lambda a: [a[36 + i] for i in range(6)],
            "x0": [1.0, 0.0, -1.0, 0.0, 1.0, 0.0],
        },
        sensor={"R": lambda a: [a[42 + i] for i in range(6)]},
        priors=couplings(6)
        | numbered("Q", 6, lognormal(0.5, 0.7))
        | numbered("R", 6, lognormal(0.07, 0.7)),
        truth=[*NETWORK.flat, 0.6, 0.4, 0.8, 0.5, 0.7, 0.45, 0.05, 0.08, 0.06, 0.1, 0.07, 0.09],
        times=0.25 * np.arange(400),
        integrate=by_chains,
        search={"scan": 16, "climbs": 1},
    ),
}

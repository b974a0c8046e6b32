"""Noisy problems that no Kalman filter solves exactly."""

import numpy as np
from scipy import stats

from .grid import GeometricProblem, ScalarProblem, VolatilityProblem
from .problem import lognormal

REVERSION = 0.05
# These likelihoods are dear, and smooth in one or two parameters.
SHORT_SEARCH = {"scan": 32, "climbs": 2}


def volatile_noise(t, x, a):
    return np.array([np.exp(x[1] / 2), a[0] * np.ones_like(x[1])])


PROBLEMS = {
    "double_well": ScalarProblem(
        description="A double well, read so seldom that the state can change wells between rows.",
        model={
            "drift": lambda t, x, a: a[0] * (x - x**3),
            "Q": 0.5,
            "x0": {"mean": [1.0], "cov": 0.1},
        },
        sensor={"R": 0.05},
        priors={"depth": lognormal(1.5, 0.7)},
        truth=[2.0],
        times=np.arange(300.0),
        grid=np.linspace(-2.6, 2.6, 131),
        substeps=256,
        search=SHORT_SEARCH,
    ),
    "cubic_relaxation": ScalarProblem(
        description="A relaxation that stiffens mildly with distance; its rate and noise unknown.",
        model={
            "drift": lambda t, x, a: -a[0] * (x + 0.3 * x**3),
            "Q": lambda a: a[1],
            "x0": {"mean": [0.0], "cov": 0.25},
        },
        sensor={"R": 0.04},
        priors={"rate": lognormal(0.7, 0.8), "Q": lognormal(0.5, 0.8)},
        truth=[1.0, 0.8],
        times=0.25 * np.arange(300),
        grid=np.linspace(-3.2, 3.2, 81),
        substeps=8,
        search=SHORT_SEARCH,
    ),
    "exponential_sensor": ScalarProblem(
        description="A relaxing log-concentration, read as a concentration.",
        model={
            "drift": lambda t, x, a: -a[0] * x,
            "Q": lambda a: a[1],
            "x0": {"mean": [0.0], "cov": 0.1},
        },
        sensor={"h": lambda t, x, a: np.exp(x), "R": 0.04},
        priors={"rate": lognormal(1, 1), "Q": lognormal(0.3, 1)},
        truth=[0.7, 0.2],
        times=0.25 * np.arange(300),
        grid=np.linspace(-2.4, 2.2, 141),
        substeps=1,
        search=SHORT_SEARCH,
    ),
    "geometric_growth": GeometricProblem(
        description="A price with noise in proportion to itself, read precisely each quarter.",
        model={
            "drift": lambda t, x, a: a[0] * x,
            "sigma": lambda t, x, a: a[1] * x,
            "x0": [100.0],
        },
        sensor={"R": 0.01},
        priors={"growth": stats.norm(0, 0.3), "volatility": lognormal(0.2, 0.7)},
        truth=[0.1, 0.3],
        times=0.25 * np.arange(80),
    ),
    "stochastic_volatility": VolatilityProblem(
        description="A log-variance that acts only through the noise; its volatility unknown.",
        model={
            "drift": lambda t, x, a: [0 * x[0], -REVERSION * x[1]],
            "sigma": volatile_noise,
            "x0": [0.0, 0.0],
        },
        sensor={"observe": [0], "R": 1e-6},
        priors={"volatility": lognormal(0.2, 0.8)},
        truth=[0.4],
        times=np.arange(600.0),
        reversion=REVERSION,
        search=SHORT_SEARCH,
    ),
}

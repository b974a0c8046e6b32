"""Problems that are linear in the state, though seldom in the parameters."""

import numpy as np
from scipy import stats

from .kalman import LinearProblem
from .posterior import by_sampling
from .problem import lognormal, uniform


def relaxation(description, kind, step, rows, R):
    return LinearProblem(
        description=f"An Ornstein-Uhlenbeck process with rate and noise unknown, {description}.",
        model={
            "drift": lambda t, x, a: -a[0] * x,
            "Q": lambda a: a[1],
            "x0": {"mean": [0.0], "cov": 0.5},
        },
        kind=kind,
        sensor={"R": R},
        priors={"rate": lognormal(0.7, 1), "Q": lognormal(0.7, 1)},
        truth=[1.0, 1.0],
        times=step * np.arange(rows),
        search={"scan": 256},
    )


def mean_reversion(description, log_std, level_std):
    return LinearProblem(
        description=f"Mean reversion with rate, level and noises unknown, under {description}.",
        model={
            "drift": lambda t, x, a: -a[0] * (x - a[1]),
            "Q": lambda a: a[2],
            "x0": {"mean": [1.0], "cov": 0.25},
        },
        sensor={"R": lambda a: a[3]},
        priors={
            "rate": lognormal(1, log_std),
            "level": stats.norm(0, level_std),
            "Q": lognormal(1, log_std),
            "R": lognormal(1, log_std),
        },
        truth=[2.0, 1.0, 0.5, 0.05],
        times=0.1 * np.arange(300),
        # Near rate 0 the level is free, so even a faint plateau there widens it.
        search={"linear": 1, "depth": 22},
    )


def uneven_times(rows):
    """Spans from 0.05 to 1, and three long gaps."""
    spans = np.random.default_rng(0).choice([0.05, 0.1, 0.15, 0.3, 0.45, 0.7, 1.0], rows - 1)
    spans[[rows // 5, rows // 2, -rows // 5]] = 8, 15, 8
    return np.r_[0, np.cumsum(spans)]


def compartments(t, x, a):
    blood, tissue = x
    uptake, release, elimination = a
    exchange = uptake * blood - release * tissue
    return [-exchange - elimination * blood, exchange]


def rotation(t, x, a):
    frequency, damping = a
    return [-damping * x[0] - frequency * x[1], frequency * x[0] - damping * x[1]]


def seasonal(t, x, a):
    rate, sine, cosine = a
    return -rate * x + sine * np.sin(2 * np.pi * t) + cosine * np.cos(2 * np.pi * t)


def coupled_pair(t, x, a):
    return [a[0] * x[0] + a[1] * x[1] + a[4], a[2] * x[0] + a[3] * x[1] + a[5]]


def network(t, x, a):
    return [a[3 * i] * x[0] + a[3 * i + 1] * x[1] + a[3 * i + 2] * x[2] for i in range(3)]


def couplings(size):
    return {
        f"F{i}{j}": stats.norm(-1 if i == j else 0, 1) for i in range(size) for j in range(size)
    }


PROBLEMS = {
    "oscillator": LinearProblem(
        description="A lightly damped oscillator read by position; stiffness and damping unknown.",
        model={
            "drift": lambda t, x, a: [x[1], -a[0] * x[0] - a[1] * x[1]],
            "Q": [0, 0.5],
            "x0": [1.0, 0.0],
        },
        sensor={"observe": [0], "R": 0.01},
        priors={"stiffness": stats.norm(3.5, 1), "damping": stats.norm(0.4, 0.3)},
        truth=[4.0, 0.2],
        times=0.1 * np.arange(500),
    ),
    "relaxation_coarse": relaxation("read once a relaxation time", "discrete", 1.0, 500, 0.02),
    "relaxation_fine": relaxation("read ten times a relaxation time", "discrete", 0.1, 600, 0.01),
    "relaxation_integrated": relaxation("from its running integral", "integrated", 0.5, 500, 0.01),
    "relaxation_increments": relaxation("from its noisy increments", "increments", 0.5, 500, 0.01),
    "relaxation_long": relaxation("from a long and noisy record", "discrete", 0.1, 5000, 0.3),
    "vague_priors": mean_reversion("very vague priors", 3, 100),
    "broad_priors": mean_reversion("broad priors", 2, 10),
    "forcing_frequency": LinearProblem(
        description="A forcing of unknown amplitude and frequency: one narrow peak among many.",
        model={"drift": lambda t, x, a: -x + a[0] * np.sin(a[1] * t), "Q": 0.5, "x0": [0.0]},
        sensor={"R": 0.05},
        priors={"amplitude": stats.norm(0, 1), "frequency": uniform(0.5, 10)},
        truth=[1.0, 3.0],
        times=0.1 * np.arange(500),
        frequency=lambda a: a[1],
        search={"linear": 0, "depth": 22},
    ),
    "uneven_times": LinearProblem(
        description="Mean reversion read at uneven times, with long gaps and missing values.",
        model={
            "drift": lambda t, x, a: -a[0] * (x - a[1]),
            "Q": lambda a: a[2],
            "x0": {"mean": [10.0], "cov": 4.0},
        },
        sensor={"R": 0.1},
        priors={"rate": lognormal(1, 1), "level": stats.norm(10, 3), "Q": lognormal(1, 1)},
        truth=[0.8, 12.0, 1.5],
        times=uneven_times(250),
        missing_share=0.1,
    ),
    "two_compartments": LinearProblem(
        description="A dose shared between blood and tissue, with only the blood read.",
        model={"drift": compartments, "Q": [0.005, 0.005], "x0": [10.0, 0.0]},
        sensor={"observe": [0], "R": 0.01},
        priors={
            "uptake": lognormal(0.5, 1),
            "release": lognormal(0.5, 1),
            "elimination": lognormal(0.2, 1),
        },
        truth=[0.9, 0.4, 0.3],
        times=0.25 * np.arange(80),
    ),
    "aliased_rotation": LinearProblem(
        description="A rotation read too seldom to tell its frequency from the alias: two modes.",
        model={"drift": rotation, "Q": 0.3, "x0": {"mean": [0.0, 0.0], "cov": 1.0}},
        sensor={"observe": [0], "R": 0.05},
        priors={"frequency": uniform(0.5, 5.5), "damping": lognormal(0.2, 0.7)},
        truth=[2.0, 0.15],
        times=np.arange(150.0),
    ),
    "curved_ridge": LinearProblem(
        description="A tank fed by flow times concentration, so the data fix only their product.",
        model={"drift": lambda t, x, a: a[0] * a[1] - 0.5 * x, "Q": 0.2, "x0": [0.0]},
        sensor={"R": 0.05},
        priors={"flow": uniform(0.2, 4), "concentration": stats.gamma(3, scale=0.5)},
        truth=[1.6, 1.25],
        times=0.25 * np.arange(150),
    ),
    "fraction_at_bound": LinearProblem(
        description="A yield between 0 and 1 whose posterior presses on 1.",
        model={"drift": lambda t, x, a: 2 * a[0] - a[1] * x, "Q": 0.1, "x0": [0.0]},
        sensor={"R": 0.04},
        priors={"fraction": uniform(0, 1), "loss": lognormal(0.5, 0.7)},
        truth=[0.99, 0.4],
        times=0.25 * np.arange(100),
    ),
    "vanishing_variance": LinearProblem(
        description="A level that hardly wanders, so that its noise may be zero.",
        model={
            "drift": lambda t, x, a: 0 * x,
            "Q": lambda a: a[0] ** 2,
            "x0": {"mean": [5.0], "cov": 4.0},
        },
        sensor={"R": lambda a: a[1] ** 2},
        priors={"wander": stats.halfnorm(scale=0.3), "error": lognormal(1, 1)},
        truth=[0.005, 0.5],
        times=np.arange(120.0),
    ),
    "stiff_pair": LinearProblem(
        description="A slow state read through a sensor that responds 20 times within a row.",
        model={
            "drift": lambda t, x, a: [-a[0] * x[0], 100 * (x[0] - x[1])],
            "Q": lambda a: [a[1], 2.0],
            "x0": {"mean": [0.0, 0.0], "cov": 0.5},
        },
        sensor={"observe": [1], "R": 0.01},
        priors={"rate": lognormal(1, 1), "Q": lognormal(1, 1)},
        truth=[0.5, 0.6],
        times=0.2 * np.arange(200),
    ),
    "correlated_increments": LinearProblem(
        description="Two coupled paths whose noises have an unknown correlation.",
        model={
            "drift": lambda t, x, a: [-a[0] * x[0], a[1] * x[0] - x[1]],
            "Q": lambda a: [[1.0, 0.5 * a[2]], [0.5 * a[2], 0.25]],
            "x0": [0.0, 0.0],
        },
        kind="increments",
        sensor={"R": 0.01},
        priors={
            "rate": lognormal(1, 0.8),
            "coupling": stats.norm(0, 1),
            "correlation": uniform(-0.95, 0.95),
        },
        truth=[0.8, 0.6, -0.6],
        times=0.2 * np.arange(300),
    ),
    "seasonal_forcing": LinearProblem(
        description="Fifteen years of a monthly temperature with a yearly cycle of unknown phase.",
        model={"drift": seasonal, "Q": 4.0, "x0": {"mean": [0.0], "cov": 4.0}},
        sensor={"R": 0.04},
        priors={"rate": lognormal(3, 0.8), "sine": stats.norm(0, 20), "cosine": stats.norm(0, 20)},
        truth=[4.0, 12.0, -7.0],
        times=np.arange(180) / 12,
        frequency=lambda a: 2 * np.pi,
    ),
    "eight_parameters": LinearProblem(
        description="Two states with every coupling, input and noise level unknown.",
        model={"drift": coupled_pair, "Q": lambda a: [a[6], a[7]], "x0": [0.0, 0.0]},
        sensor={"R": 0.02},
        priors=couplings(2)
        | {f"input{i}": stats.norm(0, 2) for i in range(2)}
        | {f"Q{i}": lognormal(0.5, 1) for i in range(2)},
        truth=[-0.8, 1.0, -0.7, -0.5, 0.5, 1.0, 0.6, 0.3],
        times=0.2 * np.arange(400),
        integrate=by_sampling,
    ),
    "twelve_parameters": LinearProblem(
        description="Three states with every coupling and noise level unknown.",
        model={"drift": network, "Q": lambda a: [a[9], a[10], a[11]], "x0": [1.0, 0.0, -1.0]},
        sensor={"R": 0.02},
        priors=couplings(3) | {f"Q{i}": lognormal(0.5, 1) for i in range(3)},
        truth=[-0.7, 1.0, 0.0, -0.9, -0.5, 0.4, 0.3, -0.5, -1.0, 0.6, 0.4, 0.8],
        times=0.2 * np.arange(400),
        integrate=by_sampling,
    ),
}

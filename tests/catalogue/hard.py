"""Ridges, many parameters, sharp readings, stiffness, random effects and textbook priors."""

from functools import partial

import numpy as np
from scipy import stats

from .diffusions import ExactRootProblem, GompertzProblem
from .kalman import LinearProblem
from .kinetics import (
    OdeProblem,
    chain,
    chain_solution,
    enzyme_cascade,
    latent_epidemic,
    receptor_binding,
    robertson,
    runge_kutta,
)
from .linear import couplings
from .populations import DosingProblem, OneEffectProblem, dosing_table
from .posterior import by_sampling
from .problem import lognormal
from .settled import SettledProblem
from .tempering import by_chains, by_tempering

# Each climb is dear, and these posteriors have one top.
FEW_CLIMBS = {"scan": 64, "climbs": 2}
TEXTBOOK_PRECISION = stats.gamma(0.001, scale=1000)
DOSING = dosing_table(20)


def network(size):
    def drift(t, x, a):
        return [sum(a[size * i + j] * x[j] for j in range(size)) for i in range(size)]

    return drift


def river(t, x, a):
    """Five reaches: a holds their outflows, four flows back upstream, and their usual levels."""
    excess = [x[i] - a[9 + i] for i in range(5)]
    down = [0, *(a[i] * excess[i] - a[5 + i] * excess[i + 1] for i in range(4)), a[4] * excess[4]]
    return [down[i] - down[i + 1] for i in range(5)]


def numbered(name, count, prior):
    return {f"{name}{i}": prior for i in range(count)}


HARD = {
    "enzyme_ridge": OdeProblem(
        description="Two enzymes in a cascade, with only the second read: a long, thin ridge.",
        model={"drift": enzyme_cascade, "Q": 0, "x0": [0.0, 0.0]},
        sensor={"observe": [1], "R": 0.005**2},
        priors=dict.fromkeys(["V1", "K1", "V2", "K2", "k3", "K3", "V4", "K4"], lognormal(0.5, 0.8)),
        truth=[0.4, 0.5, 0.25, 0.8, 1.1, 0.4, 0.3, 0.5],
        times=0.5 * np.arange(31),
        solution=runge_kutta(enzyme_cascade, 5),
        integrate=by_tempering,
    ),
    "epidemic_ridge": OdeProblem(
        description="One wave of reported onsets, which trades latency against the other rates.",
        model={"drift": latent_epidemic, "Q": 0, "x0": lambda a: [1 - a[4], a[4], 0]},
        sensor={"h": lambda t, x, a: [1e5 * a[3] * a[1] * x[1]], "R": 15.0**2},
        priors={
            "contacts": lognormal(0.8, 0.6),
            "onset": lognormal(0.3, 0.6),
            "recovery": lognormal(0.25, 0.6),
            "reported": stats.beta(2, 4),
            "seed": lognormal(1e-3, 1),
        },
        truth=[0.7, 0.35, 0.2, 0.25, 5e-4],
        times=2.0 * np.arange(26),
        solution=runge_kutta(latent_epidemic, 6),
        integrate=by_tempering,
    ),
    "sixteen_couplings": LinearProblem(
        description="Four states with every coupling unknown.",
        model={"drift": network(4), "Q": 0.5, "x0": [1.0, 0.0, -1.0, 0.0]},
        sensor={"R": 0.04},
        priors=couplings(4),
        truth=[
            *(-0.8, 0.9, 0.0, -0.3),
            *(-0.7, -0.6, 0.5, 0.0),
            *(0.2, -0.4, -1.0, 0.8),
            *(0.4, 0.0, -0.6, -0.7),
        ],
        times=0.25 * np.arange(200),
        integrate=by_sampling,
        search=FEW_CLIMBS,
    ),
    "river_reaches": SettledProblem(
        description="A spill passes five reaches, with 24 unknown flows, levels and noises.",
        model={
            "drift": river,
            "Q": lambda a: [a[14 + i] for i in range(5)],
            "x0": [20.0, 0.0, 0.0, 0.0, 0.0],
        },
        sensor={"R": lambda a: [a[19 + i] for i in range(5)]},
        priors=numbered("outflow", 5, lognormal(0.7, 0.7))
        | numbered("backflow", 4, lognormal(0.2, 0.7))
        | numbered("level", 5, stats.norm(2, 2))
        | numbered("Q", 5, lognormal(0.2, 0.7))
        | numbered("R", 5, lognormal(0.07, 0.7)),
        truth=[
            *(0.6, 0.9, 0.5, 1.1, 0.8),
            *(0.15, 0.3, 0.1, 0.25),
            *(1.0, 1.8, 2.5, 1.5, 3.0),
            *(0.3, 0.15, 0.25, 0.2, 0.35),
            *(0.05, 0.1, 0.06, 0.08, 0.12),
        ],
        times=0.25 * np.arange(300),
        integrate=partial(by_chains, moves=2),
        search=FEW_CLIMBS,
    ),
    "exact_square_root": ExactRootProblem(
        description="An interest rate that follows a square-root diffusion, read without error.",
        model={
            "drift": lambda t, x, a: a[0] * (a[1] - x),
            "sigma": lambda t, x, a: a[2] * np.sqrt(x),
            "x0": {"mean": [0.03], "time": 0},
            "positive": True,
        },
        sensor={"R": 0},
        priors={
            "reversion": lognormal(0.7, 0.8),
            "level": lognormal(0.04, 0.7),
            "volatility": lognormal(0.1, 0.7),
        },
        truth=[0.5, 0.03, 0.12],
        times=0.25 * np.arange(1, 121),
        search=FEW_CLIMBS,
    ),
    "sharp_gompertz": GompertzProblem(
        description="A stock whose noise is in proportion to it, and 100 times a reading's error.",
        model={
            "drift": lambda t, x, a: a[0] * x * np.log(a[1] / x),
            "sigma": lambda t, x, a: a[2] * x,
            "x0": {"mean": [10.0], "time": 0},
            "positive": True,
        },
        sensor={"R": 0.1**2},
        priors={
            "rate": lognormal(0.4, 0.7),
            "capacity": lognormal(60, 0.7),
            "volatility": lognormal(0.3, 0.7),
        },
        truth=[0.6, 40.0, 0.45],
        times=0.5 * np.arange(1, 101),
        search=FEW_CLIMBS,
    ),
    "robertson": OdeProblem(
        description="Robertson's stiff kinetics, with all three rates unknown.",
        model={"drift": robertson, "Q": 0, "x0": [1.0, 0.0, 0.0]},
        sensor={"h": lambda t, x, a: [x[0], 1e4 * x[1], x[2]], "R": 0.01**2},
        priors={"k1": lognormal(0.06, 1), "k2": lognormal(2e7, 1), "k3": lognormal(1.5e4, 1)},
        truth=[0.04, 3e7, 1e4],
        times=np.r_[0, np.geomspace(0.1, 40, 20)],
        search=FEW_CLIMBS,
    ),
    "receptor_binding": OdeProblem(
        description="A drug that binds its target ten thousand times faster than it is cleared.",
        model={"drift": receptor_binding, "Q": 0, "x0": [10.0, 1.0, 0.0]},
        sensor={"observe": [0, 2], "R": 0.05**2},
        priors={
            "elimination": lognormal(0.2, 0.8),
            "turnover": lognormal(0.2, 0.8),
            "uptake": lognormal(0.2, 0.8),
            "dissociation": lognormal(0.5, 1),
        },
        truth=[0.12, 0.4, 0.25, 0.3],
        times=np.arange(25.0),
        integrate=by_sampling,
        search=FEW_CLIMBS,
    ),
    "fast_intermediate": OdeProblem(
        description="A to B to C, where the data only bound B's rate from below.",
        model={"drift": chain, "Q": 0, "x0": [1.0, 0.0, 0.0]},
        sensor={"observe": [0, 2], "R": 0.01**2},
        priors={"k1": lognormal(0.03, 1), "k2": stats.loguniform(0.1, 1e5)},
        truth=[0.05, 50.0],
        times=10.0 * np.arange(11),
        solution=chain_solution,
    ),
    "dosed_population": DosingProblem(
        description="Twenty patients with their own clearance, volume, doses and few samples.",
        model={"drift": lambda t, x, a, u: u[0] - a[0] / a[1] * x, "Q": 0, "x0": [0.0]},
        sensor={
            "time": "TIME",
            "series": "ID",
            "columns": "DV",
            "inputs": {"columns": "AMT", "interpolation": "impulse"},
            "h": lambda t, x, a: x / a[1],
            "distribution": "lognormal",
            "spread": lambda t, x, a: a[2],
        },
        priors={
            "CL": lognormal(1, 1),
            "V": lognormal(15, 1),
            "error": lognormal(0.2, 0.7),
            "CL_sd": stats.halfnorm(scale=0.5),
            "V_sd": stats.halfnorm(scale=0.5),
        },
        effects=("CL", "V"),
        truth=[1.2, 20.0, 0.12, 0.3, 0.25],
        times=DOSING.TIME.to_numpy(),
        table=DOSING,
        # An sd that may be zero gives its log a long tail, which no score depends on.
        integrate=partial(by_sampling, with_logs=False),
        search=FEW_CLIMBS,
    ),
    "counted_colonies": OneEffectProblem(
        description="Counts of 25 colonies that grow to one capacity, each at its own rate.",
        model={"drift": lambda t, x, a: a[0] * x * (1 - x / a[1]), "Q": 0, "x0": lambda a: [a[2]]},
        sensor={"series": np.repeat(np.arange(25), 7), "distribution": "poisson"},
        priors={
            "rate": lognormal(0.4, 0.7),
            "capacity": lognormal(80, 0.7),
            "start": lognormal(3, 0.7),
            "rate_sd": lognormal(0.2, 0.7),
        },
        effects=("rate",),
        truth=[0.5, 60.0, 2.0, 0.3],
        times=np.tile(2.0 * np.arange(7), 25),
        curve=lambda t, rate, a: a[1] / (1 + (a[1] / a[2] - 1) * np.exp(-rate * t)),
        integrate=by_sampling,
        search=FEW_CLIMBS,
    ),
    "textbook_priors": LinearProblem(
        description="A daily cycle under half-Cauchy, von Mises and very vague gamma priors.",
        model={
            "drift": lambda t, x, a: -0.3 * x + a[0] * np.cos(np.pi * t / 12 - a[1]),
            "Q": lambda a: a[2] ** 2,
            "x0": {"mean": [0.0], "cov": 1.0},
        },
        sensor={"R": lambda a: 1 / a[3]},
        priors={
            "amplitude": stats.halfcauchy(scale=2.5),
            "phase": stats.vonmises(1),
            "wander": stats.halfcauchy(scale=1),
            "precision": TEXTBOOK_PRECISION,
        },
        truth=[1.0, 0.8, 0.4, 2.0],
        times=0.5 * np.arange(192),
        frequency=lambda a: np.pi / 12,
        search=FEW_CLIMBS,
    ),
}

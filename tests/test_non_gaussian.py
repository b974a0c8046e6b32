"""Readings that are not Gaussian, and states that stay positive."""

import re

import numpy as np
import pandas as pd
import pytest
from cases import assert_same, example, real_data
from catalogue import PROBLEMS
from scipy import stats
from scipy.special import gammaln

import distenkbf as dk

LAWS = {
    "lognormal": (0.3, lambda m, s: stats.lognorm(s, scale=m)),
    "student_t": (0.7, lambda m, s: stats.t(4, m, s)),
    "poisson": (None, lambda m, s: stats.poisson(m)),
    "negative_binomial": (3.0, lambda m, s: stats.nbinom(s, s / (s + m))),
}


def log_density(law, values):
    return (getattr(law, "logpmf", None) or law.logpdf)(values)


def at_the_truth(name, seed=0, **changes):
    """A catalogue problem's model with its parameters known, and its data."""
    problem = PROBLEMS[name]
    truth = dict(zip(problem.priors, problem.truth, strict=True))
    data = dk.Observations(
        "discrete", (problem.times, problem.readings(seed)), **problem.sensor | changes
    )
    return dk.Model(**problem.model, parameters=truth), data


def grid_filter(problem, values):
    """Each row's mean and sd, and the log evidence."""
    chances, kernel, moments, total = problem.start(), problem.kernel(problem.truth), [], 0
    for densities in problem.densities(values):
        total += np.log(chances @ densities)
        chances = chances * densities / (chances @ densities)
        mean = chances @ problem.grid
        moments.append([mean, np.sqrt(chances @ (problem.grid - mean) ** 2)])
        chances = chances @ kernel
    return *np.transpose(moments), total


@pytest.mark.parametrize("name", LAWS)
def test_without_noise_the_evidence_is_the_sum_of_the_densities(name):
    spread, law = LAWS[name]
    growth = dk.Model(step=lambda t, x, a, dt: 1.1 * x, Q=0, x0=[4.0, 9.0])
    sensor = {"distribution": name, "spread": spread}
    values = dk.simulate(growth, dk.Observations("discrete", **sensor), duration=19, dt=1).values
    values[3, 0] = values[7] = np.nan
    result = dk.run(growth, dk.Observations("discrete", values, dt=1, **sensor))
    expected = log_density(law(np.outer(1.1 ** np.arange(20), [4, 9]), spread), values)
    assert result.log_evidence[-1] == pytest.approx(np.nansum(expected), abs=1e-7)


@pytest.mark.parametrize("name", LAWS)
def test_simulated_readings_follow_their_distribution_and_look_healthy(name):
    (spread, law), rows = LAWS[name], 2000
    still = dk.Model(step=lambda t, x, a, dt: x, Q=0, x0=[2.5])
    sensor = dk.Observations("discrete", distribution=name, spread=spread)
    data, law = dk.simulate(still, sensor, duration=rows - 1, dt=1), law(2.5, spread)
    levels = law.ppf([0.1, 0.3, 0.5, 0.7, 0.9])
    assert (data.values <= levels).mean(axis=0) == pytest.approx(law.cdf(levels), abs=2 / rows**0.5)
    result = dk.run(still, data)
    assert stats.kstest(result.innovation[:, 0], "norm").pvalue > 1e-3
    assert not [warning for warning in result.warnings if "does not fit" in warning]


@pytest.mark.parametrize(
    "name", ["volatility", "poisson_counts", "large_counts", "outliers", "square_root_counts"]
)
def test_with_defaults_the_states_are_those_of_a_grid_filter(name):
    model, data = at_the_truth(name)
    result, (mean, std, evidence) = dk.run(model, data), grid_filter(PROBLEMS[name], data.values)
    rows = std > 0
    assert np.sqrt(np.mean(((result.state_mean[:, 0] - mean)[rows] / std[rows]) ** 2)) < 0.25
    assert np.sqrt(np.mean((result.state_std[rows, 0] / std[rows] - 1) ** 2)) < 0.2
    # Each row's mean weight is off by about M^-½ at most.
    assert result.log_evidence[-1] == pytest.approx(evidence, abs=3 * np.sqrt(len(mean) / 100))
    assert result.summary()["health"]["verdict"] == "healthy"


@pytest.mark.parametrize("sharpness", [1e-1, 1e-3, 1e-6])
@pytest.mark.parametrize("distance", [0.5, 12])
def test_one_reading_however_sharp_or_far_gives_the_kalman_update(sharpness, distance):
    cov = np.array([[1.0, 0.6], [0.6, 2.0]])
    model = dk.Model(lambda t, x, a: 0 * x, Q=0, x0={"mean": [0, 0], "cov": cov})

    def density(t, y, x, a):
        return stats.norm.logpdf(y[0], x[0], sharpness)

    result = dk.run(model, dk.Observations("discrete", [distance], dt=1, log_density=density))
    # The weights take the members' own variance, which is 99% of the sample's.
    gain = (cov := 0.99 * cov)[0] / (total := cov[0, 0] + sharpness**2)
    std = np.sqrt([cov[0, 0] * sharpness**2 / total, cov[1, 1] - gain[1] * cov[0, 1]])
    assert (abs(result.state_mean[0] - gain * distance) < 0.15 * std).all()
    np.testing.assert_allclose(result.state_std[0], std, rtol=0.15)
    assert result.log_evidence[0] == pytest.approx(
        stats.norm.logpdf(distance, 0, total**0.5), abs=0.15
    )


def test_a_users_own_density_is_compiled_and_gives_what_the_named_one_does():
    def poisson(t, y, x, a):
        mean = 3 * np.exp(x[0])
        return y[0] * np.log(mean) - mean - gammaln(y[0] + 1)

    method = dk.Method("enkbf", dt=0.02)
    named = dk.run(*at_the_truth("poisson_counts"), method)
    own = dk.run(
        *at_the_truth("poisson_counts", h=None, distribution=None, log_density=poisson), method
    )
    assert "log_density compiled" in own.attrs["functions"]
    np.testing.assert_allclose(own.state_mean, named.state_mean, atol=1e-6)
    assert own.log_evidence[-1] == pytest.approx(named.log_evidence[-1], abs=1e-6)
    assert own.summary()["health"]["verdict"] == "healthy"


def test_a_normal_reading_with_a_plain_spread_takes_the_exact_analysis():
    model = dk.Model(lambda t, x, a: -x, Q=1, x0=[0], parameters={"sd": 0.5})
    values = np.sin(np.arange(30))
    sensors = [{"R": 0.25}, {"spread": 0.5}, {"spread": lambda t, x, a: a[0]}]
    first, *others = (
        dk.run(model, dk.Observations("discrete", values, dt=0.1, distribution="normal", **sensor))
        for sensor in sensors
    )
    for other in others:
        assert_same(first, other, tolerance=1e-12)


@pytest.mark.parametrize("is_named", [True, False])
def test_overdispersed_counts_are_doubted(is_named):
    model, _ = at_the_truth("poisson_counts")
    sensor = {"h": lambda t, x, a: 20 * np.exp(x / 5)}
    wide = dk.Observations("discrete", distribution="negative_binomial", spread=3, **sensor)
    values = dk.simulate(model, wide, duration=200, dt=1).values
    own = {"log_density": lambda t, y, x, a: stats.poisson.logpmf(y[0], 20 * np.exp(x[0] / 5))}
    sensor = sensor | {"distribution": "poisson"} if is_named else own
    result = dk.run(model, dk.Observations("discrete", values, dt=1, **sensor))
    assert ("negative_binomial" if is_named else "too small") in result.warnings[0]


def test_the_gate_drops_a_wild_count_and_leaves_no_trace_of_it():
    model, data = at_the_truth("poisson_counts")
    wild, blank = data.values[:60].copy(), data.values[:60].copy()
    wild[30], blank[30] = 900, np.nan
    gated, plain = (
        dk.run(
            model,
            dk.Observations("discrete", values, dt=1, gate=6, **PROBLEMS["poisson_counts"].sensor),
        )
        for values in (wild, blank)
    )
    assert np.flatnonzero(gated.row_dropped).tolist() == [30]
    np.testing.assert_allclose(gated.state_mean, plain.state_mean, atol=1e-7)


def test_the_bootstrap_filter_takes_counts():
    (model, data), count = at_the_truth("poisson_counts"), 4000
    result = dk.run(model, data, dk.Method("bootstrap", members=count))
    evidence = grid_filter(PROBLEMS["poisson_counts"], data.values)[2]
    assert result.log_evidence[-1] == pytest.approx(evidence, abs=4 * np.sqrt(300 / count))
    assert result.summary()["health"]["verdict"] == "healthy"


def watched(model, lowest):
    def watching(function):
        def call(t, x, a):
            lowest.append(x.min())
            return function(t, x, a)

        return call

    return model | {key: watching(model[key]) for key in ("drift", "sigma")}


@pytest.mark.parametrize("name", ["square_root_gaussian", "stochastic_outbreak"])
@pytest.mark.parametrize("method", ["enkbf", "hybrid"])
def test_nothing_ever_sees_a_positive_state_below_zero(name, method):
    problem, lowest = PROBLEMS[name], []
    known = dict(zip(problem.priors, problem.truth, strict=True))
    parameters = problem.priors if method == "hybrid" else known
    model = dk.Model(
        **watched(problem.model, lowest), parameters=parameters, integrator="rk4_split"
    )
    data = dk.Observations(
        "discrete", (problem.times[:36], problem.readings(0)[:36]), **problem.sensor
    )
    settings = dk.Method(method, refine=False, inflation=1.05)
    result = dk.run(model, data, settings, smooth=True, forecast=5, snapshots=36)
    dk.simulate(model, data, dt=0.25)
    assert min(lowest) == 0
    for dataset in ("state_mean", "smoothed_mean", "forecast_mean", "ensemble_state"):
        assert getattr(result, dataset).min() >= 0


def test_a_square_root_diffusion_keeps_its_mean_where_zero_is_often_reached():
    """Cutting off at zero alone would raise it by a fifth at this step."""
    rates = {"drift": lambda t, x, a: 0.5 * (0.2 - x), "sigma": lambda t, x, a: np.sqrt(x)}
    model, count = dk.Model(**rates, x0=[0.2], positive=True), 20_000
    data = dk.Observations("discrete", ([0, 4], [0.2, np.nan]), R=1)
    result = dk.run(model, data, dk.Method("enkbf", members=count, dt=0.05))
    std = np.sqrt(0.2 * (1 - np.exp(-4)))
    assert result.state_mean[-1, 0] == pytest.approx(0.2, abs=4 * std / np.sqrt(count))
    assert result.state_std[-1, 0] == pytest.approx(std, rel=0.1)


def test_constant_noise_is_reflected():
    model, count = dk.Model(lambda t, x, a: 0 * x, Q=1, x0=[0], positive=True), 10_000
    data = dk.Observations("discrete", ([0, 1], [0, np.nan]), R=1)
    result = dk.run(model, data, dk.Method("enkbf", members=count, dt=0.1))
    assert result.state_mean[-1, 0] == pytest.approx(
        stats.halfnorm.mean(), abs=4 * 0.6 / count**0.5
    )


def test_a_stochastic_outbreak_follows_a_particle_filter():
    problem = PROBLEMS["stochastic_outbreak"]
    model, data = at_the_truth("stochastic_outbreak")
    generator, truth = np.random.default_rng(0), np.array(problem.truth)
    evidence, (mean, std) = problem.filtered(truth, data.values, generator, 20_000)
    result, rows = dk.run(model, data), std > 0.05
    assert np.sqrt(np.mean(((result.state_mean[:, 1] - mean)[rows] / std[rows]) ** 2)) < 0.25
    assert np.sqrt(np.mean((result.state_std[rows, 1] / std[rows] - 1) ** 2)) < 0.2
    assert result.log_evidence[-1] == pytest.approx(evidence, abs=3 * np.sqrt(len(mean) / 100))


def test_the_root_of_a_negative_state_is_named_as_the_cause():
    model = dk.Model(
        lambda t, x, a: -x, sigma=lambda t, x, a: np.sqrt(x), x0=[0.1], states=["rate"]
    )
    advice = r'NaN when rate is below zero.*model.positive = \["rate"\]'
    result = dk.run(model, dk.Observations("discrete", np.zeros(30), dt=0.1, R=1))
    assert re.search(f"Members that failed.*{advice}", result.attrs["warnings"])
    with pytest.raises(dk.RunError, match=advice):
        dk.simulate(model, dk.Observations("discrete", R=1), duration=30, dt=0.1)


@pytest.mark.parametrize(
    ("name", "file", "mean", "std", "evidence"),
    [
        ("influenza", "flu.csv", [1.731, 0.538, 10.6], [0.05, 0.043, 5.6], -66.84),
        (
            "theophylline",
            "Theoph.csv",
            [1.5, 0.0803, 0.0388, 1.461],
            [0.17, 0.0087, 0.0028, 0.091],
            -247.22,
        ),
    ],
)
def test_the_examples_on_real_records(name, file, mean, std, evidence):
    result = dk.load(example(name), {"observations.file": str(real_data(file))}).run()
    assert (abs(result.posterior_mean - mean) < 0.3 * np.array(std)).all()
    np.testing.assert_allclose(result.posterior_std, std, rtol=0.15)
    assert result.refine_log_evidence == pytest.approx(evidence, abs=0.3)


@pytest.mark.parametrize(
    ("values", "sensor", "message"),
    [
        ([1, 2.5, 3], {"distribution": "poisson"}, "row 1: 'n' is 2.5, .* whole number"),
        ([1, 2, -3], {"distribution": "negative_binomial", "spread": 2}, "row 2: 'n' is -3"),
        ([0, 2, 3], {"distribution": "lognormal", "spread": 1}, "row 0.*above zero"),
        ([1, 2, 3], {"distribution": "lognormal"}, "needs observations.spread: the sd of the log"),
        ([1, 2, 3], {"distribution": "poisson", "R": 1}, "replaces observations.R"),
        ([1, 2, 3], {"distribution": "poisson", "spread": 1}, "has no spread"),
        ([1, 2, 3], {"distribution": "student_t", "spread": -1}, "above 0"),
        ([1, 2, 3], {"distribution": "student_t", "spread": [1, 2]}, "each of the 1 observed"),
        ([1, 2, 3], {"spread": 1}, "needs a distribution"),
        ([1, 2, 3], {}, "'observations.R' is missing"),
        ([1, 2, 3], {"log_density": lambda t, y, x, a: x[0], "R": 1}, "remove R"),
    ],
)
def test_bad_readings_and_settings_are_refused(values, sensor, message):
    model = dk.Model(lambda t, x, a: -x, Q=1, x0=[1])
    with pytest.raises(dk.InputError, match=message):
        dk.run(model, dk.Observations("discrete", pd.DataFrame({"n": values}), dt=1, **sensor))


@pytest.mark.parametrize("name", ["kalman_bucy", "extended_kalman_bucy"])
def test_a_method_that_cannot_weigh_names_one_that_can(name):
    with pytest.raises(dk.InputError, match='cannot use this observations.distribution.*"hybrid"'):
        dk.run(*at_the_truth("poisson_counts"), name)

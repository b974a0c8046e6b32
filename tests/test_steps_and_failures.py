"""Steps that a coarse check would pass, and failures that are not the model's fault."""

import numpy as np
import pytest
from exact import grid_moments, linear_likelihood
from scipy import interpolate, special, stats

import distenkbf as dk


def assert_posterior(result, grid, log_posterior):
    """To half of what counts as right. With 400 effective draws that is 5 standard errors."""
    mean, std = grid_moments(grid, log_posterior)
    assert abs(result.posterior_mean[0] - mean) < 0.25 * std
    assert result.posterior_std[0] == pytest.approx(std, rel=0.15)


@pytest.mark.parametrize("method", ["hybrid", "enkbf"])
@pytest.mark.parametrize("spacing", [4, 6, 28, 68])
def test_a_cycle_whose_period_divides_the_rows_is_resolved(spacing, method):
    times, w, k = spacing * np.arange(25.0), 2 * np.pi, 0.02
    unit = (1 - np.exp(-k * times)) * (1 / k + k / (k**2 + w**2))  # at whole periods, for b = 1
    values = unit + np.random.default_rng(spacing).normal(0, 0.5, len(times))
    model = dk.Model(
        lambda t, x, a: a * (1 + np.cos(w * t)) - k * x,
        Q=0,
        x0=[0],
        parameters={"b": stats.norm(1, 1)},
    )
    result = dk.run(model, dk.Observations("discrete", (times, values), R=0.25), method)
    precision = 1 + unit @ unit / 0.25
    mean = (1 + unit @ values / 0.25) / precision
    assert abs(result.posterior_mean[0] - mean) < 0.25 * precision**-0.5
    assert result.summary()["checks"]["step"] == "passed"


def test_a_given_step_that_meets_a_cycle_at_one_phase_is_too_coarse():
    model = dk.Model(lambda t, x, a: 1 + np.cos(2 * np.pi * t) + 0 * x, Q=0.01, x0=[0])
    observations = dk.Observations("discrete", (4.0 * np.arange(9), 4.0 * np.arange(9)), R=0.25)
    result = dk.run(model, observations, dk.Method("kalman_bucy", dt=4))
    assert result.summary()["checks"]["step"] == "failed"


@pytest.mark.parametrize("seed", range(6))
def test_a_mode_that_only_the_step_makes_is_neither_sampled_nor_noted(seed):
    """One RK4 step at k = 2.62 decays as the truth does at 0.25."""
    times, prior = np.arange(1.0, 13), stats.lognorm(0.6 + 0.2 * (seed % 3), scale=0.3)
    values = 200 * np.exp(-0.25 * times) + np.random.default_rng(seed).normal(0, 5, 12)
    start = {"mean": [200], "time": 0}
    # A trace of t keeps it from the exact transition, which has no step to go wrong.
    model = dk.Model(lambda t, x, a: 1e-99 * t - a * x, Q=0, x0=start, parameters={"k": prior})
    result = dk.run(model, dk.Observations("discrete", (times, values), R=25), "hybrid", seed=seed)
    grid = np.linspace(0.15, 0.35, 2001)
    logs = stats.norm.logpdf(values, 200 * np.exp(-np.outer(grid, times)), 5).sum(axis=1)
    assert_posterior(result, grid, logs + prior.logpdf(grid))
    assert "faint" not in result.attrs["notes"] and not result.warnings


@pytest.mark.parametrize("method", ["hybrid", "kalman_bucy"])
def test_the_step_is_fine_enough_for_the_evidence(method):
    """Two states turn by π a row, so a coarse step hardly moves the estimates."""
    times, eye = np.arange(192.0), np.eye(2)
    F = np.array([[-0.02, np.pi], [-np.pi, -0.02]])
    model = dk.Model(lambda t, x, a: F @ x, Q=1e-3, x0={"mean": [1, 0], "cov": 0.1})
    sensor = dk.Observations("discrete", observe=[0], R=1e-3)
    values = dk.simulate(model, sensor, duration=191, dt=1, substeps=4000).values

    def exact(q):
        return linear_likelihood(F, q * eye, eye[:1], [[1e-3]], [1, 0], 0.1 * eye, times, values)

    expected, prior, grid = (
        exact(1e-3),
        stats.lognorm(0.5, scale=1e-3),
        np.geomspace(2e-4, 5e-3, 60),
    )
    if method == "hybrid":
        start = {"mean": [1, 0], "cov": 0.1}
        noise = {"Q": lambda a: a[0], "parameters": {"q": prior}}
        model = dk.Model(lambda t, x, a: F @ x + 1e-99 * t, x0=start, **noise)  # It must step.
        logs = [exact(q) for q in grid] + prior.logpdf(grid)
        expected = special.logsumexp(logs, b=np.gradient(grid))
    observations = dk.Observations("discrete", (times, values), observe=[0], R=1e-3)
    result = dk.run(model, observations, method)
    # A finer step moves it by under 0.2, which leaves a second-order step within 4/3 of that.
    assert result.summary()["log_evidence"] == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize("method", ["hybrid", "enkbf", "extended_kalman_bucy"])
@pytest.mark.parametrize("times", [[0, 0.3, 0.9], [0.1, 0.7, 0.8, 1.1], [-0.7, 0.1], [0, 2.1, 2.3]])
def test_the_model_is_never_asked_about_a_time_beyond_the_rows(times, method):
    forcing = interpolate.interp1d(times, np.arange(len(times)))  # It raises outside them.
    model = dk.Model(
        lambda t, x, a: forcing(t) - 3 * a * x, Q=0.1, x0=[0], parameters={"k": stats.lognorm(0.2)}
    )
    observations = dk.Observations("discrete", (times, 0.1 * np.arange(len(times))), R=0.1)
    assert np.isfinite(dk.run(model, observations, method).posterior_mean).all()
    assert np.isfinite(dk.simulate(model, observations, dt=0.07).values).all()


def caught_at_most(missing):
    """Binomial catches from a population of a, whose log density is `missing` beyond a."""

    def log_density(t, y, x, a):
        n = np.maximum(x[0], y[0])
        logs = special.gammaln(n + 1) - special.gammaln(n - y[0] + 1) + (n - y[0]) * np.log(0.1)
        return np.where(y[0] > x[0], missing, logs)

    prior, counts = stats.norm(20, 5), np.array([18.0, 20, 17, 19, 18])
    model = dk.Model(step=lambda t, x, a, dt: x, Q=0, x0=lambda a: a, parameters={"n": prior})
    observations = dk.Observations("discrete", (np.arange(5.0), counts), log_density=log_density)
    grid = np.linspace(15, 30, 3001)
    logs = sum(log_density(0, [y], [grid], None) for y in counts) + prior.logpdf(grid)
    return dk.run(model, observations, "hybrid"), grid, logs


def test_values_that_a_reading_rules_out_are_no_fault_of_the_model():
    result, grid, logs = caught_at_most(-np.inf)
    assert_posterior(result, grid, logs)
    assert result.summary()["checks"]["divergence"] == "passed"
    assert caught_at_most(np.nan)[0].summary()["checks"]["divergence"] == "failed"


@pytest.mark.parametrize("level", ["x0.cov", "Q"])
def test_a_variance_that_is_negative_in_part_of_the_prior_is_named(level):
    times, prior = np.arange(60.0), stats.norm(0.5, 0.25)
    levels = {"Q": 0.6, "x0": {"mean": [0], "cov": lambda a: 0.3 / a[0]}}
    if level == "Q":
        levels = {"Q": lambda a: 2 * a[0], "x0": {"mean": [0], "cov": 1}}
    truth = dk.Model(lambda t, x, a: -0.3 * x, Q=0.6, x0=[1])
    sensor = dk.Observations("discrete", R=0.1)
    values = dk.simulate(truth, sensor, duration=59, dt=1, substeps=100).values
    model = dk.Model(lambda t, x, a: -a * x, **levels, parameters={"k": prior})
    result = dk.run(model, dk.Observations("discrete", (times, values), R=0.1), "hybrid")
    grid = np.linspace(0.005, 1.5, 300)
    noises = [(2 * k, 1) if level == "Q" else (0.6, 0.3 / k) for k in grid]
    logs = [
        linear_likelihood([[-k]], [[q]], [[1]], [[0.1]], [0], [[cov]], times, values)
        for k, (q, cov) in zip(grid, noises, strict=True)
    ]
    assert_posterior(result, grid, logs + prior.logpdf(grid))
    assert all(f"{level} is no variance" in warning for warning in result.warnings)


def test_the_words_of_a_models_own_error_are_not_taken_for_a_divergence():
    def drift(t, x, a):
        if t > 2:
            raise np.linalg.LinAlgError("Matrix is not positive definite")
        return -np.sqrt(x)

    observations = dk.Observations("discrete", (np.arange(5.0), np.full(5, 9)), R=1)
    with pytest.raises(dk.RunError, match="not positive definite") as raised:
        dk.run(dk.Model(drift, Q=1e-4, x0=[10]), observations, dk.Method(dt=0.5))
    assert "model.positive" not in str(raised.value)

"""`distenkbf.likelihood`, against exact filters and in other people's tools."""

import pickle

import numpy as np
import pytest
from cases import KINDS, LONGEST_STEP, START, F, H, Q, R, linear_case, pendulum, real_data
from exact import batch_filter, linear_likelihood
from scipy import optimize, stats

import distenkbf as dk


def scaled(t, x, a):
    return a[1] * (F @ x)


def scaled_model(**changes):
    parameters = {"fixed": 3.0, "rate": stats.uniform(0.5, 1), "level": stats.lognorm(0.3)}
    settings = {"Q": lambda a: a[2] * Q, "x0": START, "parameters": parameters}
    return dk.Model(scaled, **settings | changes)


@pytest.mark.parametrize("method", ["hybrid", "enkbf", "kalman_bucy"])
@pytest.mark.parametrize("kind", KINDS)
def test_it_is_the_kalman_filters_even_outside_the_prior(kind, method):
    observations, _ = linear_case(kind, rough=True, rows=40)
    times, points = observations.times, np.array([[1, 1], [0.7, 2], [2.5, 0.1]])
    counts = np.ceil(np.diff(times) / LONGEST_STEP).astype(int)
    rest = H, R, *START.values(), times, observations.values, counts
    exact = [batch_filter(kind, rate * F, level * Q, *rest)[2] for rate, level in points]
    found = dk.likelihood(scaled_model(), observations, dk.Method(method, dt=LONGEST_STEP))(points)
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-6)


def test_without_a_step_it_is_the_sdes():
    times, values = np.arange(40.0), np.random.default_rng(0).normal(size=(40, 2))
    observations = dk.Observations("discrete", (times, values), H=H, R=R)
    exact = linear_likelihood(F, 1.5 * Q, H, R, *START.values(), times, values)
    assert dk.likelihood(scaled_model(), observations)([1, 1.5]) == pytest.approx(exact, abs=0.06)


def test_scipy_finds_the_niles_published_variances():
    priors = {"level": stats.lognorm(1.5, scale=1000), "reading": stats.lognorm(1.5, scale=1e4)}
    start = {"mean": [1120], "cov": 1e10}  # Durbin and Koopman's is diffuse.
    model = dk.Model(lambda t, x, a: 0 * x, Q=lambda a: a[0], x0=start, parameters=priors)
    observations = dk.Observations("discrete", real_data("nile.csv"), R=lambda a: a[1])
    function = dk.likelihood(model, observations)
    found = optimize.minimize(lambda logs: -function(np.exp(logs)), [7, 9], method="Nelder-Mead")
    assert np.exp(found.x) == pytest.approx([1469.1, 15099], rel=1e-3)


def test_a_value_depends_on_the_seed_but_not_on_its_company_or_its_process():
    points = np.array([[9.8, 0.3], [9, 0.5], [11, 0.2]])
    function = dk.likelihood(*pendulum(60), seed=3)
    values = function(points)
    assert [function(point) for point in points] == pytest.approx(values, abs=1e-9)
    assert pickle.loads(pickle.dumps(function))(points) == pytest.approx(values, abs=1e-9)
    assert (dk.likelihood(*pendulum(60), seed=4)(points) != values).all()


def test_a_particle_likelihood_is_unbiased():
    times, values = np.arange(10.0), np.random.default_rng(0).normal(size=(10, 1))
    model = dk.Model(lambda t, x, a: -a * x, Q=1, x0=[0], parameters={"k": stats.lognorm(0.3)})
    observations = dk.Observations("discrete", (times, values), R=1)
    exact = dk.likelihood(model, observations, dk.Method("kalman_bucy", dt=0.25))(1.0)
    function = dk.likelihood(model, observations, dk.Method("bootstrap", dt=0.25, members=200))
    ratios = np.exp(function(np.ones(200)) - exact)
    assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios))


def test_it_is_minus_infinity_where_the_model_diverges_or_is_undefined():
    function = dk.likelihood(scaled_model(), linear_case("discrete", rough=False, rows=30)[0])
    values = function([[1, 1], [1e200, 1], [1, -1], [np.nan, 1]])
    assert np.isfinite(values[0]) and np.isneginf(values[1:]).all()
    assert function(np.empty((0, 2))).shape == (0,)


@pytest.mark.parametrize(
    ("method", "sensor", "points", "message"),
    [
        ("hybrid", {}, np.ones((2, 3)), r"needs \(n, 2\).*rate, level"),
        ("hybrid", {}, "rate", "array of numbers"),
        ("hybrid", {"gate": 5}, None, "gate"),
        (dk.Method("3dvar", background=1), {}, None, "gives no likelihood"),
        (dk.Method(random_walk={"rate": 0.1}), {}, None, "constant parameters"),
    ],
)
def test_what_has_no_likelihood_is_refused(method, sensor, points, message):
    observations = dk.Observations("discrete", (np.arange(3.0), np.eye(3)), R=1, **sensor)
    with pytest.raises(dk.InputError, match=message):
        dk.likelihood(scaled_model(), observations, method)(points)

"""Likelihoods that need no ensemble, against closed forms and against the engine."""

import numpy as np
import pytest
from cases import KINDS, START, F, H, Q, R, linear_case
from exact import linear_likelihood
from scipy import stats
from scipy.special import exprel

import distenkbf as dk
from distenkbf._likelihood.spec import Path

POINTS = np.array([[1, 1], [0.7, 2], [2.5, 0.1]])
PRIORS = {"rate": stats.uniform(0.5, 1), "level": stats.lognorm(0.3)}


def linear(drift=lambda t, x, a: a[0] * (F @ x), **changes):
    given = {"drift": drift, "Q": lambda a: a[1] * Q, "x0": START, "parameters": PRIORS}
    return dk.Model(**given | changes)


def on_path(path, *case):
    function = dk.likelihood(*case)
    assert function._spec.path is path
    return function


def assert_as_the_engine(function, points=POINTS, **changes):
    values = function(points)
    function._spec = function._spec._replace(path=Path.ENGINE, **changes)
    np.testing.assert_allclose(values, function(points), rtol=1e-9)
    assert np.isfinite(values).any()


@pytest.mark.parametrize("spacing", ["even", "few", "all different"])
def test_the_transition_is_the_sdes_own(spacing):
    generator = np.random.default_rng(0)
    spans = {"even": np.full(300, 0.1), "few": generator.choice([0.5, 1, 3], 300)}
    times = np.cumsum(spans.get(spacing, generator.exponential(1, 300)))
    values = generator.normal(size=(300, 2))
    function = on_path(
        Path.CONTINUOUS, linear(), dk.Observations("discrete", (times, values), H=H, R=R)
    )
    rest = H, R, *START.values(), times, values
    exact = [linear_likelihood(rate * F, level * Q, *rest) for rate, level in POINTS]
    np.testing.assert_allclose(function(POINTS), exact, rtol=1e-11)
    # Nor do its digits depend on its company, which here settles later or never.
    crowd = np.vstack([POINTS, generator.lognormal(0, 3, (60, 2)), [1e300, 1]])
    np.testing.assert_array_equal(function(crowd)[:3], function(POINTS))


def test_a_slow_rate_keeps_its_digits_beside_one_a_billion_times_as_fast():
    priors = {"fast": stats.lognorm(1, scale=1e8), "slow": stats.lognorm(1, scale=0.1)}
    model = dk.Model(
        lambda t, x, a: [-a[0] * x[0], a[0] * x[0] - a[1] * x[1]], Q=0, x0=[1, 0], parameters=priors
    )
    times = np.arange(20.0)
    exact = 1e8 * times * np.exp(-0.1 * times) * exprel(-(1e8 - 0.1) * times)
    observations = dk.Observations("discrete", (times, exact), observe=[1], R=1e-16)
    found = on_path(Path.CONTINUOUS, model, observations)([1e8, 0.1])
    assert found == pytest.approx(20 * stats.norm(0, 1e-8).logpdf(0), abs=1e-6)


@pytest.mark.parametrize("integrator", ["euler", "rk4", "rk4_split"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_given_step_is_obeyed_as_the_engine_obeys_it(kind, integrator):
    observations, _ = linear_case(kind, rough=True, rows=60)
    method = dk.Method("hybrid", dt=0.017)
    function = on_path(Path.LINEAR, linear(integrator=integrator), observations, method)
    assert_as_the_engine(function, members=0)


def with_inputs(kind="discrete", interpolation="linear", **sensor):
    """Three series, with gaps, and inputs that turn between the rows."""
    import pandas as pd

    generator = np.random.default_rng(1)
    table = pd.DataFrame({"id": np.repeat([1, 2, 3], 15), "t": np.tile(np.arange(15.0), 3)})
    table["y"] = np.where(generator.random(45) < 0.2, np.nan, generator.poisson(3, 45))
    table["bar"] = generator.uniform(0.1, 1, 45)
    inputs = pd.DataFrame({"id": np.repeat([1, 2, 3], 21), "t": np.tile(0.7 * np.arange(21), 3)})
    inputs["u"] = generator.uniform(0, 2, 63)
    return dk.Observations(
        kind,
        table,
        time="t",
        columns=["y"],
        series="id",
        inputs={"file": inputs, "time": "t", "columns": ["u"], "interpolation": interpolation},
        **sensor,
    )


def driven(t, x, a, u):
    return [1 + a[0] * (u[0] - x[0]), x[0] - x[1]]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("interpolation", ["linear", "hold"])
def test_series_and_inputs_are_exact_too(kind, interpolation):
    sensor = (
        {"H": [[1, 2]]} if kind == "increments" else {"h": lambda t, x, a, u: x[1] + a[1] * u[0]}
    )
    sensor |= {"errors": ["bar"]} if kind == "discrete" else {}
    observations = with_inputs(kind, interpolation, R=lambda a: a[1], **sensor)
    start = {"mean": lambda a, u: [a[0], u[0]], "cov": 0.2}
    model = linear(driven, Q=[0.3, 0.1], x0=start, integrator="rk4_split")
    stepped = on_path(Path.LINEAR, model, observations, dk.Method("hybrid", dt=0.25))
    assert_as_the_engine(stepped, members=0)
    fine = on_path(Path.LINEAR, model, observations, dk.Method("hybrid", dt=1e-5))
    exact = on_path(Path.CONTINUOUS, model, observations)
    np.testing.assert_allclose(exact(POINTS), fine(POINTS), rtol=1e-8)


def test_a_linear_step_is_its_own_transition():
    model = linear(None, step=lambda t, x, a, dt: 0.1 + np.exp(-a[0] * dt) * np.roll(x, 1, axis=0))
    observations, _ = linear_case("discrete", rough=True, rows=60)
    assert_as_the_engine(on_path(Path.LINEAR, model, observations), members=0)


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x, a, u: u[0] - a[0] * x + (abs(t - 7.31) < 0.01),
        lambda t, x, a, u: -a[0] * u[0] * x,
        lambda t, x, a, u: u[0] ** 2 - a[0] * x,
        lambda t, x, a, u: u[0] - a[0] * np.minimum(x, 1e6),
        lambda t, x, a, u: (abs(u[0] - 1.3) < 0.01) - a[0] * x,
        lambda t, x, a, u: u[0] - a[0] * x + np.exp(-1e6 * (x - 10) ** 2),
        lambda t, x, a, u: u[0] - a[0] * x - np.maximum(a[0] - 40, 0) * x**3,
        lambda t, x, a, u: u[0] - a[0] * x + 0 * (x / x),
        lambda t, x, a, u: u[0] - a[0] * x + ((t < 7) is False),
        lambda t, x, a, u: u[0] - a[0] * x + ("." in f"{t}"),
    ],
)
def test_what_only_looks_linear_and_constant_takes_the_engine(drift):
    model = linear(drift, Q=0.3, x0=[1.0])
    on_path(Path.ENGINE, model, with_inputs(R=1), dk.Method("hybrid", dt=0.5))


@pytest.mark.parametrize(
    "sensor",
    [
        {"R": lambda a: a[1], "errors": ["bar"]},
        {"distribution": "poisson"},
        {"distribution": "negative_binomial", "spread": lambda t, x, a: a[1] + x[0]},
        {"log_density": lambda t, y, x, a: -abs(y[0] - x[0]) / a[1] - np.log(2 * a[1])},
    ],
)
@pytest.mark.parametrize("compile", [True, False])
def test_a_path_with_no_noise_needs_one_member(sensor, compile):
    def drift(t, x, a, u):
        return a[0] * u[0] + np.sin(t) - x**2 / 9

    model = linear(
        drift, Q=0, x0=lambda a: [a[1] - 0.2], positive=True, integrator="rk4", compile=compile
    )
    method = dk.Method("hybrid", dt=0.2)
    assert_as_the_engine(on_path(Path.NOISE_FREE, model, with_inputs(**sensor), method))


def refusing(t, x, a):
    if (a[0] == 0.7).any():
        raise ValueError("outside the table")
    return -a[0] * x**3


@pytest.mark.parametrize(
    ("drift", "path"),
    [(lambda t, x, a: -a[0] * x / (a[0] != 0.7), Path.LINEAR), (refusing, Path.NOISE_FREE)],
)
def test_a_value_that_fails_or_diverges_takes_no_other_with_it(drift, path):
    observations = dk.Observations("discrete", (np.arange(40.0), np.zeros(40)), R=lambda a: a[1])
    function = on_path(
        path, linear(drift, Q=0, x0=[1.0]), observations, dk.Method("hybrid", dt=0.25)
    )
    values = function([[1, 1], [0.7, 1], [-1e9, 1], [1, -1], [1, 1]])
    assert np.isneginf(values[1:4]).all() and values[0] == values[4] == function([1, 1]) > -100


def test_a_bump_shows_in_a_function_that_cannot_be_traced():
    def drift(t, x, a):
        return 10 - a[0] * x + a[1] * np.exp(-((np.frombuffer(x.tobytes()) - 10) ** 2))

    observations = dk.Observations("discrete", (np.arange(5.0), np.ones(5)), R=1)
    with pytest.raises(dk.InputError, match="linear in the state"):
        dk.likelihood(linear(drift, Q=0.1, x0=[0.0]), observations, "kalman_bucy")


@pytest.mark.parametrize("method", ["enkbf", "hybrid"])
def test_a_linear_model_has_one_answer_whether_or_not_it_is_compiled(method):
    def plain(t, x, a):
        return a[0] * (np.roll(x, 1, axis=0) - 2 * x)

    def untraceable(t, x, a):
        return plain(t, np.frombuffer(x.tobytes()).reshape(x.shape), a)

    size, rows, rate = (40, 200, 1.0) if method == "enkbf" else (3, 60, stats.lognorm(0.3))
    given = {"Q": 0.3, "x0": {"mean": np.zeros(size), "cov": 1}, "parameters": {"rate": rate}}
    values = np.random.default_rng(0).normal(size=(rows, size))
    observations = dk.Observations("discrete", (0.05 * np.arange(rows), values), R=1)
    first, *others = (
        dk.run(dk.Model(drift, **given, compile=compile), observations, dk.Method(method))
        for drift, compile in [(plain, True), (plain, False), (untraceable, True)][: 2 + (size > 3)]
    )
    for other in others:
        assert "in Python" in other.attrs["functions"]
        for name in ("state_mean", "state_std", "log_evidence", "posterior_mean"):
            np.testing.assert_allclose(getattr(other, name), getattr(first, name), 1e-7, 1e-7)

"""Noise with exact moments, and the model behind its pointer, compiled or in Python."""

import gc
import math
import weakref

import numpy as np
import pytest
from cases import (
    KINDS,
    LONGEST_STEP,
    F,
    H,
    R,
    assert_exact,
    assert_same,
    linear_case,
    linear_model,
    ou_data,
    ou_model,
    pendulum,
    swing,
)
from exact import batch_filter
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import distenkbf as dk
from distenkbf._ensemble import groups

INNOVATIONS = [("increments", "stochastic")] + [
    (kind, innovation) for kind in KINDS[1:] for innovation in ("stochastic", "square_root")
]


@pytest.mark.parametrize("errors_are", [R, R.diagonal()], ids=["correlated", "independent"])
@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize(("kind", "innovation"), INNOVATIONS)
def test_32_members_are_the_kalman_filter(kind, innovation, rough, errors_are):
    observations, exact = linear_case(kind, rough, errors_are)
    method = dk.Method(members=32, dt=LONGEST_STEP, innovation=innovation)
    assert_exact(dk.run(linear_model(), observations, method), exact)


@settings(deadline=None, derandomize=True, max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from(KINDS), st.integers(1, 8), st.integers(1, 4))
def test_any_linear_model_is_exact(seed, kind, states, observed):
    """With singular Q, a known or a vague start, unlike units, gaps and sub-steps."""
    generator = np.random.default_rng(seed)
    units = 10.0 ** generator.integers(-3, 4, (states, 1))
    drift = generator.normal(size=(states, states)) - 2 * np.eye(states)
    root = generator.normal(size=(states, generator.integers(1, states + 1)))
    Q, start_cov = root @ root.T, np.eye(states) * generator.choice([0, 1, 100])
    H = generator.normal(size=(observed, states))
    errors = np.eye(observed) + 0.5 * generator.integers(2)
    times = np.cumsum(generator.uniform(0.02, 0.2, 25))
    values = generator.normal(size=(25, observed))
    values[generator.random(values.shape) < 0.25] = np.nan
    counts = np.ceil(np.diff(times) / 0.07 - 1e-4).astype(int)
    mean, std, evidence = batch_filter(
        kind, drift, Q, H, errors, np.ones(states), start_cov, times, values, counts
    )
    start = {"mean": units[:, 0], "cov": units * start_cov * units.T}
    model = dk.Model(lambda t, x, a: units * drift / units.T @ x, Q=units * Q * units.T, x0=start)
    observations = dk.Observations(kind, (times, values), H=H / units.T, R=errors)
    result = dk.run(model, observations, dk.Method(members=32, dt=0.07))
    assert (abs(result.state_mean / units.T - mean) < 1e-6 * std + 1e-12).all()
    assert (abs(result.state_std / units.T - std) < 1e-6 * std + 1e-12).all()
    assert result.log_evidence[-1] == pytest.approx(evidence, abs=1e-4)


def test_a_hybrids_groups_have_their_exact_likelihoods():
    data = ou_data(4, 0.1, R=0.1)
    result = dk.run(ou_model(), data, dk.Method("hybrid", members=32, threshold=0, refine=False))
    rates = result.posterior_sample[:, 0]
    rows = dk.evidence(dk.Experiment(ou_model(), data, "kalman_bucy"), {"a": rates})
    exact = [row["probability"] for row in rows]
    np.testing.assert_allclose(result.posterior_weight, exact, atol=1e-9)


def test_few_members_follow_a_nonlinear_model_closely():
    model, data = pendulum(2000, parameters={"gravity": 9.8, "friction": 0.3})
    many, few = (dk.run(model, data, dk.Method(members=members)) for members in (1000, 16))
    # Plain noise would leave the evidence off by about √(rows / members) = 11.
    assert abs(few.log_evidence[-1] - many.log_evidence[-1]) < 0.1 * (2000 / 16) ** 0.5
    misses = (few.state_mean - many.state_mean)[5:] / many.state_std[5:]
    assert np.sqrt(np.mean(misses**2)) < 0.1 / 16**0.5


@pytest.mark.parametrize("members", range(24, 48, 3))
def test_rounding_is_not_magnified_at_any_ensemble_size(members):
    model = dk.Model(builtin="lorenz96", points=12, Q=0.1)
    data = dk.simulate(model, dk.Observations("discrete", R=0.5), duration=25, dt=0.05)
    runs = [
        dk.run(model, dk.Observations("discrete", (data.times, data.values), R=R), method)
        for R, method in [(0.5 + change, dk.Method(members=members)) for change in (0, 1e-15)]
    ]
    assert_same(*runs)


def own_step(t, x, a, dt):
    return x + dt * np.array(swing(t, x, a))


def mixing_sigma(t, x, a):
    return np.array([[0 * x[0]] * 3, [0.4 + 0 * x[0], 0.1 * x[0], 0.1 * x[1]]])


def reading(t, x, a):
    return [np.tanh(x[0]) + 0.1 * np.cos(t)]


@pytest.mark.parametrize("method", [dk.Method(members=37), dk.Method("hybrid", refine=False)])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"integrator": "euler"},
        {"drift": None, "integrator": "euler", "step": own_step},
        {"Q": None, "sigma": lambda t, x, a: [0 * x[0], 0.7 + 0.1 * np.sin(x[0])]},
        {"Q": None, "sigma": mixing_sigma},
    ],
    ids=["rk4", "euler", "step", "sigma", "mixing sigma"],
)
def test_compiled_functions_give_pythons_answer(changes, method, monkeypatch):
    monkeypatch.setattr("distenkbf._problem.calling._CALLS_A_COMPILATION", 0)
    results = []
    for is_compiled in (True, False):
        model = pendulum(1, compile=is_compiled, **changes)[0]
        sensor = dk.Observations("discrete", h=reading, R=0.01)
        data = dk.simulate(model, sensor, duration=3, dt=0.02)
        results.append(dk.run(model, data, method))
        assert ("in Python" in results[-1].attrs["functions"]) != is_compiled
    assert_same(*results)


def test_the_result_says_why_a_function_stays_in_python():
    def branching(t, x, a):
        return swing(t, x, a) if (x < 1e9).all() else 0 * x

    model, data = pendulum(1500)
    traced, kept = (dk.run(m, data) for m in (model, pendulum(1, drift=branching)[0]))
    assert traced.attrs["functions"] == "drift compiled"
    line = branching.__code__.co_firstlineno + 1
    assert f"test_engine.py, line {line}" in kept.attrs["functions"]
    assert_same(traced, kept)
    assert "too short" in dk.run(*pendulum(10)).attrs["functions"]


def test_an_error_in_a_long_run_names_the_users_line():
    def failing(t, x, a):
        return a * x * math.sqrt(95 - t)

    line = failing.__code__.co_firstlineno + 1
    with pytest.raises(dk.RunError, match=rf"t = 95\.0.*ValueError.*test_engine.py, line {line}"):
        dk.run(ou_model(drift=failing), ou_data(100, 0.01))


def test_an_interrupt_inside_a_model_is_not_swallowed():
    def interrupted(t, x, a):
        if t > 0.5:
            raise KeyboardInterrupt
        return a * x

    with pytest.raises(KeyboardInterrupt):
        dk.run(ou_model(drift=interrupted), ou_data(1))


def test_a_live_filter_sees_a_change_in_its_models_closure():
    push = [0.0]
    model = dk.Model(lambda t, x, a: push[0] + 0 * x, Q=0, x0=[0.0])
    live = dk.Filter(model, dk.Observations("discrete", R=1))
    for time in range(4):
        push[0] = time
        live.assimilate(time, np.nan)
    assert live.state_mean == pytest.approx(6)


@pytest.mark.parametrize("method", ["enkbf", "hybrid"])
def test_an_ensemble_is_freed_without_the_garbage_collector(method, monkeypatch):
    """Or a later pass would double the memory."""
    allocate, made = groups.allocate, []

    def watched(*arguments):
        made.append(weakref.ref(ensemble := allocate(*arguments)))
        return ensemble

    monkeypatch.setattr(groups, "allocate", watched)
    model = linear_model(drift=lambda t, x, a: a * (F @ x), parameters={"a": stats.beta(9, 1)})
    data = dk.simulate(model, dk.Observations("discrete", H=H, R=R), duration=1, dt=0.1)
    dk.run(model, data, method)  # Compiling leaves cycles of its own.
    made.clear()
    gc.disable()
    try:
        dk.run(model, data, method)
        assert made and not any(reference() for reference in made)
    finally:
        gc.enable()

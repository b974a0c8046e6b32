"""With no setting but the method's name, the answer is right or says that it is not."""

import re

import numpy as np
import pytest
from catalogue import PROBLEMS
from catalogue.scores import scores
from exact import batch_filter
from scipy import stats

import distenkbf as dk
from distenkbf._samplers.proposals import TriangularMap

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RIGHT = [
    "oscillator",
    "relaxation_coarse",
    "relaxation_fine",
    "relaxation_integrated",
    "relaxation_increments",
    "relaxation_long",
    "theophylline",
    "vague_priors",
    "broad_priors",
    "forcing_frequency",
    "logistic_growth",
    "aliased_rotation",
    "stiff_pair",
    "double_well",
    "volatility",
    "dosed_subjects",
    "counted_epidemic",
    "heated_rooms",
]


def fit(name, method="hybrid", **changes):
    problem = PROBLEMS[name]
    model = dk.Model(**problem.model | {"parameters": problem.priors} | changes)
    return dk.run(model, problem.case(0).observations, method)


def warned(result, pattern):
    found = any(re.search(pattern, warning) for warning in result.warnings)
    return found and "healthy" not in str(result)


@pytest.mark.parametrize("name", RIGHT)
def test_the_hybrid_finds_the_posterior_of_the_sde(name):
    result, exact = fit(name), PROBLEMS[name].reference(0)
    assert scores(result, exact, core=True).is_right
    assert result.warnings == []
    # The reference's own tolerance is 0.05.
    error = np.hypot(result.log_evidence_error, 0.05)
    assert result.summary()["log_evidence"] == pytest.approx(exact.log_evidence, abs=4 * error)


def test_a_faint_plateau_is_found_or_noted(tmp_path):
    is_noted = []
    for name in ("broad_priors", "forcing_frequency"):
        result = dk.run(*PROBLEMS[name].case(0), "hybrid", path := tmp_path / f"{name}.h5")
        is_noted.append("faint, far part" in dk.open_result(path).attrs["notes"])
        assert is_noted[-1] or scores(result, PROBLEMS[name].reference(0)).is_right
    assert any(is_noted)
    assert "faint" not in fit("logistic_growth").attrs["notes"]


@pytest.mark.parametrize("integrator", ["euler", "rk4"])
def test_a_named_integrator_gets_a_step_that_suits_it(integrator):
    result = fit("relaxation_fine", integrator=integrator)
    assert scores(result, PROBLEMS["relaxation_fine"].reference(0)).is_right
    assert f"{integrator}," in result.attrs["step"]


def test_the_enkbf_chooses_its_step_too():
    result = fit("oscillator", "enkbf")
    assert scores(result, PROBLEMS["oscillator"].reference(0)).is_right


@pytest.mark.parametrize(
    ("name", "method", "patterns"),
    [
        (
            "stochastic_volatility",
            dk.Method("hybrid", budget=1000),  # too little for particles
            ["calm at some times|heavy tails"],
        ),
        ("logistic_growth", "enkbf", ["hybrid"]),
    ],
)
def test_what_a_gaussian_filter_cannot_do_is_warned_of(name, method, patterns):
    result = fit(name, method)
    assert all(warned(result, pattern) for pattern in patterns)


@pytest.mark.parametrize("method", ["hybrid", "enkbf"])
def test_a_given_step_is_obeyed_and_doubted_if_coarse(method):
    result = fit("oscillator", dk.Method(method, dt=0.1))
    assert warned(result, "filter.dt = 0.1 is too coarse")
    assert result.posterior_mean[1] > 0.4  # Euler's step adds energy, which damping must take.


def test_a_step_function_is_never_subdivided():
    spans = set()

    def step(t, x, a, dt):
        spans.add(round(dt, 6))
        return x - dt * a[0] * x

    problem = PROBLEMS["relaxation_coarse"]
    model = dk.Model(step=step, Q=1, x0=[0], parameters={"k": stats.lognorm(1)}, compile=False)
    times = np.arange(30.0)
    observations = dk.Observations("discrete", (times, problem.readings(0)[:30]), R=0.1)
    dk.run(model, observations, "hybrid")
    assert {span for span in spans if span > 0.02} == {1}  # Checks of the model take tiny steps.


def test_the_split_step_is_of_second_order_in_the_noise():
    def variance(dt):
        model = dk.Model(lambda t, x, a: -x, integrator="rk4_split", Q=2, x0=[0])
        blank = dk.Observations("discrete", ([0, 1], [0, np.nan]), R=1)
        return dk.run(model, blank, dk.Method("kalman_bucy", dt=dt)).state_std[-1, 0] ** 2

    errors = [variance(dt) - (1 - np.exp(-2)) for dt in (0.2, 0.1)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


def test_a_region_lost_to_nan_is_named():
    def drift(t, x, a):
        return -a[0] * x + 0 * np.sqrt(a[0] - 1.5)

    assert warned(fit("relaxation_fine", drift=drift), r"NaN.* < 1\.[45]")


def test_a_triangular_map_follows_a_thin_ridge_to_its_ends():
    count = 20_000
    long, across, other = np.random.default_rng(0).normal(size=(3, count))
    bent = TriangularMap(
        np.array([long, 0.1 * long**2 + 0.002 * across, 0.5 * other]), np.full(count, 1 / count), 1
    )
    x, y, z = points = bent.draw(count, 0)
    logs = stats.norm.logpdf([x, y - 0.1 * x**2, z], 0, [[1], [0.002], [0.5]]).sum(axis=0)
    weights = np.exp(logs - bent.log_density(points))
    assert weights.sum() ** 2 / (weights @ weights) > count / 3
    for values in (weights, weights * x**2):
        assert values.mean() == pytest.approx(1, abs=4 * values.std() / count**0.5)


def test_wild_proposals_get_no_weight():
    def drift(t, x, a):
        return -a[0] * x + np.maximum(a[0] - 5, 0) * 1e200 * x**2

    result = fit("relaxation_fine", drift=drift)
    assert scores(result, PROBLEMS["relaxation_fine"].reference(0)).is_right


def test_inflation_leaves_an_unread_state_alone():
    times, values = np.arange(60.0), np.random.default_rng(0).normal(size=(60, 2))
    values[1:, 0] = np.nan
    model = dk.Model(step=lambda t, x, a, dt: x, Q=[1e-3, 0.5], x0={"mean": [0, 0], "cov": 1})
    observations = dk.Observations("discrete", (times, values), R=[0.01, 1])
    result = dk.run(model, observations, dk.Method(inflation=1.1))
    # It is widened once, when it is read.
    assert result.state_std[-1, 0] ** 2 == pytest.approx(1.1**2 / 101 + 59e-3, rel=1e-6)


def test_a_run_that_has_not_converged_prints_no_false_digits():
    result = fit("broad_priors", dk.Method("hybrid", groups=8, max_passes=1))
    assert warned(result, "not converged")
    assert result.refine_passes == 1
    assert len(result.posterior_weight) <= 8
    assert 1 / (result.posterior_weight**2).sum() > 2
    assert not re.search(r"\d\.\d*[1-9]\d{4}", str(result).partition("\n\n")[0])


def test_the_members_of_the_refinement_are_obeyed():
    assert fit("logistic_growth", dk.Method("hybrid", refine_members=7)).refine_members == 7


def test_a_missed_cycle_is_found_in_the_spectrum():
    times = np.arange(400.0)
    values = np.random.default_rng(0).normal(size=400) + 0.6 * np.sin(np.pi / 2 * times)
    model = dk.Model(step=lambda t, x, a, dt: 0 * x, Q=0.18, x0=[0])
    result = dk.run(model, dk.Observations("discrete", (times, values), R=1), "kalman_bucy")
    assert warned(result, "cycle of period 4")


def test_outliers_are_found_in_the_tails():
    times, values = np.arange(600.0), stats.t(3).rvs(600, random_state=0)
    model = dk.Model(step=lambda t, x, a, dt: 0 * x, Q=0.1, x0=[0])
    observations = dk.Observations("discrete", (times, values), R=values.var() - 0.1)
    assert warned(dk.run(model, observations, "kalman_bucy"), "heavy tails")


def test_the_kalman_state_filter_gives_each_group_its_exact_likelihood():
    times, values = 0.2 * np.arange(30), np.random.default_rng(0).normal(size=(30, 1))
    model = dk.Model(lambda t, x, a: a * x, Q=0.5, x0=[0.5], parameters={"a": stats.norm()})
    method = dk.Method("hybrid", state_filter="kalman_bucy", dt=0.2, threshold=0, refine=False)
    result = dk.run(model, dk.Observations("discrete", (times, values), R=1), method)
    one = np.eye(1)
    rest = 0.5 * one, one, one, [0.5], 0 * one, times, values, [1] * 29
    weights = np.exp([batch_filter("discrete", a * one, *rest)[2] for a in result.posterior_sample])
    np.testing.assert_allclose(result.posterior_weight, weights / weights.sum(), atol=1e-9)


def test_the_kalman_state_filter_refuses_a_nonlinear_model():
    with pytest.raises(dk.InputError, match="linear in the state"):
        fit("double_well", dk.Method("hybrid", state_filter="kalman_bucy"))


def test_a_hidden_state_and_a_forecast_get_a_step_that_suits_them():
    def drift(t, x, a):
        return [-a[0] * x[0], 0.2 * (x[0] - x[1]), 0.2 * x[3], -0.2 * x[2]]

    start = {"mean": [10, 0, 1, 0], "cov": [1, 1e-4, 1e-3, 1e-3]}
    model = dk.Model(drift, Q=0, x0=start, parameters={"k": stats.norm(0, 1e-6)})
    observations = dk.Observations("discrete", (np.arange(6.0), np.full(6, 10)), R=0.1, observe=[0])
    result = dk.run(model, observations, "hybrid", forecast=100)
    miss = result.smoothed_mean[3, 1] - 10 * (1 - np.exp(-0.6))
    assert abs(miss) < 0.2 * result.smoothed_std[3, 1]
    assert result.forecast_mean[-1, 2] == pytest.approx(np.cos(21), abs=0.2 * 1e-3**0.5)


@pytest.mark.parametrize("method", ["hybrid", "enkbf"])
def test_a_forecast_from_one_row_takes_several_steps(method):
    priors = {"k": stats.norm(1, 1e-4)}
    model = dk.Model(lambda t, x, a: -a * x, Q=2, x0={"mean": [5], "cov": 1}, parameters=priors)
    result = dk.run(model, dk.Observations("discrete", ([0], [5]), R=1), method, forecast=6)
    found = [result.forecast_mean[-1, 0], result.forecast_std[-1, 0]]
    assert found == pytest.approx([5 * np.exp(-6), 1], abs=0.2)


def test_a_forecast_that_blows_up_for_some_draws_is_withheld():
    model = dk.Model(lambda t, x, a: a * x**2, Q=0, x0=[1], parameters={"k": stats.norm(0, 0.03)})
    observations = dk.Observations("discrete", (np.arange(3.0), np.ones(3)), R=0.01)
    result = dk.run(model, observations, "hybrid", forecast=70)
    assert warned(result, "forecast diverged")
    assert np.isnan(result.forecast_mean).all()


def test_the_gate_is_judged_by_the_posterior():
    times = 0.25 * np.arange(80)
    values = 10 / (1 + 99 * np.exp(-0.8 * times)) + 0.14 * np.sin(np.arange(80) ** 2)
    values[50] += 3
    priors = {"r": stats.lognorm(1, scale=0.5), "K": stats.lognorm(1, scale=5)}
    model = dk.Model(lambda t, x, a: a[0] * x * (1 - x / a[1]), Q=0, x0=[0.1], parameters=priors)
    result = dk.run(model, dk.Observations("discrete", (times, values), R=0.01, gate=5), "hybrid")
    assert np.flatnonzero(result.row_dropped).tolist() == [50]
    assert (abs(result.posterior_mean - [0.8, 10]) < 3 * result.posterior_std).all()


def test_a_gross_misfit_shows_in_a_few_rows():
    model = dk.Model(lambda t, x, a: 0 * x, Q=0, x0=[0])
    observations = dk.Observations("discrete", (np.arange(4.0), [1, -2, 1, 2]), R=1e-3)
    assert warned(dk.run(model, observations, "kalman_bucy"), "noise levels are too small")


def test_the_enkbfs_interval_does_not_keep_the_skew_of_its_members():
    result = fit("logistic_growth", "enkbf")
    (found,) = result.summary()["parameters"].values()
    assert np.ptp(found["interval_95"]) == pytest.approx(2 * 1.96 * found["std"], rel=0.05)


def test_a_forecast_cannot_be_added_to_a_finished_run(tmp_path):
    arguments = *PROBLEMS["logistic_growth"].case(0), "enkbf", tmp_path / "result.h5"
    dk.run(*arguments)
    with pytest.raises(dk.InputError, match="forecast was None"):
        dk.run(*arguments, resume=True, forecast=1)

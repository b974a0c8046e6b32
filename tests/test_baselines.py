"""The exact filters, the baselines and the nonlinear filters."""

import numpy as np
import pytest
from cases import (
    KINDS,
    LONGEST_STEP,
    START,
    F,
    H,
    Q,
    R,
    errors,
    example,
    linear_case,
    linear_model,
    ou_data,
    ou_model,
    real_data,
)
from scipy import stats

import distenkbf as dk


@pytest.mark.parametrize("method", ["kalman_bucy", "extended_kalman_bucy"])
@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_gaussian_filters_are_exact_for_linear_models(kind, rough, method):
    observations, exact = linear_case(kind, rough)
    result = dk.run(linear_model(), observations, dk.Method(method, dt=LONGEST_STEP))
    assert max(errors(result, exact)) < 1e-8
    assert result.log_evidence[-1] == pytest.approx(exact[2], abs=1e-7)


def test_closed_form_for_a_constant_seen_through_noise():
    result = (experiment := dk.load(example("constant"))).run()
    t, z = result.time, result.observation[:, 0]
    np.testing.assert_allclose(result.state_std[:, 0] ** 2, 4 / (1 + 4 * t), rtol=1e-9)
    np.testing.assert_allclose(result.state_mean[:, 0], (1 + 4 * z) / (1 + 4 * t), rtol=1e-9)
    assert experiment.method.name == "kalman_bucy"


def test_closed_form_for_a_wiener_process_seen_through_noise():
    experiment = dk.load(example("wiener"), {"output.every": 1})
    result, dt = experiment.run(), experiment.observations.times[1]
    t, z = result.time, result.observation[:, 0]
    mean = np.append(0, np.cumsum(np.sinh(t[:-1]) * np.diff(z))) / np.cosh(t)
    # The closed forms are the limit of small steps, from which Euler's differ by O(dt).
    np.testing.assert_allclose(result.state_std[:, 0] ** 2, np.tanh(t), atol=dt)
    np.testing.assert_allclose(result.state_mean[:, 0], mean, atol=5 * dt)


def test_nile_figures():
    fixed = {"parameters.level_variance": 1469.1, "parameters.reading_variance": 15099}
    overrides = {"observations.file": real_data("nile.csv"), "filter.method": "kalman_bucy"}
    result = dk.load(example("nile"), fixed | overrides).run()
    assert round(result.state_mean[-1, 0], 2) == 798.37
    assert round(result.state_std[-1, 0] ** 2, 2) == 4032.16
    assert round(result.log_evidence[-1], 3) == -638.812


def test_kalman_bucy_follows_a_matrix_that_changes_with_time():
    model = linear_model(drift=lambda t, x, a: np.cos(t) * (F @ x) + 1e3 * np.sin(t))
    data = dk.simulate(model, dk.Observations("discrete", H=H, R=R), duration=5, dt=0.1)
    exact = dk.run(model, data, "kalman_bucy")
    extended = dk.run(model, data, "extended_kalman_bucy")
    np.testing.assert_allclose(exact.state_std, extended.state_std, rtol=1e-7)


def test_extended_filter_learns_a_parameter_from_an_exact_path():
    data = ou_data(R=0)
    x, moves = data.values[:-1, 0], np.diff(data.values[:, 0])
    precision = 1 + 0.02 * x @ x / 0.5
    result = dk.run(ou_model(), data, "extended_kalman_bucy")
    assert result.posterior_mean[0] == pytest.approx((-0.5 + x @ moves / 0.5) / precision, abs=1e-6)
    assert result.posterior_std[0] == pytest.approx(precision**-0.5, abs=1e-6)


def test_3dvar_keeps_a_fixed_gain():
    observations, _ = linear_case("discrete", rough=False)
    B, x = 0.5 * Q, START["mean"]
    result = dk.run(linear_model(), observations, dk.Method("3dvar", background=B))
    for row, y in enumerate(observations.values):
        x = x + 0.04 * F @ x * (row > 0)
        x = x + B @ H.T @ np.linalg.solve(H @ B @ H.T + R, y - H @ x)
        np.testing.assert_allclose(result.state_mean[row], x, atol=1e-7)


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize(
    ("method", "kind"),
    [("bootstrap", kind) for kind in KINDS] + [("feedback_particle", kind) for kind in KINDS[:2]],
)
def test_particle_filters_match_the_exact_filter(method, kind, rough):
    observations, exact = linear_case(kind, rough)
    # The feedback filter is only first order in the step.
    bias = LONGEST_STEP / 2 * exact[1].mean() * (method == "feedback_particle")
    method = dk.Method(method, members=4000 if method == "bootstrap" else 1000, dt=LONGEST_STEP)
    runs = [dk.run(linear_model(), observations, method, seed=seed) for seed in range(8)]
    for name, expected in (("state_mean", exact[0]), ("state_std", exact[1])):
        found = np.array([getattr(run, name) for run in runs])
        # Without bias, the average's error is the runs' own scatter over √8; allow twice that.
        scatter = found.var(axis=0, ddof=1).mean() / 8
        assert np.mean((found.mean(axis=0) - expected) ** 2) < 4 * scatter + bias**2
        assert np.sqrt(np.mean((found / exact[1]).var(axis=0))) < 0.15


@pytest.mark.parametrize("kind", KINDS)
def test_the_grid_solver_matches_the_kalman_filter(kind):
    model = ou_model(-0.5, x0={"mean": [0.5], "cov": 0.2})
    data = ou_data(5, kind=kind, R=0.05)
    exact = dk.run(model, data, "kalman_bucy")
    grid = dk.run(model, data, dk.Method("kushner_stratonovich", bounds=[-5, 5]))
    for name in ("state_mean", "state_std", "log_evidence"):
        np.testing.assert_allclose(getattr(grid, name), getattr(exact, name), atol=1e-5)


@pytest.mark.parametrize(
    "changes",
    [{}, {"observations.kind": "increments", "observations.R": 0.3, "truth.duration": 10}],
)
def test_the_feedback_filter_beats_the_enkbf_on_a_double_well(changes):
    def distances(seed):
        means = [
            dk.load(example("double_well"), changes | {"seed": seed, "filter.method": method})
            .run()
            .state_mean
            for method in ("kushner_stratonovich", "feedback_particle", "enkbf")
        ]
        return [np.sqrt(np.mean((mean - means[0]) ** 2)) for mean in means[1:]]

    found = np.array([distances(seed) for seed in range(3)])
    assert (found[:, 0] < found[:, 1]).all()


@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize(
    "sigma", [lambda t, x, a: 0.4 * x, lambda t, x, a: np.array([[0.24 * x[0], 0.32 * x[0]]])]
)
def test_state_dependent_noise(kind, sigma):
    model = dk.Model(lambda t, x, a: 1 - x, sigma=sigma, x0=[1.0])
    data = dk.simulate(model, dk.Observations(kind, R=0.1), duration=5, dt=0.02)
    grid = dk.run(model, data, dk.Method("kushner_stratonovich", bounds=[-0.5, 6], points=1500))
    particles = dk.run(model, data, dk.Method("bootstrap", members=20000))
    assert abs(particles.state_mean - grid.state_mean).max() < 0.1 * grid.state_std.max()

    blind = dk.Observations(kind, (data.times, np.append([0, 0], np.full(249, np.nan))), R=1e6)
    # The stationary variance of dX = (1 - X) dt + 0.4 X dW is 0.16 / 1.84.
    assert dk.run(model, blind, dk.Method(members=20000)).state_std[-1, 0] == pytest.approx(
        (0.16 / 1.84) ** 0.5, rel=0.04
    )


@pytest.mark.parametrize(
    ("model", "kind", "method", "reason"),
    [
        (ou_model(), "increments", "kalman_bucy", "has a prior"),
        (ou_model(-1, drift=lambda t, x, a: -(x**3)), "increments", "kalman_bucy", "linear"),
        (ou_model(-1, drift=lambda t, x, a: -abs(x)), "discrete", "kalman_bucy", "linear"),
        (ou_model(), "discrete", "feedback_particle", "continuous"),
        (ou_model(), "discrete", "bootstrap", "constant parameter"),
        (ou_model(-1), "discrete", "hybrid", "needs a parameter"),
        (ou_model(-1), "discrete", "3dvar", "background"),
        (ou_model(stats.lognorm(1), Q=lambda a: a[0]), "discrete", "enkbf", "hybrid"),
        (ou_model(Q=None, sigma=lambda t, x, a: a + 0 * x), "discrete", "enkbf", "hybrid"),
        (ou_model(Q=None, sigma=lambda t, x, a: x), "increments", "enkbf", "sigma"),
        (ou_model(), "increments", dk.Method("multiscale", window=5), "R = 0"),
    ],
)
def test_a_method_that_cannot_apply_says_why(model, kind, method, reason):
    with pytest.raises(dk.InputError, match=reason):
        dk.run(model, ou_data(1, kind=kind), method)

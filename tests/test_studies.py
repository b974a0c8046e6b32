"""Multiscale schemes, evidence, repeats and maximum likelihood."""

import json

import numpy as np
import pytest
from cases import (
    command,
    example,
    ou_data,
    ou_model,
    settings,
)
from exact import scalar_increment_likelihood
from scipy import stats

import distenkbf as dk

A, M = -0.5 * np.array([[1, -1], [1, 1]]), np.array([[1, 2], [-2, 1]])


@pytest.fixture(scope="module")
def two_scale():
    return dk.load(example("two_scale"), {"truth.duration": 30})


@pytest.mark.parametrize("scheme", ["high_frequency", "corrected", "midpoint"])
def test_schemes_follow_the_papers_recursions(scheme, two_scale):
    path, dt, mean, variance = two_scale.observations.values, 0.06, 0.0, 4.0
    for first in range(0, len(path) - 600, 600):
        inner = path[first : first + 601]
        h = A @ ((inner[0] + inner[-1]) / 2 if scheme == "midpoint" else inner[0])
        gain = variance * h / (1 + dt * variance * h @ h)
        if scheme == "midpoint":
            mean += gain @ (inner[-1] - inner[0] - dt * mean * h) - dt / 2 * variance * np.trace(A)
        else:
            integral = np.sum(inner[:-1] @ A.T * np.diff(inner, axis=0))
            integral -= dt / 2 * np.sum(A.T * M) * (scheme == "corrected")
            mean += variance * integral - gain @ h * mean * dt
        variance *= (1 - dt * gain @ h / 2) ** 2
    method = dk.Method("multiscale", scheme=scheme, window=600, area=M, members=5)
    result = dk.run(two_scale.model, two_scale.observations, method)
    assert [result.posterior_mean[0], result.posterior_std[0] ** 2] == pytest.approx(
        [mean, variance], rel=1e-6
    )


def test_the_area_is_estimated_from_the_path(two_scale):
    import tomllib

    result = dk.run(two_scale.model, two_scale.observations, dk.Method("multiscale", window=600))
    area = tomllib.loads(result.attrs["run_file"])["filter"]["area"]
    # An entry's sd is about √(2 / windows); the finite window adds a bias of about 0.1.
    np.testing.assert_allclose(area, M, atol=0.12 + 4 * (2 / 500) ** 0.5)


def test_unsubsampled_multiscale_data_are_flagged_and_a_step_is_suggested():
    experiment = dk.load(
        example("homogenisation"), {"truth.duration": 40, "observations.subsample": 1}
    )
    health = experiment.run().summary()["health"]
    assert health["verdict"] == "doubtful" and "subsampling" in health["advice"][0]
    # Increments forget the fast variable after a few ε² = 50 rows.
    assert 200 <= dk.subsampling(experiment.model, experiment.observations)["suggested"] <= 1000
    assert dk.subsampling(ou_model(), ou_data(R=0))["suggested"] == 1


@pytest.mark.parametrize("prior", [stats.norm(3, 1), stats.uniform(-5, 10)])
@pytest.mark.parametrize("forcing", [0, 1])
def test_maximum_likelihood_has_the_closed_form(prior, forcing):
    data = ou_data(R=0)
    x = data.values[:-1, 0]
    moves = np.diff(data.values[:, 0]) - 0.02 * forcing * np.sin(data.times[:-1])
    fit = dk.maximum_likelihood(
        ou_model(prior, drift=lambda t, x, a: a * x + forcing * np.sin(t)), data
    )["a"]
    assert fit["estimate"] == pytest.approx(x @ moves / (0.02 * x @ x), abs=1e-6)
    assert fit["std"] == pytest.approx((0.5 / (0.02 * x @ x)) ** 0.5, rel=1e-4)


def test_evidence_over_a_grid_and_over_models():
    data, grid = ou_data(), np.array([-2, -0.5, 0.1])
    rows = dk.evidence(dk.Experiment(ou_model(), data, "kalman_bucy"), {"a": grid})
    exact = scalar_increment_likelihood(grid, 0.5, 0.01, 0.5, data.times, data.values[:, 0])
    assert [row["log_evidence"] for row in rows] == pytest.approx(exact, abs=1e-7)
    models = [ou_model(), ou_model(Q=1.0), ou_model(drift=lambda t, x, a: np.nan * x)]
    right, wrong, broken = dk.evidence([dk.Experiment(model, data) for model in models])
    assert right["probability"] > 0.999 > wrong["probability"] >= broken["probability"] == 0
    with pytest.raises(dk.InputError, match="same data"):
        dk.evidence([dk.Experiment(ou_model(), other) for other in (data, ou_data(seed=1))])


def test_data_space_rmse_of_the_lectures_toy_problem():
    model = dk.Model(
        step=lambda t, x, a, dt: a * x, Q=0, x0=[1], parameters={"alpha": stats.uniform(-1, 2)}
    )
    data = dk.Observations("discrete", (-1.0) ** np.arange(20), dt=1, R=1)
    rows = dk.evidence(
        dk.Experiment(model, data, "kalman_bucy"), {"alpha": [-1, 1]}, rmse_paths=200
    )
    assert [row["rmse"] for row in rows] == pytest.approx([1, 3**0.5], abs=4 / 4000**0.5)
    assert rows[0]["log_evidence"] - rows[1]["log_evidence"] == pytest.approx(20)


def test_error_bars_cover_truths_drawn_from_the_prior():
    model = ou_model(stats.norm(-1, 0.3))
    experiment = dk.Experiment(
        model,
        dk.Observations("increments", R=0),
        dk.Method(members=6),
        truth={"duration": 20, "dt": 0.2},
        output={"every": 50},
    )
    study = dk.repeat(experiment, 400)
    assert study["coverage"][0] == pytest.approx(0.95, abs=4 * (0.95 * 0.05 / 400) ** 0.5)
    assert study["variance"][-1, 0] == pytest.approx(study["estimate"].var(ddof=1))


def test_study_commands():
    short = [example("ou"), *settings(truth__duration=2, filter__members=10, observations__R=0)]
    assert len(json.loads(command("evidence", *short, "--grid", "a=-1:0:3", "--json").stdout)) == 3
    assert "rmse" in command("evidence", *short, "--grid", "a=-1,0", "--rmse", 3).stdout
    assert "coverage" in command("repeat", *short, "-n", 3).stdout
    assert "Suggested: observations.subsample = 1" in command("subsampling", *short).stdout


def test_evidence_refuses_candidates_that_would_see_different_rows():
    with pytest.raises(dk.InputError, match="gate"):
        dk.evidence(dk.Experiment(ou_model(), ou_data(1, gate=4)))


def test_one_value_for_a_vector_parameter_fills_it():
    parameters = {"e": {"dist": "normal", "mean": 0, "std": 1, "size": 2}, "q": 0.01, "z": 9}
    model = dk.Model(lambda t, x, a: a[:1] * x, Q=lambda a: a[2], x0=[1], parameters=parameters)
    paths = [
        dk.simulate(
            model, dk.Observations("discrete", R=0), duration=1, dt=0.1, parameters={"e": e}
        ).values
        for e in (-1, [-1, -1])
    ]
    assert np.array_equal(*paths)

"""The last pass, the smoother and forecasts, against exact answers."""

import numpy as np
import pytest
from cases import (
    KINDS,
    LONGEST_STEP,
    R,
    assert_same,
    linear_case,
    linear_model,
    ou_data,
    ou_model,
    real_data,
)
from exact import batch_filter
from scipy import stats
from scipy.special import softmax

import distenkbf as dk


@pytest.mark.parametrize("every", [1, 7])
@pytest.mark.parametrize("errors_are", [R, R.diagonal()], ids=["correlated", "independent"])
@pytest.mark.parametrize("kind", KINDS)
def test_with_known_parameters_the_smoother_is_exact(kind, errors_are, every):
    observations, (mean, std, _) = linear_case(kind, True, errors_are, rows=60, smoothed=True)
    for name in ("enkbf", "kalman_bucy"):
        method = dk.Method(name, members=32, dt=LONGEST_STEP)
        result = dk.run(linear_model(), observations, method, smooth=True, every=every)
        kept = np.isin(observations.times, result.time)
        assert (abs(result.smoothed_mean - mean[kept]) < 1e-6 * std[kept]).all()
        np.testing.assert_allclose(result.smoothed_std, std[kept], rtol=1e-6)


def oscillator(damping):
    return np.array([[0, 1], [-1, -damping]])


def record_with_a_gap(kind, rows=90, beyond=15, dt=0.2):
    """A model, its data, and the exact mixture's mean and sd over those rows and `beyond` more."""
    prior, Q, H = stats.lognorm(0.4, scale=0.6), np.diag([0.05, 0.4]), np.array([[1.0, 0]])
    model = dk.Model(
        step=lambda t, x, a, dt: x + dt * np.array([x[1], -x[0] - a[0] * x[1]]),
        Q=Q,
        x0={"mean": [1, 0], "cov": 0.3},
        parameters={"damping": prior},
    )
    sensor = {"H": H, "R": 0.02}
    data = dk.simulate(model, dk.Observations(kind, **sensor), duration=(rows - 1) * dt, dt=dt)
    values, times = (
        np.vstack([data.values, np.full((beyond, 1), np.nan)]),
        dt * np.arange(rows + beyond),
    )
    values[30:60] = np.nan
    grid = prior.ppf((np.arange(40) + 0.5) / 40)
    start, counts = ([1, 0], 0.3 * np.eye(2)), [1] * (len(times) - 1)
    means, stds, logs = map(
        np.array,
        zip(
            *(
                batch_filter(
                    kind, oscillator(a), Q, H, np.eye(1) * 0.02, *start, times, values, counts, True
                )
                for a in grid
            ),
            strict=True,
        ),
    )
    mean = np.tensordot(softmax(logs), means, 1)
    std = np.tensordot(softmax(logs), stds**2 + (means - mean) ** 2, 1) ** 0.5
    return model, dk.Observations(kind, (times[:rows], values[:rows]), **sensor), mean, std


@pytest.mark.parametrize("kind", KINDS)
def test_smoothed_and_forecast_states_match_a_mixture_of_exact_smoothers(kind):
    model, observations, mean, std = record_with_a_gap(kind)
    for method, options in (("hybrid", {}), ("enkbf", {"smooth": True})):
        result = dk.run(model, observations, method, forecast=3.0, **options)
        assert result.forecast_time[-1] == pytest.approx(result.time[-1] + 3)
        found = np.vstack([result.smoothed_mean, result.forecast_mean])
        assert (abs(found - mean) < 0.3 * std).all()
        spread = np.vstack([result.smoothed_std, result.forecast_std])
        # The EnKBF's forecast is only as good as its joint Gaussian.
        rows = slice(None if method == "hybrid" else len(result.time))
        np.testing.assert_allclose(spread[rows], std[rows], rtol=0.1)


@pytest.mark.parametrize("name", ["enkbf", "kalman_bucy"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_forecast_is_the_filter_through_empty_rows(kind, name):
    data, model = ou_data(2, 0.1, kind), ou_model(-0.5)
    times = 0.1 * np.arange(31)
    values = np.vstack([data.values, np.full((10, 1), np.nan)])
    exact = batch_filter(
        kind,
        *np.array([[[-0.5]], [[0.5]], [[1]], [[0.01]]]),
        [0.5],
        np.zeros((1, 1)),
        times,
        values,
        [1] * 30,
    )
    result = dk.run(model, data, name, forecast=1)
    np.testing.assert_allclose(result.forecast_time, times[21:])
    np.testing.assert_allclose(result.forecast_mean, exact[0][21:], atol=1e-7)
    np.testing.assert_allclose(result.forecast_std, exact[1][21:], rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_influenza_forecast(seed):
    def epidemic(t, x, a):
        infections = a[0] * x[0] * x[1] / 763
        return [-infections, infections - a[1] * x[1]]

    medians_and_spreads = {"beta": (1.8, 0.5), "gamma": (0.5, 0.7), "error": (20, 1)}
    priors = {name: stats.lognorm(s, scale=m) for name, (m, s) in medians_and_spreads.items()}
    in_bed = np.genfromtxt(real_data("flu.csv"), delimiter=",", skip_header=1)[:7, -1]
    data = np.arange(8.0), np.append(np.nan, in_bed)
    observations = dk.Observations("discrete", data, observe=[1], R=lambda a: a[2] ** 2)
    model = dk.Model(epidemic, Q=0, x0=[762, 1], parameters=priors)
    result = dk.run(model, observations, "hybrid", seed=seed, forecast=3)
    assert result.forecast_mean[-1, 1] == pytest.approx(111, abs=0.3 * 17)
    assert result.forecast_std[-1, 1] == pytest.approx(17, rel=0.15)


def test_a_short_window_smooths_with_a_lag(monkeypatch):
    problem = ou_model(-0.5), ou_data(20, 0.1, "discrete", R=0.1)
    whole = dk.run(*problem, smooth=True)
    monkeypatch.setattr("distenkbf._states.smoothing.WINDOW_VALUES", 4 * 30)
    lagged = dk.run(*problem, smooth=True)
    # Each row passes on about half of what later rows tell, so 15 rows leave 2⁻¹⁵ of it.
    assert 0 < abs(lagged.smoothed_mean - whole.smoothed_mean).max() < 1e-3


def test_more_states_than_members_are_smoothed_by_the_members_weights():
    model = dk.Model(builtin="lorenz96")
    data = dk.simulate(model, dk.Observations("discrete", R=1), duration=15, dt=0.05)
    result = dk.run(model, data, dk.Method(members=30, inflation=1.02), smooth=True)
    summary = result.summary()
    assert summary["smoothed_twin"]["rmse"] < summary["twin"]["rmse"]
    np.testing.assert_allclose(result.smoothed_mean[-1], result.state_mean[-1], atol=1e-9)
    assert "few to smooth" in result.warnings[0]


def test_a_drifting_parameter_is_smoothed_with_the_state():
    model = dk.Model(
        step=lambda t, x, a, dt: x + dt * a, Q=0.1, x0=[0], parameters={"v": stats.norm()}
    )
    times = 0.2 * np.arange(50)
    observations = dk.Observations("discrete", (times, np.sin(times)), R=0.1)
    result = dk.run(model, observations, dk.Method(random_walk={"v": 0.5}), smooth=True)
    # The parameter wanders before each step, so its kick moves the state too.
    kick = 0.25 * np.array([[0.04, 0.2], [0.2, 1]]) + np.diag([0.1, 0])
    mean, std, _ = batch_filter(
        "discrete", np.array([[0, 1], [0, 0]]), kick, np.eye(1, 2), 0.1 * np.eye(1), [0, 0],
        np.diag([0, 1]), times, observations.values, [1] * 49, smoothed=True,
    )  # fmt: skip
    np.testing.assert_allclose(
        [result.smoothed_mean, result.smoothed_std], [mean[:, :1], std[:, :1]], atol=1e-7
    )


@pytest.mark.parametrize("method", [dk.Method("hybrid", groups=4, max_passes=1), "kalman_bucy"])
def test_smoothing_and_forecasts_resume_from_every_row(method, tmp_path, monkeypatch):
    monkeypatch.setattr("distenkbf._states.smoothing.WINDOW_VALUES", 1)
    model = ou_model(-0.5 if method == "kalman_bucy" else None)
    problem, options = (model, ou_data(2.2, 0.2), method), {"smooth": True, "forecast": 1}
    while True:
        try:
            resumed = dk.run(*problem, tmp_path / "a.h5", resume=True, walltime=1e-9, **options)
            break
        except dk.Stopped as stop:
            last = str(stop)
    assert "smoothing" in last
    assert_same(dk.run(*problem, **options), resumed, tolerance=0)


def test_a_forecast_that_diverges_loses_nothing_else():
    model = dk.Model(step=lambda t, x, a, dt: 10 * x, Q=1, x0=[0])
    result = dk.run(model, dk.Observations("discrete", [0, 1, 9], dt=1, R=1), forecast=500)
    assert "forecast diverged" in result.warnings[0] and np.isfinite(result.state_mean).all()


@pytest.mark.parametrize(
    ("method", "options", "reason"),
    [
        ("bootstrap", {"smooth": True}, "no smoother"),
        (dk.Method(localisation={"radius": 1}), {"smooth": True}, "not localised"),
        (dk.Method("3dvar", background=1), {"forecast": 1}, "cannot forecast"),
        ("enkbf", {"forecast": -1}, "output.forecast"),
        ("enkbf", {"forecast": 1e12}, "unit of time"),
    ],
)
def test_what_cannot_be_had_is_refused(method, options, reason):
    with pytest.raises(dk.InputError, match=reason):
        dk.run(ou_model(-0.5), ou_data(1), method, **options)

"""The local analysis, fields and adaptive inflation."""

import numpy as np
import pytest
from cases import assert_same, example
from scipy import linalg, stats

import distenkbf as dk
from distenkbf._ensemble.noise import draws
from distenkbf._kernels import krylov

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def local(radius, members=20, name="enkbf", localisation=None, **settings):
    own = {"radius": radius, "analysis": "local"} | (localisation or {})
    return dk.Method(name, members=members, localisation=own, **settings)


def taper(r):
    """Gaspari and Cohn's (4.10)."""
    near = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    far = (
        r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * np.maximum(r, 1))
    )
    return np.where(r <= 1, near, np.where(r < 2, far, 0))


@pytest.mark.parametrize("scale", [1e-3, 0.3, 30, 1e4])
@pytest.mark.parametrize(("count", "members"), [(1, 5), (7, 20), (45, 20), (12, 64)])
def test_lanczos_gives_the_inverse_and_its_root(scale, count, members):
    generator, work = np.random.default_rng(count), krylov.make_krylov(count, members)
    rows, vector = scale * generator.normal(size=(count, members)), np.zeros(work.rows.shape[1])
    work.rows[:count, :members], work.count, vector[:members] = (
        rows,
        count,
        generator.normal(size=members),
    )
    _, values, axes = np.linalg.svd(rows)
    values, out = 1 + np.pad(values, (0, members - len(values))) ** 2, np.zeros_like(vector)
    krylov.span(work, vector)
    for power, find in (
        (-1, lambda: krylov.divide(work, False, out)),
        (-0.5, lambda: krylov.divide_by_root(work, out)),
    ):
        find()
        expected = axes.T @ (values**power * (axes @ vector[:members]))
        np.testing.assert_allclose(out[:members], expected, atol=1e-11 + 1e-15 * values.max())


@pytest.mark.parametrize("periods", [[0], [7], [7, 0], [0, 0], [7, 7, 0], [0, 7, 7, 0]])
@pytest.mark.parametrize("shape", ["gaspari_cohn", "banded"])
def test_one_analysis_is_that_of_hunt_kostelich_and_szunyogh(periods, shape):
    generator, states, seen, members, radius = np.random.default_rng(len(periods)), 150, 90, 12, 1.3
    places, sites = (generator.uniform(-1, 8, (count, len(periods))) for count in (states, seen))
    H, R = generator.normal(size=(seen, states)) / 10, generator.uniform(0.2, 2, seen)
    values = np.vstack([np.full(seen, np.nan), generator.normal(size=seen)])
    values[1, ::7] = np.nan
    own = {"coordinates": places, "observed_coordinates": sites, "period": periods, "taper": shape}
    model = dk.Model(step=lambda t, x, a, dt: x, Q=0, x0={"mean": np.ones(states), "cov": 1.0})
    data = dk.Observations("discrete", values, dt=1, H=H, R=R)
    before, after = dk.run(
        model, data, local(radius, members, localisation=own), snapshots=2
    ).ensemble_state[:, 0]

    X, misses = before - before.mean(axis=0), np.nan_to_num(values[1] - H @ before.mean(axis=0))
    gaps = abs(places[:, None] - sites)
    gaps = np.where(periods, np.minimum(gaps % 7, -gaps % 7), gaps)
    r = np.linalg.norm(gaps, axis=2) / radius
    weights = (taper(r) if shape == "gaspari_cohn" else r <= 1) * np.isfinite(values[1]) / R
    for i in range(states):
        C = X @ H.T * weights[i]
        P = np.linalg.inv((members - 1) * np.eye(members) + C @ H @ X.T)
        transform = linalg.sqrtm((members - 1) * P).real + (P @ C @ misses)[:, None]
        np.testing.assert_allclose(
            after[:, i], before[:, i].mean() + X[:, i] @ transform, atol=1e-9
        )


def ring(parameters=None, size=6):
    def drift(t, x, a):
        return np.roll(x, 1, 0) - 1.5 * x + a[0] + a[1] * np.cos(np.arange(size))[:, None]

    x0 = {"mean": np.zeros(size), "cov": 1.0}
    return dk.Model(drift, Q=0.2, x0=x0, parameters=parameters or {"push": 1.0, "tilt": 0.5})


@pytest.mark.parametrize("kind", ["discrete", "integrated"])
@pytest.mark.parametrize("unknown", ["none", "both", "a field"])
def test_with_a_radius_beyond_the_domain_it_is_the_kalman_filter(kind, unknown):
    sensor = {"observe": [0, 2, 3], "R": [0.1, 0.3, 0.2]}
    twin = dk.simulate(ring(), dk.Observations(kind, **sensor), duration=4, dt=0.1)
    values = np.where(np.random.default_rng(0).random(twin.values.shape) < 0.2, np.nan, twin.values)
    data, priors = dk.Observations(kind, (twin.times, values), **sensor), {"push": stats.norm(0, 1)}
    priors["tilt"] = {"dist": "normal", "mean": 0, "std": 2} | (
        {"coordinates": [3]} if unknown == "a field" else {}
    )
    model = ring(None if unknown == "none" else priors)
    exact = dk.run(model, data, dk.Method("extended_kalman_bucy", dt=0.1))
    result = dk.run(model, data, local(1e9, 40, dt=0.1))
    for name in (
        "state_mean",
        "state_std",
        "parameter_mean",
        "parameter_std",
        "log_evidence",
        "innovation",
    ):
        np.testing.assert_allclose(
            getattr(result, name), getattr(exact, name), atol=1e-6, err_msg=name
        )


def lorenz96(points, rows, F=8.0, seed=0):
    model = dk.Model(builtin="lorenz96", points=points, parameters={"F": F})
    truth = {"duration": 0.05 * rows, "dt": 0.05, "parameters": {"F": 8}}
    return model, dk.simulate(model, dk.Observations("discrete", R=1), seed=seed, **truth)


def test_lorenz96_needs_no_tuning_of_its_inflation():
    model, data = lorenz96(40, 3000)

    def rmse(method):
        return dk.run(model, data, method).summary()["twin"]["rmse"]

    assert rmse(local(7.3, inflation="adaptive")) < 0.25
    fixed = min(rmse(dk.Method(members=24, inflation=factor)) for factor in (1.01, 1.02, 1.03))
    assert rmse(dk.Method(members=24, inflation="adaptive")) < 1.1 * fixed


@pytest.mark.parametrize(
    "method", [dk.Method(members=30, inflation="adaptive"), local(5, inflation="adaptive")]
)
def test_adaptive_inflation_makes_up_for_a_wrong_model(method):
    scores = dk.run(*lorenz96(40, 1500, F=7.5), method).summary()["twin"]
    assert scores["rmse"] < 0.4 and 0.7 < scores["spread"] / scores["rmse"] < 1.4


def test_a_global_parameter_still_learns_but_its_error_bar_is_doubted():
    result = dk.run(*lorenz96(200, 300, stats.norm(6, 1.5)), local(7.3, inflation="adaptive"))
    assert abs(result.posterior_mean[0] - 8) < 0.1
    assert "too narrow" in result.warnings[0]


@pytest.mark.parametrize(("analysis", "doubt"), [(None, "too narrow"), ("covariance", "biased")])
def test_a_small_model_with_a_global_parameter_is_doubted_too(analysis, doubt):
    method = dk.Method(
        members=20, inflation=1.03, localisation={"radius": 7.3, "analysis": analysis}
    )
    assert doubt in dk.run(*lorenz96(40, 50, stats.norm(7, 1)), method).warnings[0]


def test_a_large_model_without_localisation_is_doubted():
    assert "cannot span" in " ".join(dk.run(*lorenz96(500, 3)).warnings)


def test_the_wave_speed_is_found_as_a_field():
    result = dk.load(example("wave_field")).run()
    misses = abs(result.posterior_mean - result.truth_parameter)
    assert (misses < 1.96 * result.posterior_std).mean() >= 0.85
    assert (
        np.linalg.norm(misses)
        < np.linalg.norm(result.parameter_mean[0] - result.truth_parameter) / 4
    )


def test_it_is_the_default_where_tapered_covariances_would_be_large():
    for points, analysis in ((40, "covariance"), (2000, "local")):
        result = dk.run(*lorenz96(points, 2), dk.Method(members=10, localisation={"radius": 4}))
        assert f'analysis = "{analysis}"' in result.attrs["run_file"]


def test_noise_that_is_streamed_is_the_same_noise(monkeypatch):
    noise = np.where(np.arange(3000) % 5, 0.1, 0)
    model = dk.Model(
        builtin="lorenz96", points=3000, Q=noise, x0={"mean": np.ones(3000), "cov": noise}
    )
    data = dk.Observations("discrete", np.ones((3, 2)), dt=0.05, observe=[0, 1], R=1)
    whole = dk.run(model, data, dk.Method(members=20))
    monkeypatch.setattr(draws, "_STREAMED_VALUES", 0)
    assert_same(whole, dk.run(model, data, dk.Method(members=20)), tolerance=0)


@pytest.mark.parametrize(
    ("sensor", "settings", "message"),
    [
        ({"kind": "increments", "R": 0.1}, {}, "correlated model and observation noise"),
        ({"R": np.eye(6) + 0.1}, {}, "correlated observation noise"),
        ({"R": 1}, {"innovation": "stochastic"}, "the stochastic innovation"),
        ({"distribution": "student_t", "spread": 1}, {}, "not localised"),
    ],
)
def test_what_it_cannot_take_is_refused_by_name(sensor, settings, message):
    data = dk.Observations(**{"kind": "discrete", "data": np.ones((3, 6)), "dt": 0.1} | sensor)
    with pytest.raises(dk.InputError, match=message):
        dk.run(ring(), data, local(2, **settings))

"""The EnKBF against exact answers."""

import numpy as np
import pytest
from cases import (
    KINDS,
    LONGEST_STEP,
    START,
    F,
    H,
    R,
    errors,
    example,
    linear_case,
    linear_model,
    ou_data,
    ou_model,
    real_data,
)
from exact import grid_moments, scalar_increment_likelihood
from scipy import stats

import distenkbf as dk

VALID = [("increments", "stochastic")] + [
    (kind, innovation) for kind in KINDS[1:] for innovation in ("stochastic", "square_root")
]


def enkbf(members, **settings):
    return dk.Method("enkbf", members=members, dt=LONGEST_STEP, **settings)


@pytest.mark.parametrize("errors_are", [R, R.diagonal()], ids=["correlated", "independent"])
@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize(("kind", "innovation"), VALID)
def test_it_matches_the_exact_filter(kind, innovation, rough, errors_are):
    observations, exact = linear_case(kind, rough, errors_are)
    result = dk.run(linear_model(), observations, enkbf(4000, innovation=innovation))
    mean_error, std_error = errors(result, exact)
    assert mean_error < 0.06
    assert std_error < 0.02
    # Each reading's log density is off by about M^-½.
    assert abs(result.log_evidence[-1] - exact[2]) < 4 * np.sqrt(
        2 * observations.values.size / 4000
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_error_falls_with_the_root_of_the_members(kind):
    observations, exact = linear_case(kind, rough=True)
    sizes, seeds = [62, 250, 1000, 4000], range(8)
    found = [
        np.mean(
            [
                errors(dk.run(linear_model(), observations, enkbf(m), seed=s), exact)[0]
                for s in seeds
            ]
        )
        for m in sizes
    ]
    # One run's error varies by about 25%, so the slope's standard error is 0.03.
    assert np.polyfit(np.log(sizes), np.log(found), 1)[0] == pytest.approx(-0.5, abs=0.1)


def test_the_deterministic_innovation_is_right_for_small_gains():
    observations, exact = linear_case("integrated", rough=False)
    result = dk.run(linear_model(), observations, enkbf(4000, innovation="deterministic"))
    assert np.less(errors(result, exact), [0.06, 0.02]).all()


@pytest.mark.parametrize("innovation", ["deterministic", "square_root"])
def test_correlated_noise_refuses_innovations_without_noise(innovation):
    with pytest.raises(dk.InputError, match="correlated"):
        dk.run(ou_model(), ou_data(1), enkbf(10, innovation=innovation))


@pytest.mark.parametrize("innovation", ["stochastic", "deterministic", "square_root"])
@pytest.mark.parametrize("rough", [False, True])
def test_exact_increments_make_every_member_follow_the_data(innovation, rough):
    model = linear_model(
        drift=lambda t, x, a: a * (F @ x), x0=START["mean"], parameters={"a": stats.norm(1, 0.5)}
    )
    data = dk.simulate(
        model, dk.Observations("increments", R=0), duration=20, dt=0.1 if rough else 0.05
    )
    values = data.values.copy()
    if rough:
        values[5:9] = values[20, 0] = values[21, 1] = np.nan
    observations = dk.Observations("increments", (data.times, values), H=np.eye(3), R=0)
    result = dk.run(model, observations, enkbf(30, innovation=innovation), snapshots=len(values))
    complete = np.isfinite(values).all(axis=1)
    assert abs(result.ensemble_state[:, 0] - values[:, None])[complete].max() < 1e-12


@pytest.mark.parametrize(("Q", "R"), [(0.5, 0.01), (0.5, 1e-4), (0.5, 0.0), (0.005, 1e-4)])
def test_ornstein_uhlenbeck_posterior(Q, R):
    experiment = dk.load(example("ou"), {"model.Q": Q, "observations.R": R})
    result, data, grid = experiment.run(), experiment.observations, np.linspace(-1, 0, 101)
    likelihood = scalar_increment_likelihood(grid, Q, R, 0.5, data.times, data.values[:, 0])
    mean, std = grid_moments(grid, likelihood + stats.norm(-0.5, 2**0.5).logpdf(grid))
    assert abs(result.posterior_mean[0] - mean) < 0.3 * std
    assert result.posterior_std[0] == pytest.approx(std, rel=0.1)
    # The Riccati equation's steady state, for the estimated rate.
    steady = (np.sqrt(R * (Q + R)) - R) / abs(mean)
    assert np.mean(result.state_std[-500:] ** 2) == pytest.approx(steady, rel=0.15, abs=1e-20)


def test_a_record_much_longer_than_the_ensemble_keeps_its_error_bars():
    data = ou_data(1000, 0.1, "discrete", R=0.001)
    grid, model = np.linspace(-0.7, -0.3, 21), ou_model()
    rows = dk.evidence(dk.Experiment(model, data, "kalman_bucy"), {"a": grid[::10]})
    curve = np.polyfit(grid[::10], [row["log_evidence"] for row in rows], 2)
    mean, std = grid_moments(grid, np.polyval(curve, grid))
    result = dk.run(model, data, dk.Method(members=50))
    assert abs(result.posterior_mean[0] - mean) < std
    assert result.posterior_std[0] == pytest.approx(std, rel=0.25)


def test_enso_rates_on_real_data():
    result = dk.load(
        example("enso"), {"observations.file": real_data("XRO_indices_oras5.nc")}
    ).run()
    mean, std = np.array([[-0.0744, 0.0193, 1.249, 0.0052], [0.0108, 0.0014, 0.078, 0.0100]])
    assert (abs(result.posterior_mean - mean) < 0.5 * std).all()
    assert result.posterior_std == pytest.approx(std, rel=0.15)


@pytest.mark.parametrize("innovation", ["stochastic", "deterministic", "square_root"])
@pytest.mark.parametrize("kind", KINDS)
def test_both_spaces_give_one_analysis(kind, innovation, monkeypatch):
    if kind == "increments" and innovation != "stochastic":
        innovation = None
    model = dk.Model(builtin="lorenz96", points=12, Q=0.1, parameters={"F": stats.norm(8, 1)})
    data = dk.simulate(model, dk.Observations(kind, R=0.5), duration=0.5, dt=0.05)
    values = data.values.copy()
    values[3, 2] = values[4, 2:5] = values[6] = np.nan
    # Square roots differ by a rotation, which a later step would turn into a difference.
    rows = slice(None) if innovation != "square_root" else slice(3, 4 if kind == "discrete" else 5)
    observations = dk.Observations(kind, (data.times[rows], values[rows]), R=0.5)
    method = dk.Method(members=9, innovation=innovation)
    small = dk.run(model, observations, method)
    monkeypatch.setattr("distenkbf._ensemble.sampled.uses_ensemble_space", lambda *_: False)
    large = dk.run(model, observations, method)
    for name in ["parameter_mean", "parameter_std", "log_evidence"] + [
        "state_mean",
        "state_std",
    ] * (kind == "discrete" or innovation != "square_root"):
        np.testing.assert_allclose(getattr(small, name), getattr(large, name), atol=1e-9)


def test_a_large_state_with_a_small_spread_keeps_its_digits():
    def run(level):
        model = dk.Model(lambda t, x, a: 0 * x, Q=1e-6, x0={"mean": [level] * 2, "cov": 1e-6})
        data = (np.arange(20.0), level + 1e-3 * np.sin(np.arange(20.0)))
        return dk.run(model, dk.Observations("discrete", data, observe=[0], R=1e-6))

    near, far = run(0.0), run(1e8)
    np.testing.assert_allclose(far.state_std, near.state_std, rtol=1e-3)
    np.testing.assert_allclose(far.state_mean - 1e8, near.state_mean, atol=1e-6)


def test_differences_give_the_paths_answer():
    data = ou_data(2)
    moves = np.diff(data.values, axis=0)
    expected = dk.run(ou_model(), data).parameter_mean
    for source, options in [((data.times[1:], moves), {}), (moves, {"dt": 0.02})]:
        observations = dk.Observations(
            "increments", source, R=0.01, values="differences", **options
        )
        np.testing.assert_allclose(
            dk.run(ou_model(), observations).parameter_mean, expected, atol=1e-9
        )


def test_step_rk4_and_nonlinear_h_agree_with_their_plain_forms():
    observations, _ = linear_case("integrated", rough=True, rows=40)
    plain = dk.run(linear_model(), observations, enkbf(20))
    own_step = linear_model(drift=None, step=lambda t, x, a, dt: x + dt * F @ x)
    own_h = dk.Observations(
        "integrated", (observations.times, observations.values), h=lambda t, x, a: H @ x, R=R
    )
    np.testing.assert_allclose(
        dk.run(own_step, own_h, enkbf(20)).state_mean, plain.state_mean, atol=1e-10
    )

    forced = dk.Model(lambda t, x, a: np.cos(t) - x, integrator="rk4", Q=0, x0=[0.5])
    data = dk.simulate(forced, dk.Observations("discrete", R=0), duration=3, dt=0.05)
    np.testing.assert_allclose(
        data.values[:, 0], (np.cos(data.times) + np.sin(data.times)) / 2, atol=1e-7
    )


@pytest.mark.parametrize(
    "prior", [stats.uniform(-0.4, 0.1), stats.beta(2, 2, -0.4, 0.1), stats.lognorm(1)]
)
def test_members_stay_within_the_priors_support(prior):
    sample = dk.run(ou_model(prior), ou_data(), snapshots=20).ensemble_parameter
    assert prior.support()[0] <= sample.min() < sample.max() <= prior.support()[1]


def test_inflation_waits_through_a_gap():
    model = dk.Model(lambda t, x, a: 0 * x, Q=0, x0={"mean": [0], "cov": 1})
    values = np.array([0.0] + [np.nan] * 50)
    result = dk.run(
        model,
        dk.Observations("discrete", values, dt=1, R=1),
        dk.Method(members=5000, inflation=1.5),
    )
    assert result.state_std[:, 0] == pytest.approx(1.5 * 0.5**0.5, rel=0.03)
    assert result.summary()["rows"]["missing"] == 50


@pytest.mark.parametrize(
    ("settings", "published"),
    [
        ({}, 0.18),
        ({"innovation": "stochastic", "inflation": 1.06}, 0.22),
        (
            {
                "members": 7,
                "inflation": 1.04,
                "innovation": "square_root",
                "localisation": {"radius": 7.3},
            },
            0.22,
        ),
    ],
)
def test_lorenz96_reaches_dappers_scores(settings, published):
    result = dk.load(example("lorenz96"), {f"filter.{k}": v for k, v in settings.items()}).run()
    # The scores have two digits, and a time mean over 3000 cycles varies by about 0.005.
    assert result.summary()["twin"]["rmse"] == pytest.approx(published, abs=0.02)
    assert result.summary()["health"]["verdict"] == "healthy"


@pytest.mark.parametrize("taper", ["gaspari_cohn", "banded"])
@pytest.mark.parametrize("period", [0, 10])
def test_localisation_leaves_distant_states_alone(taper, period):
    model = dk.Model(
        lambda t, x, a: 0 * x, Q=0, x0={"mean": np.zeros(10), "cov": np.ones((10, 10))}
    )
    localisation = {"radius": 1.2, "taper": taper, "coordinates": np.arange(10), "period": period}
    before, after = (
        dk.run(
            model,
            dk.Observations("discrete", [[0, y]], observe=[0], R=1),
            dk.Method(localisation=localisation),
        ).state_mean[0]
        for y in (0, 1)
    )
    reach = [0, 1, 2] if taper == "gaspari_cohn" else [0, 1]
    assert set(np.flatnonzero(abs(after - before) > 1e-12)) == {
        *reach,
        *((-k % 10 for k in reach) if period else []),
    }


@pytest.mark.parametrize("method", ["enkbf", "hybrid"])
def test_a_random_walk_follows_a_drifting_parameter(method):
    times = np.arange(400) * 0.25
    model = dk.Model(
        lambda t, x, a: a + 0 * x, Q=0.01, x0=[0], parameters={"speed": stats.norm(0, 1)}
    )
    path = np.cumsum(np.append(0, np.sin(times[:-1] / 10))) * 0.25
    observations = dk.Observations("increments", (times, path), R=0)
    result = dk.run(
        model,
        observations,
        dk.Method(
            method, random_walk={"speed": 0.1}, groups=200, members=200 if method == "enkbf" else 2
        ),
    )
    # The steady Kalman-Bucy sd of a random walk seen through white noise.
    assert result.parameter_std[100:].mean() == pytest.approx((0.1**2 * 0.01) ** 0.25, rel=0.2)
    assert abs(result.parameter_mean[50:, 0] - np.sin(times[50:] / 10)).max() < 0.2


@pytest.mark.parametrize("method", ["enkbf", "hybrid", "extended_kalman_bucy"])
def test_a_live_filter_gives_the_runs_history(method):
    data = ou_data(2)
    values = data.values.copy()
    values[[0, 10, 11]] = np.nan
    method = dk.Method(method, refine=False)
    result = dk.run(ou_model(), dk.Observations("increments", (data.times, values), R=0.01), method)
    live = dk.Filter(ou_model(), dk.Observations("increments", R=0.01), method)
    for row, (time, value) in enumerate(zip(data.times, values, strict=True)):
        live.assimilate(time, value)
        assert live.parameter_mean == result.parameter_mean[row]
    assert live.log_evidence == result.log_evidence[-1]


@pytest.mark.parametrize("method", ["enkbf", "hybrid", "extended_kalman_bucy"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_gated_row_is_a_missing_row(kind, method):
    data = ou_data(4, kind=kind)
    spiked, blanked = data.values.copy(), data.values.copy()
    spiked[[50, 120]] += 30
    blanked[[50, 120]] = np.nan
    gated = dk.run(ou_model(), dk.Observations(kind, (data.times, spiked), R=0.01, gate=6), method)
    clean = dk.run(ou_model(), dk.Observations(kind, (data.times, blanked), R=0.01), method)
    assert gated.summary()["rows"]["dropped_times"] == data.times[[50, 120]].tolist()
    np.testing.assert_allclose(gated.posterior_mean, clean.posterior_mean, atol=1e-8)
    np.testing.assert_allclose(gated.state_mean, clean.state_mean, atol=1e-8)


def test_the_ensemble_space_root_leaves_the_members_gaussian():
    result = dk.load(
        example("advection_diffusion"), {"truth.duration": 1, "filter.members": 60}
    ).run()
    assert all(stats.shapiro(sample).pvalue > 1e-3 for sample in result.posterior_sample.T)


@pytest.mark.parametrize(
    "options",
    [
        {"inflation": 1.02},
        {"localisation": {"radius": 2, "taper": "banded"}, "innovation": "stochastic"},
    ],
)
def test_exact_data_are_followed_with_inflation_or_localisation(options):
    model = dk.Model(
        builtin="lorenz96", points=8, Q=0.1, x0=np.arange(8), parameters={"F": stats.norm(8, 1)}
    )
    data = dk.simulate(model, dk.Observations("increments", R=0), duration=4, dt=0.05)
    values = data.values.copy()
    values[10:40, 3] = np.nan
    observations = dk.Observations("increments", (data.times, values), R=0)
    result = dk.run(model, observations, dk.Method(members=20, dt=0.025, **options))
    assert abs(result.state_mean - data.values)[40:].max() < 1e-9


def test_path_components_that_start_at_different_rows_share_only_their_common_noise():
    times, values = np.array([0, 1, 1.05]), np.array([[0, np.nan], [np.nan, 0], [0.9, -0.1]])
    observations = dk.Observations("integrated", (times, values), H=H, R=[[1, 0.9], [0.9, 1]])
    exact = dk.run(linear_model(), observations, "kalman_bucy").log_evidence[-1]
    found = dk.run(linear_model(), observations, dk.Method(members=4000)).log_evidence[-1]
    assert found == pytest.approx(exact, abs=4 * (4 / 4000) ** 0.5)


def test_no_member_comes_to_hold_a_parameters_whole_spread():
    dt = (2 * np.pi / 16) ** 2 / 8
    changes = {"model.points": 16, "observations.observe": [3], "filter.members": 40}
    result = dk.load(
        example("heat"), changes | {"truth.dt": dt, "truth.duration": 50000 * dt}
    ).run()
    # A Gaussian sample of 40 reaches 4.5 sd less than once in a thousand times.
    assert abs(stats.zscore(result.posterior_sample)).max() < 4.5
    assert abs(result.posterior_mean[0] - 1) < 4 * result.posterior_std[0]

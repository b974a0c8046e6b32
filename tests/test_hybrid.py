"""Transport's invariants, and the hybrid's posterior against exact ones."""

import numpy as np
import pytest
from cases import (
    KINDS,
    example,
    ou_data,
    ou_model,
    real_data,
)
from exact import grid_moments, local_level_likelihood, scalar_increment_likelihood, wave_posterior
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from scipy import stats

import distenkbf as dk
from distenkbf._mixture.alignment import align
from distenkbf._mixture.transport import (
    mixing_matrix,
    restore_covariance,
)
from distenkbf._parallel.comm import Comm
from distenkbf._parallel.layout import Layout
from distenkbf._weights import normalised

quick = hypothesis_settings(deadline=None, derandomize=True, max_examples=40)


def cloud(seed, size, count, sharpness):
    generator = np.random.default_rng(seed)
    points = generator.normal(size=(size, count)) * 10.0 ** generator.integers(-4, 5, (size, 1))
    return points, np.exp(normalised(sharpness * generator.normal(size=count) - 1000)[0])


@quick
@given(
    st.integers(0, 99),
    st.integers(1, 4),
    st.integers(2, 40),
    st.sampled_from([0, 1, 300]),
    st.sampled_from([None, 1, 1e-4]),
)
def test_every_plan_keeps_the_weighted_mean(seed, size, count, sharpness, regularisation):
    points, weights = cloud(seed, size, count, sharpness)
    mixing = mixing_matrix(weights, points, regularisation)
    moved = (mixing @ points.T).T
    for found in (moved, restore_covariance(moved, points, weights)):
        assert (abs(found.mean(axis=1) - points @ weights) < 1e-9 * abs(points).max(axis=1)).all()
    np.testing.assert_allclose(mixing.sum(axis=1), 1)
    assert mixing.min() >= 0
    assert regularisation or mixing.nnz <= 2 * count - 1


@quick
@given(st.integers(0, 99), st.integers(1, 4), st.integers(12, 40), st.sampled_from([None, 0.1]))
def test_the_second_order_correction_keeps_the_covariance(seed, size, count, regularisation):
    points, weights = cloud(seed, size, count, 1)
    moved = (mixing_matrix(weights, points, regularisation) @ points.T).T
    units = points.std(axis=1, keepdims=True)
    found = np.cov(restore_covariance(moved, points, weights) / units, bias=True)
    np.testing.assert_allclose(
        found, np.cov(points / units, aweights=weights, bias=True), atol=1e-8
    )


@quick
@given(st.integers(0, 99), st.integers(2, 5), st.integers(2, 20))
def test_alignment_only_permutes_members_and_undoes_a_shuffle(seed, groups, count):
    generator = np.random.default_rng(seed)
    shared = generator.normal(size=(3, count))
    members = np.array([generator.permutation(shared, axis=1) + 5 * g for g in range(groups)])
    before = members.copy()
    align(Layout(Comm(), groups, count), members, np.full(groups, 1 / groups), np.ones(2))
    for old, new in zip(before, members, strict=True):
        assert sorted(map(tuple, old.T)) == sorted(map(tuple, new.T))
    assert np.ptp(members - 5 * np.arange(groups)[:, None, None], axis=0).max() < 1e-12


@quick
@given(st.integers(0, 99), st.integers(2, 40), st.sampled_from([1, 300]))
def test_sorting_gives_the_general_solvers_plan(seed, count, sharpness):
    points, weights = cloud(seed, 1, count, sharpness)
    general = mixing_matrix(weights, points, extra_cost=np.zeros((count, count)))
    np.testing.assert_allclose(
        mixing_matrix(weights, points).toarray(), general.toarray(), atol=1e-9
    )


def test_a_failed_solve_or_a_bad_cost_is_an_error(monkeypatch):
    import ot

    points, weights = cloud(0, 2, 60, 1)
    with pytest.raises(dk.RunError, match="not finite"):
        mixing_matrix(weights, points, extra_cost=np.full((60, 60), np.nan))
    emd = ot.emd
    monkeypatch.setattr(ot, "emd", lambda *problem, **_: emd(*problem, numItermax=5, log=True))
    with pytest.raises(dk.RunError, match="solver failed"):
        mixing_matrix(weights, points)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mixing": "convex"},
        {"transport": "sinkhorn"},
        {"distance": "extended"},
        {"noise": "independent"},
        {"second_order": False, "tempering": False},
        {"state_filter": "feedback_particle", "members": 200},
    ],
)
def test_every_variant_refines_to_the_exact_posterior(options):
    data, grid = ou_data(40, 0.1), np.linspace(-3, 1, 401)
    likelihood = scalar_increment_likelihood(grid, 0.5, 0.01, 0.5, data.times, data.values[:, 0])
    log_posterior = likelihood + stats.norm(-0.5, 1).logpdf(grid)
    mean, std = grid_moments(grid, log_posterior)
    result = dk.run(ou_model(), data, dk.Method("hybrid", **options))
    assert result.transports[-1] > 0 and not result.warnings
    assert abs(result.posterior_mean[0] - mean) < 0.5 * std
    assert result.posterior_std[0] == pytest.approx(std, rel=0.2)
    evidence = np.logaddexp.reduce(log_posterior) + np.log(0.01)
    assert result.refine_log_evidence == pytest.approx(evidence, abs=0.5)


def test_the_extended_distance_does_not_depend_on_units():
    def run(unit):
        model = ou_model(Q=0.5 * unit**2, x0=[0.5 * unit])
        observations = dk.Observations(
            "increments", (data.times, data.values * unit), R=0.01 * unit**2
        )
        return dk.run(model, observations, dk.Method("hybrid", distance="extended", refine=False))

    data = ou_data()
    np.testing.assert_allclose(run(1).parameter_mean, run(1e6).parameter_mean, atol=1e-7)


def test_wave():
    experiment = dk.load(example("wave"))
    result, (mean, std) = experiment.run(), wave_posterior(experiment.observations.values)
    assert abs(result.posterior_mean[0] - mean) < 3 * std
    assert 0.5 < result.posterior_std[0] / std < 2
    assert not result.warnings


def test_laptev_buoy():
    result = dk.load(
        example("drifter"), {"observations.file": real_data("data_drift_waves_Laptev_2021.nc")}
    ).run()
    assert abs(result.posterior_mean[0] - 1.987) < 2 * 0.012
    assert 0.006 < result.posterior_std[0] < 0.024
    assert result.summary()["rows"]["used"] == 708


def test_nile_variances():
    experiment = dk.load(example("nile"), {"observations.file": real_data("nile.csv")})
    result, grids = experiment.run(), np.meshgrid(np.linspace(2, 11, 150), np.linspace(8, 11, 150))
    log_posterior = local_level_likelihood(
        *np.exp(grids), 1100, 40000, experiment.observations.values[:, 0]
    )
    log_posterior += stats.norm(7, 1.5).logpdf(grids[0]) + stats.norm(9.5, 1.5).logpdf(grids[1])
    for grid, sample in zip(grids, np.log(result.posterior_sample.T), strict=True):
        mean, std = grid_moments(grid, log_posterior)
        found = np.average(sample, weights=result.posterior_weight)
        assert abs(found - mean) < 0.5 * std
        assert np.cov(sample, aweights=result.posterior_weight) ** 0.5 == pytest.approx(
            std, rel=0.3
        )


def test_two_modes_keep_their_masses_where_the_enkbf_fails():
    experiment = dk.load(example("two_modes"))
    result, data, grid = experiment.run(), experiment.observations, np.linspace(-2, 2, 400)
    log_posterior = scalar_increment_likelihood(
        -(grid**2), 0.5, 0.01, 0.5, data.times, data.values[:, 0]
    )
    exact = np.exp(normalised(log_posterior + stats.norm(0.2, 1).logpdf(grid))[0])
    masses = [mode["mass"] for mode in result.summary()["parameters"]["a"]["modes"]]
    assert masses == pytest.approx([exact[grid < 0].sum(), exact[grid > 0].sum()], abs=0.15)
    assert exact[abs(grid) < 0.5].sum() < 1e-3
    assert np.mean(abs(dk.run(experiment.model, data).posterior_sample) < 0.5) > 0.1


def test_six_parameters():
    parameters = {"a": stats.multivariate_normal(np.zeros(6), np.eye(6))}

    def drift(t, x, a):
        return a[:2] + a[2:4] * x + a[4:] * x[::-1]

    model = dk.Model(drift, Q=1, x0=[0, 0], parameters=parameters)
    truth = {"a": [0.5, -0.3, -1, -0.7, 0.6, -0.4]}
    data = dk.simulate(
        model, dk.Observations("increments", R=0), duration=60, dt=0.2, parameters=truth
    )
    # The drift is linear in a and the path is exact, so this filter is Bayes' rule.
    exact = dk.run(model, data, "extended_kalman_bucy")
    result = dk.run(model, data, dk.Method("hybrid", groups=40, members=2))
    assert result.refine_converged
    assert (
        abs(result.posterior_mean - exact.posterior_mean)
        < 4 * exact.posterior_std / result.refine_ess**0.5
    ).all()
    assert result.posterior_std == pytest.approx(
        exact.posterior_std, rel=4 / (2 * result.refine_ess) ** 0.5
    )


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ({"refine": False, "mixing": "convex"}, "mixture has collapsed"),
        ({"max_passes": 1, "groups": 8}, "has not converged"),
    ],
)
def test_a_doubtful_posterior_says_so(options, warning, tmp_path):
    with pytest.warns(UserWarning, match=warning):
        dk.run(
            ou_model(stats.norm(0, 3)),
            ou_data(300, 0.1),
            dk.Method("hybrid", members=10, **options),
            tmp_path / "a.h5",
        )
    assert warning in repr(dk.open_result(tmp_path / "a.h5"))


def test_diverged_groups_get_no_weight_and_infect_nothing():
    model = ou_model(drift=lambda t, x, a: np.where(a > 0, np.nan, a * x))
    result = dk.run(model, ou_data(10), "hybrid")
    assert np.isfinite(result.state_mean).all() and np.isfinite(result.log_evidence).all()
    assert result.posterior_weight[result.posterior_sample[:, 0] > 0].sum() == 0


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("transport", ["exact", "sinkhorn"])
def test_groups_may_diverge_late_or_in_a_gap(kind, transport):
    model = ou_model(drift=lambda t, x, a: np.where((a > 0) & (t > 0.3), 1e30 * x, a * x))
    data = ou_data(1, kind=kind, R=10)
    blanked = data.values.copy()
    blanked[10:40] = np.nan
    for values in (data.values, blanked):
        observations = dk.Observations(kind, (data.times, values), R=10)
        result = dk.run(model, observations, dk.Method("hybrid", transport=transport, max_passes=1))
        assert np.isfinite(result.state_std).all()


def test_a_noise_level_that_is_flat_near_the_priors_centre_is_still_learnt():
    model = ou_model(stats.norm(0, 1), drift=lambda t, x, a: -x, Q=lambda a: max(a[0], 1))
    data = dk.simulate(
        model, dk.Observations("increments", R=0), duration=20, dt=0.1, parameters={"a": 2}
    )
    # A variance from 200 increments has a relative error of 10%.
    assert dk.run(model, data, "hybrid").posterior_mean[0] == pytest.approx(2, rel=0.4)


def test_the_states_are_refined_where_the_online_pass_is_misled():
    def epidemic(t, x, a):
        infections = a[0] * x[0] * x[1] / 1e4
        return [-infections, infections - a[1] * x[1]]

    priors = {"beta": stats.lognorm(0.7, scale=0.3), "gamma": stats.lognorm(0.7, scale=0.1)}
    model = dk.Model(epidemic, Q=0.1, x0=[9990, 10], parameters=priors)
    truth = {"duration": 60, "dt": 1, "parameters": {"beta": 0.4, "gamma": 0.15}}
    data, misled = dk.simulate(model, dk.Observations("discrete", observe=[1], R=400), **truth), 0
    for seed in range(4):
        result = dk.run(model, data, dk.Method("hybrid", mixing="convex"), seed=seed)
        true_state = result.truth_state[-1]
        assert (
            abs(result.posterior_state_mean - true_state) < 4 * result.posterior_state_std
        ).all()
        assert np.array_equal(result.state_mean[-1], result.posterior_state_mean)
        misled += (abs(result.online_state_mean[-1] - true_state) > 7 * result.state_std[-1]).any()
    assert misled

"""The hybrid's online pass with mixing by interpolation, and the fits that rest on it."""

import re
from dataclasses import replace

import numpy as np
import pytest
from cases import ou_data, ou_model
from catalogue import PROBLEMS
from catalogue.scores import Scores, scores
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from studies import DT, Study, model

import distenkbf as dk
from distenkbf._samplers.spline import Spline, nodes_for

ONE_PASS = dk.Method("hybrid", refine=False)


@settings(deadline=None, derandomize=True, max_examples=20)
@given(st.integers(0, 99), st.integers(1, 5))
def test_the_spline_is_exact_for_a_quadratic(seed, size):
    generator = np.random.default_rng(seed)
    nodes = generator.normal(size=(size, size)) @ generator.normal(size=(size, 3 * nodes_for(size)))
    factor, slope = generator.normal(size=(size, size)), generator.normal(size=size)

    def quadratic(points):
        return 1e4 + slope @ points - ((factor @ points) ** 2).sum(axis=0)

    spline = Spline(nodes, np.ones(nodes.shape[1], bool))
    found = spline.fine_values(quadratic(nodes))
    np.testing.assert_allclose(found, quadratic(spline.points), atol=1e-5)
    np.testing.assert_allclose(spline.matrix(nodes), np.eye(nodes.shape[1]), atol=1e-6)


@pytest.mark.parametrize("name", ["oscillator", "uneven_times", "predator_prey", "heated_rooms"])
def test_one_pass_finds_the_posterior_and_its_evidence(name):
    result, exact = dk.run(*PROBLEMS[name].case(0), ONE_PASS), PROBLEMS[name].reference(0)
    assert scores(result, exact).is_right
    # That check warns from 0.3 sd, on a dozen draws, and so can doubt an answer that is right.
    checks = result.summary()["checks"]
    assert checks.pop("interpolation") != "not checked" and "failed" not in checks.values()
    error = np.hypot(result.log_evidence_error, 0.1)  # The fine sample's own is under 0.1.
    assert result.log_evidence[-1] == pytest.approx(exact.log_evidence, abs=4 * error)


@pytest.mark.parametrize("name", ["aliased_rotation", "curved_ridge"])
def test_where_no_spline_can_serve_one_pass_searches_or_warns(name, tmp_path):
    (model, data), exact = PROBLEMS[name].case(0), PROBLEMS[name].reference(0)
    searched = dk.run(model, data, ONE_PASS, tmp_path / "searched.h5")
    assert scores(searched, exact).is_right and "from a search" in searched.attrs["notes"]
    assert not np.allclose(searched.state_mean, searched.online_state_mean)
    limited = dk.run(model, data, dk.Method("hybrid", refine=False, budget=200))
    assert limited.warnings or limited.summary()["checks"]["far_mass"] == "not checked"
    assert "refinement" not in limited.summary()

    later = dk.Observations(
        "discrete", (data.times[-1:] + 1, data.values[-1:]), **PROBLEMS[name].sensor
    )
    going_on = dk.run(model, later, ONE_PASS, start_from=tmp_path / "searched.h5")
    np.testing.assert_allclose(going_on.state_mean[0], searched.online_state_mean[-1], 1e-9)


@pytest.mark.parametrize(
    ("name", "dt"),
    [
        ("relaxation_fine", 0.1),
        ("logistic_growth", 0.1),
        ("predator_prey", 0.1),
        ("seasonal_forcing", 0.04),
    ],
)
def test_a_live_filter_is_right_as_the_rows_come_in(name, dt):
    problem = PROBLEMS[name]
    values, count = problem.readings(0), len(problem.times)
    own = dk.Model(**problem.model | {"integrator": "rk4_split"}, parameters=problem.priors)
    live = dk.Filter(
        own, dk.Observations(problem.kind, **problem.sensor), dk.Method("hybrid", dt=dt)
    )
    for rows, (time, reading) in enumerate(zip(problem.times, values, strict=True), 1):
        live.assimilate(time, reading)
        if rows in (count // 4, count // 2, count):
            shorter = replace(problem, times=problem.times[:rows])
            shorter.readings = lambda _, rows=rows: values[:rows]
            exact = shorter.reference(0)
            found = Scores(
                (live.parameter_mean - exact.mean) / exact.std, live.parameter_std / exact.std
            )
            assert found.is_right, (rows, found)


def test_a_live_filter_with_series_and_inputs_gives_a_runs_answer():
    study, method = Study("hold"), dk.Method("hybrid", refine=False, dt=DT, members=30)
    observations = study.observations()
    result = dk.run(model(stats.norm(0, 1)), observations, method)
    live, data = dk.Filter(model(stats.norm(0, 1)), observations, method), observations._data
    for label, rows in zip(data.series.labels, data.spans, strict=True):
        for row in range(rows.start, rows.stop):
            live.assimilate(
                data.times[row], data.values[row], errors=data.errors[row], series=label
            )
    np.testing.assert_allclose(live.parameter_mean, result.parameter_mean[-1], atol=1e-7)


def test_a_live_model_that_reads_a_changing_value_is_not_run_again():
    push, generator, x = [0.0], np.random.default_rng(0), 0.5
    model = ou_model(drift=lambda t, x, a: a * x + push[0])
    live = dk.Filter(model, dk.Observations("discrete", R=0.01), "hybrid")
    for row in range(300):
        push[0] = 3 * np.sin(row / 10)
        x += bool(row) * (0.1 * (push[0] - 0.5 * x) + generator.normal(0, 0.05**0.5))
        live.assimilate(0.1 * row, x + generator.normal(0, 0.1))
    assert abs(live.parameter_mean + 0.5) < 4 * live.parameter_std < 0.4


def test_a_live_filter_keeps_only_its_first_rows(monkeypatch):
    monkeypatch.setattr("distenkbf._run.live._MOST_RERUN_ROWS", 16)
    data = ou_data(30, 0.1)
    live = dk.Filter(ou_model(), data, "hybrid")
    for time, reading in zip(data.times, data.values, strict=True):
        live.assimilate(time, reading)
    assert len(live._run.filter.readings.times) == 1
    whole = dk.run(ou_model(), data, "hybrid")
    assert abs(live.parameter_mean - whole.posterior_mean) < 0.25 * whole.posterior_std


@pytest.mark.parametrize(
    ("settings", "mixing"),
    [({}, "interpolation"), ({"groups": 3}, "convex"), ({"transport": "sinkhorn"}, "convex")],
)
def test_the_mixing_that_ran_is_on_record(settings, mixing):
    result = dk.run(ou_model(), ou_data(2), dk.Method("hybrid", refine=False, **settings))
    assert f'mixing = "{mixing}"' in result.attrs["run_file"]


def ring(states, rows, calls):
    def step(t, x, a, dt):
        calls.append(x.shape[1])
        for _ in range(5):
            ahead, behind, far = (np.roll(x, k, axis=0) for k in (-1, 1, 2))
            x = x + dt / 5 * (a[2] * (ahead - far) * behind - a[1] * x + a[0])
        return x

    priors = {name: stats.lognorm(0.1, scale=m) for name, m in zip("Fbc", (8, 1, 1), strict=True)}
    start = {"mean": 2 + 3 * np.sin(np.arange(states) ** 2), "cov": 1}
    own = dk.Model(step=step, Q=0.1, x0=start, parameters=priors, compile=False)
    return own, dk.simulate(own, dk.Observations("discrete", R=1), duration=rows * 0.05, dt=0.05)


def test_a_large_fit_takes_about_a_hundred_filter_runs_and_says_so_first(capsys, monkeypatch):
    monkeypatch.setattr("distenkbf._run.progress._FIRST_LINE_SECONDS", 0)
    case, near = ring(200, 20, calls := []), {"radius": 4, "period": 200}
    calls.clear()
    result = dk.run(*case, dk.Method("hybrid", members=30, localisation=near), progress=True)
    runs, said = sum(calls) / 30 / 20, capsys.readouterr().err
    assert runs <= 120
    assert result.summary()["refinement"]["filter_runs"] == pytest.approx(runs, rel=0.2)
    assert int(re.search(r"Expected: about (\d+) filter runs", said)[1]) == pytest.approx(
        runs, rel=0.4
    )
    assert re.search(r"Filtering: \d+ of about \d+ filter runs", said)
    assert (abs(result.posterior_mean - result.truth_parameter) < 4 * result.posterior_std).all()


def test_a_small_ensembles_error_widens_the_error_bars_and_names_the_members():
    method = dk.Method(
        "hybrid", members=12, localisation={"radius": 3, "period": 250}, refine=False
    )
    result = dk.run(*ring(250, 20, []), method)
    size, needed = re.search(r"about ([\d.]+) sd.* about (\d+) members", str(result)).groups()
    ratios = result.posterior_std / result.parameter_std[-1]
    assert ratios.max() == pytest.approx(np.hypot(1, float(size)), rel=0.05) and int(needed) > 12


def test_a_localised_enkbf_measures_whether_its_error_bars_hold():
    def moved(states):
        method = dk.Method(members=30, localisation={"radius": 4, "period": states})
        result = dk.run(*ring(states, 20, []), method)
        return result.summary()["checks"]["members"]

    assert moved(3000) == "failed" and moved(40) == "passed"

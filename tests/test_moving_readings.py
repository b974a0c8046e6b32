"""Readings one by one: positions, cycles, withholding and the gate; and large models' faults."""

import subprocess
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import ENVIRONMENT, assert_same, command, finish, real_data, start
from grids import Ocean, sphere, still
from scipy import sparse, stats

import distenkbf as dk


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


@pytest.mark.parametrize("seed", [11, 12])
def test_a_masked_sphere_against_its_kalman_filter(seed):
    ocean = Ocean(seed, wild_share=0.03)
    shuffled = ocean.table.sample(frac=1, random_state=0)
    readings = dk.Observations(**ocean.observations(shuffled, gate=6))
    method = dk.Method(localisation={"radius": 2 * ocean.length})
    result = dk.run(dk.Model(**ocean.model()), readings, method)
    errors, exact = (result.state_mean - ocean.truth), ocean.kalman()[0] - ocean.truth
    assert rms(errors) < 1.15 * rms(exact[:, ocean.sea])
    assert 0.9 < (abs(errors) < 1.96 * result.state_std)[:, ocean.sea].mean() < 0.98
    assert (result.reading_status == shuffled.wild).all() and not result.warnings
    assert (result.reading_value == shuffled.sst).all()
    assert (result.reading_time == shuffled.day).all()


def test_the_verdict_sees_a_wrong_R():
    ocean = Ocean(0, days=12, ships=150, step=20)
    for R, advice in ((1e-3, "too small"), (1.0, "too large")):
        result = dk.run(
            dk.Model(**ocean.model()),
            dk.Observations(**ocean.observations(R=R)),
            dk.Method(members=400),
        )
        assert advice in result.warnings[0]


ROTATION = np.array([[-0.1, 1.0], [-1.0, -0.1]])


def turning(t, x, a, dt):
    from scipy.linalg import expm

    return expm(ROTATION * dt) @ x


@pytest.mark.parametrize(
    ("count", "dt", "tolerance"), [(3, None, 1e-9), (3, 1, 1e-9), (300, 0.02, 1e-4)]
)
@pytest.mark.parametrize("near", [None, {"radius": 1e9}])
def test_a_cycle_reads_the_model_at_each_readings_own_time(count, dt, tolerance, near):
    """Without noise, the exact answer is a regression on the start. Interpolation errs by dt²/8."""
    rng = np.random.default_rng(count)
    members, times = rng.normal(size=(8, 2)), np.sort(rng.uniform(0, 2, 2 * count))
    y, held = rng.normal(size=len(times)), np.arange(len(times)) % 3 == 1
    result = dk.run(
        dk.Model(step=turning, Q=0, x0={"ensemble": members, "time": 0}),
        dk.Observations("discrete", (times, y), observe=[0], R=0.5, withhold=held),
        dk.Method(cycle=1, dt=dt, localisation=near),
    )
    H = np.array([turning(0, np.eye(2), None, t)[0] for t in times])
    precision = np.linalg.inv(np.cov(members.T))
    P = np.linalg.inv(precision + H[~held].T @ H[~held] / 0.5)
    mean = P @ (precision @ members.mean(0) + H[~held].T @ y[~held] / 0.5)
    assert result.time.tolist() == [0, 1, 2] and (result.reading_status == 2 * held).all()
    np.testing.assert_allclose(result.state_mean[-1], turning(0, mean, None, 2), 0, tolerance)
    last = times > 1
    np.testing.assert_allclose(result.reading_posterior_mean[last], H[last] @ mean, 0, tolerance)


def test_a_map_that_ignores_dt_must_be_told_its_step():
    model = dk.Model(step=lambda t, x, a, dt: 0.5 * x, Q=0, x0={"mean": [8.0], "cov": 1e-20})
    readings = dk.Observations("discrete", ([0, 0.5, 1, 2], [0.0] * 4), R=1)
    with pytest.raises(dk.InputError, match="Set filter.dt to the time that one step stands for"):
        dk.run(model, readings, dk.Method(cycle=2))
    result = dk.run(model, readings, dk.Method(cycle=2, dt=1))
    np.testing.assert_allclose(result.reading_prior_mean, [8, 6, 4, 2])


def test_withheld_readings_change_nothing_and_are_scored():
    ocean = Ocean(4, days=10, step=20)
    model, method = dk.Model(**ocean.model()), dk.Method(localisation={"radius": 4000})
    result = dk.run(model, dk.Observations(**ocean.observations(withhold=0.3)), method)
    held, scores = result.reading_status == 2, result.summary()["withheld"]["sst"]
    assert abs(held.mean() - 0.3) < 4 * (0.21 / len(held)) ** 0.5
    without = dk.run(model, dk.Observations(**ocean.observations(ocean.table[~held])), method)
    np.testing.assert_allclose(result.state_mean, without.state_mean, atol=1e-9)
    assert scores["rmse"] == pytest.approx(
        rms((result.reading_value - result.reading_posterior_mean)[held])
    )
    assert scores["rmse"] / np.hypot(scores["spread"], 0.2) == pytest.approx(
        1, abs=4 / (2 * held.sum()) ** 0.5
    )


def test_points_and_grids_in_netcdf_are_tables_too(tmp_path):
    ocean = Ocean(5, days=3, step=20)
    model, table = dk.Model(**ocean.model()), ocean.table.drop(columns="wild")
    table.rename(columns={"day": "time"}).to_xarray().to_netcdf(tmp_path / "points.nc")
    given = {"positions": ["lat", "lon"], "R": ocean.R}
    expected = dk.run(model, dk.Observations(**ocean.observations()))
    assert_same(
        expected, dk.run(model, dk.Observations("discrete", tmp_path / "points.nc", **given))
    )
    swath = xr.DataArray([[[1.0, np.nan], [2, 3]]], {"time": [0], "lon": [90, 100], "lat": [5, 6]})
    result = dk.run(model, dk.Observations("discrete", swath.rename("sst"), **given))
    assert result.reading_position.tolist() == [[5, 90], [5, 100], [6, 100]]


def test_cycling_by_start_from_gives_the_unbroken_run():
    model, readings, method = Ocean(6, days=5, step=20, wild_share=0.05).problem(dt=0.25)
    whole, earlier, data = dk.run(model, readings, method), None, readings._data
    table = pd.DataFrame(
        np.column_stack([data.times, data.positions.values, data.values]),
        columns=["day", "lat", "lon", "sst"],
    )
    given = {"time": "day", "positions": ["lat", "lon"], "R": 0.04, "gate": 6, "withhold": 0.2}
    for own in (table[table.day <= 1], table[table.day <= 2], table[table.day > 2]):
        earlier = dk.run(
            model, dk.Observations("discrete", own, **given), method, start_from=earlier
        )
    np.testing.assert_allclose(earlier.ensemble_state, whole.ensemble_state, atol=1e-9)
    assert earlier.log_evidence[-1] == pytest.approx(whole.log_evidence[-1])
    late = pd.concat([table, table[-1:].assign(day=9)]).assign(sst=lambda own: own.sst + 1)
    with pytest.raises(dk.InputError, match="it did not have that reading"):
        dk.run(model, dk.Observations("discrete", late, **given), method, start_from=earlier)


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_files_with_their_own_first_dates_are_cycled_on_one_clock(calendar):
    ocean = Ocean(9, days=4, ships=30, step=30)
    table = ocean.table.drop(columns="wild").rename(columns={"day": "time"})

    def readings(rows):
        points = rows.assign(time=2 * rows.time + 57).to_xarray()
        points.time.attrs = {"units": "days since 2001-01-01", "calendar": calendar}
        return dk.Observations(
            "discrete", points, positions=["lat", "lon"], R=0.04, time_unit="days", withhold=0.3
        )

    model = dk.Model(
        **ocean.model(x0={"mean": 0, "cov": 1, "time": np.datetime64("2001-02-26", "ns")})
    )
    method = dk.Method(members=10, localisation={"radius": 3000})
    whole, first = (dk.run(model, readings(own), method) for own in (table, table[table.time < 2]))
    later = dk.run(model, readings(table[table.time >= 2]), method, start_from=first)
    np.testing.assert_allclose(later.state_mean[-1], whole.state_mean[-1], atol=1e-9)
    assert whole.time[0] == (-2 if calendar == "360_day" else -1)
    dates = xr.decode_cf(later.to_grid()).time.dt.strftime("%m-%d").values[-1]
    assert dates == ("03-04" if calendar == "360_day" else "03-05")
    on_land = table[-1:].assign(time=4, lat=0.0, lon=30.0)
    assert dk.run(model, readings(on_land), method, start_from=later).reading_status.tolist() == [3]


def test_an_analysis_that_is_too_sure_of_withheld_readings_says_so():
    ocean = Ocean(1, days=6, ships=200, step=20)
    readings = dk.Observations(**ocean.observations(withhold=0.3))
    assert (
        dk.run(dk.Model(**ocean.model()), readings, dk.Method(members=10)).summary()["checks"][
            "withheld"
        ]
        == "failed"
    )


def test_the_hybrid_finds_a_fields_sd_and_length():
    ocean = Ocean(7, days=12, ships=25, step=30)
    priors = {"std": stats.lognorm(0.5, scale=0.3), "length": stats.lognorm(0.4, scale=2500)}
    model = ocean.model(Q={"std": lambda a: a[0], "length": lambda a: a[1]}, parameters=priors)
    method = dk.Method("hybrid", members=300, budget=300)
    result = dk.run(dk.Model(**model), dk.Observations(**ocean.observations()), method)
    points = np.stack(
        np.meshgrid(np.geomspace(0.2, 0.8, 15), np.geomspace(600, 6000, 15)), -1
    ).reshape(-1, 2)
    logs = [ocean.kalman(*point)[2] for point in points]
    logs += sum(own.logpdf(x) + np.log(x) for own, x in zip(priors.values(), points.T, strict=True))
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    mean = weights @ points
    std = np.sqrt(weights @ (points - mean) ** 2)
    assert (abs(result.posterior_mean - mean) < 0.5 * std).all()
    assert (abs(np.log(result.posterior_std / std)) < np.log(4 / 3)).all()
    assert np.isfinite(result.reading_posterior_mean).all()


def test_a_twin_with_positions_is_scored_and_reads_back(tmp_path):
    ocean = Ocean(8, days=15, step=20)
    method = dk.Method(localisation={"radius": 4000})
    twin = dk.simulate(dk.Model(**ocean.model()), dk.Observations(**ocean.observations()), dt=1)
    summary = dk.run(dk.Model(**ocean.model()), twin, method).summary()
    assert 0.9 < summary["twin"]["coverage_95"] < 0.98 and summary["health"]["verdict"] == "healthy"
    ocean.grid.to_netcdf(tmp_path / "grid.nc")
    ocean.table.drop(columns="wild").to_csv(tmp_path / "ships.csv", index=False)
    (tmp_path / "model.py").write_text("def drift(t, x, a): return -0.1 * x")
    (tmp_path / "run.toml").write_text(
        """
        model = { grid = "grid.nc", drift = "model.py:drift", Q = 0.1, x0 = 0 }
        truth = { dt = 0.5 }
        [observations]
        kind = "discrete"
        file = "ships.csv"
        positions = ["lat", "lon"]
        R = 0.04
        """
    )
    assert "Warning" not in command("simulate", "run.toml", "-o", "twin.csv", cwd=tmp_path).stdout
    assert list(pd.read_csv(tmp_path / "twin.csv")) == ["time", "lat", "lon", "sst"]


def test_the_sea_temperatures(tmp_path):
    source = real_data("ostia_monthly.nc")
    command("example", "sea_temperature", cwd=tmp_path)
    finish(start(source, program=["sea_temperature_data.py"], cwd=tmp_path))
    summary = dk.load(tmp_path / "sea_temperature.toml").run().summary()
    scores = summary["withheld"]["anomaly"]
    assert scores["rmse"] <= 0.26 and abs(scores["spread"] / scores["rmse"] - 1) < 0.15
    assert summary["health"]["verdict"] == "healthy"


@pytest.mark.launches
def test_the_flow_is_cycled_by_its_batch_script(tmp_path):
    command("example", "flow", cwd=tmp_path)
    subprocess.run(
        ["sh", "flow_cycle.sh", "2"],
        cwd=tmp_path,
        env=ENVIRONMENT,
        check=True,
        timeout=300,
        capture_output=True,
    )
    last = dk.open_result(tmp_path / "day_2.h5")
    assert last.time.tolist() == [1, 2] and (tmp_path / "flow.png").exists()
    # The flow's own sd is 1.
    assert rms(last.reading_value - last.reading_prior_mean) < 0.6


def decaying(states, **changes):
    x0 = {"mean": np.zeros(states), "cov": 1}
    return dk.Model(**{"step": lambda t, x, a, dt: 0.8 * x, "Q": 0.36, "x0": x0} | changes)


def twin_of(model, rows, **sensor):
    return dk.simulate(model, dk.Observations("discrete", R=0.1, **sensor), duration=rows - 1, dt=1)


def test_components_that_are_seldom_read_are_pooled():
    """L3"""
    model, rng = decaying(2000), np.random.default_rng(0)
    twin = twin_of(model, 30)
    values = np.where(rng.uniform(size=twin.values.shape) < 0.02, twin.values, np.nan)
    values[7, 0] = 7.0
    method = dk.Method(members=60, localisation={"radius": 0.1})
    for scale, verdict in ((1, "healthy"), (2, "doubtful")):
        readings = dk.Observations("discrete", (twin.times, scale * values), R=0.1)
        health = dk.run(model, readings, method).summary()["health"]
        assert health["verdict"] == verdict
        assert health["size"] == pytest.approx(scale**2, rel=0.25)


@pytest.mark.parametrize(("analysis", "states"), [("local", 4000), ("covariance", 50)])
def test_a_localised_gate_drops_the_bad_reading_alone(analysis, states):
    """L4"""
    model = decaying(states)
    twin = twin_of(model, 8)
    method = dk.Method(members=40, localisation={"radius": 0.6, "analysis": analysis})
    is_bad = np.zeros(twin.values.shape, bool)
    is_bad[2:, 17] = True
    result, blanked = (
        dk.run(model, dk.Observations("discrete", (twin.times, values), R=0.1, gate=gate), method)
        for values, gate in (
            (twin.values + 50 * is_bad, 8),
            (np.where(is_bad, np.nan, twin.values), None),
        )
    )
    assert (result.row_reading_dropped == is_bad).all() and not result.row_dropped.any()
    np.testing.assert_allclose(result.state_mean, blanked.state_mean, atol=1e-9)
    assert "values dropped: 6" in repr(result)


def test_a_paths_dropped_point_is_carried_and_a_live_filter_gates_alike():
    model = decaying(6, step=None, drift=lambda t, x, a: -x)
    twin = dk.simulate(model, dk.Observations("integrated", R=0.1), duration=2, dt=0.1)
    values, blanked = twin.values.copy(), twin.values.copy()
    values[9, 2], blanked[9, 2] = 40, np.nan
    method = dk.Method(members=30, dt=0.1, localisation={"radius": 1, "analysis": "local"})
    readings = dk.Observations("integrated", (twin.times, values), R=0.1, gate=6)
    expected = dk.run(model, dk.Observations("integrated", (twin.times, blanked), R=0.1), method)
    np.testing.assert_allclose(dk.run(model, readings, method).state_mean, expected.state_mean)
    live = dk.Filter(model, readings, method)
    for time, row in zip(twin.times, values, strict=True):
        live.assimilate(time, row)
    np.testing.assert_allclose(live.state_mean, expected.state_mean[-1])
    assert live.summary()["rows"]["values_dropped"] == 1


def peak_megabytes(task):
    tracemalloc.start()
    try:
        return task(), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def test_a_sparse_H_stays_sparse():
    """L5"""
    states, size = 200_000, 5000
    first = 40 * np.arange(size)
    H = sparse.coo_matrix(
        (np.full(2 * size, 0.5), (np.tile(range(size), 2), np.r_[first, first + 1])), (size, states)
    )
    readings = dk.Observations("discrete", ([0, 1], np.ones((2, size))), H=H, R=0.5)
    method = dk.Method(members=20, localisation={"radius": 2, "observed_coordinates": first + 0.5})
    result, peak = peak_megabytes(lambda: dk.run(decaying(states), readings, method))
    # The prior variance of each reading equals its error's, so the first gains a half.
    assert result.fitted_reading[0].mean() == pytest.approx(0.5, abs=0.05) and peak < 300


def test_many_moving_readings_take_memory_like_their_table():
    """L6"""
    rng, count = np.random.default_rng(0), 25_000
    table = pd.DataFrame(rng.uniform(0, 20, (count, 4)), columns=["time", "lat", "lon", "sst"])
    model = dk.Model(
        step=still, grid=sphere(*[np.arange(21.0)] * 2), Q=1, x0={"mean": 10, "cov": 1}
    )
    readings = dk.Observations("discrete", table, positions=["lat", "lon"], R=30)
    method = dk.Method(members=20, cycle=0.2, dt=0.2, localisation={"radius": 100})
    dk.run(model, dk.Observations("discrete", table[:9], positions=["lat", "lon"], R=30), method)
    result, peak = peak_megabytes(lambda: dk.run(model, readings, method))
    assert (result.reading_status == 0).all() and peak < 20


def failing(members_lost):
    def step(t, x, a, dt):
        if t == 3 and x.shape[1] == 20:
            x[1, :members_lost] = np.nan
        return 0.8 * x

    return step


@pytest.mark.parametrize("near", [None, {"radius": 1, "analysis": "local"}])
def test_a_member_that_fails_is_replaced_and_reported(near):
    """L7"""
    twin, method = (
        twin_of(decaying(4), 12, observe=[0, 2]),
        dk.Method(members=20, localisation=near),
    )
    sound, mended = (dk.run(decaying(4, step=failing(n)), twin, method) for n in (0, 1))
    assert "1 in all, the first at t = 4" in mended.attrs["notes"]
    # One member in 20 moves a mean by about 1/14 of an sd.
    assert abs((mended.state_mean - sound.state_mean) / sound.state_std).max() < 0.5
    with pytest.raises(dk.RunError, match="not finite at t = 4"):
        dk.run(decaying(4, step=failing(5)), twin, method)


TEAMS = """
import numpy as np
from mpi4py import MPI
import distenkbf as dk

world = MPI.COMM_WORLD
team = world.Split(world.rank // 2)
leaders = world.Split(0 if team.rank == 0 else MPI.UNDEFINED)

def together(x):
    return np.vstack(team.allgather(0.8 * np.array_split(x, team.size)[team.rank]))

def run(step, comm):
    model = dk.Model(step=step, Q=0.3, x0={"mean": np.zeros(4), "cov": 1}, compile=False)
    readings = dk.Observations("discrete", (np.arange(5), np.ones((5, 4))), R=1)
    return dk.run(model, readings, dk.Method(members=20), comm=comm).state_mean

if team.rank == 0:
    found = run(lambda t, x, a, dt: together(team.bcast(x)), leaders)
    team.bcast(None)
    assert np.allclose(found, run(lambda t, x, a, dt: 0.8 * x, MPI.COMM_SELF))
else:
    while (x := team.bcast(None)) is not None:
        together(x)
"""


@pytest.mark.launches
def test_a_model_that_uses_mpi_runs_in_teams(tmp_path):
    """L8, as docs/cluster.md has it."""
    (tmp_path / "teams.py").write_text(TEAMS)
    assert finish(start(program=[tmp_path / "teams.py"], ranks=4)).returncode == 0


def test_a_field_of_6000_parameters():
    """L9"""
    size = 6000
    field = {"dist": "normal", "mean": 0, "std": 1, "coordinates": np.arange(size)}
    model = decaying(size, step=lambda t, x, a, dt: 0.5 * x + a, Q=0.1, parameters={"b": field})
    result = dk.run(model, twin_of(model, 8), dk.Method(members=40, localisation={"radius": 0.4}))
    assert rms(result.posterior_mean - result.truth_parameter) < 0.4


def test_a_large_dense_Q():
    """L9, beyond the size at which its root is no longer taken by eigenvectors."""
    gaps = np.subtract.outer(*[np.arange(1500)] * 2)
    Q = np.exp(-((gaps / 5) ** 2) / 2)
    readings = dk.Observations("discrete", ([0, 1], [np.nan, 0]), observe=[0], R=1e12)
    model = decaying(1500, Q=Q, x0=np.zeros(1500))
    x = dk.run(model, readings, dk.Method(members=200)).ensemble_state[0, 0]
    # Some 200 × 1500 / 9 independent products.
    for lag in (0, 5, 15):
        assert (x[:, 15:] * np.roll(x, lag, 1)[:, 15:]).mean() == pytest.approx(Q[0, lag], abs=0.04)

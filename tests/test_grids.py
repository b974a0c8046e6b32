"""Grids: their files, their geometry, random fields on them, users' ensembles, and maps."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import assert_same, command
from grids import Ocean, correlations, globe, in_space, sphere, still
from scipy import stats

import distenkbf as dk

TWO_ROWS = [0, 1], [np.nan, 0.0]


def read_at(grid, field, table, positions):
    """The result for a state that is known to be this field."""
    model = dk.Model(step=still, grid=grid, Q=0, x0={"mean": field, "cov": 1e-24})
    readings = dk.Observations("discrete", table.assign(time=0.0), positions=positions, R=1)
    return dk.run(model, readings, dk.Method(members=2))


def smooth(lat, lon):
    return in_space(lat, lon) @ [1, -2, 3] / 6371


def anywhere(count, seed=0):
    rng = np.random.default_rng(seed)
    lat = np.append(np.degrees(np.arcsin(rng.uniform(-1, 1, count))), [90, -90, 89.5, 0, 0, 0])
    lon = np.append(rng.uniform(-180, 360, count), [0, 77, -130, 180, -180, 359.9])
    return pd.DataFrame({"lat": lat, "lon": lon, "sst": 0.0})


def tilted():
    """A global grid whose own poles are in the tropics."""
    p = in_space(np.arange(-89, 90, 2.0)[:, None], np.arange(0, 360, 2.0))
    x, y, z = np.moveaxis(p @ np.array([[0.6, 0, 0.8], [0, 1, 0], [-0.8, 0, 0.6]]), -1, 0)
    lat, lon = np.degrees(np.arcsin(z / 6371)), np.degrees(np.arctan2(y, x))
    coords = {"nav_lat": (("j", "i"), lat), "nav_lon": (("j", "i"), lon)}
    return xr.DataArray(0 * lat, coords, ("j", "i"), name="sst"), smooth(lat, lon)


@pytest.mark.parametrize("lat", [np.arange(-89, 90, 2.0), np.arange(90, -91, -2.0)])
@pytest.mark.parametrize(
    "lon", [np.arange(0, 360, 2.0), np.arange(-180, 181, 2.0), np.r_[180:360:2, 0:180:2.0]]
)
def test_readings_anywhere_on_a_regular_sphere(lat, lon):
    table, grid = anywhere(300), sphere(lat, lon)
    for own in (grid, grid.T):
        result = read_at(own, grid.copy(data=smooth(lat[:, None], lon)), table, ["lat", "lon"])
        # A second derivative of √14 at most, over cells of 2 degrees, along two axes.
        bound = 2 * 14**0.5 * np.radians(2) ** 2 / 8
        assert abs(result.reading_prior_mean - smooth(table.lat, table.lon)).max() < bound


def test_readings_on_a_curvilinear_grid():
    table, (grid, field) = anywhere(2000), tilted()
    result = read_at(grid, field, table, ["lat", "lon"])
    errors = abs(result.reading_prior_mean - smooth(table.lat, table.lon))
    # Within a degree of the grid's own poles the nearest cells must do.
    assert np.nanquantile(errors, 0.99) < 1.2e-3 and np.nanmax(errors) < 14**0.5 * np.radians(1)
    assert (result.reading_status == 0).all()


def test_a_region_across_the_date_line_and_what_is_off_it():
    grid = sphere(np.arange(10, 20.0), np.r_[170:180, -180:-170.0], lambda lat, _: lat == 19)
    field = grid.lon.values % 360 + 0 * grid.values
    lat = [12, 12, 12, 12, 12, 9.6, 9.4, 18.4, 18.6, np.nan, 12]
    lon = [179.5, -179.5, 185, 0, -160, 175, 175, 175.5, 175, 175, 169.7]
    result = read_at(
        grid, field, pd.DataFrame({"lat": lat, "lon": lon, "sst": 0.0}), ["lat", "lon"]
    )
    assert result.reading_status.tolist() == [0, 0, 0, 3, 3, 0, 3, 0, 3, 3, 0]
    used = result.reading_prior_mean[result.reading_status == 0]
    np.testing.assert_allclose(used, [179.5, 180.5, 185, 175, 175.5, 170])
    assert "4 are off the grid and 1 are in masked cells" in result.attrs["notes"]


def basin():
    """Temperature on levels, and a surface height on staggered cells."""
    axes = {"depth": ("depth", [5.0, 15, 50, 200], {"units": "m", "positive": "down"})}
    axes |= {"lat": np.arange(0, 8.0), "lon": np.arange(0, 9.0), "lon_u": np.arange(0.5, 8)}
    temp = (("depth", "lat", "lon"), np.zeros((4, 8, 9)), {"units": "degC"})
    return xr.Dataset({"temp": temp, "ssh": (("lat", "lon_u"), np.zeros((8, 8)))}, axes)


def test_each_column_reads_its_own_variable_at_its_level():
    grid = basin()
    field = grid + xr.Dataset({"temp": grid.depth + grid.lat * grid.lon, "ssh": -grid.lon_u})
    table = pd.DataFrame(
        {
            "ship": [7, 8, 9],
            "Longitude": 2.25,
            "Latitude": [1.5, 3, 4],
            "depth": [30, np.nan, 0],
            "temp": [0, np.nan, 0],
            "ssh": [np.nan, 0, np.nan],
        }
    )
    result = read_at(grid, field, table, ["depth", "Latitude", "Longitude"])
    np.testing.assert_allclose(result.reading_prior_mean, [30 + 1.5 * 2.25, -2.25, 5 + 4 * 2.25])
    np.testing.assert_allclose(result.to_grid().ssh_mean[0], field.ssh, atol=1e-9)


@pytest.mark.parametrize(
    "radius", [{"horizontal": 150, "depth": 10}, [10, 150], [10, 150, 150], 150]
)
def test_a_radius_for_each_axis(radius):
    grid, rng = basin(), np.random.default_rng(0)
    members = rng.normal(size=(10, 352))
    table = pd.DataFrame({"time": [0.0], "lat": 3, "lon": 4, "depth": 15, "temp": 1.0})
    result = dk.run(
        dk.Model(step=still, grid=grid, Q=0, x0={"ensemble": members}),
        dk.Observations("discrete", table, positions=["lat", "lon", "depth"], R=1),
        dk.Method(localisation={"radius": radius}),
    )
    moved = abs(result.state_mean[0] - members.mean(axis=0)) > 1e-12
    far = np.linalg.norm(
        in_space(grid.lat.values[:, None], grid.lon.values) - in_space(3, 4), axis=-1
    )
    down = (grid.depth.values[:, None, None] - 15) / (np.inf if radius == 150 else 10)
    assert (moved[:288] == (np.hypot(far / 150, down) < 2).ravel()).all() and moved[288:].any()
    assert ("distance along 'depth' does not count" in result.attrs["notes"]) == (radius == 150)


def drawn(grid, field, members=4000, **model):
    """(member, state), as one step's noise."""
    model = dk.Model(step=still, grid=grid, Q=field, x0=0, **model)
    readings = dk.Observations("discrete", TWO_ROWS, observe=[0], R=1e12)
    return dk.run(model, readings, dk.Method(members=members)).ensemble_state[-1, 0]


def assert_covariance(sample, exact):
    """Five standard errors of the largest variance, for some 10⁵ entries."""
    error = 5 * exact.max() * np.sqrt(2 / len(sample))
    assert np.nanmax(abs(np.cov(sample.T) - exact)) < error


@pytest.mark.parametrize("length", [300, 1200, 3000])
def test_a_random_field_on_the_sphere(length):
    grid = globe(15)
    std = 1 + 0.1 * np.cos(np.radians(grid.lat)) + 0 * grid
    exact = correlations(grid, length) * np.outer(std, std)
    sample = drawn(grid, {"std": std, "length": length}, 20_000)
    assert (np.isnan(sample[0]) == np.isnan(grid.values.ravel())).all()
    assert_covariance(sample, np.nan_to_num(exact))


def test_a_random_field_with_levels_variables_and_a_period():
    grid = basin()
    sample = drawn(
        grid, {"std": {"temp": 1, "ssh": 0.5}, "length": {"horizontal": 200, "depth": 30}}
    )
    down = np.exp(-((grid.depth.values - grid.depth.values[:, None]) ** 2) / 1800)
    exact = np.zeros((352, 352))
    exact[:288, :288] = np.kron(down, correlations(grid.temp[0], 200))
    exact[288:, 288:] = 0.25 * correlations(grid.ssh.rename(lon_u="lon"), 200)
    assert_covariance(sample, exact)
    ring = xr.DataArray(np.zeros(40), {"x": ("x", np.arange(40.0), {"modulo": 40})}, "x")
    gaps = abs((np.arange(40) - np.arange(40)[:, None] + 20) % 40 - 20)
    assert_covariance(drawn(ring, {"std": 1, "length": 3}), np.exp(-(gaps**2) / 18))


def test_an_unknown_length_is_as_right_and_the_likelihood_is_smooth_in_it():
    ocean = Ocean(2, days=4, ships=12, step=30)
    model = ocean.model(Q={"std": lambda a: a[0], "length": lambda a: a[1]})
    priors = {"std": stats.lognorm(0.5, scale=0.4), "length": stats.lognorm(0.5, scale=2000)}
    function = dk.likelihood(
        dk.Model(**model, parameters=priors),
        dk.Observations(**ocean.observations()),
        dk.Method(members=3000),
    )
    points = [(0.4, 900), (0.4, 1999), (0.4, 2001), (0.3, 2900), (0.6, 4100)]
    found, exact = function(points), [ocean.kalman(*point)[2] for point in points]
    # Each of 48 log densities is off by about M^-½.
    np.testing.assert_allclose(found, exact, atol=4 * (48 / 3000) ** 0.5)
    assert abs(found[1] - found[2]) < 0.01


def test_the_kalman_filter_takes_a_field_whole():
    ocean = Ocean(0, step=30)
    readings = dk.Observations("discrete", TWO_ROWS, observe=[5], R=1e12)
    result = dk.run(dk.Model(**ocean.model()), readings, "kalman_bucy")
    exact = (ocean.F @ ocean.C @ ocean.F.T + 0.16 * ocean.C).diagonal()
    np.testing.assert_allclose(result.state_std[1], np.where(ocean.sea, exact**0.5, np.nan), 1e-6)


def test_the_model_sees_zeros_in_masked_cells():
    grid = globe(30)
    land = np.isnan(grid.values.ravel())

    def drift(t, x, a):
        assert not x[land].any()
        return 1 + np.roll(x, 1, 0)

    model = dk.Model(drift, integrator="rk4", grid=grid, Q=1, x0={"mean": 1, "cov": 1})
    readings = dk.Observations("discrete", TWO_ROWS, observe=[0], R=1)
    result = dk.run(model, readings, dk.Method(dt=0.5), forecast=1, smooth=True)
    for name in ("state_mean", "state_std", "smoothed_mean", "forecast_std", "ensemble_state"):
        assert (np.isnan(getattr(result, name)) == land).all()
    assert {"sst_smoothed_mean", "sst_forecast_std"} <= set(result.to_grid())
    assert result.summary()["checks"]["forecast"] == "passed"


@pytest.fixture
def restarts(tmp_path):
    """An ocean, and its 12 members as an array, as one file and as a file each."""
    ocean, rng = Ocean(3, days=1, ships=30, step=20), np.random.default_rng(0)
    members = ocean.grid.expand_dims(member=12) + rng.gamma(2, size=(12, *ocean.grid.shape))
    members.transpose("lon", "member", "lat").to_netcdf(tmp_path / "all.nc")
    for k in range(12):
        members[k].expand_dims(time=[0.0]).to_netcdf(tmp_path / f"m{k}.nc")
    return ocean, members


@pytest.mark.parametrize("form", ["array", "xarray", "all.nc", "m*.nc"])
@pytest.mark.parametrize("count", [5, 20])
def test_a_users_ensemble_gets_the_kalman_update_of_its_own_moments(
    form, count, restarts, tmp_path
):
    ocean, members = restarts
    x = members.values.reshape(12, -1)
    given = {"array": x, "xarray": members}.get(form, str(tmp_path / form))
    readings = dk.Observations(**ocean.observations(ocean.table[:count]))
    result = dk.run(dk.Model(**ocean.model(x0={"ensemble": given})), readings)
    x, H, y = x[:, ocean.sea], ocean.H[0][:count, ocean.sea], ocean.table.sst.values[:count]
    P = np.cov(x.T)
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + ocean.R * np.eye(count))
    mean, after = x.mean(0) + gain @ (y - H @ x.mean(0)), result.ensemble_state[0, 0][:, ocean.sea]
    np.testing.assert_allclose(after.mean(0), mean, 0, 1e-8)
    np.testing.assert_allclose(np.cov(after.T), P - gain @ H @ P, 0, 1e-8)
    np.testing.assert_allclose(result.reading_prior_std, (x @ H.T).std(0, ddof=1), 1e-8)
    np.testing.assert_allclose(result.reading_posterior_mean, H @ mean, 0, 1e-8)


def test_a_run_file_an_export_and_a_start_from_that(restarts, tmp_path):
    ocean, _ = restarts
    table = Ocean(3, days=3, step=20).table
    table.assign(day=pd.Timestamp("2020-02-28") + pd.to_timedelta(table.day + 0.5, "D")).drop(
        columns="wild"
    ).to_csv(tmp_path / "ships.csv", index=False)
    (tmp_path / "model.py").write_text("def step(t, x, a, dt): return 0.9**dt * x")
    (tmp_path / "run.toml").write_text(
        """
        [model]
        grid = "m0.nc"
        step = "model.py:step"
        Q = { std = 0.4, length = 2000 }
        x0 = { ensemble = "m*.nc", time = 2020-02-28 }
        [observations]
        kind = "discrete"
        file = "ships.csv"
        time_unit = "days"
        positions = ["lat", "lon"]
        R = 0.04
        [filter]
        cycle = 1
        localisation = { radius = 3000 }
        """
    )
    result = dk.load(tmp_path / "run.toml").run(tmp_path / "run.h5")
    command("export", tmp_path / "run.h5", "-o", tmp_path / "maps.nc")
    with xr.open_dataset(tmp_path / "maps.nc") as maps:
        xr.testing.assert_equal(maps, result.to_grid())
        assert maps.time.dt.strftime("%m-%d %H").values.tolist() == [
            "02-28 00",
            "02-29 00",
            "03-01 00",
            "03-02 00",
        ]
        assert maps.sst_ensemble.dims == ("member", "lat", "lon") and maps.sst_std.units == "K"
        np.testing.assert_allclose(maps.sst_ensemble.mean("member"), maps.sst_mean[-1], atol=1e-12)
    with netCDF4.Dataset(tmp_path / "maps.nc") as file:
        assert file.Conventions == "CF-1.8" and file.dimensions["time"].isunlimited()
        assert (file["lat"].units, file["lon"].axis) == ("degrees_north", "X")
        assert all("_FillValue" not in file[axis].ncattrs() for axis in file.dimensions)
    again = dk.load(tmp_path / "run.toml", {"model.x0.ensemble": tmp_path / "maps.nc"}).run()
    np.testing.assert_allclose(again.state_mean[0], result.state_mean[-1], atol=1e-12)
    assert_same(dk.open_result(tmp_path / "run.h5"), result, 0)
    titles = [axes.get_title("left") for axes in result.plot().axes]
    assert {"sst (K): mean", "sst (K): sd", "their normalised innovations"} <= set(titles)


def moved_by_one_reading(grid, radius, **place):
    size = sum(own.size for own in grid.data_vars.values())
    members = np.random.default_rng(0).normal(size=(5, size))
    table = pd.DataFrame({"time": [0.0], "h": 1.0} | place)
    result = dk.run(
        dk.Model(step=still, grid=grid, Q=0, x0={"ensemble": members}),
        dk.Observations("discrete", table, positions=list(place), R=1),
        dk.Method(localisation={"radius": radius}),
    )
    return abs(result.state_mean[0] - members.mean(axis=0)) > 1e-12


def test_a_planes_own_axes_place_it_whether_staggered_or_beside_other_coordinates():
    zeros, noise = np.zeros((4, 10)), np.random.default_rng(1).uniform(size=(2, 4, 10))
    coords = {"y": np.arange(4.0), "x": np.arange(10.0), "xu": np.arange(10) + 0.5}
    coords |= {"bathymetry": (("y", "x"), noise[0]), "area": (("y", "x"), noise[1])}
    grid = xr.Dataset({"h": (("y", "x"), zeros), "u": (("y", "xu"), zeros)}, coords)
    moved = moved_by_one_reading(grid, 0.6, x=5, y=1).reshape(2, 4, 10)
    assert [np.flatnonzero(own.any(axis=0)).tolist() for own in moved] == [[4, 5, 6], [4, 5]]


def test_a_rotated_grid_takes_true_positions():
    pole = {"grid_north_pole_latitude": 37.5, "grid_north_pole_longitude": 177.5}
    field = ("rlat", "rlon"), np.zeros((5, 5)), {"grid_mapping": "pole"}
    axes = {
        name: (name, np.arange(-2.0, 3), {"standard_name": f"grid_{role}"})
        for name, role in (("rlat", "latitude"), ("rlon", "longitude"))
    }
    grid = xr.Dataset({"h": field}, axes | {"pole": ((), 0, pole)})
    # The rotated origin lies a quarter turn from that pole, beyond the true one.
    assert np.flatnonzero(moved_by_one_reading(grid, 30, lat=53.5, lon=-2.5)).tolist() == [17]
    assert np.flatnonzero(moved_by_one_reading(grid, 30, lat=52.5, lon=-0.86)).tolist() == [13]


@pytest.mark.parametrize("name", ["curvilinear", "levels", "mesh"])
def test_other_grids_are_drawn_and_exported(name, tmp_path):
    cells = anywhere(200)
    mesh = xr.Dataset({key: ("cell", cells[key].values) for key in cells})
    grid = {"curvilinear": tilted()[0], "levels": basin(), "mesh": mesh}[name]
    table = pd.DataFrame({"lat": [3.0, 4], "lon": 4.0, "temp": 1.0})
    table = table.assign(depth=9.0) if name == "levels" else table
    result = read_at(grid, 1, table, [key for key in table if key != "temp"])
    assert any("the last readings" in axes.get_title("left") for axes in result.plot().axes)
    result.to_grid().to_netcdf(tmp_path / "maps.nc")
    again = dk.Model(step=still, grid=grid, Q=0, x0={"ensemble": tmp_path / "maps.nc"})
    assert f"{result.state.size} states" in repr(again)


def with_units(grid, **units):
    return grid.assign_coords({k: grid[k].assign_attrs(units=own) for k, own in units.items()})


GRID = globe(30)
MEMBERS = GRID.expand_dims(member=3)
PLANE = with_units(xr.DataArray(np.zeros((3, 3)), {"y": [0, 1, 2], "x": [0, 1, 2]}), x="m", y="km")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"x0": {"ensemble": MEMBERS[:, 1:]}}, "does not match the grid: 'sst' has the axes"),
        ({"x0": {"ensemble": MEMBERS[:, ::-1]}}, "its 'lat' runs from -75 to 75"),
        (
            {"x0": {"ensemble": MEMBERS.where(MEMBERS.lat > 0)}},
            r"no value in 35 cells .* sst\[3, 0\]",
        ),
        ({"x0": {"ensemble": MEMBERS.assign_attrs(units="degC")}}, "is in 'degC', and the grid's"),
        ({"x0": {"ensemble": np.zeros((3, 70))}}, "a row of 72 values"),
        ({"x0": {"ensemble": GRID}}, "one more, such as 'member'"),
        ({"x0": {"ensemble": "nowhere/*.nc"}}, "no file matches"),
        ({"x0": {"ensemble": MEMBERS}, "members": 7}, "has 3. Remove filter.members"),
        ({"x0": {"mean": {"sst": GRID[::-1]}}}, "its 'lat' runs from"),
        ({"x0": GRID.values.T}, "does not match the grid"),
        ({"grid": with_units(GRID, lat="furlongs")}, "unknown units 'furlongs'"),
        ({"grid": GRID.assign_coords(lat=GRID.lat.values * 111)}, "no latitude in degrees"),
        ({"grid": PLANE, "Q": {"std": 1, "length": 1}}, r"different units \(km, m\)"),
        ({"grid": GRID * np.nan}, "every cell of 'sst' is NaN"),
        ({"grid": "nowhere.nc"}, "does not exist"),
        ({"Q": {"std": -1, "length": 1}}, "no sd"),
        ({"Q": {"std": 1, "lenght": 1}}, "Did you mean 'length'"),
        ({"localisation": {"radius": 5}}, "reach no cell .* km on the sphere"),
        ({"localisation": {"radius": {"lat": 500}}}, "The sphere has one length"),
        ({"grid": None, "x0": [0.0]}, "positions need model.grid"),
        ({"grid": GRID[:2, :3]}, "Every reading is off the grid"),
        ({"positions": ["lat"]}, "do not place a reading of 'sst' along 'lon'"),
        ({"method": "kalman_bucy"}, "kalman_bucy cannot use observations.positions"),
    ],
)
def test_what_does_not_fit_is_refused(changes, words):
    changes = dict(changes)
    table = pd.DataFrame({"time": [0.0, 1], "lat": -20.0, "lon": 100.0, "sst": 1.0})
    settings = {key: changes.pop(key) for key in ("members", "localisation") if key in changes}
    method, positions = changes.pop("method", "enkbf"), changes.pop("positions", ["lat", "lon"])
    with pytest.raises(dk.InputError, match=words):
        dk.run(
            dk.Model(**{"step": still, "grid": GRID, "Q": 1, "x0": 0} | changes),
            dk.Observations("discrete", table, positions=positions, columns="sst", R=1),
            dk.Method(method, **settings),
        )

"""What `simulate` writes reads back, names stay text, and no command overwrites an input."""

import csv
import shutil
import tomllib

import h5py
import numpy as np
import pandas as pd
import pytest
import tomli_w
import xarray as xr
from cases import ROOT
from click.testing import CliRunner

import distenkbf as dk
from distenkbf._cli.main import commands

MODEL = "def drift(t, x, a, u):\n    return u[0] - a[0] * x\n"
DAYS = pd.date_range("2020-02-25", periods=12).strftime("%Y-%m-%d")
READING = {"time": "when", "time_unit": "days", "series": "pond", "errors": "sd"}


def say(*arguments):
    return CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False).output


def save(tables, name="a.toml"):
    with open(name, "wb") as file:
        tomli_w.dump(tables, file)
    return name


@pytest.fixture
def ponds(tmp_path, monkeypatch):
    """A run file's tables, for two dated series with error bars, a gap and an input."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    rows = {"pond": ["=A1"] * 4 + ["#2, east"] * 3, "when": DAYS[[0, 1, 3, 6, 2, 4, 5]]}
    rows |= {"rain": [1, 2, 0, 1, 3, 1, 2], "depth": [1, 2, np.nan, 2, 1, 3, 2]}
    table = pd.DataFrame(rows | {"sd": [0.1, 0.2, 0.3, 0.1, 0.4, 0.2, 0.3]})
    table[["when", "pond", "rain", "depth", "sd"]].to_csv("ponds.csv", index=False)
    pd.DataFrame({"date": DAYS, "rain": np.arange(12) % 3}).to_csv("rain.csv", index=False)
    observations = {"kind": "discrete", "file": "ponds.csv", "columns": ["depth"]}
    return {
        "model": {"drift": "model.py:drift", "states": ["silt", "depth"], "Q": 0.1, "x0": [0, 1]},
        "parameters": {"leak": {"dist": "normal", "mean": 0.5, "std": 0.1}},
        "observations": observations | READING | {"inputs": ["rain"]},
        "truth": {"dt": 0.5},
        "filter": {"members": 20, "dt": 0.5},
    }


def read_back(tables, output):
    """What was simulated, what is read by following any advice, and whether there was some."""
    said = say("simulate", save(tables), "-o", output).splitlines()
    twin = dk.load("a.toml")
    observations = tables["observations"] | {"file": output}
    if len(said) > 1:
        observations = {k: v for k, v in observations.items() if f" {k}," not in said[1]}
        observations |= tomllib.loads("\n".join(said[2:]))
    again = dk.load(save(tables | {"observations": observations}, "b.toml"))
    written, read = twin._simulated([0])[0], again.observations._data
    expected = dk.run(twin.model, twin._observations._holding(written), twin.method)
    np.testing.assert_allclose(again.run().state_mean, expected.state_mean, atol=1e-9)
    return written, read, len(said) > 1


@pytest.mark.parametrize("suffix", ["csv", "h5", "npy"])
@pytest.mark.parametrize("inputs", [["rain"], {"file": "rain.csv", "interpolation": "hold"}])
def test_a_simulated_file_is_the_same_problem(ponds, inputs, suffix):
    ponds["observations"]["inputs"] = inputs
    written, read, is_advised = read_back(ponds, f"twin.{suffix}")
    assert is_advised == (suffix == "npy")
    if not is_advised:
        assert read.series.labels == written.series.labels == ["=A1", "#2, east"]
        assert read.time_unit == "days since 2020-02-25"
    if suffix == "csv":
        assert list(pd.read_csv("twin_truth.csv")) == ["when", "pond", "silt", "depth", "leak"]


@pytest.mark.parametrize("change", [{"date_format": "%d/%m/%Y"}, {"columns": [3], "errors": 4}])
def test_options_that_fit_only_the_original_file_are_replaced(ponds, change):
    if "date_format" in change:
        table = pd.read_csv("ponds.csv", parse_dates=["when"])
        table.to_csv("ponds.csv", index=False, date_format=change["date_format"])
    ponds["observations"] |= change
    assert read_back(ponds, "twin.csv")[2]


def test_inputs_at_other_times_get_a_file_of_their_own(ponds):
    ponds["observations"] = {"kind": "discrete", "R": 1, "time_unit": "days"}
    ponds["observations"]["inputs"] = {"file": "rain.csv"}
    ponds["truth"]["duration"] = 5
    _, read, is_advised = read_back(ponds, "twin.csv")
    assert is_advised and read.inputs.times.tolist() == list(range(12))


def test_names_stay_text_in_every_table(ponds):
    states, parameter = ["=1+1", '温度 "x", @y; z'], "-k(1,2)"
    ponds["model"]["states"] = states
    ponds["parameters"] = {parameter: ponds["parameters"]["leak"]}
    table = pd.read_csv("ponds.csv").rename(columns={"depth": states[0]})
    table.to_csv("ponds.csv", index=False)
    ponds["observations"]["columns"] = states[:1]
    _, read, is_advised = read_back(ponds, "twin.csv")
    assert read.names == states[:1] and not is_advised
    say("run", "b.toml", "-o", "a.h5")
    say("export", "a.h5", "-o", "table.csv")
    for name, expected in {
        "twin.csv": {"'=1+1", "'=A1"},
        "twin_truth.csv": {states[1], f"'{parameter}"},
        "table.csv": {f"{states[1]}_filtered_mean", "'=1+1_observed", "'=A1"},
    }.items():
        with open(name, newline="", encoding="utf-8") as file:
            rows = list(csv.reader(file))
        cells = {cell for row in rows for cell in row}
        assert len(set(map(len, rows))) == 1 and expected <= cells
        assert not any(cell.startswith(("=", "@", "-k")) for cell in cells)


def test_no_command_overwrites_an_input(ponds, tmp_path):
    np.save("start.npy", [0.0, 1.0])
    ponds["model"]["x0"] = "start.npy"
    ponds["observations"]["inputs"] = {"file": shutil.copy("rain.csv", "x_inputs.csv")}
    ponds["observations"]["file"] = shutil.copy("ponds.csv", "y_truth.csv")
    say("run", save(ponds), "-o", "a.h5")
    (tmp_path / "link.png").symlink_to("x_inputs.csv")
    (tmp_path / "hard.csv").hardlink_to("x_inputs.csv")
    before = {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()}
    targets = ["x_inputs.csv", "y_truth.csv", "hard.csv"]
    for arguments, outputs in [
        (["simulate", "a.toml", "--force"], [*targets, "x.csv", "y.csv", "start.npy"]),
        (["run", "a.toml", "--force"], [*targets, "start.npy", "model.py", "a.toml"]),
        (["export", "a.h5", "--force"], targets),
        (["plot", "a.h5"], ["link.png", "a.h5"]),
    ]:
        for output in outputs:
            with pytest.raises(dk.InputError, match="choose another output path"):
                say(*arguments, "-o", output)
    assert {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()} == before


@pytest.mark.parametrize(
    "holder",
    [
        h5py.File,
        lambda path: h5py.File(path, "r+"),
        lambda path: xr.open_dataset(path, engine="h5netcdf"),
        lambda path: xr.open_dataset(path, engine="netcdf4"),
    ],
)
def test_a_result_opens_while_this_process_has_it_open(holder, tmp_path, monkeypatch):
    monkeypatch.setattr("distenkbf._storage.results._LOADED_BYTES", 500)
    path = shutil.copy(ROOT / "tests" / "released" / "format1" / "hybrid_finished.h5", tmp_path)
    alone = dk.open_result(path)
    with holder(path) as held:
        assert dk.open_result(path).to_xarray().equals(alone.to_xarray())
        assert np.array_equal(held["time"], alone.time)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_series_and_names_reach_every_report(ponds):
    table = pd.read_csv("ponds.csv")
    table.loc[5, "depth"] = 300
    table.to_csv("ponds.csv", index=False)
    ponds["observations"] |= {"inputs": {"file": "rain.csv"}, "gate": 9}
    said = say("run", save(ponds | {"output": {"forecast": 2}}), "-o", "a.h5")
    assert "State of series #2, east at 2020-03-01 (t = 5): silt = " in said
    assert "Forecast of series #2, east at 2020-03-03 (t = 7)" in said
    assert "1 dropped (at 2020-02-29 in series #2, east)" in said

    result = dk.open_result("a.h5")
    with xr.open_dataset("a.h5") as file:
        xr.testing.assert_equal(file, dataset := result.to_xarray())
    depths = dataset.state_mean.sel(state="depth").groupby("series")
    assert depths["#2, east"].time.values.tolist() == [2, 4, 5]

    say("export", "a.h5", "-o", "table.csv")
    east = pd.read_csv("table.csv").query("series == '#2, east'")
    assert east.date.tolist()[:3] == DAYS[[2, 4, 5]].tolist() and east.date.iloc[-1] == DAYS[7]
    np.testing.assert_allclose(east.depth_filtered_mean[:3], depths["#2, east"])
    np.testing.assert_allclose(east.depth_error[:3], [0.4, 0.2, 0.3])
    assert east.silt_forecast_mean.iloc[-1] == pytest.approx(result.forecast_mean[-1, 0])

    pytest.importorskip("arviz")
    observed = result.to_arviz().observed_data
    assert observed.observation_error.series.values.tolist() == result.series.tolist()

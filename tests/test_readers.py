"""Files as people save them: the clean file's values, or a message with the row and the cause."""

import datetime
import gzip

import h5py
import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from cases import example, real_data

import distenkbf as dk

TIMES = [0.0, 0.5, 1.5, 2.0]
VALUES = [[1.25, -2.0], [np.nan, 3.5], [1200.5, 4.0], [0.125, 0.001]]
ROWS = ["0,1.25,-2", "0.5,NA,3.5", "1.5,1200.5,4", "2,0.125,1e-3"]
BODY = "\n".join(ROWS) + "\n"
CLEAN = "time,level,température\n" + BODY


def read(source, **options):
    return dk.Observations("discrete", source, R=1, **options)


def data_of(source, kind="discrete", **options):
    return dk.Observations(kind, source, R=1, **options)._data


def read_text(folder, content, **options):
    (folder / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read(folder / "data.csv", **options)


def assert_clean(found):
    np.testing.assert_array_equal(found.times, TIMES)
    np.testing.assert_allclose(found.values, VALUES, rtol=1e-12)


def each_line(change):
    return "\n".join(change(k, line) for k, line in enumerate(CLEAN.splitlines()))


ORDINARY = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252", "mac-roman")
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    **{
        f"delimiter {d!r}": CLEAN.replace(",", d)
        for d in (";", "\t", "|", " ", "    ", ", ", " , ")
    },
    **{f"decimal commas {d!r}": CLEAN.replace(",", d).replace(".", ",") for d in ";\t "},
    "quoted decimal commas": each_line(
        lambda _, line: '"' + line.replace(",", '","').replace(".", ",") + '"'
    ),
    "thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "german thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "excel's sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "no header": BODY,
    "title": "Gauge 7, spring 2024\n\n" + CLEAN,
    "padded title": "Gauge 7,,\n,,\n" + CLEAN + ",,\n",
    "units row": CLEAN.replace("ture\n", "ture\n(d),(m),(°C)\n"),
    "comments": "# from the logger\n"
    + CLEAN.replace("\n1.5", "\n% restart\n\n1.5").replace(",-2", ",-2  # odd"),
    "commented header": "# " + CLEAN,
    "repeated header": CLEAN.replace("\n1.5", "\ntime,level,température\n1.5"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "newest first": "time,level,température\n" + "\n".join(ROWS[::-1]),
    "row counter": each_line(lambda k, line: f"{k - 1 if k else ''},{line}"),
    "remarks": each_line(lambda k, line: f"{line},{'checked' if k else 'Remarks'}"),
    "typeset minus": CLEAN.replace("-2", "−2"),
    "fortran exponent": CLEAN.replace("1e-3", "1.0D-03"),
    **{
        f"missing as {mark!r}": CLEAN.replace("NA", mark)
        for mark in ("", "nan", "#N/A", "n/a", "-")
    },
}


@pytest.mark.parametrize("form", ORDINARY)
def test_ordinary_forms_read_like_the_clean_file(form, tmp_path):
    assert_clean(read_text(tmp_path, ORDINARY[form]))


def test_columns_are_found_by_name_in_any_case_and_order(tmp_path):
    shuffled = each_line(lambda _, line: ",".join(line.split(",")[::-1])).replace(
        "level", " Level (m)"
    )
    assert_clean(read_text(tmp_path, shuffled, columns=["level", "TEMPÉRATURE"]))
    assert_clean(read_text(tmp_path, shuffled, time=2, columns=[1, 0]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1200.5", "about 12"), "row 4, column 'level': 'about 12' is not a number"),
        (CLEAN.replace("1200.5", "1_200"), "row 4.*not a number"),
        (CLEAN.replace("1200.5", "inf"), "row 4.*infinite"),
        (CLEAN.replace("1.25", "#DIV/0!"), "row 2.*not a number"),
        (CLEAN.replace("\n0,", "\n#DIV/0!,"), "row 2.*not a number"),
        ("day,c\n0a,ND\n1,5\n2,7\n", "row 2.*not a number"),
        (BODY.replace("1.25", "oops"), "row 1.*not a number"),
        (CLEAN.replace("\n1.5,", "\n0.25,"), "row 4: the time is out of order"),
        (CLEAN.replace("\n1.5,", "\n,"), "row 4 has readings but no time"),
        (CLEAN + "3,1", "row 6.*has 2 cells"),
        (CLEAN + "Total,5,6", "row 6.*not a number"),
        (CLEAN.replace(",-2", ",-999"), "row 2.*-999 looks like a mark"),
        ("t;y\n1;1,120\n2;963\n3;1,210\n", "'1,120' could be a fraction"),
        ("t;y\n1;1,5\n2;2.5\n3;1,25\n", "row 3.*decimal mark"),
        ("t,y\n0,5,1,5\n1,5,2,5\n2,5,3,5\n", "header has 2 names"),
        ("d,y\n01/02/2024,1\n01/03/2024,2\n", "row 2.*day or month first"),
        ("d,y\n2024-02-28,1\n2024-02-30,2\n", "row 3.*not a time"),
        ("time,level\n", "no table of numbers"),
        ("", "no data"),
        (b"\x89PNG\0\0\1\2\3", "binary"),
    ],
)
def test_ambiguous_files_name_the_row_and_the_cause(content, message, tmp_path):
    with pytest.raises(dk.InputError, match=message):
        read_text(tmp_path, content, time_unit="days")


def test_options_settle_ambiguity(tmp_path):
    assert_clean(read_text(tmp_path, CLEAN.replace("NA", "-999"), missing=[-999]))
    assert read_text(tmp_path, "t;y\n1;1,120\n2;963\n", decimal=".").values[0] == 1120
    dated = "d,y\n01/02/2024,1\n01/03/2024,2\n"
    assert read_text(tmp_path, dated, time_unit="days", date_format="%d/%m/%Y").times[1] == 29
    with pytest.raises(dk.InputError, match="time_unit"):
        read_text(tmp_path, "d,y\n2024-01-02,1\n")


DATES = [datetime.datetime(2024, 1, 31) + datetime.timedelta(days) for days in TIMES]


@pytest.mark.parametrize("delimiter", [",", ";", " "])
@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%MZ",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%d.%m.%Y %H:%M",
        "%Y/%m/%d %H:%M",
    ],
)
def test_dates(form, delimiter, tmp_path):
    lines = [
        delimiter.join([date.strftime(form), *row.split(",")[1:]])
        for date, row in zip(DATES, ROWS, strict=True)
    ]
    assert_clean(read_text(tmp_path, "\n".join(lines), time_unit="days"))


def test_packed_dates_offsets_and_calendar_months(tmp_path):
    assert read_text(tmp_path, "20240131,1\n20240201,2\n", time_unit="h").times[1] == 24
    assert read_text(tmp_path, "202012,1\n202101,2\n", time_unit="months").times[1] == 1
    zoned = "2024-03-31T01:00+01:00,1\n2024-03-31T03:00+02:00,2\n"
    assert read_text(tmp_path, zoned, time_unit="hours").times[1] == 1
    assert read_text(
        tmp_path, "2023-01,1\n2023-02,2\n2023-03,3\n", time_unit="months"
    ).times.tolist() == [0, 1, 2]


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    book.active.append(["About this file"])
    sheet = book.create_sheet("Readings")
    for row in [["Gauge 7"], [], ["date", "level", "temp"]]:
        sheet.append([None, *row])
    for date, values in zip(DATES, VALUES, strict=True):
        sheet.append([None, date, *(None if np.isnan(v) else v for v in values)])
    book.save(path)
    assert_clean(read(path, time_unit="days"))
    book.copy_worksheet(sheet)["C4"] = "=1+1"
    book.save(path)
    with pytest.raises(dk.InputError, match="observations.sheet"):
        read(path, time_unit="days")
    with pytest.raises(dk.InputError, match="row 4: a formula"):
        read(path, time_unit="days", sheet=2)


@pytest.mark.parametrize("file_format", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("axes", [("trajectory", "obs"), ("obs", "trajectory")])
def test_netcdf_tracks_scales_and_fills(axes, file_format, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=file_format) as file:
        file.createDimension("trajectory", 9)
        file.createDimension("obs", 6)
        time = file.createVariable("time", "f8", axes)
        time.units = "hours since 2001-01-01"
        level = file.createVariable("level", "i4", axes, fill_value=-1)
        level.scale_factor, level.add_offset = 0.125, 10.0
        place = (1, slice(0, 4)) if axes[0] == "trajectory" else (slice(0, 4), 1)
        time[place] = 100 + 24 * np.array(TIMES)
        level[place] = np.ma.array(np.nan_to_num(VALUES)[:, 0], mask=np.isnan(VALUES)[:, 0])
        file.createVariable("temp", "f8", axes)[place] = np.array(VALUES)[:, 1]
    options = {"columns": ["level", "temp"], "time_unit": "days"}
    assert_clean(read(tmp_path / "a.nc", track=1, **options))
    with pytest.raises(dk.InputError, match="9 tracks"):
        read(tmp_path / "a.nc", **options)


def test_arrays_hdf5_pandas_and_xarray(tmp_path):
    table = np.column_stack([TIMES, VALUES])
    np.save(tmp_path / "a.npy", table)
    with h5py.File(tmp_path / "a.h5", "w") as one, h5py.File(tmp_path / "b.h5", "w") as two:
        one["table"], two["time"], two["run/y"] = table, TIMES, np.transpose(VALUES)
    frame = pd.DataFrame(VALUES, pd.DatetimeIndex(DATES, tz="UTC"), ["level", "temp"])
    array = xr.DataArray(np.transpose(VALUES), {"time": DATES}, ["place", "time"])
    files = [tmp_path / name for name in ("a.npy", "a.h5", "b.h5")]
    for source in [
        *files,
        table,
        (TIMES, VALUES),
        pd.DataFrame(table),
        frame,
        frame.reset_index(),
        array,
    ]:
        assert_clean(read(source, time_unit="days"))
    assert read(VALUES, dt=0.5).times.tolist() == [0, 0.5, 1, 1.5]


def test_degrees_become_kilometres_across_the_dateline(tmp_path):
    track = "t,Lat,Lon\n0,60,179.5\n1,60,-179.5\n2,,\n3,61,-179.5\n"
    degree = 6371 * np.pi / 180
    expected = [[0, 0], [degree / 2, 0], [np.nan, np.nan], [degree / 2, degree]]
    np.testing.assert_allclose(
        read_text(tmp_path, track, geographic=True).values, expected, atol=1e-9
    )


def test_size_limits_are_enforced_before_reading(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(10**9 + 1)
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("table", (10**9, 2), float, chunks=True)
    for name in ("huge.csv", "huge.h5"):
        with pytest.raises(dk.InputError, match="limit"):
            read(tmp_path / name)


@pytest.mark.parametrize("track", range(8))
def test_spitsbergen_tracks_run_and_their_spikes_are_reported(track):
    changes = {
        "file": real_data("data_drift_2017_April_Spitsbergen_Bank.nc"),
        "track": track,
        "gate": 6,
        "R": 0.01,
    }
    overrides = {f"observations.{key}": value for key, value in changes.items()}
    overrides |= {
        "model.Q": [0, 0, 1500, 1500, 1500, 1500],
        "filter.method": "enkbf",
        "filter.members": 60,
    }
    experiment = dk.load(example("drifter"), overrides)
    result, data = experiment.run(), experiment.observations
    assert np.isfinite(result.state_mean).all() and np.isfinite(result.posterior_std).all()
    # A spike is a jump of over 5 m/s and 3 km; one of its two ends must have been dropped.
    jumps = np.hypot(*np.diff(data.values, axis=0).T)
    spikes = np.flatnonzero((jumps > 3) & (jumps / np.diff(data.times) > 5 * 86.4))
    dropped = result.row_dropped == 1
    assert (dropped[spikes] | dropped[spikes + 1]).all()
    assert bool(len(spikes)) == (track in (1, 2, 4, 5, 6))
    assert dropped.mean() < 0.05


@pytest.mark.parametrize("options", [{}, {"time": "time"}])
def test_a_date_column_and_a_clock_column_are_joined(options, tmp_path):
    lines = [
        f"{date:%Y-%m-%d,%H:%M},{row.partition(',')[2]}"
        for date, row in zip(DATES, ROWS, strict=True)
    ]
    assert_clean(
        read_text(tmp_path, "\n".join(["date,time,u,v", *lines]), time_unit="days", **options)
    )


def test_an_index_that_might_be_the_time_is_not_guessed_at():
    frame = pd.DataFrame({"I": [10, 15], "R": [0, 1]}, index=[1990, 1991])
    with pytest.raises(dk.InputError, match="index"):
        read(frame)
    assert read(frame.rename_axis("year")).times.tolist() == [1990, 1991]


def test_one_stray_byte_leaves_other_names_readable(tmp_path):
    assert_clean(
        read_text(tmp_path, b"# 20 \xb0C\n" + CLEAN.encode(), columns=["level", "température"])
    )

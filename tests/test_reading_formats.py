"""Binary and packed files: the same data as from text, or the name of what is needed."""

import bz2
import datetime
import gzip
import lzma
import sys
import zipfile

import h5py
import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from test_readers import CLEAN, DATES, TIMES, VALUES, assert_clean, data_of

import distenkbf as dk

NAN = np.nan
TABLE = np.column_stack([TIMES, VALUES])


def write_matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in {"rig/t": [TIMES], "rig/y": np.transpose(VALUES), "fs": [[2]]}.items():
            file[name] = value
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_xls(path):
    xlwt = pytest.importorskip("xlwt")
    book = xlwt.Workbook()
    sheet = book.add_sheet("a")
    for k, name in enumerate(["date", "u", "v"]):
        sheet.write(0, k, name)
    for row, (date, values) in enumerate(zip(DATES, VALUES, strict=True), 1):
        sheet.write(row, 0, date, xlwt.easyxf(num_format_str="D-MMM-YY h:mm"))
        for k in np.flatnonzero(~np.isnan(values)).tolist():
            sheet.write(row, k + 1, values[k])
    book.save(path)


def write_parquet(path):
    pytest.importorskip("pyarrow")
    pd.DataFrame(VALUES, pd.Index(DATES, name="when"), ["u", "v"]).to_parquet(path)


def write_zip(path, **members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in (members or {"d/a.csv": CLEAN, "__MACOSX/._a.csv": "x"}).items():
            archive.writestr(name, text)


def write_netcdf(path, file_format="NETCDF4", **storage):
    with netCDF4.Dataset(path, "w", format=file_format) as file:
        if storage and not file.has_zstd_filter():
            pytest.skip("this netCDF has no zstd")
        file.createDimension("n", 4), file.createDimension("k", 2)
        time = file.createVariable("epoch", "f8", "n")
        write = time.setncattr_string if file_format == "NETCDF4" else time.setncattr
        write("units", "hours since 2003-01-01")
        time[:] = 24 * np.array(TIMES)
        file.createVariable("y", "f8", ("n", "k"), **storage)[:] = VALUES


def write_packed_netcdf(path):
    write_netcdf(path, "NETCDF3_CLASSIC")
    path.write_bytes(gzip.compress(path.read_bytes()))


def write_npz(path, **arrays):
    with open(path, "wb") as file:
        np.savez_compressed(file, **arrays)


WRITERS = {
    "MATLAB matrix": lambda path: savemat(path, {"m": TABLE, "who": "me"}, appendmat=False),
    "MATLAB struct": lambda path: savemat(
        path, {"rig": {"time": TIMES, "y": VALUES, "fs": 2}}, appendmat=False, do_compression=True
    ),
    "MATLAB 7.3": write_matlab_73,
    "npz table": lambda path: write_npz(path, table=TABLE),
    "npz variables": lambda path: write_npz(path, t=TIMES, y=VALUES),
    "parquet": write_parquet,
    "xls": write_xls,
    "zip": write_zip,
    "bzip2": lambda path: path.write_bytes(bz2.compress(CLEAN.encode())),
    "xz": lambda path: path.write_bytes(lzma.compress(CLEAN.encode())),
    "netCDF with string units": write_netcdf,
    "netCDF with zstd": lambda path: write_netcdf(path, compression="zstd"),
    "gzipped netCDF": write_packed_netcdf,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_formats_are_known_by_their_content(kind, tmp_path):
    WRITERS[kind](tmp_path / "data")
    assert_clean(data_of(tmp_path / "data", time_unit="days"))


@pytest.mark.parametrize(("kind", "package"), [("parquet", "pyarrow"), ("xls", "xlrd")])
def test_a_missing_package_is_named(kind, package, tmp_path, monkeypatch):
    WRITERS[kind](tmp_path / "data")
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(dk.InputError, match=f"pip install {package}"):
        data_of(tmp_path / "data")


def test_what_is_not_read_is_named(saved, tmp_path):
    write_zip(tmp_path / "two.zip", a=CLEAN, b=CLEAN)
    for path, message in [
        (tmp_path / "two.zip", r"2 files \(a, b\)"),
        (saved("<!DOCTYPE html><p>Not found"), "a web page"),
        (saved(gzip.compress(b"RDX3\nX\n"), "a.rda"), "an R data file"),
    ]:
        with pytest.raises(dk.InputError, match=message):
            data_of(path)


def small_workbook(path):
    book = openpyxl.Workbook()
    for row in [["t", "y"], [0, 4], [1, "=IF(1,T(0))"], [2, 6]]:
        book.active.append(row)
    book.active["XFC900000"].number_format = book.active["XFC2"].number_format = "0.0"
    book.save(path)


def test_a_formula_that_gave_nothing_is_missing_and_far_formatting_costs_nothing(tmp_path):
    small_workbook(tmp_path / "a.xlsx")
    with zipfile.ZipFile(tmp_path / "a.xlsx") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    computed = {name: xml.replace(b'r="B3"', b'r="B3" t="str"') for name, xml in members.items()}
    write_zip(tmp_path / "b.xlsx", **computed)
    assert_array_equal(data_of(tmp_path / "b.xlsx").values[:, 0], [4, NAN, 6])


def test_a_sheet_with_a_day_and_a_clock(tmp_path):
    book = openpyxl.Workbook()
    for row in [["day", "clock", "y"], *([d.date(), d.time(), 1] for d in DATES)]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert data_of(tmp_path / "a.xlsx", time_unit="days").times.tolist() == TIMES
    frame = pd.DataFrame({"day": pd.DatetimeIndex(DATES).normalize(), "y": 1})
    frame.insert(1, "clock", [datetime.time(date.hour) for date in DATES])
    assert data_of(frame, time_unit="days").times.tolist() == TIMES


def test_the_size_limit_counts_all_variables_before_reading_any(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["time"] = np.arange(2000)
        for name in "uv":
            file.create_dataset(name, (2000, 300_000), "f4", chunks=True)
    with pytest.raises(dk.InputError, match=r"1.2e\+09 values"):
        data_of(tmp_path / "a.h5", columns=["u", "v"])


i1, i2, f4 = np.int8, np.int16, np.float32
PACKED = {"scale_factor": f4(0.5), "add_offset": f4(100)}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (i1([9, -56, -2]), {"_Unsigned": "true", "valid_range": i1([0, -6])}, [9, 200, NAN]),
        (i1([9, -56, -1]), {"_Unsigned": "true", "missing_value": i2(255)}, [9, 200, NAN]),
        (i2([-20, 20, 90]), PACKED | {"valid_range": i2([-30, 30])}, [90, 110, NAN]),
        (i2([-20, 20, 90]), PACKED | {"valid_range": f4([80, 110])}, [90, 110, NAN]),
        (i2([-20, 20, 90]), {"scale_factor": -0.5, "valid_min": -20.0}, [10, -10, NAN]),
        (i2([-20, 20, -32767]), PACKED, [90, 110, NAN]),
        (f4([0.1, 0.3, 0.4]), {"valid_range": [0.1, 0.3]}, [0.1, 0.3, NAN]),
        (f4([1, 2, -77.7]), {"missing_value": "-77.7"}, [1, 2, NAN]),
        (f4([1, 2, -77.7]), {"missing_value": -77.7}, [1, 2, NAN]),
        (np.array([1, 2, -77.7]), {"missing_value": f4(-77.7)}, [1, 2, NAN]),
        (i1([1, -15, 3]), {"missing_value": np.int32(-9999)}, [1, -15, 3]),
    ],
)
def test_cf_attributes_mean_the_same_by_path_and_by_object(stored, attributes, expected, tmp_path):
    for file_format in ("NETCDF4", "NETCDF3_CLASSIC"):
        with netCDF4.Dataset(path := tmp_path / file_format, "w", format=file_format) as file:
            file.createDimension("time", 3)
            file.createVariable("time", "f8", "time")[:] = [0, 1, 2]
            file.createVariable("y", stored.dtype, "time")[:] = stored
            file["y"].setncatts(attributes)
        for source in (path, xr.load_dataset(path), xr.load_dataset(path, mask_and_scale=False)):
            assert_allclose(data_of(source).values[:, 0], expected, rtol=1e-6)


def test_an_undeclared_mark_in_netcdf_is_refused(tmp_path):
    xr.DataArray([4, 5, -9999, 6.5], {"time": TIMES}, name="y").to_netcdf(tmp_path / "a.nc")
    with pytest.raises(dk.InputError, match=r"row 2, column 'y'.*missing = \[-9999\]"):
        data_of(tmp_path / "a.nc")

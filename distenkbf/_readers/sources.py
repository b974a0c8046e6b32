"""Tell what kind of source this is, from its content rather than its name, and open it."""

import gzip
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, describe
from .decoding import decode
from .options import TIME_NAMES, Columns, ReadOptions, require_modest
from .variables import read_hdf5, read_netcdf, read_xarray

MAX_TEXT_BYTES = 10**9


def _from_array(array: Any, source: str) -> Columns:
    if np.ma.isMaskedArray(array):
        array = np.ma.filled(array.astype(float), np.nan)
    array = np.asarray(array)
    require_modest(array.size, source)
    if array.dtype.names and array.ndim == 1:
        return Columns(
            source,
            list(array.dtype.names),
            [array[name] for name in array.dtype.names],
            np.arange(len(array)),
        )
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(
            f"{source} has shape {array.shape}, but must be a table with one row a time."
        )
    table = array.reshape(len(array), -1)
    return Columns(
        source, [f"column {k}" for k in range(table.shape[1])], list(table.T), np.arange(len(table))
    )


def _from_frame(frame: Any, options: ReadOptions) -> Columns:
    import pandas as pd

    is_series = isinstance(frame, pd.Series)
    frame = frame.to_frame(frame.name or "y") if is_series else frame
    # Unnamed whole numbers are row labels left over from slicing, unless nothing else can be time.
    is_label = frame.index.name is None and frame.index.dtype.kind in "iu" and frame.shape[1] > 1
    if is_label and options.time is None and options.has_time:
        first = frame.columns[0]
        counts_rows = frame.index.equals(pd.RangeIndex(len(frame))) or not isinstance(first, str)
        if not (counts_rows or first == "t" or any(str(n).lower() in TIME_NAMES for n in frame)):
            raise InputError(
                "The table's index might be its time. If so, name it with "
                "frame.rename_axis('time'); if not, name the time column with time=."
            )
    names = [str(name) for name in frame.columns]
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    if not is_label and options.has_time and (options.time is None or options.time not in names):
        names = [str(frame.index.name or "time"), *names]
        columns = [frame.index.to_series(), *columns]

    def cells(column: Any) -> Any:
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            column = column.dt.tz_convert(None)
        return (
            column.to_numpy(float, na_value=np.nan)
            if column.dtype.kind in "fiu"
            else column.to_numpy()
        )

    return Columns("The table", names, [cells(column) for column in columns], np.arange(len(frame)))


def _from_file(path: Path, options: ReadOptions) -> Columns:
    with open(path, "rb") as file:
        start = file.read(8)
    if start.startswith(b"\x93NUMPY"):
        return _from_array(np.load(path, mmap_mode="r"), path.name)
    if start.startswith(b"CDF") and start[3:4] in b"\1\2\5":
        return read_netcdf(path, options)
    if start.startswith(b"\x89HDF"):
        found = read_hdf5(path, options)
        return found if isinstance(found, Columns) else _from_array(found, path.name)
    if start.startswith(b"PK\3\4"):
        from .workbook import read_workbook

        return read_workbook(path, options)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path.name} is an old or protected Excel file. Save it as .xlsx or CSV.")
    from .text import read_text

    too_long = InputError(
        f"{path.name} is over the limit of {MAX_TEXT_BYTES:.0e} bytes of text. Save it as .npy or "
        "netCDF."
    )
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise too_long
    with gzip.open(path) if start.startswith(b"\x1f\x8b") else open(path, "rb") as stream:
        raw = stream.read(MAX_TEXT_BYTES + 1)
    if len(raw) > MAX_TEXT_BYTES:
        raise too_long
    return read_text(decode(raw, path.name, options.encoding), path.name, options)


def open_source(source: Any, options: ReadOptions) -> Columns:
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if not path.is_file():
            raise InputError(
                f"The data file {path} does not exist. Set observations.file to its path."
            )
        try:
            return _from_file(path, options)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"Cannot read {path} ({describe(error)}). It may be damaged, or not one of: text "
                "table, xlsx, npy, HDF5, netCDF."
            ) from error
    if hasattr(source, "iloc"):
        return _from_frame(source, options)
    if hasattr(source, "coords"):
        return read_xarray(source, options)
    if isinstance(source, dict) or (isinstance(source, tuple) and len(source) != 2):
        raise InputError("Give the data as a pair (times, values), a table, or a DataFrame.")
    try:
        if not (isinstance(source, tuple) and len(source) == 2):
            return _from_array(source, "The data")
        times, table = np.asarray(source[0]), _from_array(source[1], "The data")
    except InputError:
        raise
    except ValueError:
        raise InputError(
            "The data's rows differ in length; use NaN for missing values, or a pair (times, "
            "values)."
        ) from None
    if times.shape != table.rows.shape:
        raise InputError(
            f"The data have {times.size} times but {len(table.rows)} rows of values; give one row "
            "a time."
        )
    table.names = ["time", *(f"y{k}" for k in range(len(table.cells)))]
    table.cells = [times, *table.cells]
    return table

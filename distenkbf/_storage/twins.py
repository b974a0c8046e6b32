"""A simulated data set and its truth, in files that observations.file reads back."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._errors import InputError
from .._parallel.comm import Comm
from .._problem.data import Data
from .names import replacing
from .results import FORMAT_VERSION, Contents, create_file
from .tables import rows_of, write_csv

_HDF5 = ".h5", ".hdf5", ".nc"
# The dataset that holds each role's columns in HDF5, and its second axis.
DATASETS = {
    "time": ("time", None),
    "series": ("series", None),
    "columns": ("observation", "observed"),
    "errors": ("observation_error", "observed"),
    "inputs": ("input_value", "input"),
}


class Column(NamedTuple):
    role: str  # the key of [observations] that would name it
    heading: str
    values: Array


def is_hdf5(path: Path) -> bool:
    return path.suffix.lower() in _HDF5


def twin_paths(output: Path) -> list[Path]:
    """HDF5 holds both; a table needs a second file for the truth."""
    if is_hdf5(output):
        return [output]
    if output.suffix.lower() not in (".csv", ".npy"):
        raise InputError(f"{output} must end in .csv, .npy or .h5.")
    return [output, output.with_stem(output.stem + "_truth")]


def write_table(path: Path, columns: list[Column]) -> None:
    values = [column.values for column in columns]
    if path.suffix.lower() == ".csv":
        write_csv(path, [column.heading for column in columns], rows_of(values))
        return
    with replacing(Comm(), path) as beside, open(beside, "wb") as file:
        np.save(file, np.column_stack([column.astype(float) for column in values]))


def write_hdf5(
    path: Path, columns: list[Column], data: Data, states: list[str], aliases: list[str]
) -> None:
    """The columns with a heading among the `aliases` are also variables of that name."""
    truth, contents = data.truth, Contents(attributes={"format_version": FORMAT_VERSION})
    assert truth is not None

    def add(name: str, values: Array, *axes: str) -> None:
        contents.arrays[name], contents.dimensions[name] = values, axes or (name,)

    for role, (name, axis) in DATASETS.items():
        own = [column for column in columns if column.role == role]
        if own and axis is None:
            add(name, own[0].values, "time")
        elif own and axis:
            if axis not in contents.arrays:
                add(axis, np.array([column.heading for column in own]))
            table = np.column_stack([column.values for column in own])
            add(name, np.tile(table, len(contents.arrays[axis]) // len(own)), "time", axis)
    add("truth_time", data.times[truth.rows])
    add("state", np.array(states) if states else np.arange(truth.states.shape[1]))
    add("parameter", np.array(list(truth.parameters), dtype=str))
    add("truth_state", truth.states, "truth_time", "state")
    add("truth_parameter", np.array(list(truth.parameters.values()), dtype=float), "parameter")
    for _, heading, values in columns:
        if heading in aliases and heading not in contents.arrays and "/" not in heading:
            add(heading, values, "time")
    create_file(path, contents)

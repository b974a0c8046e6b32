"""A simulated data set and its truth, in files that observations.file reads back."""

from pathlib import Path

import numpy as np

from .._errors import InputError
from .._problem.data import Data
from . import slabs
from .results import FORMAT_VERSION, Contents, create_file


def twin_paths(output: Path) -> list[Path]:
    """HDF5 holds both; a table needs a second file for the truth."""
    if output.suffix.lower() in (".h5", ".hdf5", ".nc"):
        return [output]
    if output.suffix.lower() not in (".csv", ".npy"):
        raise InputError(f"{output} must end in .csv, .npy or .h5.")
    return [output, output.with_stem(output.stem + "_truth")]


def write_twin(paths: list[Path], data: Data) -> None:
    truth = data.truth
    assert truth is not None
    values = np.array(list(truth.parameters.values()), dtype=float)
    with slabs.writing(paths[0], InputError):
        if len(paths) == 1:
            axes = {
                "time": data.times,
                "observed": np.array(data.names),
                "truth_time": data.times[truth.rows],
            }
            axes |= {
                "state": np.arange(truth.states.shape[1]),
                "parameter": np.array(list(truth.parameters), dtype=str),
            }
            dimensions: dict[str, tuple[str, ...]] = {name: (name,) for name in axes}
            dimensions |= {
                "observation": ("time", "observed"),
                "truth_state": ("truth_time", "state"),
                "truth_parameter": ("parameter",),
            }
            arrays = axes | {
                "observation": data.values,
                "truth_state": truth.states,
                "truth_parameter": values,
            }
            create_file(paths[0], Contents(dimensions, arrays, {"format_version": FORMAT_VERSION}))
            return
        states = [f"x{k}" for k in range(truth.states.shape[1])]
        tables = [
            (data.names, np.column_stack([data.times, data.values])),
            (
                [*states, *truth.parameters],
                np.column_stack(
                    [
                        data.times[truth.rows],
                        truth.states,
                        np.tile(values, (len(data.times[truth.rows]), 1)),
                    ]
                ),
            ),
        ]
        for path, (names, table) in zip(paths, tables, strict=True):
            with open(path, "wb") as file:
                if path.suffix.lower() == ".npy":
                    np.save(file, table)
                else:
                    np.savetxt(
                        file,
                        table,
                        "%.17g",
                        ",",
                        header=",".join(["time", *names]),
                        comments="",
                        encoding="utf-8",
                    )

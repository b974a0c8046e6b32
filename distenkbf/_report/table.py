"""A result as one table by time, for spreadsheets and data frames."""

import csv
from pathlib import Path

import numpy as np

from .._arrays import BLOCK_VALUES, Array
from .._errors import InputError
from .._parallel.comm import Comm
from .._problem.kinds import KINDS
from .._readers.times import as_dates
from .._storage.names import replacing
from .._storage.results import Contents
from .summary import rows_reached

# A column's ending, and its dataset.
_OF_A_STATE = {
    "filtered_mean": "state_mean",
    "filtered_std": "state_std",
    "smoothed_mean": "smoothed_mean",
    "smoothed_std": "smoothed_std",
    "forecast_mean": "forecast_mean",
    "forecast_std": "forecast_std",
    "truth": "truth_state",
}
_OF_A_READING = {
    "observed": "observation",
    "error": "observation_error",
    "fitted": "fitted_reading",
}
_OF_A_PARAMETER = {"online_mean": "parameter_mean", "online_std": "parameter_std"}


def _state_names(contents: Contents) -> list[str]:
    """Its own; or that of the named column which reads it; or else its number."""
    arrays, table = contents.arrays, contents.settings["observations"]
    names = {}
    if not KINDS[table["kind"]].along and table.get("values") != "differences":
        read = zip(arrays.get("observed_state", []), arrays["observed"].tolist(), strict=False)
        names = {int(state): name for k, (state, name) in enumerate(read) if name != f"y{k}"}
    return [
        state if isinstance(state, str) else names.get(state, f"state{state}")
        for state in arrays["state"].tolist()
    ]


def _columns(contents: Contents) -> list[tuple[str, str, int]]:
    """Each one's heading, its dataset and its index there."""
    arrays = contents.arrays
    groups = (
        (arrays["observed"].tolist(), _OF_A_READING),
        (_state_names(contents), _OF_A_STATE),
        (arrays["parameter"].tolist(), _OF_A_PARAMETER),
    )
    return [
        (f"{name}_{ending}", dataset, k)
        for names, datasets in groups
        for k, name in enumerate(names)
        for ending, dataset in datasets.items()
        if dataset in arrays
    ]


def _date_cells(dates: Array) -> list[str]:
    """ISO 8601, no finer than they need."""
    unit = next(u for u in ("D", "s", "ms") if (dates.astype(f"datetime64[{u}]") == dates).all())
    return [cell.replace("T", " ") for cell in dates.astype(f"datetime64[{unit}]").astype(str)]


def _cell(value: float) -> str:
    return "" if value != value else repr(value).removesuffix(".0")


def write_table(contents: Contents, path: Path) -> int:
    """The rows reached, then the forecast's; returns their number."""
    arrays, reached = contents.arrays, rows_reached(contents)
    if not reached:
        raise InputError("This run has recorded no row yet, so there is nothing to export.")
    counts = {"time": reached}
    if contents.attributes["status"] == "finished" and "forecast_time" in arrays:
        counts["forecast_time"] = len(arrays["forecast_time"])
    times = np.concatenate([arrays[axis][:count] for axis, count in counts.items()])
    keys = {"time": list(map(_cell, times.tolist()))}
    if (dates := as_dates(times, contents.attributes["time_unit"])) is not None:
        keys = {"date": _date_cells(dates)} | keys
    if "series" in arrays:
        names = [axis.replace("time", "series") for axis in counts]
        found = [arrays[name][:count] for name, count in zip(names, counts.values(), strict=True)]
        keys = {"series": np.concatenate(found).astype(str).tolist()} | keys
    columns, labels = _columns(contents), zip(*keys.values(), strict=True)
    height = max(1, BLOCK_VALUES // len(columns))
    with replacing(Comm(), path) as beside, open(beside, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*keys, *(heading for heading, _, _ in columns)])
        for axis, count in counts.items():
            for first in range(0, count, height):
                block = np.full((min(height, count - first), len(columns)), np.nan)
                for column, (_, dataset, k) in enumerate(columns):
                    if contents.dimensions[dataset][0] == axis:
                        block[:, column] = arrays[dataset][first : first + len(block), k]
                writer.writerows([*next(labels), *map(_cell, row)] for row in block.tolist())
    return len(times)


def caveats(contents: Contents) -> list[str]:
    """What its reader should know, and a CSV file has no place for."""
    attributes, lines = contents.attributes, []
    if attributes["status"] != "finished":
        lines.append(f"Warning: This run is unfinished ({attributes['status']}).")
    if (every := contents.settings["output"].get("every", 1)) > 1:
        lines.append(f"Note: The run kept one row in {every}; output.every = 1 keeps them all.")
    return lines + [f"Warning: {doubt}" for doubt in attributes["warnings"].splitlines()]

"""A simulated data set as files, laid out so that its run file reads them as the same problem.

Some options, such as `geographic`, describe only the file that they were written for. So what is
written is read again, and if the run file's options do not fit, others that do are given.
"""

import itertools
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import InputError
from .._problem.data import Data
from .._problem.sensor import Sensor, matched_by_name
from .._readers.assemble import read_data
from .._readers.options import ReadOptions, keys_in
from .._storage import twins
from .._storage.twins import Column
from .dates import written_dates


def _labels(data: Data, starts: Array, rows: int) -> Array:
    assert data.series
    return np.repeat(data.series.labels, np.diff(starts, append=rows))


def _headings(given: Any, otherwise: list[str]) -> list[str]:
    names = [key for key in keys_in(given) if isinstance(key, str)]
    return names if len(names) == len(otherwise) else otherwise


def _distinct(columns: list[Column]) -> list[Column]:
    """Readings keep their names, since those may say which states they read."""
    taken: set[str] = set()
    found = list(columns)
    for k, column in sorted(enumerate(columns), key=lambda item: item[1].role != "columns"):
        tries = itertools.chain(
            [column.heading], (f"{column.heading}_{n}" for n in itertools.count(2))
        )
        found[k] = column._replace(heading=next(name for name in tries if name not in taken))
        taken.add(found[k].heading)
    return found


def _numbers(data: Data) -> list[Array]:
    """All that a filter sees of them."""
    found = [data.times, data.values, data.starts, *([] if data.errors is None else [data.errors])]
    return found + ([data.inputs.times, data.inputs.values] if data.inputs else [])


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml(item)}' for key, item in value.items())} }}"
    return json.dumps(value, ensure_ascii=False)


class TwinFiles:
    """`options` and `sensor` are the run file's; `states` are its model's names for them."""

    def __init__(
        self, output: Path, data: Data, options: ReadOptions, sensor: Sensor, states: list[str]
    ) -> None:
        self.paths, self._is_npy = twins.twin_paths(output), output.suffix.lower() == ".npy"
        if (data.positions or data.is_withheld is not None) and output.suffix.lower() != ".csv":
            raise InputError(
                "Readings with positions or flags are written as a table: end the name in .csv."
            )
        if self._is_npy and data.series and not all(map(str.isdecimal, data.series.labels)):
            numbers = [str(k + 1) for k in range(len(data.starts))]
            data = replace(data, series=replace(data.series, labels=numbers))
        self._data, self._options, self._sensor, self._states = data, options, sensor, states
        self._inputs_path, self._refusal = None, ""
        if data.inputs and not (
            options.forcing.file is None and np.array_equal(data.inputs.times, data.times)
        ):
            self._inputs_path = output.with_name(f"{output.stem}_inputs.csv")
            self.paths.append(self._inputs_path)

    def write(self, true_states: list[str], given: dict[str, Any]) -> str:
        """Returns what to change in the `given` [observations] table, if anything, to read them."""
        data, path = self._data, self.paths[0]
        may_be_dated = not self._is_npy and written_dates(data.times[:1], data.time_unit)
        # Dates do not always give the same times again: they count from the earliest row.
        for unit in [data.time_unit, ""] if may_be_dated else [""]:
            columns = self._columns(unit)
            if twins.is_hdf5(path):
                aliases = [key for key in self._options.named if isinstance(key, str)]
                twins.write_hdf5(path, columns, data, true_states, aliases)
            else:
                twins.write_table(path, columns)
                twins.write_table(self.paths[1], self._truth_columns(columns, true_states))
            keys = self._keys(columns)
            if self._inputs_path:
                keys["inputs"] = self._write_inputs(self._inputs_path, unit, keys.get("series"))
            if (again := self._read_again(self._options)) and self._reads_same_states(again):
                return ""
            if again := self._read_again(ReadOptions(**keys)):
                keys |= {} if self._reads_same_states(again) else {"observe": data.names}
                return _advice(path, keys, given)
        return f"Warning: {path} does not read back as it was simulated. {self._refusal}".strip()

    def _columns(self, unit: str) -> list[Column]:
        data, options = self._data, self._options
        dates = written_dates(data.times, unit)
        time = _headings(options.time, ["time"])[0]
        found = [Column("time", time, data.times if dates is None else dates)]
        if data.series:
            labels = _labels(data, data.starts, len(data.times))
            found.append(Column("series", _headings(options.series, ["series"])[0], labels))
        tables = [("columns", data.names, data.values)]
        if (errors := data.errors) is not None:
            names = [f"{name}_error" for name in data.names]
            if len(keys_in(options.errors)) == 1 < len(names):
                shared = np.fmax.reduce(errors, axis=1, keepdims=True)
                if not (errors < shared).any():
                    names, errors = ["error"], shared
            tables.append(("errors", _headings(options.errors, names), errors))
        if data.positions:
            tables.insert(0, ("positions", data.positions.names, data.positions.values))
        if data.is_withheld is not None:
            flags = _headings(options.withhold, ["withheld"])
            tables.append(("withhold", flags, 1.0 * data.is_withheld[:, None]))
        if data.inputs and not self._inputs_path:
            tables.append(("inputs", data.inputs.names, data.inputs.values))
        for role, names, table in tables:
            found += [Column(role, *pair) for pair in zip(names, table.T, strict=True)]
        return _distinct(found)

    def _truth_columns(self, columns: list[Column], states: list[str]) -> list[Column]:
        truth = self._data.truth
        assert truth is not None
        found = [column for column in columns if column.role in ("time", "series")]
        if truth.times is None:
            found = [column._replace(values=column.values[truth.rows]) for column in found]
        else:
            found = [found[0]._replace(values=truth.times)]
        states = states or [f"x{k}" for k in range(truth.states.shape[1])]
        found += [Column("columns", *pair) for pair in zip(states, truth.states.T, strict=True)]
        for name, value in truth.parameters.items():
            found.append(Column("columns", name, np.broadcast_to(value, len(truth.rows))))
        return _distinct(found)

    def _keys(self, columns: list[Column]) -> dict[str, Any]:
        """The options that name these columns."""
        keys: dict[str, Any] = {}
        for k, (role, heading, _) in enumerate(columns):
            if twins.is_hdf5(self.paths[0]):
                keys[role] = [twins.DATASETS[role][0]]
            else:
                keys.setdefault(role, []).append(k if self._is_npy else heading)
        keys |= {role: keys[role][0] for role in ("time", "series") if role in keys}
        if "inputs" in keys and self._data.inputs and self._data.inputs.option != "linear":
            keys["inputs"] = {"columns": keys["inputs"], "interpolation": self._data.inputs.option}
        unit = self._data.time_unit.partition(" since ")[0]
        return keys | ({"time_unit": unit} if unit else {})

    def _write_inputs(self, path: Path, unit: str, series: int | str | None) -> dict[str, Any]:
        """Returns the option that reads them."""
        inputs = self._data.inputs
        assert inputs
        dates = written_dates(inputs.times, unit)
        columns = [Column("time", "time", inputs.times if dates is None else dates)]
        if inputs.starts is not None:
            labels = _labels(self._data, inputs.starts, len(inputs.times))
            columns.append(Column("series", f"{'column ' * self._is_npy}{series}", labels))
        columns += [Column("inputs", *p) for p in zip(inputs.names, inputs.values.T, strict=True)]
        twins.write_table(path, columns := _distinct(columns))
        return {
            "file": str(path.absolute()),
            "time": columns[0].heading,
            "columns": [column.heading for column in columns if column.role == "inputs"],
            "interpolation": inputs.option,
        }

    def _read_again(self, options: ReadOptions) -> Data | None:
        """None unless these options find the same numbers."""
        sensor = self._sensor
        try:
            again = read_data(
                self.paths[0], options, sensor.differences, not sensor.kind.accumulates
            )
        except InputError as error:
            self._refusal = str(error)
            return None
        found, written = _numbers(again), _numbers(self._data)
        is_same = [array.shape for array in found] == [array.shape for array in written] and all(
            np.allclose(one, other, 1e-12, 0, equal_nan=True)
            for one, other in zip(found, written, strict=True)
        )
        return again if is_same else None

    def _reads_same_states(self, again: Data) -> bool:
        before, after = (
            matched_by_name(self._sensor, self._states, data.names).observe
            for data in (self._data, again)
        )
        every = np.arange(len(self._states))
        return np.array_equal(
            every if before is None else before, every if after is None else after
        )


def _advice(path: Path, keys: dict[str, Any], given: dict[str, Any]) -> str:
    """How to change the `given` [observations] table into one that reads the file."""
    stale = [key for key in given if key in ReadOptions.model_fields and key not in keys]
    changed = {"file": str(path.absolute())}
    changed |= {key: value for key, value in keys.items() if given.get(key) != value}
    return "\n".join(
        [
            "The run file's options do not fit this file. To read it, in [observations] "
            + (f"remove {', '.join(stale)}, and set:" if stale else "set:"),
            *(f"  {key} = {_toml(value)}" for key, value in changed.items()),
        ]
    )

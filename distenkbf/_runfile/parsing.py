"""TOML as people save it, overrides, and making every path in them absolute."""

import glob
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._readers.sources.decoding import decode

MAX_BYTES = 10**8
FUNCTION = re.compile(r"(.+\.py):(\w+)")
_WINDOWS_PATH = re.compile(r'"[^"\n]*\\[^"\n]*\.(\w{1,5}|py:\w+)"')
_DATA_FILES = ("observations.file", "observations.inputs.file")
_GRIDDED = re.compile(r"(truth\.)?(model\.)?(grid(\.file)?|x0(\.(ensemble|mean|cov\.std))?|Q\.std)")
_RIVALS = {"model": ("drift", "step", "builtin"), "observations": ("H", "observe", "h")}


def _is_file(value: str, key: str) -> bool:
    is_gridded = bool(_GRIDDED.fullmatch(key)) and value != "data"
    return key in _DATA_FILES or value.endswith(".npy") or is_gridded


def _anchored(value: Any, folder: Path, key: str) -> Any:
    if isinstance(value, Mapping):
        return {
            name: _anchored(item, folder, f"{key}.{name}".lstrip("."))
            for name, item in value.items()
        }
    is_path = isinstance(value, str) and (_is_file(value, key) or FUNCTION.fullmatch(value))
    if is_path or isinstance(value, Path):
        return str(folder.absolute() / Path(str(value).replace("\\", "/")).expanduser())
    return value


def files_named(value: Any, key: str = "") -> list[str]:
    """The data, arrays and Python files that these tables point to."""
    if isinstance(value, Mapping):
        keys = {name: f"{key}.{name}".lstrip(".") for name in value}
        return [file for name, item in value.items() for file in files_named(item, keys[name])]
    if not isinstance(value, str):
        return []
    if reference := FUNCTION.fullmatch(value):
        return [reference[1]]
    return (glob.glob(value) or [value]) if _is_file(value, key) else []


def read_tables(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(
                f"{path} is over {MAX_BYTES:.0e} bytes, too large for a run file. Keep arrays in "
                ".npy files."
            )
        text = decode(path.read_bytes(), str(path))
    except OSError as error:
        raise InputError(
            f"Cannot read the run file {path}: {error.strerror}. `distenkbf example` writes one "
            "to start from."
        ) from None
    # In TOML the \t of "data\track.csv" would be a tab.
    text = _WINDOWS_PATH.sub(lambda path: re.sub(r"\\+", "/", path[0]), text.replace("\u00a0", " "))
    try:
        return dict(_anchored(tomllib.loads(text), path.parent, ""))
    except RecursionError:
        raise InputError(f"{path} nests its lists or tables too deeply for a run file.") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        hint = (
            "Use straight quotes."
            if re.search("[“”‘’]", line)
            else "Text needs quotes, and numbers a decimal point."
        )
        raise InputError(f"{path} is not valid TOML: {error}, in `{line:.80}`. {hint}") from None


def parse_assignment(assignment: str) -> tuple[str, Any]:
    """KEY=VALUE, where VALUE is TOML or else a bare string."""
    key, equals, text = assignment.partition("=")
    if not (key.strip() and equals):
        raise InputError(
            f"--set {assignment} must have the form KEY=VALUE, such as filter.members=50."
        )
    try:
        return key.strip(), tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return key.strip(), text.strip()


def override(tables: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = key.split(".")
    table = tables
    for parent in parents:
        table = table.setdefault(parent, {})
        if not isinstance(table, dict):
            raise InputError(f"Cannot set {key}: '{parent}' is a value, not a table.")
    rivals = _RIVALS.get(".".join(parents), ())
    for rival in rivals if last in rivals else ():
        table.pop(rival, None)
    table[last] = _anchored(value, Path.cwd(), key)

"""What a run file's strings point to: arrays in .npy files, and names in Python files."""

import importlib.util
import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from .._errors import InputError, describe, suggest
from .._problem.functions import blame
from .parsing import FUNCTION


class References:
    def __init__(self) -> None:
        self.modules: dict[Path, ModuleType] = {}

    def resolve(self, value: Any, key: str) -> Any:
        if isinstance(value, Mapping):
            return {name: self.resolve(item, f"{key}.{name}") for name, item in value.items()}
        if not isinstance(value, str):
            return value
        if reference := FUNCTION.fullmatch(value):
            path, name = Path(reference[1]), reference[2]
            module = self._module(path, key)
            if not hasattr(module, name):
                known = [name for name in vars(module) if not name.startswith("_")]
                raise InputError(f"{key}: {path.name} defines no '{name}'. {suggest(name, known)}")
            return getattr(module, name)
        if value.endswith(".npy") and not key.endswith("x0.ensemble"):  # Ranks read their own.
            try:
                return np.load(value)
            except (OSError, ValueError, EOFError) as error:
                raise InputError(
                    f"{key}: cannot read {value} ({describe(error)}). Check the path and the file."
                ) from None
        if key.rpartition(".")[2] in ("drift", "step", "sigma", "h", "log_density"):
            raise InputError(
                f'{key} = "{value}" must name a file and a function in it, such as '
                '"model.py:drift".'
            )
        return value

    def _module(self, path: Path, key: str) -> ModuleType:
        if path not in self.modules:
            if not path.is_file():
                raise InputError(
                    f"{key}: the file {path} does not exist. Paths are relative to the run file."
                )
            # Its own name could hide a real package; its neighbours must be importable.
            spec = importlib.util.spec_from_file_location(f"distenkbf_model_{path.stem}", path)
            assert spec
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            if str(path.parent) not in sys.path:
                sys.path.append(str(path.parent))
            try:
                # Not through cached bytecode, which misses an edit made within the same second.
                exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
            except (Exception, SystemExit) as error:
                raise InputError(f"{path.name} failed to load: {blame(error)}") from error
            self.modules[path] = module
        return self.modules[path]

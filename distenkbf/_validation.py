"""Tables of settings, checked by pydantic, with its errors put into our words."""

from collections.abc import Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from ._errors import InputError, suggest


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


T = TypeVar("T", bound=Table)


def _keys_at(table: Any, location: tuple[Any, ...]) -> list[str]:
    for key in location:
        annotation = table.model_fields[key].annotation
        table = next(t for t in (annotation, *get_args(annotation)) if hasattr(t, "model_fields"))
    return list(table.model_fields)


def validate(table: type[T], given: Any, where: str) -> T:
    """`where` prefixes keys in messages, as in "filter."."""
    if not isinstance(given, Mapping):
        raise InputError(f"{where.rstrip('.')} must be a table of keys and values, not {given!r}.")
    try:
        return table.model_validate(dict(given))
    except ValidationError as failure:
        # A misspelt key is also a missing one; the misspelling is the cause.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    location = error["loc"]
    names = [str(part) for part in location if str(part).isidentifier()]
    key = where + ".".join(name for name in names if name not in ("float", "int", "str", "bool"))
    if error["type"] == "extra_forbidden":
        hint = suggest(location[-1], _keys_at(table, location[:-1]))
        raise InputError(f"Unknown key '{where}{'.'.join(map(str, location))}'. {hint}")
    if error["type"] == "missing":
        raise InputError(f"The key '{key}' is missing; add it.")
    expectation = error["msg"].replace("Input should", "It should")
    if error["type"] == "model_type":
        expectation = "It should be a table of keys and values"
    raise InputError(f"{key} = {error['input']!r:.60} is not valid. {expectation}.")

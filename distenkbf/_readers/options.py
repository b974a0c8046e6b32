"""The reading options, and the raw columns that every kind of source is first turned into."""

from dataclasses import dataclass, field
from typing import Literal

from pydantic import NonNegativeInt, PositiveFloat

from .._arrays import Array
from .._errors import InputError, suggest
from .._validation import Table

MAX_VALUES = 10**9
TIME_NAMES = ("time", "date", "datetime", "timestamp", "year")


class ReadOptions(Table):
    time: int | str | None = None
    columns: list[int | str] | int | str | None = None
    dt: PositiveFloat | None = None
    time_unit: str | None = None
    date_format: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    missing: list[float | str] | float | str | None = None
    sheet: int | str | None = None
    track: NonNegativeInt | None = None
    geographic: bool = False

    @property
    def wanted(self) -> list[int | str] | None:
        return (
            self.columns
            if self.columns is None or isinstance(self.columns, list)
            else [self.columns]
        )

    @property
    def markers(self) -> list[float | str]:
        return (
            self.missing
            if isinstance(self.missing, list)
            else []
            if self.missing is None
            else [self.missing]
        )

    @property
    def has_time(self) -> bool:
        return self.dt is None or self.time is not None


@dataclass
class Columns:
    """Each column holds numbers, dates or text. `rows` numbers the rows as their author would."""

    source: str
    names: list[str]
    cells: list[Array]
    rows: Array
    decimal: str = "."
    time_attributes: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # The time column, if any, is first and the rest are all wanted.
    are_chosen: bool = False

    def place(self, row: int, column: int | None = None) -> str:
        where = f"{self.source}, row {self.rows[row]}"
        return where if column is None else f"{where}, column '{self.names[column]}'"


def _folded(name: str) -> str:
    import unicodedata

    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def find(wanted: int | str, names: list[str], source: str, what: str = "column") -> int:
    """By position, by exact name, or by name in any case and without a unit in brackets."""
    if isinstance(wanted, int):
        if not 0 <= wanted < len(names):
            raise InputError(
                f"{source} has no {what} {wanted}: its {len(names)} are numbered from 0."
            )
        return wanted
    bare = [name.split("(")[0].split("[")[0] for name in names]
    for target, known in (
        (wanted, names),
        (_folded(wanted), map(_folded, names)),
        (_folded(wanted), map(_folded, bare)),
    ):
        matches = [k for k, name in enumerate(known) if name == target]
        if len(matches) > 1:
            raise InputError(
                f"{source} has more than one {what} named '{wanted}'. Rename one, or give its "
                "number."
            )
        if matches:
            return matches[0]
    if wanted.startswith("["):
        raise InputError(f'{wanted} is not a list of names: put each in quotes, as in ["a", "b"].')
    raise InputError(f"{source} has no {what} '{wanted}'. {suggest(wanted, names)}")


def require_modest(values: int, source: str) -> None:
    if values > MAX_VALUES:
        raise InputError(
            f"{source} has {values:.3g} values, over the limit of {MAX_VALUES:.0e}. Thin it first."
        )

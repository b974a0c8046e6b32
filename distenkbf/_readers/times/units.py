"""Units of time, and their spellings."""

from ..._errors import InputError, suggest

SECONDS = {
    "nanoseconds": 1e-9,
    "microseconds": 1e-6,
    "milliseconds": 1e-3,
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": 86400,
    "weeks": 604800,
}
MONTHS = {"months": 1, "years": 12}
_SYMBOLS = {"ns": "nanoseconds", "us": "microseconds", "µs": "microseconds", "ms": "milliseconds"}
_SYMBOLS |= {"s": "seconds", "h": "hours", "d": "days"}
_SHORT = {"msec": "milliseconds", "millisec": "milliseconds", "sec": "seconds", "min": "minutes"}
_SHORT |= {"hr": "hours", "wk": "weeks", "mon": "months", "yr": "years"}


def unit_named(name: str) -> str | None:
    name = name.strip().lower()
    stem = name.removesuffix("s")
    unit = _SYMBOLS.get(name) or _SHORT.get(stem, stem + "s")
    return unit if unit in SECONDS | MONTHS else None


def known_unit(name: str, source: str) -> str:
    if unit := unit_named(name):
        return unit
    raise InputError(
        f"{source}: the time unit '{name}' is not known. {suggest(name, SECONDS | MONTHS)}"
    )

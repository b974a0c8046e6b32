"""Names in any script: fonts that have their letters, or else their code points."""

import contextlib
import functools
import logging
from collections.abc import Iterable, Iterator

import matplotlib
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font


def _lacking(letters: Iterable[str], font: FT2Font) -> set[str]:
    return {letter for letter in letters if letter != "\n" and not font.get_char_index(ord(letter))}


def undrawable(text: str) -> set[str]:
    """The letters that none of the fonts in force has."""
    letters = set(text)
    for family in matplotlib.rcParams["font.family"]:
        path = font_manager.findfont(font_manager.FontProperties(family=[family]))
        letters = _lacking(letters, font_manager.get_font(path))
    return letters


@functools.cache
def _installed() -> list[font_manager.FontEntry]:
    """The upright ones, including those installed since Matplotlib made its list."""
    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {entry.fname for entry in manager.ttflist}:
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    # The last resort has a box for every letter.
    found = [e for e in manager.ttflist if e.style == "normal" and "Last Resort" not in e.name]
    return sorted(found, key=lambda entry: ("Sans" not in entry.name, entry.name))


def families_for(text: str) -> list[str]:
    """Those in force, and then others for the letters that they lack."""
    families, letters = list(matplotlib.rcParams["font.family"]), undrawable(text)
    for entry in _installed() if letters else ():
        with contextlib.suppress(OSError, RuntimeError):
            if letters and (left := _lacking(letters, FT2Font(entry.fname))) != letters:
                families, letters = [*families, entry.name], left
    return families


@contextlib.contextmanager
def in_any_weight() -> Iterator[None]:
    """A stand-in font may lack the usual weight, which Matplotlib would log."""

    def matters(record: logging.LogRecord) -> bool:
        return "font weight" not in str(record.msg)

    (log := logging.getLogger(font_manager.__name__)).addFilter(matters)
    try:
        yield
    finally:
        log.removeFilter(matters)


def legible(text: str) -> str:
    """Code points at least tell names apart, which a row of boxes does not."""
    lacking = undrawable(text)
    return "".join(f"\\u{ord(letter):04x}" if letter in lacking else letter for letter in text)

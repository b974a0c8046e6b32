"""Placing panels on a page of a journal's width. Lengths are in inches.

Fixed margins keep the panels of all sections in line, which no automatic layout does.
"""

import itertools
import string
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib import rcParams
from matplotlib.dates import DateLocator
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import TextToPath
from matplotlib.ticker import MaxNLocator

from .fonts import legible

WIDTH, EDGE = 7.0, 0.08
_LEFT, _RIGHT, _GUTTER = 0.58, 0.18, 0.58
_PAGE_HEIGHT, _MOST_SQUEEZE = 9.4, 0.75
_HEADING, _TITLE, _TICKS, _GAP, _LETTER = 0.24, 0.19, 0.38, 0.07, 0.062


@dataclass
class Panel:
    """`share` is its part of the row's width. One that `leads` is the first of `Figure.axes`."""

    draw: Callable[[Any], None]
    share: float = 1.0
    leads: bool = False


@dataclass
class Row:
    """Without `has_ticks`, it leaves its horizontal axis to the row below."""

    panels: Sequence[Panel | None]
    height: float
    has_ticks: bool = True
    gutter: float = _GUTTER

    @property
    def extent(self) -> float:
        return _TITLE + self.height + (_TICKS if self.has_ticks else _GAP)


@dataclass
class Section:
    """`share` is its part of the width, when it stands beside another."""

    heading: str
    remark: str
    rows: list[Row]
    share: float = 1.0

    @property
    def extent(self) -> float:
        return _HEADING + sum(row.extent for row in self.rows)


def grid(panels: Sequence[Panel], most: int, height: float) -> list[Row]:
    """Rows as even as can be, of at most `most` panels."""
    columns = -(-len(panels) // -(-len(panels) // most))
    padded = [*panels, *[None] * (-len(panels) % columns)]
    return [Row(padded[k : k + columns], height) for k in range(0, len(padded), columns)]


def _split(
    left: float, width: float, shares: list[float], gutter: float
) -> list[tuple[float, float]]:
    unit = (width + gutter) / sum(shares)
    return [(left + unit * sum(shares[:k]), unit * s - gutter) for k, s in enumerate(shares)]


def write(figure: Figure, left: float, top: float, text: str, **style: Any) -> Any:
    return figure.text(left / WIDTH, 1 - top / figure.get_figheight(), legible(text), **style)


def _head(figure: Figure, left: float, top: float, letter: str, section: Section) -> None:
    own = rcParams["font.family"][0]  # Fonts that stand in for a name's letters may have no bold.
    heading = write(
        figure,
        left,
        top + 0.16,
        f"{letter}   {section.heading}",
        size=8.5,
        weight="bold",
        family=own,
    )
    end = heading.get_window_extent().x1 / figure.dpi
    write(figure, end + 0.1, top + 0.16, section.remark, size=7.5, color="0.3")


def _shortened(text: str, room: float) -> str:
    """A long name would run into the next panel. An estimate's title can do without it."""
    text, font = legible(text), FontProperties()

    def fits(tried: str) -> bool:
        return bool(TextToPath().get_text_width_height_descent(tried, font, False)[0] <= 72 * room)

    if not text or fits(text):
        return text
    text = text.rpartition(" = ")[2]
    cuts = (f"{text[:kept]}…{text[-kept:]}" for kept in range(len(text) // 2 - 1, 0, -1))
    return next(filter(fits, itertools.chain([text], cuts)), "…")


def _space_ticks(axes: Any, width: float) -> None:
    """Fewer, until their labels stand apart."""
    locator, formatter = axes.xaxis.get_major_locator(), axes.xaxis.get_major_formatter()
    low, high = axes.get_xlim()
    for count in (4, 3, 2, 1) if isinstance(locator, MaxNLocator) else ():
        ticks = locator()
        letters = max(map(len, formatter.format_ticks(ticks)))
        if width * (ticks[1] - ticks[0]) / (high - low) > _LETTER * letters + 0.03:
            return
        locator.set_params(nbins=count)
    if isinstance(locator, DateLocator):
        ticks, kept = locator(), list[float]()
        room = (_LETTER * max(map(len, formatter.format_ticks(ticks)), default=0) + 0.03) / width
        for tick in ticks:
            if low <= tick <= high and (not kept or tick - kept[-1] > room * (high - low)):
                kept.append(tick)
        if 1 < len(kept) < sum(low <= tick <= high for tick in ticks):
            axes.set_xticks(kept)


def _fit_to_page(tiers: list[list[Section]], top: float) -> None:
    """Lower the panels, as far as they stay legible."""
    tallest = [max(tier, key=lambda section: section.extent) for tier in tiers]
    excess = top + sum(section.extent for section in tallest) - _PAGE_HEIGHT
    heights = sum(row.height for section in tallest for row in section.rows)
    for row in (row for tier in tiers for section in tier for row in section.rows):
        row.height *= min(1, max(_MOST_SQUEEZE, 1 - excess / heights))


def lay_out(tiers: list[list[Section]], top: float) -> Figure:
    """Each tier's sections stand side by side, and `top` is left free above them all."""
    _fit_to_page(tiers, top)
    extents = [max(section.extent for section in tier) for tier in tiers]
    height = top + sum(extents) + 0.02
    figure, letters = Figure(figsize=(WIDTH, height)), iter(string.ascii_lowercase)
    placed: list[tuple[Panel, float, float, float, float]] = []
    for tier, extent in zip(tiers, extents, strict=True):
        spans = _split(_LEFT, WIDTH - _LEFT - _RIGHT, [s.share for s in tier], _GUTTER)
        for section, span in zip(tier, spans, strict=True):
            _head(figure, span[0] - (_LEFT - EDGE), top, next(letters), section)
            level = top + _HEADING
            for row in section.rows:
                shares = [panel.share if panel else 1.0 for panel in row.panels]
                cells = zip(row.panels, _split(*span, shares, row.gutter), strict=True)
                bottom = height - level - _TITLE - row.height
                placed += [(p, left, bottom, wide, row.height) for p, (left, wide) in cells if p]
                level += row.extent
        top += extent
    for panel, left, bottom, wide, high in sorted(placed, key=lambda found: not found[0].leads):
        axes = figure.add_axes((left / WIDTH, bottom / height, wide / WIDTH, high / height))
        # Ticks are made when the figure is shown, by which time its style is no longer in force.
        axes.tick_params(labelsize=7, length=2.5, width=0.6, pad=2)
        axes.locator_params("x", nbins=5 if wide > 1.5 else 4, steps=[1, 2, 5, 10])
        axes.locator_params("y", nbins=max(4, int(1.5 + 4 * high)), steps=[1, 2, 5, 10])
        panel.draw(axes)
        _space_ticks(axes, axes.get_position().width * WIDTH)
        axes.set(
            title=_shortened(axes.get_title("left"), min(wide + 0.4, WIDTH - left)),
            xlabel=_shortened(axes.get_xlabel(), wide + 0.3),
            ylabel=_shortened(axes.get_ylabel(), high + 0.4),
        )
    return figure

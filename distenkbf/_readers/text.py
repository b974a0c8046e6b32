"""Delimited text into columns: a sample shows the layout, and the rest is split in blocks."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from .._arrays import Array
from .._errors import InputError
from . import names
from .columns import MISSING, Columns, text_of
from .dates import DATE
from .header import Line, choose_header, first_data_line, is_value
from .numbers import decimal_mark
from .options import ReadOptions

_DELIMITERS = ("\t", ";", ",", "|", " ")
# A spreadsheet's error values also start with #, and so may the name of a counter.
_COMMENT = re.compile(r'(?!"#")\s*"?(#(?!N/?A\b|[A-Z/0]+[!?]|#+[,;\t])|%|//|!)')
_TRAILING_COMMENT = re.compile(r'\s#\s[^"]*$')
_DATE_AND_CLOCK = re.compile(r"(?<!\S)(\d+[-/.]\d+[-/.]\d+) +(\d+:\d\S*( [AP]M)?)")
_BROKEN_CELL = re.compile(r'"(?<![^,;\t|\n]")[^"\n]+\n[^"]{0,1000}"(?=[,;\t|\n]|$)')
_PREAMBLE_LINES = 1000
_BLOCK_LETTERS = 2**18
_LONGEST_COMPACT = 48


def _one_line_a_row(text: str) -> str:
    """Join the lines of quoted cells, adding empty ones so that rows keep their numbers."""
    if '"' not in text or not _BROKEN_CELL.search(text):
        return text
    # A null, which text never holds, stands for a line break until its row has ended.
    text = _BROKEN_CELL.sub(lambda cell: cell[0].replace("\n", "\0"), text)
    return re.sub("\0.*", lambda row: row[0].replace("\0", " ") + "\n" * row[0].count("\0"), text)


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.strip().replace("\t", " ")
        if "'" in line and '"' not in line:
            line = re.sub(r"(?<!\S)'([^']*)'(?!\S)", r'"\1"', line)
        line = _DATE_AND_CLOCK.sub(r'"\1 \2"', line) if ":" in line else line
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _split(line: str, delimiter: str) -> list[str]:
    return [text_of(cell) for cell in _cells(line, delimiter)]


def _uncommented(line: str) -> str:
    return _TRAILING_COMMENT.sub("", line).rstrip(" ") if "#" in line else line


def _blocks(text: str, start: int, number: int) -> Iterator[tuple[int, list[str]]]:
    """Runs of lines from a place in the text on, each with the number of its first."""
    while start < len(text):
        stop = text.find("\n", start + _BLOCK_LETTERS) % (len(text) + 1)
        lines = text[start:stop].split("\n")
        yield number, lines
        start, number = stop + 1, number + len(lines)


def _content(lines: list[str], blank: str) -> list[int]:
    """The places of those that are neither blank nor comments."""
    return [
        k
        for k, line in enumerate(lines)
        if line[:1].isdigit() or (line.strip(blank) and not _COMMENT.match(line))
    ]


def _choose_delimiter(sample: list[str], options: ReadOptions) -> str:
    """The one that splits most lines into cells that are values."""

    def merit(delimiter: str) -> float:
        rows = [_split(line, delimiter) for line in sample]
        if sum(len(row) > 1 for row in rows) < len(rows) / 2:
            return 0
        cells = list(itertools.chain(*rows))
        return sum(is_value(cell) or cell.lower() in MISSING for cell in cells) / len(cells)

    merits = {
        d: merit(d)
        for d in _DELIMITERS
        if not (d == "," == options.decimal and '"' not in sample[-1])
    }
    # Tabs and semicolons never stand within a value, so any that split the lines settle it.
    best = next((d for d in "\t;" if merits[d]), max(merits, key=merits.__getitem__))
    return best if merits[best] else "\t"


def _head_and_sample(text: str, blank: str) -> tuple[list[str], list[int], list[str]]:
    """The first lines, the places of those with content, and some that are surely data."""
    head: list[str] = []
    filled: list[int] = []
    for number, lines in _blocks(text, 0, 0):
        head += lines
        filled += [number + k for k in _content(lines, blank)]
        if len(filled) > min(2 * _PREAMBLE_LINES, max(60, 10**7 * len(filled) // len(text))):
            break
    # Long enough a preamble may outweigh a short table, but rarely its last third.
    chosen = filled[max(len(filled) // 3, len(filled) - 40) : -10 if len(filled) > 60 else None]
    return head, filled, [_uncommented(head[k]) for k in chosen]


def _as_names(line: Line, delimiter: str, rows: list[list[str]], width: int) -> Line:
    """A line above the data, with one cell for each of their columns if it can be so read."""
    bare = line.text if re.search(r"#\s+\d", line.text) else _uncommented(line.text)
    if delimiter == " ":
        unit = r"(?<!\S)([^\s\"(\[]+) +([(\[][^\s\"]*[)\]])(?!\S)"
        spellings = [
            bare,
            re.sub(unit, r'"\1 \2"', bare),
            '"' + re.sub(r"\s{2,}", '" "', bare.strip()) + '"',
        ]
    else:
        spellings = [bare, line.text]
    options = [_split(spelling, delimiter) for spelling in spellings]
    cells = next((cells for cells in options if len(cells) == width), options[0])
    is_spare = (re.fullmatch(r"|(comment|remark|note)s?", name, re.I) for name in cells[width:])
    if len(cells) > width and all(is_spare):
        return line._replace(cells=cells[:width])
    if len(cells) == width - 1 and not any(row[-1] for row in rows):
        return line._replace(cells=[*cells, ""])
    return line._replace(cells=cells)


def _has_row_names(header: Line, first: Line, second: Line, delimiter: str) -> bool:
    """R writes them with no name above, in quotes or counting from 1."""
    if len(header.cells) != len(first.cells) - 1:
        return False
    counts = [first.cells[0], second.cells[0]] == ["1", "2"] and delimiter != ","
    is_titled = delimiter == " " and header.cells[0] not in ("t", *names.TIME_NAMES)
    return (header.text[0] == first.text[0] == '"') or (counts and not is_titled)


def _compact(cells: Sequence[str]) -> Array:
    """Bytes of one length take a tenth of the memory of strings, unless one cell is long."""
    if max(map(len, cells)) > _LONGEST_COMPACT:
        return np.array(cells, object)
    try:
        return np.array(cells, "S")
    except UnicodeEncodeError:
        return np.array([cell.encode(errors="replace") for cell in cells], "S")


def _split_block(
    lines: list[str], numbers: Array, delimiter: str, width: int, spare: int, source: str
) -> list[Array]:
    """`spare` more cells, of remarks, may end a row."""
    joined = "\n".join(lines)
    if "#" in joined:
        lines = [*map(_uncommented, lines)]
        joined = "\n".join(lines)
    is_plain = delimiter != " " and '"' not in joined
    if is_plain and set(map(str.count, lines, itertools.repeat(delimiter))) == {width - 1}:
        cells = joined.replace("\n", delimiter).split(delimiter)
        return [_compact(cells[k::width]) for k in range(width)]
    rows = []
    for line, number in zip(lines, numbers, strict=True):
        rows.append(row := _cells(line, delimiter))
        if len(row) < width or any(map(str.strip, row[width + spare :])) or line.count('"') % 2:
            raise InputError(
                f"{source}, row {number}: '{line[:50]}' has {len(row)} cells where the other rows "
                f"have {width}. Complete it (NA marks a missing value), or start it with # if it "
                "is a remark."
            )
    return [_compact(cells) for cells in itertools.islice(zip(*rows, strict=False), width)]


def _find_header(
    head: list[str],
    lines: list[Line],
    first: int,
    delimiter: str,
    rows: list[list[str]],
    source: str,
    options: ReadOptions,
) -> Line | None:
    width = len(rows[0])
    above = [_as_names(line, delimiter, rows, width) for line in lines[:first]]
    if above and _has_row_names(above[-1], lines[first], lines[first:][:2][-1], delimiter):
        return above[-1]._replace(cells=["", *above[-1].cells])
    # NumPy's savetxt and many archives write the header, and perhaps units, as comments.
    remarks = [
        _as_names(Line(k + 1, head[k].lstrip("#%/! "), []), delimiter, rows, width)
        for k in range(max(0, lines[first].number - 4), lines[first].number - 1)
        if _COMMENT.match(head[k])
    ]
    header = choose_header(above, width, options, False) or choose_header(
        remarks, width, options, True
    )
    if (
        header is None
        and above
        and len(above[-1].cells) > 1
        and all(above[-1].cells)
        and delimiter != " "
    ):
        raise InputError(
            f"{source}, row {above[-1].number}: the header has {len(above[-1].cells)} names, but "
            f"the rows below have {width} cells. If commas are both delimiter and decimal mark, "
            "save the file with semicolons."
        )
    return header


def _refuse_blank_rows(text: str, numbers: Array, source: str) -> None:
    if len(gaps := np.setdiff1d(np.arange(numbers[0], numbers[-1]), numbers)):
        lines = text.split("\n")
        for number in (number for number in gaps if not lines[number - 1].strip()):
            raise InputError(
                f"{source}, row {number} is blank, and there is no time column to tell whether a "
                "reading is missing. Write NA there, or delete the row."
            )


def read_text(
    text: str, source: str, options: ReadOptions, delimiter: str | None = None
) -> Columns:
    if declared := re.match(r'"?sep=(.)"?[ \t]*(?=\n)', text):
        delimiter, text = declared[1], text[declared.end() :]
    text, blank = _one_line_a_row(text), ' \t,;|"\u00a0' if options.has_time else " "
    head, filled, sample = _head_and_sample(text, blank)
    if not sample:
        raise InputError(f"{source} holds no data.")
    delimiter = delimiter or _choose_delimiter(sample, options)
    rows = [_split(line, delimiter) for line in sample]
    rows = [row for row in rows if any(map(is_value, row))] or rows
    width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
    rows = [row for row in rows if len(row) == width]
    valued = {
        k: bool(DATE.fullmatch(value))
        for k in range(width)
        if (value := next((row[k] for row in reversed(rows) if is_value(row[k])), None))
    }
    lines = [
        Line(k + 1, head[k], _split(_uncommented(head[k]), delimiter))
        for k in filled[: min(_PREAMBLE_LINES, max(20, 10**5 // width))]
    ]
    first = first_data_line(lines, valued) if valued else len(lines)
    if first == len(lines):
        raise InputError(
            f"{source} holds no table of numbers. Check the file, and observations.sheet if it is "
            "a workbook."
        )
    header = _find_header(head, lines, first, delimiter, rows, source, options)
    spare = (
        max(0, sum(map(bool, _split(header.text, delimiter)[width:])))
        if header and delimiter != " "
        else 0
    )
    # Files that were joined end to end repeat their header.
    repeated = {line.text for line in lines[:first] if header and line.number >= header.number}
    repeated |= {lines[first - 1].text} if first else set()

    parts, numbers, skipped = [], [], lines[first].number - 1
    for number, block in _blocks(text, sum(map(len, head[:skipped])) + skipped, skipped + 1):
        if kept := [k for k in _content(block, blank) if block[k] not in repeated]:
            numbers.append(number + np.array(kept, np.int32))
            block = [block[k] for k in kept]
            parts.append(_split_block(block, numbers[-1], delimiter, width, spare, source))
    cells = [np.concatenate(column) for column in zip(*parts, strict=True)]
    table = Columns(
        source,
        header.cells if header else [f"column {k}" for k in range(width)],
        cells,
        np.concatenate(numbers),
    )
    if not options.has_time and width == 1:
        _refuse_blank_rows(text, table.rows, source)
    numeric = [cells[k] for k, is_date in valued.items() if not is_date]
    table.decimal = options.decimal or decimal_mark(numeric, source, delimiter != ";")
    return table

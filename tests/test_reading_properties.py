"""Seeded sweeps: no spelling changes the data, and no damage gets past InputError."""

import datetime
import random

import numpy as np
import pytest
from test_readers import CLEAN, data_of
from test_reading_formats import WRITERS
from test_reading_series import HERD
from test_reading_tables import LAYOUTS

import distenkbf as dk

TIME_FORMS = {
    "hours": None,
    "date": "%Y-%m-%d %H:%M:%S",
    "Time (UTC)": "%Y-%m-%dT%H:%MZ",
    "stamp": "%Y%m%d%H%M",
    "Datum": "%d.%m.%Y %H:%M",
    "when": "%d/%m/%Y %H:%M",
    "Date Time": "%m/%d/%y %I:%M:%S %p",
    "logged": "%d-%b-%Y %H:%M",
    "Date|Time": "%Y/%m/%d|%H:%M",
    "year|month|day|hour|minute": "%Y|%m|%d|%H|%M",
    "YR|DOY|HR|MIN": "%Y|%j|%H|%M",
}


def spelt(rng, hours, values):
    """One table as text, with the options that its author would know to give."""
    delimiter = rng.choice([",", ";", "\t", "|", " ", ", ", "   "])
    header, form = rng.choice(list(TIME_FORMS.items()))
    mark = rng.choice(["NA", "nan", "#N/A", "-", "-999", "?"] + [""] * bool(delimiter.strip(" ")))
    point = rng.choice(".,") if delimiter in ";\t" else "."
    start = datetime.datetime(2019, 1, 1) + datetime.timedelta(rng.randrange(800))
    rows = [[*header.split("|"), "u", "v"]]
    for hour, row in zip(hours, values, strict=True):
        date = start + datetime.timedelta(hours=hour)
        time = date.strftime(form).split("|") if form else [str(hour).replace(".", point)]
        rows.append(time + [mark if np.isnan(v) else str(v).replace(".", point) for v in row])
    if rng.random() < 0.2:
        rows[1:] = rows[:0:-1]
    if rng.random() < 0.3:
        name, first = rng.choice(["Sample", "No.", "record"]), rng.choice([0, 1, 58])
        rows = [[str(first + k - 1) if k else name, *row] for k, row in enumerate(rows)]
    if rng.random() < 0.3:
        rows.insert(1, [rng.choice(["(-)", "[m]", "m/s", "degC"]) for _ in rows[0]])
    quotes_all = rng.random() < 0.2

    def quoted(cell):
        return f'"{cell}"' if quotes_all or (" " in cell and delimiter.isspace()) else cell

    lines = [delimiter.join(map(quoted, row)) for row in rows]
    above = rng.choice(
        [[], ["Weir 4, upper gauge"], ["# by hand", ""], [f"Depth{delimiter}12", ""]]
    )
    text = rng.choice(["\n", "\r\n"]).join(above + lines + [""] * rng.randrange(3))
    options = {"missing": mark} if mark in ("-999", "?") else {}
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])), options


@pytest.mark.parametrize("seed", range(4))
def test_every_spelling_gives_the_same_data_or_a_refusal(seed, saved):
    rng, numbers, refusals = random.Random(seed), np.random.default_rng(seed), []
    for _ in range(150):
        rows = rng.choice([4, 9, 70])
        hours = np.append(0, np.cumsum(numbers.choice([0.5, 1, 7.25, 30], rows - 1))).tolist()
        values = numbers.normal(0, 40, (rows, 2)).round(2)
        values[numbers.integers(rows), numbers.integers(2)] = np.nan
        content, options = spelt(rng, hours, values)
        try:
            data = data_of(saved(content), time_unit="hours", **options)
        except dk.InputError as error:
            refusals.append(str(error))
            continue
        assert data.names == ["u", "v"] and data.times.tolist() == hours, content
        np.testing.assert_array_equal(data.values, values, err_msg=str(content))
    assert [text for text in refusals if "ambiguous" not in text] == []
    assert len(refusals) < 25


SCRAPS = [*(bytes([byte]) for byte in b"\n\r\t ,;\"'#-+.:/09eT\0\xff"), b"NA", b"1e999", b"9" * 30]
SCRAPS += ["−é²٣".encode(), b" PM", b"2020-13-01", b"\n\n", b"inf"]
OPTIONS = {
    "time": [0, 1, "t", "date", [0, 1], [0, 1, 2], [], -1],
    "columns": [1, "flow", "y", [1, 2], [1, 1], []],
    "dt": [0.5],
    "time_unit": [None, "months", "ages"],
    "date_format": ["%Y", "%d/%m/%Y %H:%M", "%", "mixed"],
    "decimal": [","],
    "encoding": ["ascii", "hex"],
    "missing": [[], [0, "x"]],
    "track": [0, 1],
    "geographic": [True],
    "errors": [1, [1, 2], "y", np.ones(3), [], {}, True],
    "series": [0, "cow", "k", "n", ["a", "b", "a"], 1.5],
    "inputs": [[2], "y", {"file": "absent"}, {"file": np.eye(3)}, np.ones(4), (), {"file": 3}],
    "values": ["differences"],
}


def damaged(rng, content):
    for _ in range(rng.randrange(4)):
        place, length = rng.randrange(len(content) + 1), rng.choice([0, 0, 1, 1, 5, 10**6])
        scrap = rng.choice([*SCRAPS, b"", content[rng.randrange(place + 1) : place][-30:]])
        content = content[:place] + scrap + content[place + length :]
    return content


def assert_sound_or_refused(rng, path, is_text):
    keys = rng.sample(sorted(OPTIONS), rng.randrange(4))
    options = {"time_unit": "days"} | {key: rng.choice(OPTIONS[key]) for key in keys}
    try:
        data = data_of(path, rng.choice(["discrete", "integrated"]), **options)
    except dk.InputError as error:
        # That message is for a library's failure, and text needs no library.
        assert not (is_text and str(error).startswith("Cannot read")), (path.read_bytes(), options)
        return
    assert np.isfinite(data.times).all() and not np.isinf(data.values).any()
    assert all((np.diff(data.times[span]) >= 0).all() for span in data.spans)
    assert data.values.shape == (len(data.times), len(data.names))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(4))
def test_damaged_text_raises_nothing_but_input_errors(seed, saved):
    rng, samples = random.Random(seed), [CLEAN, HERD, *LAYOUTS.values()]
    for _ in range(600):
        path = saved(damaged(rng, rng.choice(samples).encode()))
        assert_sound_or_refused(rng, path, is_text=True)


@pytest.mark.parametrize("kind", WRITERS)
def test_cut_files_and_odd_options_raise_nothing_but_input_errors(kind, saved, tmp_path):
    WRITERS[kind](tmp_path / "whole")
    rng, content = random.Random(kind), (tmp_path / "whole").read_bytes()
    for _ in range(40):
        end = rng.choice([None, None, rng.randrange(len(content))])
        assert_sound_or_refused(rng, saved(content[:end]), is_text=False)

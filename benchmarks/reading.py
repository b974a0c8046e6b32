"""Time and memory to load a million rows of CSV, each table in a process of its own."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import distenkbf as dk

ROWS = 10**6


def tables():
    """Each spelling's name, with its text."""
    import pandas as pd

    values = np.random.default_rng(0).normal(20, 3, (ROWS, 2))
    frame = pd.DataFrame({"time": np.arange(ROWS) / 100, "u": values[:, 0], "v": values[:, 1]})
    short = frame.round(3)
    dated = short.assign(time=pd.date_range("2020-01-01", periods=ROWS, freq="min"))
    yield "full precision", frame.to_csv(index=False)
    yield "three decimals", short.to_csv(index=False)
    yield "one short column", short[["time", "u"]].round(2).to_csv(index=False)
    gappy = short.assign(u=short.u.mask(values[:, 1] > 23))
    yield "decimal commas, gaps", gappy.to_csv(index=False, sep=";", decimal=",", na_rep="NA")
    yield "spaces", short.to_csv(index=False, sep=" ")
    yield "ISO dates", dated.to_csv(index=False)
    yield "ISO dates, quoted", dated.to_csv(index=False, date_format="%FT%TZ", quoting=2)
    yield "day first", dated.to_csv(index=False, date_format="%d/%m/%Y %H:%M")


def memory(field):
    """In bytes, from Linux."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def measure(path):
    observations, size = dk.Observations, Path(path).stat().st_size
    before, start = memory("VmRSS"), time.perf_counter()
    data = observations("discrete", path, R=1, time_unit="days")
    seconds = time.perf_counter() - start
    assert len(data.times) == ROWS
    print(seconds, (memory("VmHWM") - before) / size)


def main():
    print("| table | MB | seconds: median | range | memory, in file sizes |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, text in tables():
            path.write_text(text)
            printed = [subprocess.check_output([sys.executable, __file__, path]) for _ in range(5)]
            seconds, growth = np.loadtxt(printed).T
            times = f"{np.median(seconds):.2f} | {seconds.min():.2f} to {seconds.max():.2f}"
            print(f"| {name} | {len(text) / 1e6:.0f} | {times} | {growth.max():.1f} |")


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()

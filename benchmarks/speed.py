"""The tables of docs/performance.md, in about ten minutes on an otherwise idle machine.

    python benchmarks/speed.py [loops] [ranks] [costs] [growth] [--dapper PYTHON]

PYTHON is the interpreter of an environment with DAPPER; without it that row is left out.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import json
import math
import sys
import tempfile
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import numpy_filters
import numpy_models
from problems import ROOT, best_of, example, output_of, ring, seconds
from tabulate import tabulate

import distenkbf as dk
from distenkbf._kernels.random import Normals, Purpose
from distenkbf._mixture.transport import mixing_matrix

HERE = Path(__file__).parent
SIZES = {"ou": {}, "heat": {"truth.duration": 0.25}, "wave": {"filter.refine": False}}


def show(rows, *headers):
    print(tabulate(rows, headers, "github", disable_numparse=True), end="\n\n", flush=True)


def with_numpy_model(name, experiment, integrator="euler"):
    built_in, function = experiment.model._equation, getattr(numpy_models, name)
    dynamics = (
        {"step": function} if name == "wave" else {"drift": function, "integrator": integrator}
    )
    priors = {key: entry for key, entry in built_in.entries.items() if isinstance(entry, dict)}
    start = {"mean": built_in.start_mean, "cov": built_in.start_cov}
    model = dk.Model(**dynamics, Q=built_in.Q, x0=start, parameters=priors)
    return dk.Experiment(model, experiment.observations, experiment.method)


def baseline(name, experiment):
    data = experiment.observations
    return lambda: getattr(numpy_filters, name)(np.diff(data.values, axis=0), data.times[1])


def loops(arguments):
    rows, square = [], np.ones((1000, 1000))
    for name, changes in SIZES.items():
        experiment = example(name, changes)
        tasks = baseline(name, experiment), experiment.run, with_numpy_model(name, experiment).run
        by_hand, built_in, own, product = best_of(
            3, *tasks, lambda: [square @ square for _ in range(10)]
        )
        step = 1e6 / (len(experiment.observations.times) - 1)
        ratios = (f"{by_hand / time:.1f}×" for time in (built_in, own))
        rows.append([name, f"{by_hand * step:.0f}", f"{built_in * step:.0f}", *ratios])
    show(rows, "problem", "NumPy by hand, µs a step", "distenkbf", "ratio", "with a NumPy model")

    # A group's step: the Gram matrix, its factor, one triangular solve, and the 200 by 100 product.
    flops = 400 * 20 * 100**3 * (1 + 1 / 3 + 1 + 4)
    print(
        f"wave: {flops / built_in / 1e9:.1f} Gflop/s, {flops / built_in / (2e10 / product):.0%} "
        f"of dgemm's {20 / product:.1f}"
    )
    out = np.empty((1, 200, 100))
    normals = Normals(0, Purpose.FILTER)
    generator = np.random.default_rng(0)
    ours, numpys = best_of(
        200, lambda: normals.fill(out, 0, 200, 0), lambda: generator.standard_normal(out=out)
    )
    print(
        f"A normal draw: {ours / out.size * 1e9:.1f} ns; NumPy's: "
        f"{numpys / out.size * 1e9:.1f} ns\n"
    )

    if arguments.dapper:
        experiment = example("lorenz96")
        found = json.loads(
            output_of(arguments.dapper, HERE / "dapper_lorenz96.py").splitlines()[-1]
        )
        times = best_of(5, experiment.run, with_numpy_model("lorenz96", experiment, "rk4").run)
        result = experiment.run()
        rmse = np.sqrt(np.mean((result.state_mean - result.truth_state) ** 2, axis=1))[400:].mean()
        rows = [
            [
                f"DAPPER {found['version']}",
                f"{found['seconds']:.2f}",
                f"{found['rmse']:.3f}",
                "",
                "",
            ]
        ]
        rows += [["DAPPER without diagnostics", f"{found['bare']:.2f}", "", "", ""]]
        for label, time in zip(("distenkbf", "with a NumPy model"), times, strict=True):
            rows += [
                [
                    label,
                    f"{time:.2f}",
                    f"{rmse:.3f}",
                    *(f"{found[k] / time:.1f}×" for k in ("seconds", "bare")),
                ]
            ]
        show(
            rows,
            "Lorenz-96, 3000 cycles",
            "seconds",
            "RMSE",
            "against DAPPER",
            "without its diagnostics",
        )


def on_two_ranks(name):
    return json.loads(output_of(sys.executable, HERE / "on_ranks.py", name, ranks=2))


def ranks(_):
    found = {name: on_two_ranks(name) for name in ("wave", "split")}
    rows = [
        [
            name,
            f"{f['alone'] / f['together']:.2f}×",
            f"{2 * f['alone'] / f['copies']:.2f}×",
            f"{f['collectives']:.1f}",
            f"{f['bytes']:.3g}",
        ]
        for name, f in found.items()
    ]
    show(
        rows,
        "problem",
        "2 ranks against 1",
        "two independent runs",
        "collectives a row",
        "bytes a row",
    )
    by_hand = best_of(2, baseline("wave", example("wave")))[0]
    print(f"wave on 2 ranks against NumPy by hand: {by_hand / found['wave']['together']:.1f}×")
    link = on_two_ranks("network")
    print(
        f"Allreduce: {link['latency'] * 1e6:.1f} µs + bytes / {1e-9 / link['per_byte']:.1f} GB/s\n"
    )
    projection(found, link)


def projection(found, link):
    """Weak scaling: a rank keeps its share, and a collective takes log₂ P latencies."""
    wave, split = (found[name]["alone"] / found[name]["rows"] for name in ("wave", "split"))
    plans = {
        count: [transport_seconds(count, n) for n in (1, 3)] for count in (16, 64, 256, 1024, 4096)
    }
    rows = []
    for count, plan in plans.items():

        def reduce(collectives, size, count=count):
            return collectives * link["latency"] * math.log2(count) + 2 * size * link[
                "per_byte"
            ] * (1 - 1 / count)

        group = wave / 20
        replay = group / (group + reduce(1 / 100, 40))
        online = [group / (group + reduce(1, 8 * count) + time * 10 / 400) for time in plan]
        members = (
            split / 2 / (split / 2 + reduce(found["split"]["collectives"], found["split"]["bytes"]))
        )
        rows.append([count, *(f"{share:.0%}" for share in (replay, *online, members))])
    show(
        rows,
        "ranks (projected)",
        "replay, a group a rank",
        "online pass, 1 parameter",
        "3 parameters",
        "EnKBF, 100 members a rank",
    )


def costs(_):
    with tempfile.TemporaryDirectory() as folder:
        program, path = [sys.executable, "-m", "distenkbf"], Path(folder, "result.h5")
        tiny = [
            *program,
            "run",
            ROOT / "examples/ou/ou.toml",
            "-o",
            path,
            "--force",
            "--set",
            "truth.duration=1",
        ]
        fresh = {"env": os.environ | {"NUMBA_CACHE_DIR": folder}}
        rows = [["a tiny run, cold cache", f"{seconds(lambda: output_of(*tiny, **fresh)):.1f} s"]]
        warm, usage = best_of(
            5, lambda: output_of(*tiny, **fresh), lambda: output_of(*program, "--help")
        )
        rows += [["a tiny run, warm cache", f"{warm:.2f} s"], ["--help", f"{usage:.2f} s"]]
        for name, changes in SIZES.items():
            usual = example(name, changes)
            bare = example(name, changes | {"output": {"every": 10**9, "snapshots": 0}})
            written, silent = best_of(5, lambda e=usual: e.run(path, force=True), bare.run)
            rows.append([f"default output, {name}", f"{written / silent - 1:+.1%}"])
        for count in (10**5, 10**6):
            table = np.column_stack(
                [np.arange(count), np.random.default_rng(0).normal(size=(count, 2))]
            )
            np.savetxt(
                csv := Path(folder, "data.csv"), table, "%.8g", ",", header="t,u,v", comments=""
            )
            time = best_of(2, lambda: dk.Observations("discrete", csv, R=1))[0]
            rows.append([f"reading a CSV of {count} rows", f"{time:.2f} s"])
    show(rows, "cost", "measured")


def time_and_memory(experiment):
    time = best_of(3, experiment.run)[0]
    tracemalloc.start()
    experiment.run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([time, peak / 1e6])


def transport_seconds(groups, parameters):
    generator = np.random.default_rng(0)
    points = generator.normal(size=(parameters, groups))
    weights = generator.dirichlet(np.full(groups, 3))
    return best_of(1 + (groups * parameters < 5000), lambda: mixing_matrix(weights, points))[0]


def growth(_):
    base = {"states": 1000, "observed": 20, "members": 100, "rows": 100, "groups": 4}
    rows = []
    for key in ("rows", "members", "groups", "states"):
        method = {"method": "hybrid", "threshold": 0} if key == "groups" else {}
        small, large = (
            time_and_memory(ring(**base | {key: base[key] * n}, **method)) for n in (1, 10)
        )
        rows.append(
            [f"{key}: {base[key]} to {10 * base[key]}", *(f"{r:.1f}×" for r in large / small)]
        )
    show(rows, "ten times the", "time", "memory")
    time, memory = time_and_memory(ring(10**5, 10**4, 50, rows=10))
    print(
        f"10⁵ states, 10⁴ observed, M = 50: {time / 10:.2f} s a row, {memory:.0f} MB at the peak\n"
    )
    rows = [
        [count, *(f"{transport_seconds(count, n):.3f}" for n in (1, 3))]
        for count in (100, 1000, 4000)
    ]
    show(rows, "groups", "one transport, seconds: 1 parameter", "3 parameters")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["loops", "ranks", "costs", "growth"])
    parser.add_argument("--dapper", metavar="PYTHON")
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for table in chosen.tables:
        {"loops": loops, "ranks": ranks, "costs": costs, "growth": growth}[table](chosen)

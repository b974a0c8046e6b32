"""The tables of docs/performance.md. Run it on an otherwise idle machine.

    python benchmarks/speed.py [TABLE ...] [--rounds N] [--baseline FILE]
                               [--jax PYTHON] [--dapper PYTHON]

Rivals take turns within a round, and a ratio is the median over the rounds.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import json
import math
import runpy
import sys
import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import numpy_filters
from numpy_models import SMALL
from output_cost import file_share, history_shares, median_interval
from problems import (
    ROOT,
    ROWS,
    built_in,
    example,
    in_turns,
    median_seconds,
    output_of,
    ring,
    show,
    small_model,
    timer,
    with_numpy_model,
)

import distenkbf as dk
from distenkbf._mixture.transport import mixing_matrix

HERE = Path(__file__).parent
LARGE = ("ou", "heat", "wave")
SHARED = ("wave", "split", "local")
TARGETS = dict.fromkeys(SMALL, 4) | {
    "pendulum": 6,
    "ou": 5,
    "heat": 8,
    "wave": 2.2,
    "wave, 2 ranks": 4,
    "wave, with reruns and checks": 2.2,
}


def ratio(rivals, ours):
    ratios = np.divide(rivals, ours)
    return f"{np.median(ratios):.1f}× ({ratios.min():.1f} to {ratios.max():.1f})"


def median(times):
    return f"{np.median(times):.3f}"


def printed_json(*command, ranks=1):
    return json.loads(output_of(*command, ranks=ranks).splitlines()[-1])


def on_two_ranks(*words):
    return printed_json(sys.executable, HERE / "on_ranks.py", *words, ranks=2)


def by_hand(name, experiment, arguments):
    """A timer of the baseline, which fails rather than time arithmetic on NaNs."""
    data, model = experiment.observations, {}
    if name in SMALL:
        model = dict(zip(("drift", "centre"), SMALL[name], strict=True))
    if arguments.baseline:
        task = runpy.run_path(arguments.baseline)["pendulum" if model else name]
    elif model:
        task = partial(numpy_filters.filter_runs, data.values, data.times[1])
    else:
        task = partial(getattr(numpy_filters, name), np.diff(data.values, axis=0), data.times[1])

    def checked():
        with np.errstate(over="raise", invalid="raise"):
            assert np.isfinite(task(**model)).all(), name

    return timer(checked)


def warmed(experiment):
    """A timer of the experiment, whose first run loads the kernels and shows that it is sound."""
    result = experiment.run()
    assert np.isfinite(result.state_mean).all() and np.isfinite(result.log_evidence).all()
    assert (result.posterior_std > 0).all()
    if experiment.model._equation.compile and "in Python" in result.attrs["functions"]:
        print(f"Note: {result.attrs['functions']}", file=sys.stderr)
    return timer(experiment.run)


def wave_on_two_ranks(model):
    return partial(on_two_ranks, "wave_pass", ROWS["wave"], model)


def targets(arguments):
    rows = []
    for name in (*SMALL, *LARGE):
        experiment = (
            small_model(name, ROWS["small"]) if name in SMALL else built_in(name, ROWS[name])
        )
        timers = {name: warmed(experiment)}
        if name == "wave":
            timers["wave, 2 ranks"] = wave_on_two_ranks("built_in")
            timers["wave, with reruns and checks"] = timer(
                example(name, {"filter.refine": False}).run
            )
        rival, *ours = in_turns(
            arguments.rounds, by_hand(name, experiment, arguments), *timers.values()
        )
        for label, times in zip(timers, ours, strict=True):
            is_met = np.median(rival / times) >= TARGETS[label]
            verdict = f"{TARGETS[label]}×, {'met' if is_met else 'missed'}"
            rows.append([label, median(rival), median(times), ratio(rival, times), verdict])
    show(rows, "problem", "NumPy by hand, s", "distenkbf, s", "ratio (range)", "target")


def fit(arguments):
    experiment = example("wave")
    rival, ours = in_turns(
        arguments.rounds, by_hand("wave", experiment, arguments), timer(experiment.run)
    )
    rows = [["wave", median(rival), median(ours), ratio(ours, rival), "at most 2.5"]]
    show(rows, "a whole fit", "a pass by hand, s", "distenkbf, s", "in such passes", "target")


def small(arguments):
    rows = []
    for name in SMALL:
        traced, in_python = (small_model(name, ROWS["small"], compile) for compile in (True, False))
        rival, *ours = in_turns(
            arguments.rounds, by_hand(name, traced, arguments), warmed(traced), warmed(in_python)
        )
        rows.append([name, median(rival), *(ratio(rival, times) for times in ours)])
    show(rows, "model", "NumPy by hand, s", "by default", "with compile=False")


def large(arguments):
    rows = []
    for name in LARGE:
        experiment = built_in(name, ROWS[name])
        timers = [warmed(experiment), warmed(with_numpy_model(name, experiment))]
        if name == "wave":
            timers += [wave_on_two_ranks(model) for model in ("built_in", "numpy")]
        rival, *ours = in_turns(arguments.rounds, by_hand(name, experiment, arguments), *timers)
        step, ratios = f"{np.median(rival) / ROWS[name] * 1e6:.0f}", [ratio(rival, t) for t in ours]
        rows.append([name, step, *ratios[:2]])
        if name == "wave":
            rows.append(["wave, 2 ranks", step, *ratios[2:]])
    show(rows, "problem", "NumPy by hand, µs a row", "built in", "as a NumPy model")


def jax(arguments):
    experiment, about = small_model("pendulum", ROWS["small"]), {}
    with tempfile.TemporaryDirectory() as folder:
        np.save(readings := Path(folder, "readings.npy"), experiment.observations.values)

        def peer():
            about.update(printed_json(arguments.jax, HERE / "jax_pendulum.py", readings))
            return about["seconds"]

        times = in_turns(
            arguments.rounds, by_hand("pendulum", experiment, arguments), peer, warmed(experiment)
        )
    labels = "NumPy by hand", f"JAX {about['version']}", "distenkbf"
    rows = [
        [label, median(own), ratio(times[0], own), ratio(times[1], own)]
        for label, own in zip(labels, times, strict=True)
    ]
    show(rows, "pendulum", "seconds", "against NumPy", "against JAX")


def dapper(arguments):
    experiment, about = example("lorenz96", {"filter.dt": 0.05}), {}
    ours = {
        "distenkbf": experiment,
        "distenkbf with a NumPy model": with_numpy_model("lorenz96", experiment, "rk4"),
    }

    def peer():
        about.update(printed_json(arguments.dapper, HERE / "dapper_lorenz96.py"))
        return about["seconds"]

    full, bare, *times = in_turns(
        arguments.rounds, peer, lambda: about["bare"], *map(warmed, ours.values())
    )
    rows = [
        [f"DAPPER {about['version']}", median(full), f"{about['rmse']:.3f}", "", ""],
        ["DAPPER without diagnostics", median(bare), "", "", ""],
    ]
    for (label, own), spent in zip(ours.items(), times, strict=True):
        result = own.run()
        rmse = np.sqrt(np.mean((result.state_mean - result.truth_state) ** 2, axis=1))[400:].mean()
        rows.append([label, median(spent), f"{rmse:.3f}", ratio(full, spent), ratio(bare, spent)])
    show(
        rows,
        "Lorenz-96, 3000 cycles",
        "seconds",
        "RMSE",
        "against DAPPER",
        "without its diagnostics",
    )


def output(arguments):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "result.h5")
        for name in (*LARGE, "pendulum"):
            experiment = (
                small_model(name, ROWS["small"]) if name in SMALL else built_in(name, ROWS[name])
            )
            experiment.run(path, force=True)
            rounds = range(arguments.rounds)
            files = median_interval([file_share(experiment, path) for _ in rounds])
            history = median_interval(np.concatenate([history_shares(experiment) for _ in rounds]))
            total = history + files * (1 + history)
            verdict = "yes" if total[2] < 0.05 else "no" if total[1] > 0.05 else "undecided"
            cells = ("{:.1%} ({:.1%} to {:.1%})".format(*part) for part in (history, files, total))
            rows.append([name, *cells, verdict])
    show(rows, "default output", "history", "file work", "in all", "under 5%")


def startup(arguments):
    program = [sys.executable, "-m", "distenkbf"]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}

        def command(*words):
            return timer(lambda: output_of(*program, *words, env=environment))

        def run(file, duration):
            changes = f"--set=truth.duration={duration}", "--set=filter.dt=0.005"
            return command("run", file, "-o", folder / "result.h5", "--force", *changes)

        ou, own = ROOT / "examples/ou/ou.toml", folder / "own.toml"
        own.write_text(
            ou.read_text().replace('builtin = "ou"', 'drift = "own.py:drift"\nintegrator = "euler"')
        )

        def new_model():
            # A constant that no cache has seen, and enough rows for the drift to be compiled.
            scale = 1 + 1e-3 * np.random.default_rng().random()
            (folder / "own.py").write_text(f"def drift(t, x, a):\n    return {scale} * a * x\n")
            spent = run(own, 30)()
            assert dk.open_result(folder / "result.h5").attrs["functions"] == "drift compiled"
            return spent

        cold = run(ou, 1)()
        run(ou, 30)(), new_model()  # Longer runs reach further kernels.
        usage, warm, known, new = in_turns(
            arguments.rounds, command("--help"), run(ou, 1), run(ou, 30), new_model
        )
    rows = [
        ["--help", median(usage), ""],
        ["a tiny run, warm cache", median(warm), "1.5"],
        ["a tiny run, cold cache (once)", median(cold), "20"],
        ["what a new model adds", median(new - known), "2"],
    ]
    show(rows, "start-up", "seconds", "target")


def ranks(arguments):
    found = {name: on_two_ranks("scaling", name, arguments.rounds) for name in SHARED}
    rows = [
        [
            name,
            ratio(f["alone"], f["together"]),
            ratio(2 * np.array(f["alone"]), f["copies"]),
            f"{np.median(np.divide(f['copies'], f['together'])) / 2:.0%}",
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
        "share of that",
        "collectives a row",
        "bytes a row",
    )
    link = on_two_ranks("network")
    print(
        f"Allreduce: {link['latency'] * 1e6:.1f} µs + bytes / {1e-9 / link['per_byte']:.1f} GB/s\n"
    )
    projection(found, link)


def crowd(arguments):
    cores, rows = len(os.sched_getaffinity(0)), []
    for name in SHARED:
        task = partial(printed_json, sys.executable, HERE / "on_ranks.py", "whole_run", name)
        even, crowded = in_turns(
            arguments.rounds, *(partial(task, ranks=count) for count in (cores, cores + 1))
        )
        rows.append([name, median(even), ratio(crowded, even)])
    show(rows, "problem", "a rank a core, s", "one rank more, against that")


def projection(found, link):
    """Weak scaling: a rank keeps its share, and a collective takes log₂ P latencies."""
    wave, split = (
        np.median(found[name]["alone"]) / found[name]["rows"] for name in ("wave", "split")
    )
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
        refinement = group / (group + reduce(1 / 100, 40))
        online = [group / (group + reduce(1, 8 * count) + time * 10 / 400) for time in plan]
        members = (
            split / 2 / (split / 2 + reduce(found["split"]["collectives"], found["split"]["bytes"]))
        )
        rows.append([count, *(f"{share:.0%}" for share in (refinement, *online, members))])
    show(
        rows,
        "ranks (projected)",
        "refinement, a group a rank",
        "online pass, 1 parameter",
        "3 parameters",
        "EnKBF, 100 members a rank",
    )


def time_and_memory(experiment, rounds):
    experiment.run()
    time = median_seconds(rounds, experiment.run)[0]
    tracemalloc.start()
    experiment.run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([time, peak / 1e6])


def transport_seconds(groups, parameters):
    generator = np.random.default_rng(0)
    points = generator.normal(size=(parameters, groups))
    weights = generator.dirichlet(np.full(groups, 3))
    return median_seconds(
        3 if groups * parameters < 5000 else 1, lambda: mixing_matrix(weights, points)
    )[0]


def growth(arguments):
    base = {"states": 1000, "observed": 20, "members": 100, "rows": 100, "groups": 4}
    rows = []
    for key in ("rows", "members", "groups", "states"):
        method = {"method": "hybrid", "threshold": 0} if key == "groups" else {}
        small, large = (
            time_and_memory(ring(**base | {key: base[key] * n}, **method), arguments.rounds)
            for n in (1, 10)
        )
        rows.append(
            [f"{key}: {base[key]} to {10 * base[key]}", *(f"{r:.1f}×" for r in large / small)]
        )
    show(rows, "ten times the", "time", "memory")
    time, memory = time_and_memory(ring(10**5, 10**4, 50, rows=10), arguments.rounds)
    print(
        f"10⁵ states, 10⁴ observed, M = 50: {time / 10:.3f} s a row, {memory:.0f} MB at the peak\n"
    )
    rows = [
        [count, *(f"{transport_seconds(count, n):.3f}" for n in (1, 3))]
        for count in (100, 1000, 4000)
    ]
    show(rows, "groups", "one transport, seconds: 1 parameter", "3 parameters")


TABLES = {
    table.__name__: table
    for table in (
        targets,
        fit,
        small,
        large,
        jax,
        dapper,
        output,
        startup,
        ranks,
        crowd,
        growth,
    )
}


def parse_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "tables", nargs="*", metavar="TABLE", help=f"{', '.join(TABLES)}; by default all"
    )
    parser.add_argument("--rounds", type=int, default=5, metavar="N", help="5 by default")
    parser.add_argument(
        "--baseline",
        metavar="FILE",
        help="a module whose ou(), heat(), wave() and pendulum(drift, centre) are the rivals",
    )
    parser.add_argument("--jax", metavar="PYTHON", help="of an environment with JAX")
    parser.add_argument("--dapper", metavar="PYTHON", help="of an environment with DAPPER")
    arguments = parser.parse_args()
    absent = {peer for peer in ("jax", "dapper") if not getattr(arguments, peer)}
    for name in arguments.tables:
        if name not in TABLES:
            parser.error(f"there is no table {name!r}; choose from {', '.join(TABLES)}")
        if name in absent:
            parser.error(f"the {name} table needs --{name} PYTHON")
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    if arguments.baseline and not Path(arguments.baseline).is_file():
        parser.error(f"there is no file {arguments.baseline}")
    arguments.tables = arguments.tables or [name for name in TABLES if name not in absent]
    return arguments


if __name__ == "__main__":
    chosen = parse_arguments()
    warnings.simplefilter("ignore", UserWarning)
    for name in chosen.tables:
        TABLES[name](chosen)

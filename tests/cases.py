"""Problems and helpers that several test files use."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from exact import batch_filter
from scipy import stats
from threadpoolctl import threadpool_limits

import distenkbf as dk

ROOT = Path(__file__).parents[1]
KINDS = ["increments", "integrated", "discrete"]

F = np.array([[-0.5, 1.0, 0.0], [-1.0, -0.4, 0.3], [0.2, -0.3, -0.8]])
Q = np.array([[0.5, 0.1, 0.05], [0.1, 0.4, -0.1], [0.05, -0.1, 0.3]])
H = np.array([[1.0, 0.5, 0.0], [0.0, -0.4, 1.0]])
R = np.array([[0.1, 0.04], [0.04, 0.2]])
START = {"mean": np.array([1.0, -0.5, 0.2]), "cov": 0.3 * np.eye(3) + 0.1}
LONGEST_STEP = 0.05


def linear_model(**changes):
    return dk.Model(**{"drift": lambda t, x, a: F @ x, "Q": Q, "x0": START} | changes)


def linear_case(kind, rough, R=R, H=H, rows=120, seed=0, smoothed=False):
    """Observations and the exact answer. Rough data have uneven times, sub-steps and gaps."""
    generator = np.random.default_rng(seed)
    picks = np.cumsum(generator.integers(1, 4 if rough else 2, rows)) - 1
    sensor = dk.Observations(kind, H=H, R=R)
    fine = dk.simulate(linear_model(), sensor, duration=picks[-1] * 0.04, dt=0.04, seed=seed)
    times, values = fine.times[picks], fine.values[picks]
    if rough:
        values[generator.random(values.shape) < 0.2] = np.nan
        values[0, 0] = values[30:36] = np.nan
    counts = np.ceil(np.diff(times) / LONGEST_STEP).astype(int)
    dense = R if R.ndim == 2 else np.diag(R)
    with threadpool_limits(1):  # Under mpirun, BLAS's own threads would fight for the cores.
        exact = batch_filter(kind, F, Q, H, dense, *START.values(), times, values, counts, smoothed)
    return dk.Observations(kind, (times, values), H=H, R=R), exact


def errors(result, exact):
    """The rms errors of the mean and of the sd, in exact sds."""
    mean, std, _ = exact
    misses = (result.state_mean - mean) / std, result.state_std / std - 1
    return [np.sqrt(np.mean(miss**2)) for miss in misses]


def assert_exact(result, exact):
    mean, std, evidence = exact
    assert (abs(result.state_mean - mean) < 1e-6 * std).all()
    np.testing.assert_allclose(result.state_std, std, rtol=1e-6)
    assert result.log_evidence[-1] == pytest.approx(evidence, abs=1e-4)


def swing(t, x, a):
    return [x[1], -a[0] * np.sin(x[0]) - a[1] * x[1]]


def pendulum(rows, seed=0, **changes):
    """A model and its data."""
    priors = {"gravity": stats.lognorm(0.2, scale=9), "friction": stats.lognorm(0.5, scale=0.4)}
    settings = {"drift": swing, "integrator": "rk4", "Q": [0, 0.5], "x0": [1, 0]}
    model = dk.Model(**settings | {"parameters": priors} | changes)
    sensor, truth = (
        dk.Observations("discrete", observe=[0], R=0.01),
        {"gravity": 9.8, "friction": 0.3},
    )
    return model, dk.simulate(
        model, sensor, duration=rows * 0.05, dt=0.05, parameters=truth, seed=seed
    )


def ou_model(prior=None, **changes):
    parameters = {"a": prior or stats.norm(-0.5, 1)}
    settings = {"drift": lambda t, x, a: a * x, "Q": 0.5, "x0": [0.5], "parameters": parameters}
    return dk.Model(**settings | changes)


def ou_data(duration=20, dt=0.02, kind="increments", seed=0, **sensor):
    observations = dk.Observations(kind, **{"R": 0.01} | sensor)
    truth = {"duration": duration, "dt": dt, "parameters": {"a": -0.5}}
    return dk.simulate(ou_model(), observations, seed=seed, **truth)


def example(name):
    return ROOT / "examples" / name / f"{name}.toml"


def real_data(name):
    """Public data that the project does not ship."""
    path = Path(os.environ.get("DISTENKBF_DATA", ROOT.parent / "shared" / "data"), name)
    if not path.exists():
        pytest.skip(f"{name} is not there; set DISTENKBF_DATA to its folder")
    return path


def assert_same(one, other, tolerance=1e-9):
    """Every dataset, relative to its largest entry; with tolerance 0, bit for bit."""
    one, other = one.to_xarray(), other.to_xarray()
    assert set(one.variables) == set(other.variables)
    for name, variable in one.variables.items():
        if variable.dtype.kind == "f":
            scale = np.nanmax(abs(variable.values), initial=1)
            np.testing.assert_allclose(other[name], variable, 0, tolerance * scale, err_msg=name)


# Lets Open MPI run as root in CI, and with more ranks than cores.
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
MPIRUN = shutil.which("mpirun", path=ENVIRONMENT["PATH"])


def start(*arguments, ranks=1, program=("-m", "distenkbf"), env=None, before=(), **options):
    if ranks > 1 and MPIRUN is None:
        pytest.skip("there is no mpirun")
    launcher = [MPIRUN, "-n", ranks] if ranks > 1 else []
    command = [str(word) for word in (*before, *launcher, sys.executable, *program, *arguments)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=ENVIRONMENT | (env or {}), text=True, **pipes, **options)


def kill(process):
    """The launcher and every rank, as a scheduler would."""
    import psutil

    try:
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(True)]
    except psutil.NoSuchProcess:
        family = []
    for member in family:
        try:
            member.send_signal(signal.SIGKILL)
        except psutil.NoSuchProcess:
            continue
    process.communicate(timeout=30)


def finish(process, status=0, timeout=300):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        kill(process)
        raise
    # After an abort, MPICH's launcher now and then reports its own SIGKILL of the other ranks.
    is_abort = process.returncode == 9 and f"Abort({status})" in err
    assert process.returncode == status or is_abort, out + err
    assert "Traceback" not in err, err
    return subprocess.CompletedProcess(process.args, status, out, err)


def command(*arguments, status=0, **options):
    return finish(start(*arguments, **options), status)


def settings(**values):
    """--set arguments, with __ for the dot."""
    return [f"--set={key.replace('__', '.')}={value}" for key, value in values.items()]

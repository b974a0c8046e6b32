"""The example whose step is a separate program."""

import os
import runpy
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from cases import assert_same, command, example, ou_data, ou_model, settings

import distenkbf as dk

FOLDER = example("external").parent
PROGRAM = f'"{sys.executable}" -IS "{FOLDER}/external_program.py"'
SHORT = {"truth.duration": 0.5}
HANG = "sleep 100 & echo $! $$ >>../../sleepers; wait"
X, A = np.array([[1.0, 0.5, -0.2], [0.0, 0.3, 2.0]]), np.array([[9.0, 9.8, 11.0]])


def in_numpy(t, x, a, dt):
    angle, speed = x
    for _ in range(20):
        speed = speed - dt / 20 * a[0] * np.sin(angle)
        angle = angle + dt / 20 * speed
    return np.array([angle, speed])


def assert_all_end(sleepers):
    def runs(number):
        try:
            return psutil.Process(int(number)).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    wait_until(lambda: not any(map(runs, sleepers.read_text().split())))


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture
def use(tmp_path, monkeypatch):
    """Makes a shell script the program, and returns the step. No folder may be left at the end."""
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))

    def step_through(script, **variables):
        (program := tmp_path / "program").write_text(f"#!/bin/sh\n{script}\n")
        program.chmod(0o755)
        for name, value in (variables | {"EXTERNAL_PROGRAM": program, "TMPDIR": scratch}).items():
            monkeypatch.setenv(name, str(value))
        return runpy.run_path(str(FOLDER / "external_model.py"))["step"]

    yield step_through
    wait_until(lambda: not list(scratch.glob("external-*")))


def own_variables():
    return {name: os.environ[name] for name in ("EXTERNAL_PROGRAM", "EXTERNAL_SECONDS", "TMPDIR")}


@pytest.mark.launches
def test_one_rank_and_two_give_numpys_answer(tmp_path):
    command("example", "external", cwd=tmp_path)
    serial = dk.load(tmp_path / "external.toml", SHORT).run()
    plain = dk.load(tmp_path / "external.toml", SHORT | {"model.step": f"{__file__}:in_numpy"})
    assert_same(plain.run(), serial)
    changes = settings(truth__duration=0.5)
    command("run", "external.toml", "-o", "a.h5", *changes, ranks=2, cwd=tmp_path)
    assert_same(serial, dk.open_result(tmp_path / "a.h5"))


def test_the_fortran_program_agrees(use, tmp_path):
    if not shutil.which("gfortran"):
        pytest.skip("needs a Fortran compiler")
    build = ["gfortran", "-o", tmp_path / "pendulum", FOLDER / "external_program.f90"]
    subprocess.run(build, check=True, timeout=100)
    step = use(f'exec "{tmp_path}/pendulum"')
    np.testing.assert_allclose(step(0.0, X, A, 0.1), in_numpy(0.0, X, A, 0.1), rtol=1e-12)


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("echo no grid >&2; exit 3", 'exited with status 3. Mend it.*ends: "no grid"'),
        ("kill -SEGV $$", "died: Segmentation fault"),
        ("true", "wrote no output.txt"),
        ("echo 1 2 3 4 5 6 123 >output.txt", "stale or cut short"),
        (f"{PROGRAM}; head -n 2 output.txt >part; mv part output.txt", "stale or cut short"),
        (
            "read ticket rest <input.txt; echo 1 2 $ticket >output.txt",
            "2 numbers for each of the 3",
        ),
        ("read ticket rest <input.txt; echo '1 2 3 4 5 ***' $ticket >output.txt", r"\*\*\*"),
    ],
    ids=["status", "crash", "no file", "stale", "cut short", "too few", "overflowed field"],
)
def test_a_failure_is_named(script, message, use):
    with pytest.raises(dk.RunError, match=f"from t = 2, .*program .*{message}"):
        use(script)(2.0, X, A, 0.1)


def test_a_refinement_does_not_take_a_failure_for_bad_parameters():
    failures = []

    def step(t, x, a, dt):
        if x.shape[1] % 37 == 0:
            failures.append(t)
            raise dk.RunError("The disk is full.")
        return x + dt * a * x

    model = ou_model(drift=None, step=step, compile=False)
    method = dk.Method("hybrid", groups=8, members=10, refine_members=37)
    with pytest.raises(dk.RunError, match="The disk is full"):
        dk.run(model, ou_data(1, 0.2), method)
    assert len(failures) == 1


def test_a_missing_program_is_named(use, tmp_path):
    step = use("true")
    (tmp_path / "program").unlink()
    with pytest.raises(dk.RunError, match="no executable .* mend EXTERNAL_PROGRAM"):
        step(0.0, X, A, 0.1)


def test_a_failure_can_leave_its_files(use, tmp_path):
    with pytest.raises(dk.RunError, match="Its files are in"):
        use("exit 1", EXTERNAL_KEEP=1)(0.0, X, A, 0.1)
    (kept,) = tmp_path.glob("scratch/*/input.txt")
    shutil.rmtree(kept.parent)


def test_a_hung_program_is_killed_with_its_children(use, tmp_path):
    with pytest.raises(dk.RunError, match="did not finish in 0.5 s.*raise EXTERNAL_SECONDS"):
        use(HANG, EXTERNAL_SECONDS=0.5)(0.0, X, A, 0.1)
    assert_all_end(tmp_path / "sleepers")


def test_a_killed_rank_leaves_nothing_behind(use, tmp_path):
    use(f"{HANG.removesuffix('wait')} kill -9 $PPID; wait")
    call = "import numpy, external_model as m; m.step(0, *numpy.ones((2, 1, 1)), 1)"
    rank = subprocess.run([sys.executable, "-Bc", call], cwd=FOLDER, timeout=60)
    assert rank.returncode == -signal.SIGKILL
    assert_all_end(tmp_path / "sleepers")


def test_the_program_meets_neither_the_launcher_nor_its_signals(use, tmp_path):
    theirs = ["PMI_FD", "PMIX_RANK", "OMPI_COMM_WORLD_SIZE", "SLURM_PROCID", "PALS_RANKID"]
    script = f"env >../../seen; kill -TERM $$; kill -USR1 $$; {PROGRAM}"
    step = use(script, MODEL_GRID="fine", **dict.fromkeys(theirs, 1))
    np.testing.assert_allclose(step(0.0, X, A, 0.1), in_numpy(0.0, X, A, 0.1), rtol=1e-12)
    seen = (tmp_path / "seen").read_text()
    assert "MODEL_GRID=fine" in seen
    assert not [name for name in theirs if f"{name}=" in seen]


@pytest.mark.launches
def test_a_hang_on_one_rank_of_two_ends_the_job_with_one_message(use, tmp_path):
    # The truth is one member, and the trials before the run start at t = 0.
    is_due = (
        'read _ members _ <input.txt; [ $members -gt 1 ] && sed -n 2p input.txt | grep -q "^0.2"'
    )
    use(f"{is_due} && mkdir ../../once && {{ {HANG}; }}\n{PROGRAM}", EXTERNAL_SECONDS=2)
    arguments = ["run", example("external"), "-o", "a.h5", *settings(truth__duration=0.5)]
    found = command(*arguments, ranks=2, cwd=tmp_path, env=own_variables(), status=1)
    assert found.stderr.count("did not finish in 2 s") == 1
    assert_all_end(tmp_path / "sleepers")

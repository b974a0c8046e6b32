"""What a cluster does and a laptop does not, on mocks: cached names, launchers, limits, clocks."""

import errno
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import pytest
from cases import ENVIRONMENT, assert_same, command, ou_data, ou_model

import distenkbf as dk
from distenkbf._parallel import launcher
from distenkbf._parallel.comm import Comm
from distenkbf._parallel.files import grants_locks
from distenkbf._parallel.memory import memory_limit
from distenkbf._run import signals
from distenkbf._run.output import destination
from distenkbf._storage import lock

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the mocks imitate Linux")

# The second rank stands for another NFS client: a name leads it for ever to the file that it
# first found there. MPI-IO and file locks are refused.
ON_NFS = """
import builtins, fcntl, os
import numpy as np, pytest
from mpi4py import MPI
from cases import assert_same, ou_data, ou_model
import distenkbf as dk
from distenkbf._storage import results, slabs

remembered, really_open = {}, os.open

def cached(path):
    if not str(path).startswith("shared/"):
        return path
    if path not in remembered:
        remembered[path] = really_open(path, os.O_RDONLY)
    return f"/proc/self/fd/{remembered[path]}"

def through_the_cache(function):
    return lambda path, *rest, **options: function(cached(path), *rest, **options)

def refuse(*_):
    raise OSError("No locks available")

fcntl.lockf, MPI.File, results._LOADED_BYTES = refuse, None, 64
if MPI.COMM_WORLD.rank:
    for home, name in [(os, "open"), (builtins, "open"), (np, "memmap"), (slabs, "open_file")]:
        setattr(home, name, through_the_cache(getattr(home, name)))

problem = ou_model(), ou_data(1, 0.2), dk.Method(members=8)
for seed in (1, 2):
    options = {"output": "shared/a.h5", "seed": seed, "snapshots": 3}
    with pytest.raises(dk.Stopped):
        dk.run(*problem, force=True, walltime=1e-9, **options)
    with pytest.raises(dk.Stopped):
        dk.run(*problem, resume=True, walltime=1e-9, **options)
    found = dk.run(*problem, resume=True, checkpoint_seconds=0, **options)
    assert_same(dk.run(*problem, seed=seed, snapshots=3, comm=MPI.COMM_SELF), found)

os.chdir(f"node{MPI.COMM_WORLD.rank}")
with pytest.raises(dk.InputError, match="a folder that all hosts share"):
    dk.run(*problem, output="a.h5")
"""


@pytest.mark.launches
def test_ranks_that_cache_names_and_have_no_locks_lose_nothing(tmp_path):
    for folder in ("shared", "node0", "node1"):
        (tmp_path / folder).mkdir()
    paths = [os.path.dirname(__file__), *filter(None, [os.environ.get("PYTHONPATH")])]
    env = {"PYTHONPATH": os.pathsep.join(paths)}
    command(program=["-m", "mpi4py", "-c", ON_NFS], ranks=2, cwd=tmp_path, env=env)
    assert [path.name for path in tmp_path.glob("*/*")] == ["a.h5"]


def test_a_folder_without_locks_is_noticed(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    (tmp_path / "a").touch()
    assert grants_locks(Comm(), tmp_path / "a")
    monkeypatch.setattr("fcntl.lockf", refuse)
    assert not grants_locks(Comm(), tmp_path / "a")


def test_a_run_clears_away_its_own_leftovers_only(tmp_path):
    own = ["a.h5.partial", "a.h5.checkpoint.partial", "a.h5.checkpoint.0123456789ab.partial"]
    others = {"a.h5.old.partial", "ba.h5.0123456789ab.partial"}
    for name in (*own, *others):
        (tmp_path / name).touch()
    with destination(Comm(), tmp_path / "a.h5", False, True):
        assert set(os.listdir(tmp_path)) == others | {"a.h5.lock"}


@pytest.fixture
def claim(tmp_path, monkeypatch):
    """Writes another job's claim on a.h5, with the clocks running fast."""
    for name, seconds in {"HEARTBEAT": 0.2, "STALE": 30, "_MOMENT": 0.2}.items():
        monkeypatch.setattr(lock, f"{name}_SECONDS", seconds)

    def write(text, age):
        path = tmp_path / "a.h5.lock"
        path.write_text(text)
        os.utime(path, (time.time() - age,) * 2)
        return path

    return write


def take(path):
    with destination(Comm(), path.with_suffix(""), False, True):
        return path.read_text()


# No process has this number here. The first is as earlier releases wrote it.
UNSEEN = [f"{socket.gethostname()} 4999999 0 token{table}" for table in ("", " another/table")]


@pytest.mark.parametrize("skew", [-120, 0, 120])
@pytest.mark.parametrize("text", UNSEEN, ids=["earlier release", "container"])
def test_a_claim_with_a_heartbeat_is_honoured_whatever_the_clocks_say(text, skew, claim):
    path = claim(text, skew)
    threading.Timer(0.2, os.utime, [path, (time.time() - skew + 0.2,) * 2]).start()
    with pytest.raises(dk.InputError, match="Another job .process 4999999"):
        take(path)
    assert path.read_text() == text


@pytest.mark.parametrize("text", [*UNSEEN, "", "not a claim at all"])
def test_a_silent_claim_is_taken_over(text, claim, capsys):
    assert f" {os.getpid()} " in take(claim(text, 1000))
    assert capsys.readouterr().err.count("Waiting up to") == (text in UNSEEN)


def test_a_claim_from_this_host_goes_by_its_process(claim, tmp_path):
    mine = take(tmp_path / "a.h5.lock")
    with pytest.raises(dk.InputError, match="Another job"):
        take(claim(mine, 1000))
    began = time.monotonic()
    assert take(claim(mine.replace(f" {os.getpid()} ", " 4999999 "), 0)) != mine
    assert time.monotonic() - began < 10


def test_a_signal_ends_the_wait_for_a_claim(claim, monkeypatch):
    monkeypatch.setattr(signals, "received", lambda: signal.SIGTERM)
    with pytest.raises(dk.Stopped, match="nothing was changed"):
        take(path := claim(UNSEEN[1], 0))
    assert path.read_text() == UNSEEN[1]


def test_a_killed_jobs_files_are_resumed(claim, tmp_path):
    problem, path = (ou_model(), ou_data(1, 0.2)), tmp_path / "a.h5"
    with pytest.raises(dk.Stopped):
        dk.run(*problem, output=path, walltime=1e-9)
    claim(UNSEEN[0], 1000)
    (tmp_path / "a.h5.checkpoint.partial").write_text("cut short")
    assert_same(dk.run(*problem), dk.run(*problem, output=path, resume=True), tolerance=0)
    assert os.listdir(tmp_path) == ["a.h5"]


def test_a_signal_during_the_exit_leaves_the_status():
    script = (
        "import os, signal, sys\nfrom distenkbf._run import signals\nsignals.listen()\n"
        "class Slow:\n"
        "    def __del__(self, kill=os.kill, me=os.getpid()): kill(me, 15)\n"
        "slow = Slow()\nsys.exit(75)"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=60).returncode == 75


SLURM_JOB = "/slurm/uid_1/job_2"


@pytest.mark.parametrize(
    ("groups", "mount", "limits"),
    [
        (
            f"5:cpu:/\n4:memory:{SLURM_JOB}/step_0/task_0\n0::/",
            "/ {} rw - cgroup cgroup rw,memory",
            {
                f"{SLURM_JOB}/step_0/task_0/memory.limit_in_bytes": 2**63 - 4096,
                f"{SLURM_JOB}/memory.limit_in_bytes": 5000,
                "/slurm/uid_1/job_3/memory.limit_in_bytes": 10,
            },
        ),
        (
            f"0::{SLURM_JOB}/step_0/user/task_0",
            "/ {} rw shared:9 - cgroup2 cgroup2 rw",
            {f"{SLURM_JOB}/step_0/memory.max": "max", f"{SLURM_JOB}/memory.max": 5000},
        ),
        (
            "3:cpu,memory:/box/7",
            "/box/7 {} ro - cgroup cgroup rw,cpu,memory",
            {"/memory.limit_in_bytes": 5000},
        ),
    ],
    ids=["v1", "v2 leaf without a limit", "container"],
)
def test_the_jobs_memory_limit_is_found(groups, mount, limits, tmp_path):
    assert memory_limit(tmp_path) > 10**6
    (tmp_path / "cgroup").write_text(groups + "\n")
    (tmp_path / "mountinfo").write_text(
        f"1 0 8:1 / / rw - ext4 /dev/a rw\n2 1 0:3 {mount.format(tmp_path / 'tree')}\n"
    )
    for name, limit in limits.items():
        file = tmp_path / f"tree{name}"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(f"{limit}\n")
    assert memory_limit(tmp_path) == 5000


@pytest.fixture
def launch(monkeypatch):
    """What a process finds with these variables, and an MPI whose world has this size."""

    def world_of(size, variables):
        world = SimpleNamespace(size=size)
        mpi = SimpleNamespace(COMM_WORLD=world, Is_finalized=lambda: False, started=[])
        mpi.Is_initialized, mpi.Init_thread = lambda: bool(mpi.started), mpi.started.append
        mpi.THREAD_MULTIPLE = mpi.THREAD_FUNNELED = 0
        package = SimpleNamespace(MPI=mpi, rc=SimpleNamespace(finalize=True))
        monkeypatch.setitem(sys.modules, "mpi4py", package)
        monkeypatch.setitem(sys.modules, "mpi4py.MPI", mpi)
        monkeypatch.setattr(launcher, "mpi_library", lambda: "Some MPI")
        for assignment in variables.split():
            monkeypatch.setenv(*assignment.split("="))
        return launcher.launched_world()

    return world_of


@pytest.mark.parametrize(
    "variables",
    [
        "PALS_RANKID=0 PALS_LOCAL_SIZE=1",
        "PMI_ID=0 MPI_LOCALNRANKS=1",
        "PMI_ID=0 SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=1",
        "PMI_RANK=0",
    ],
)
def test_mpi_is_asked_when_the_launcher_gives_no_size(variables, launch):
    assert launch(4, variables).size == 4
    assert launch(1, variables).size == 1


@pytest.mark.parametrize(
    ("variables", "reports"),
    [
        ("PALS_RANKID=0 PALS_LOCAL_SIZE=2", True),
        ("PALS_RANKID=1 PALS_LOCAL_SIZE=2", False),
        ("PALS_RANKID=1 PALS_LOCAL_SIZE=1", True),
        ("PALS_RANKID=2 PALS_LOCAL_SIZE=1", False),
        ("PMI_ID=0 MPI_LOCALNRANKS=2", True),
        ("PMIX_RANK=1", True),
    ],
)
def test_a_rank_that_would_run_alone_is_refused(variables, reports, launch):
    with pytest.raises(dk.InputError, match="does not match the MPI library"):
        launch(1, variables)
    assert launcher.speaks() == reports


REPORT_SIZE = (
    "from distenkbf._parallel.launcher import launched_world as w\n"
    "if (world := w()).rank == 0: print(world.size)"
)


@pytest.mark.launches
def test_ranks_find_each_other_through_a_port():
    hydra = os.path.join(os.path.dirname(sys.executable), "mpiexec.hydra")
    if not os.path.exists(hydra):
        pytest.skip("needs the MPICH wheel")
    found = command(program=["-c", REPORT_SIZE], before=[hydra, "-pmi-port", "-n", 2])
    assert found.stdout == "2\n"


@pytest.mark.parametrize(
    ("has_terminal", "line", "size"),
    [
        (True, "set -m; {}; true", None),
        (True, "set -m; MPI_LOCALNRANKS=4 {}; true", 4),
        (True, "exec {}", 4),
        (True, "{}; true", 4),
        (False, "set -m; {}; true", 4),
    ],
    ids=["typed", "under a typed mpirun", "the task", "in a wrapper", "under a typed srun"],
)
def test_a_command_typed_into_sruns_shell_is_serial(has_terminal, line, size):
    step = {"SLURM_PTY_PORT": "1", "SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4"}
    step |= {"PMI_RANK": "0", "PMI_SIZE": "4"}
    step["ASK"] = (
        "from distenkbf._parallel.launcher import detect_launch\n"
        "print(getattr(detect_launch(), 'size', None))"
    )
    found = subprocess.run(
        ["bash", "-c", "export SLURM_TASK_PID=$$; " + line.format(f'"{sys.executable}" -c "$ASK"')],
        env=ENVIRONMENT | step,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        start_new_session=has_terminal,
        timeout=60,
    )
    assert found.stdout.decode() == f"{size}\n"

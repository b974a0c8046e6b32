"""The batch scripts' logic, against stand-ins. benchmarks/cluster.py runs them under real Slurm."""

import shlex
import subprocess

import pytest
from cases import ROOT


@pytest.fixture
def run_script(tmp_path):
    def run(script, *arguments, status, time_left="1-02:03:04", leaves=None, **variables):
        """`leaves` is the status that the run gives its result, as it writes a checkpoint."""
        work = f"echo {leaves} >status; touch new; mv new a.h5.checkpoint; " if leaves else ""
        replies = {
            "squeue": f"echo {time_left}",
            "srun": f"{work}echo $SLURM_EXPORT_ENV >exported; exit {status}",
            "mpiexec": f"{work}exit {status}",
            "distenkbf": r"echo \"status\": \"$(cat status)\"",
        }
        for name in (*replies, "mpirun", "scontrol", "sbatch", "qsub"):
            (tmp_path / name).write_text(
                f'#!/bin/sh\necho {name} "$@" >>calls\n{replies.get(name, "")}\n'
            )
            (tmp_path / name).chmod(0o755)
        env = {"PATH": f"{tmp_path}:/usr/bin:/bin", "SLURM_JOB_ID": "7", **variables}
        env |= {"PBS_O_WORKDIR": str(tmp_path), "PBS_NODEFILE": "calls"}
        (tmp_path / "calls").write_text("")
        subprocess.run([ROOT / "launch" / script, *arguments], cwd=tmp_path, env=env, timeout=30)
        return (tmp_path / "calls").read_text()

    return run


@pytest.fixture(params=["slurm", "pbs"])
def is_resubmitted(request, run_script):
    def run(**outcome):
        if request.param == "slurm":
            return "scontrol requeue 7" in run_script("slurm.sh", "a.toml", "a.h5", **outcome)
        calls = run_script("pbs.sh", RUN_FILE="a.toml", RESULT="a.h5", **outcome)
        return "qsub -v RUN_FILE=a.toml,RESULT=a.h5" in calls

    return run


@pytest.mark.parametrize("status", [0, 1, 2, 75])
def test_only_a_clean_stop_is_resubmitted(status, is_resubmitted):
    assert is_resubmitted(status=status) == (status == 75)


@pytest.mark.parametrize("status", [1, 137, 143])
def test_a_clean_stop_is_known_whatever_the_launcher_returns(status, is_resubmitted):
    assert not is_resubmitted(status=status, leaves="failed")
    assert not is_resubmitted(status=status, leaves="running")
    assert is_resubmitted(status=status, leaves="stopped")
    # One that fails to start finds the last one's stop, and must not go round for ever.
    assert not is_resubmitted(status=status)


@pytest.mark.parametrize(
    ("time_left", "ending"),
    [("1-02:03:04", "--walltime 93664"), ("0:58", "--walltime 30"), ("UNLIMITED", "--resume")],
)
def test_the_wall_time_comes_from_the_job(time_left, ending, run_script):
    assert run_script("slurm.sh", "a.toml", "a.h5", status=0, time_left=time_left).endswith(
        ending + "\n"
    )


def test_a_sweep_gives_each_line_a_task(run_script, tmp_path):
    (tmp_path / "sweep").write_text("# sizes\nseed=1\n\nseed=2 filter.members=9\n")
    assert "--array=2,4" in run_script("slurm_sweep.sh", "sweep", "a.toml", "a.h5", status=0)
    task = {"SLURM_ARRAY_JOB_ID": "5", "SLURM_ARRAY_TASK_ID": "4", "SWEEP_FILE": "sweep"}
    calls = run_script("slurm.sh", "a.toml", "a.h5", status=75, **task)
    assert "-o a_4.h5 --resume --set=seed=2 --set=filter.members=9" in calls
    assert "scontrol requeue 5_4" in calls


def test_a_sweep_needs_nothing_from_the_environment(run_script, tmp_path):
    (tmp_path / "sweep").write_text("seed=1\nseed=2  # again\n")
    options = ["sweep", "a.toml", "a.h5", "--export=PATH"]
    submitted = shlex.split(run_script("slurm_sweep.sh", *options, status=0, MARGIN="4"))
    arguments = submitted[submitted.index(str(ROOT / "launch" / "slurm.sh")) + 1 :]
    task = {"SLURM_ARRAY_JOB_ID": "5", "SLURM_ARRAY_TASK_ID": "2", "SLURM_EXPORT_ENV": "PATH"}
    calls = run_script("slurm.sh", *arguments, status=0, time_left="1:00", **task)
    assert calls.endswith("run a.toml -o a_2.h5 --resume --set=seed=2 --walltime 56\n")
    assert (tmp_path / "exported").read_text() == "ALL\n"


@pytest.mark.parametrize("text", [None, "seed=1\n", "seed=1\n# seed=2\n"])
def test_a_task_whose_line_has_gone_does_not_run(text, run_script, tmp_path, capfd):
    if text:
        (tmp_path / "sweep").write_text(text)
    task = {"SLURM_ARRAY_JOB_ID": "5", "SLURM_ARRAY_TASK_ID": "2"}
    assert not run_script("slurm.sh", "SWEEP_FILE=sweep", "a.toml", "a.h5", status=0, **task)
    assert "Line 2 of sweep has no KEY=VALUE" in capfd.readouterr().err


def test_the_local_script_resumes(run_script):
    assert (
        run_script("local.sh", "3", "a.toml", "a.h5", status=0)
        == "mpirun -n 3 distenkbf run a.toml -o a.h5 --resume\n"
    )

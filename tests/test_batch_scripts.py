"""The batch scripts' logic, against stand-ins. benchmarks/cluster.py runs them under real Slurm."""

import subprocess

import pytest
from cases import ROOT


@pytest.fixture
def run_script(tmp_path):
    def run(script, *arguments, status, time_left="1-02:03:04", **variables):
        replies = {
            "squeue": f"echo {time_left}",
            "srun": f"exit {status}",
            "mpiexec": f"exit {status}",
        }
        for name in ("squeue", "srun", "mpiexec", "mpirun", "scontrol", "sbatch", "qsub"):
            (tmp_path / name).write_text(
                f'#!/bin/sh\necho {name} "$@" >>calls\n{replies.get(name, "")}\n'
            )
            (tmp_path / name).chmod(0o755)
        env = {"PATH": f"{tmp_path}:/usr/bin:/bin", "SLURM_JOB_ID": "7", **variables}
        subprocess.run([ROOT / "launch" / script, *arguments], cwd=tmp_path, env=env, timeout=30)
        return (tmp_path / "calls").read_text()

    return run


@pytest.mark.parametrize("status", [0, 1, 2, 75])
def test_only_a_clean_stop_is_resubmitted(status, run_script, tmp_path):
    assert ("scontrol requeue 7" in run_script("slurm.sh", "a.toml", "a.h5", status=status)) == (
        status == 75
    )
    pbs = {
        "PBS_O_WORKDIR": str(tmp_path),
        "PBS_NODEFILE": "calls",
        "RUN_FILE": "a.toml",
        "RESULT": "a.h5",
    }
    assert ("qsub -v RUN_FILE=a.toml" in run_script("pbs.sh", status=status, **pbs)) == (
        status == 75
    )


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


def test_the_local_script_resumes(run_script):
    assert (
        run_script("local.sh", "3", "a.toml", "a.h5", status=0)
        == "mpirun -n 3 distenkbf run a.toml -o a.h5 --resume\n"
    )

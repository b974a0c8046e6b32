"""The checks of docs/cluster.md that are too large for CI.

    python benchmarks/cluster.py [memory] [many] [hosts] [slurm]

`hosts` makes two network namespaces, and needs root, iproute2 and the MPICH wheel. `slurm` starts
a private one-node Slurm on loopback, and needs root and Debian's slurm-wlm and munge.
"""

import contextlib
import os
import resource
import socket
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

from problems import MPIRUN, ROOT, output_of, ring

import distenkbf as dk

PROGRAM = [sys.executable, "-m", "distenkbf"]
SMALL_WAVE = ["run", ROOT / "examples/wave/wave.toml"] + [
    f"--set={change}"
    for change in (
        "model.points=12",
        "observations.observe=12:24",
        "truth.duration=0.5",
        "filter.members=30",
    )
]


def difference(one, other):
    one, other = (dk.open_result(path).to_xarray() for path in (one, other))
    return max(
        float(abs(one[name] - other[name]).max() / max(1, abs(one[name]).max()))
        for name in one.data_vars
    )


def measure_memory(method, path, walltime=None):
    """On each rank: a 1 GB ensemble through analyses, transport, a checkpoint and a snapshot."""
    from mpi4py import MPI

    size = {"members": 125} if method == "enkbf" else {"members": 25, "groups": 5, "threshold": 1}
    experiment = ring(10**6, 20, rows=3, method=method, **size)
    experiment._output = experiment._output.model_copy(update={"snapshots": 1})
    with contextlib.suppress(dk.Stopped):
        experiment.run(path, resume=True, walltime=walltime)
    peaks = MPI.COMM_WORLD.gather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6)
    if peaks:
        print(*(f"{peak:.0f}" for peak in peaks), end="")


def measure_long_run(duration, path):
    dk.load(
        ROOT / "examples/ou/ou.toml", {"truth.duration": float(duration), "filter.members": 10}
    ).run(path, force=True)
    print(f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6:.0f}", end="")


def memory(folder):
    for method, ranks in (("hybrid", 5), ("enkbf", 2), ("enkbf", 4)):
        path, again = folder / f"{method}.h5", [sys.executable, __file__, "measure_memory", method]
        peaks = [output_of(*again, path, *walltime, ranks=ranks) for walltime in (["1e-9"], [])]
        assert dk.open_result(path).attrs["status"] == "finished"
        print(
            f"{method} on {ranks} ranks, limit {3.5 * 1000 / ranks + 300:.0f} MB: {peaks[0]} to a "
            f"checkpoint; {peaks[1]} resumed"
        )
        path.unlink()
    for duration in (500, 5000):
        print(
            f"{duration * 200} steps:",
            output_of(sys.executable, __file__, "measure_long_run", duration, folder / "ou.h5"),
            "MB",
        )


def compare_with_serial(folder, label, launcher):
    for method in ("enkbf", "hybrid"):
        for name, before in (("serial", []), (label, launcher)):
            output_of(
                *before,
                *PROGRAM,
                *SMALL_WAVE,
                f"--set=filter.method={method}",
                "--force",
                "-o",
                folder / f"{name}.h5",
            )
        print(
            f"{label}, {method}: differs from serial by "
            f"{difference(folder / 'serial.h5', folder / f'{label}.h5'):.1e}"
        )


def many(folder):
    compare_with_serial(folder, "32 ranks", [MPIRUN, "-n", 32])


def hosts(folder):
    names, addresses = ["distenkbf-a", "distenkbf-b"], ["10.213.7.1", "10.213.7.2"]
    shell = folder / "remote-shell"
    shell.write_text(
        '#!/bin/sh\nwhile [ "${1#-}" != "$1" ]; do shift; done\n'
        f'[ "$1" = {addresses[0]} ] && host={names[0]} || host={names[1]}\nshift\n'
        'exec ip netns exec $host unshare --uts --ipc sh -c "hostname $host; $*"\n'
    )
    shell.chmod(0o755)
    with contextlib.ExitStack() as cleanup:
        for name in names:
            output_of("ip", "netns", "add", name)
            cleanup.callback(output_of, "ip", "netns", "delete", name)
        output_of(
            *f"ip link add eth0 netns {names[0]} type veth peer name eth0 netns {names[1]}".split()
        )
        for name, address in zip(names, addresses, strict=True):
            for change in (
                f"address add {address}/24 dev eth0",
                "link set eth0 up",
                "link set lo up",
            ):
                output_of("ip", "-n", name, *change.split())
        launcher = [
            "ip",
            "netns",
            "exec",
            names[0],
            MPIRUN,
            "-launcher",
            "ssh",
            "-launcher-exec",
            shell,
        ]
        launcher += ["-iface", "eth0", "-hosts", ",".join(addresses), "-n", 2]
        print(
            next(
                line
                for line in output_of(
                    *launcher, *PROGRAM, "doctor", folder, timeout=120
                ).splitlines()
                if "host" in line
            )
        )
        compare_with_serial(folder, "two hosts", launcher)


@contextlib.contextmanager
def private_slurm(folder):
    host, munge = socket.gethostname().split(".")[0], folder / "munge.socket"
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    (folder / "slurm.conf").write_text(
        f"ClusterName=trial\nSlurmctldHost={host}(127.0.0.1)\nSlurmUser=root\n"
        "CommunicationParameters=NoInAddrAny,NoCtldInAddrAny\n"
        f"AuthInfo=socket={munge},cred_expire=10\nProctrackType=proctrack/linuxproc\nMpiDefault=pmi2\n"
        f"StateSaveLocation={folder}\nSlurmdSpoolDir={folder}\nSlurmdParameters=config_overrides\n"
        f"SlurmctldPidFile={folder}/controller.pid\nSlurmdPidFile={folder}/node.pid\n"
        "SelectType=select/cons_tres\nSelectTypeParameters=CR_CPU\nSchedulerParameters=sched_interval=2\n"
        f"NodeName={host} NodeAddr=127.0.0.1 CPUs=4\nPartitionName=all Nodes=ALL Default=YES\n"
    )
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    with contextlib.ExitStack() as cleanup, open(folder / "daemons.log", "w") as log:
        for daemon in (
            ["munged", "-Ff", f"--socket={munge}", *files],
            ["slurmctld", "-D"],
            ["slurmd", "-D"],
        ):
            cleanup.callback(subprocess.Popen(daemon, stdout=log, stderr=log).terminate)
            time.sleep(2)
        yield


def slurm(folder):
    os.chdir(folder)
    os.environ |= {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "MARGIN": "30"}
    # The pause makes the run outlast a one-minute job, without changing its answer.
    Path("slow.py").write_text(
        "import os, time\ndef drift(t, x, a):\n"
        "    time.sleep(0.02 * ('SLURM_JOB_ID' in os.environ) * (x.shape[1] > 10))\n    return "
        "a * x\n"
    )
    run_file = (
        (ROOT / "examples/ou/ou.toml")
        .read_text()
        .replace('builtin = "ou"', 'drift = "slow.py:drift"')
    )
    Path("slow.toml").write_text(run_file.replace("duration = 500", "duration = 15"))
    Path("sweep").write_text("seed=2 truth.duration=8\nseed=3 truth.duration=1\n")
    with private_slurm(folder):
        output_of(
            "sbatch",
            "-n2",
            "--time=1",
            "--output=job.log",
            ROOT / "launch/slurm.sh",
            "slow.toml",
            "job.h5",
        )
        output_of(
            ROOT / "launch/slurm_sweep.sh",
            "sweep",
            "slow.toml",
            "sweep.h5",
            "-n1",
            "--time=1",
            "--output=sweep_%a.log",
        )
        deadline = time.monotonic() + 900
        while output_of("squeue", "--noheader") and time.monotonic() < deadline:
            time.sleep(2)
    for name, changes in zip(
        ("job", "sweep_1", "sweep_2"), ["", *Path("sweep").read_text().splitlines()], strict=True
    ):
        output_of(
            *PROGRAM,
            "run",
            "slow.toml",
            "-o",
            "unbroken.h5",
            "--force",
            *(f"--set={c}" for c in changes.split()),
        )
        log = Path(f"{name}.log").read_text()
        assert dk.open_result(f"{name}.h5").attrs["status"] == "finished", log
        print(
            f"{name}: {log.count('Data:')} submissions; differs from unbroken by "
            f"{difference('unbroken.h5', f'{name}.h5'):.1e}"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    if sys.argv[1:] and sys.argv[1].startswith("measure_"):
        globals()[sys.argv[1]](*sys.argv[2:])
    else:
        for check in sys.argv[1:] or ["memory", "many", "hosts", "slurm"]:
            with tempfile.TemporaryDirectory() as scratch:
                {"memory": memory, "many": many, "hosts": hosts, "slurm": slurm}[check](
                    Path(scratch)
                )

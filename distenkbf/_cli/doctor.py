"""`distenkbf doctor`: what this installation would use, and whether it works."""

import os
import shutil
import socket
import subprocess
import sys
import uuid
from pathlib import Path

import click
import h5py
import numpy as np
from threadpoolctl import threadpool_info

from .._errors import InputError, RunError
from .._kernels.cache import cache_folder
from .._kernels.random import Normals, Purpose
from .._parallel.comm import Comm
from .._parallel.job import job
from .._parallel.launcher import detect_launch, mpi_library
from .._parallel.layout import share_of
from .._parallel.memory import memory_limit
from .._run.output import check_target, require_shared
from .._storage import slabs
from .._version import __version__


def _try_launcher(folder: Path) -> str:
    """A serial doctor starts two ranks with the launcher on the PATH, to see if they match."""
    launcher = shutil.which("mpirun") or shutil.which("mpiexec")
    if launcher is None:
        return "none on the PATH; serial runs work"
    allowances = {
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    command = [launcher, "-n", "2", sys.executable, "-m", "distenkbf", "doctor", str(folder)]
    with subprocess.Popen(
        command,
        env=os.environ | allowances,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as trial:
        try:
            found, errors = trial.communicate(timeout=60)
        except subprocess.TimeoutExpired:
            trial.terminate()
            found, errors = "", "no answer in 60 s"
    if trial.returncode == 0:
        write = next(line for line in found.splitlines() if line.startswith("Write"))
        return f"{launcher}, which matches. On 2 ranks: {write.split(None, 1)[1]}"
    lines = [line.strip() for line in errors.splitlines() if line.strip("- ")]
    cause = next((line for line in lines if line.startswith("Error")), " ".join(lines[:2]))
    raise InputError(f"{launcher} could not run 2 ranks. {cause.removeprefix('Error: ')}")


def _try_writing(comm: Comm, folder: Path) -> str:
    """The route that the write took."""
    path = folder / f".distenkbf-doctor-{comm.broadcast(uuid.uuid4().hex)}.h5"

    def create() -> None:
        check_target(path, False)
        with slabs.open_file(path, "w") as file:
            slabs.allocate(file, "ranks", (comm.size, 8, 1000))

    def read_back() -> None:
        with slabs.open_file(path, "r") as file:
            if not (file["ranks"][()] == np.arange(1, comm.size + 1)[:, None, None]).all():
                raise RunError(
                    f"What the ranks wrote in {folder} did not read back. Is it shared by all "
                    "hosts?"
                )

    try:
        comm.on_root(create)
        require_shared(comm, path)
        slabs.write_share(
            comm,
            path,
            "ranks",
            (),
            np.full((1, 1000, 8), comm.rank + 1.0),
            share_of(comm.rank, comm.size, comm.size, 8),
        )
        comm.gather_all(None)
        comm.on_root(read_back)
        return slabs.route(comm, path)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(
            f"Cannot write in {folder}: {cause}. Choose a writable folder that all hosts share."
        ) from None
    finally:
        if comm.is_root and path.exists():
            path.unlink()


def examine(folder: Path) -> None:
    with job() as comm:

        def report(topic: str, finding: object) -> None:
            if comm.is_root:
                click.echo(f"{topic:14}{finding}")

        library, launch = mpi_library(), detect_launch()
        report("distenkbf", f"{__version__} on Python {sys.version.split()[0]}")
        report(
            "MPI library",
            library or "none found; serial runs work. For more ranks install the [mpich] extra",
        )
        report(
            "HDF5",
            f"{h5py.version.hdf5_version}, {'with' if h5py.get_config().mpi else 'without'} the "
            "mpio driver",
        )
        pools = [
            f"{pool['internal_api']} {pool['num_threads']}"
            for pool in threadpool_info()
            if pool["user_api"] == "blas"
        ]
        report("BLAS threads", ", ".join(pools) or "not known")
        Normals(0, Purpose.START).draw(1, 1)
        report(
            "Kernel cache",
            cache_folder() or "no writable folder, so every run compiles; set NUMBA_CACHE_DIR",
        )
        total = comm.sum(np.array([comm.rank + 1.0]))[0]
        hosts = set(comm.gather_all(socket.gethostname()))
        if total != comm.size * (comm.size + 1) / 2:
            raise RunError("An Allreduce gave a wrong sum; this MPI installation is broken.")
        report("Collective", f"ok, with {comm.size} rank(s) on {len(hosts)} host(s)")
        report("Memory", f"{min(comm.gather_all(memory_limit())) / 1e9:.3g} GB a host")
        report("Write", f"ok in {folder.absolute()}, by {_try_writing(comm, folder)}")
        if launch:
            report("Launcher", f"{launch.name}, which matches")
        elif library:
            report("Launcher", _try_launcher(folder))

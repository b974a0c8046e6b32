"""What started this process, and whether the MPI library can talk to it."""

import atexit
import contextlib
import os
import sys
from dataclasses import dataclass
from typing import Any

from .._errors import InputError

# A launcher's name, and its variables for the rank and the size. One that runs inside another's
# job comes before it. Not all give a size, and srun's rank alone is no evidence: a batch script's
# serial commands see it too.
_LAUNCHERS = (
    ("Open MPI", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MPICH's launcher with -pmi-port", "PMI_ID", ""),
    ("a PMI launcher (MPICH, Intel MPI or srun)", "PMI_RANK", "PMI_SIZE"),
    ("MVAPICH", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("Cray PALS", "PALS_RANKID", ""),
    ("srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ("a PMIx launcher", "PMIX_RANK", "PMIX_SIZE"),
)
_RANKS_ON_THIS_HOST = ("PALS_LOCAL_SIZE", "MPI_LOCALNRANKS")


@dataclass(frozen=True)
class Launch:
    """`size` is None where only MPI can tell. `least` is what is certain without it."""

    name: str
    rank: int
    size: int | None
    least: int


def _number(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else None


def _ranks_here() -> int:
    return max(_number(variable) or 1 for variable in _RANKS_ON_THIS_HOST)


def _is_typed_into_sruns_shell() -> bool:
    """Under `srun --pty bash` the shell is the task, and its commands only inherit the variables.

    They differ from a task's own helpers in that the shell gives each a process group.
    """
    task = _number("SLURM_TASK_PID")
    if not task or "SLURM_PTY_PORT" not in os.environ or _number("SLURM_PROCID") != 0:
        return False
    import psutil

    with contextlib.suppress(OSError, psutil.Error):
        # Only the task with the terminal leads a session; one of an srun typed there does not.
        if os.getsid(task) != task or os.getpgrp() == task:
            return False
        shells = psutil.Process(task).environ()
        # An mpirun typed there sets some of its own.
        variables = [rank for _, rank, _ in _LAUNCHERS] + list(_RANKS_ON_THIS_HOST)
        return all(os.environ.get(name) == shells.get(name) for name in variables)
    return os.isatty(0)  # From a container the task cannot be seen.


def detect_launch() -> Launch | None:
    for name, rank_variable, size_variable in _LAUNCHERS:
        rank, size = _number(rank_variable), _number(size_variable)
        if rank is not None and (size or name != "srun"):
            least = size or max(rank + 1, _ranks_here())
            return None if _is_typed_into_sruns_shell() else Launch(name, rank, size, least)
    return None


def mpi_library() -> str | None:
    """The first line of the library's description, without starting MPI; None if there is none."""
    try:
        if "mpi4py.MPI" not in sys.modules:
            import mpi4py

            mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):
        return None
    return " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].split()).strip("\0")


def _mismatch(launch: Launch, library: str) -> InputError:
    return InputError(
        f"The launcher does not match the MPI library: {launch.name} started "
        f"{launch.size or 'several'} processes, but mpi4py uses {library}, so each would run alone "
        "and write the same file. Use the mpirun that belongs to that library (with srun, choose "
        "--mpi=pmi2 or --mpi=pmix), or install against the launcher's MPI. `distenkbf doctor` "
        "shows both."
    )


def _running_world() -> Any:
    loaded = sys.modules.get("mpi4py.MPI")
    is_running = loaded and loaded.Is_initialized() and not loaded.Is_finalized()
    return loaded.COMM_WORLD if loaded and is_running else None


def launched_world() -> Any:
    """MPI's world if a launcher or the caller started it, else None: a serial run needs no MPI."""
    launch = detect_launch()
    if launch is None or launch.size == 1:
        return _running_world()
    library = mpi_library()
    if library is None:
        raise InputError(
            f"{launch.name} started this process, but mpi4py finds no MPI library. "
            "Load the site's MPI module, or install the [mpich] extra, or run without a launcher."
        )
    # Some libraries abort inside MPI_Init under a foreign launcher, so look before starting.
    if launch.name == "Open MPI" and "MPICH" in library:
        raise _mismatch(launch, library)
    from mpi4py import MPI, rc

    if MPI.Is_finalized():
        raise InputError("MPI has been finalised, and cannot start again. Call MPI.Finalize last.")
    if not MPI.Is_initialized():
        # Only at this level does a waiting MPICH rank yield its core to one that has work.
        MPI.Init_thread(MPI.THREAD_MULTIPLE if "MPICH" in library else MPI.THREAD_FUNNELED)
        if rc.finalize is None:  # The script put off the start, so mpi4py will not see to the end.
            atexit.register(lambda: None if MPI.Is_finalized() else MPI.Finalize())
    if MPI.COMM_WORLD.size == 1 and launch.least > 1:
        raise _mismatch(launch, library)
    return MPI.COMM_WORLD


def speaks() -> bool:
    """Whether this process is the one that prints, even if MPI could not start."""
    launch = detect_launch()
    if launch is None or launch.rank == 0:
        return True
    # With a rank on each host and no size, the first cannot tell that it runs alone.
    if launch.rank == 1 and launch.size is None and _ranks_here() == 1:
        return (world := _running_world()) is not None and world.size == 1
    return False

"""What started this process, and whether the MPI library can talk to it."""

import os
import sys
from dataclasses import dataclass
from typing import Any

from .._errors import InputError

# SLURM_NTASKS is absent on purpose: a batch script's serial commands see it too.
_EVIDENCE = (
    ("Open MPI", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("a PMI launcher (MPICH, Intel MPI or srun)", "PMI_SIZE", "PMI_RANK"),
    ("MVAPICH", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("Cray PALS", "PALS_LOCAL_SIZE", "PALS_RANKID"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
    ("a PMIx launcher", "PMIX_SIZE", "PMIX_RANK"),
)


@dataclass(frozen=True)
class Launch:
    name: str
    size: int | None
    rank: int


def detect_launch() -> Launch | None:
    for name, size, rank in _EVIDENCE:
        if rank in os.environ and (size in os.environ or name == "a PMIx launcher"):
            count = int(os.environ[size]) if size in os.environ else None
            return Launch(name, count, int(os.environ[rank]))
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
        f"The launcher does not match the MPI library: {launch.name} started {launch.size} "
        f"processes, but mpi4py uses {library}, so each would run alone and write the same file. "
        "Use the mpirun that belongs to that library (with srun, choose --mpi=pmi2 or --mpi=pmix), "
        "or install against the launcher's MPI. `distenkbf doctor` shows both."
    )


def launched_world() -> Any:
    """MPI's world if a launcher or the caller started it, else None: a serial run needs no MPI."""
    launch = detect_launch()
    if launch is None or launch.size == 1:
        loaded = sys.modules.get("mpi4py.MPI")
        return loaded.COMM_WORLD if loaded and loaded.Is_initialized() else None
    library = mpi_library()
    if library is None:
        raise InputError(
            f"{launch.name} started several processes, but mpi4py finds no MPI library. "
            "Load the site's MPI module, or install the [mpich] extra, or run without a launcher."
        )
    # Some libraries abort inside MPI_Init under a foreign launcher, so look before starting.
    if launch.name == "Open MPI" and "MPICH" in library:
        raise _mismatch(launch, library)
    from mpi4py import MPI

    if not MPI.Is_initialized():
        # Only at this level does a waiting MPICH rank yield its core to one that has work.
        MPI.Init_thread(MPI.THREAD_MULTIPLE if "MPICH" in library else MPI.THREAD_FUNNELED)
    if MPI.COMM_WORLD.size == 1 and launch.size:
        raise _mismatch(launch, library)
    return MPI.COMM_WORLD


def speaks() -> bool:
    """Whether this process is the one that prints, even if MPI could not start."""
    launch = detect_launch()
    return launch is None or launch.rank == 0

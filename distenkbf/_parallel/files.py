"""Ranks writing their own byte ranges of one file, with no locks."""

import fcntl
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from .._arrays import Array
from .comm import Comm


def write_at(descriptor: int, offset: int, values: Array) -> None:
    remaining = np.ascontiguousarray(values).reshape(-1).view(np.uint8).data
    while remaining:
        written = os.pwrite(descriptor, remaining, offset)
        remaining, offset = remaining[written:], offset + written


def write_together(comm: Comm, path: Path, pieces: Iterable[tuple[int, Array]]) -> None:
    """Write this rank's (offset, values) pieces, durably. Collective."""

    def write() -> None:
        # Without O_DSYNC an NFS client sends whole pages, with stale copies of other ranks' bytes.
        descriptor = os.open(path, os.O_WRONLY | os.O_DSYNC)
        try:
            for offset, values in pieces:
                write_at(descriptor, offset, values)
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

    comm.on_all(write)


def grants_locks(comm: Comm, path: Path) -> bool:
    """Whether every rank can lock the file, as MPI-IO may, on pain of an abort. Collective."""
    try:
        with open(path, "rb") as file:
            fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB, 1)
        is_granted = True
    except OSError:
        is_granted = False
    return all(comm.gather_all(is_granted))

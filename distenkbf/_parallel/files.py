"""Ranks writing their own byte ranges of one file."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from .._arrays import Array
from .comm import Comm


def write_at(descriptor: int, offset: int, values: Array) -> None:
    remaining = np.ascontiguousarray(values).reshape(-1).view(np.uint8).data
    while remaining:
        written = os.pwrite(descriptor, remaining, offset)
        remaining, offset = remaining[written:], offset + written


def write_serially(path: Path, pieces: Iterable[tuple[int, Array]]) -> None:
    with open(path, "r+b", buffering=0) as file:
        for offset, values in pieces:
            write_at(file.fileno(), offset, values)
        os.fsync(file.fileno())


def write_together(comm: Comm, path: Path, pieces: Iterator[tuple[int, Array]], count: int) -> None:
    """Write this rank's `count` (offset, values) pieces, durably. Collective."""
    if comm.size == 1:
        write_serially(path, pieces)
        return
    from mpi4py import MPI

    rounds = int(comm.max(np.array([float(count)]))[0])
    hints = MPI.Info.Create()
    # Pieces are large and contiguous; sieving or aggregating them would only add locks and copies.
    hints.update({"romio_ds_write": "disable", "romio_cb_write": "disable"})
    try:
        # ROMIO reads anything before a colon as a file system's name.
        file = MPI.File.Open(comm.mpi, _without_colon(path), MPI.MODE_RDWR, hints)
        for _ in range(rounds):
            offset, values = next(pieces, (0, np.empty(0)))
            status = MPI.Status()
            file.Write_at_all(offset, np.ascontiguousarray(values), status)
            if values.size and status.Get_count(MPI.BYTE) != values.nbytes:
                raise OSError("a write was cut short")
        file.Sync()
        file.Close()
    except MPI.Exception as error:
        raise OSError(error.Get_error_string().splitlines()[0]) from None
    finally:
        hints.Free()


def _without_colon(path: Path) -> str:
    from mpi4py import MPI

    is_romio = MPI.get_vendor()[0] != "Open MPI"
    return f"ufs:{path}" if is_romio and ":" in str(path) else str(path)

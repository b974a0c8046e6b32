"""HDF5 files whose structure is fixed at creation, so that ranks only ever write raw values.

Every dataset is contiguous and allocated early. A kill can then cut a write short, but never
damage the file, and nothing needs a file lock.
"""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._arrays import BLOCK_VALUES, Array, blocks
from .._errors import RunError
from .._parallel.comm import Comm
from .._parallel.files import grants_locks, write_together
from .._parallel.layout import Share

_PIECE_VALUES = 16 * BLOCK_VALUES


def _uses_mpio(comm: Comm, path: Path) -> bool:
    return comm.size > 1 and bool(h5py.get_config().mpi) and grants_locks(comm, path)


def route(comm: Comm, path: Path) -> str:
    """How `write_share` would write this file. Collective."""
    if comm.size == 1:
        return "serial writes"
    return "h5py's mpio driver" if _uses_mpio(comm, path) else "each rank at its own offsets"


@contextlib.contextmanager
def open_file(path: Path, mode: str) -> Iterator[Any]:
    with contextlib.ExitStack() as stack:
        try:
            # The oldest layout has no "open for writing" flag that a kill could leave set.
            file = h5py.File(path, mode, locking=False, libver="earliest")
        except OSError:
            if mode == "w":
                raise
            # HDF5 refuses a file that this process holds with other flags, unless it is a stream.
            stream = stack.enter_context(open(path, f"{mode}b"))
            file = h5py.File(stream, mode, libver="earliest")
        yield stack.enter_context(file)


def allocate(parent: Any, name: str, shape: tuple[int, ...]) -> Any:
    """A float64 dataset with its place in the file, but nothing written there."""
    options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    options.set_layout(h5py.h5d.CONTIGUOUS)
    options.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    options.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    options.set_obj_track_times(False)
    space = h5py.h5s.create_simple(shape) if shape else h5py.h5s.create(h5py.h5s.SCALAR)
    return h5py.Dataset(
        h5py.h5d.create(parent.id, name.encode(), h5py.h5t.IEEE_F64LE, space, options)
    )


def require_space(path: Path, size: int) -> None:
    """HDF5 does not recover from running out of room, so ask first."""
    free, needed = shutil.disk_usage(path.parent).free, size + 2**17
    if free < needed:
        raise OSError(f"the disk is full ({needed / 1e6:.1f} MB needed, {free / 1e6:.1f} MB free)")


@contextlib.contextmanager
def writing(path: Path, failure: type[Exception] = RunError) -> Iterator[None]:
    """Turns a failed write into a message."""
    try:
        yield
    except OSError as error:
        raise failure(
            f"Cannot write {path}: {error.strerror or error}. Earlier results and checkpoints are "
            "untouched. Free some space or choose another folder, then run again with --resume."
        ) from None


def tiles(share: Share, rows: int) -> list[tuple[tuple[slice, slice], tuple[slice, slice]]]:
    """(local, global) (group, member) slices, each contiguous in a (group, member, row) dataset."""
    groups, members = share.shape
    return [
        ((g, m), (_shifted(g, share.groups.start), _shifted(m, share.members.start)))
        for g in blocks(0, groups * (rows > 0), members * rows, _PIECE_VALUES)
        for m in blocks(0, members, rows, _PIECE_VALUES)
    ]


def _shifted(part: slice, origin: int) -> slice:
    return slice(part.start + origin, part.stop + origin)


def write_share(
    comm: Comm, path: Path, name: str, leading: tuple[int, ...], local: Array, share: Share
) -> None:
    """Each rank's (group, row, member) array into dataset[*leading, group, member, row].

    All ranks open `path`, so it must be a name that is used once.
    """
    parts = tiles(share, local.shape[1])

    def values(place: tuple[slice, slice]) -> Array:
        return np.ascontiguousarray(local[place[0], :, place[1]].swapaxes(1, 2))

    if _uses_mpio(comm, path):
        with h5py.File(path, "r+", driver="mpio", comm=comm.mpi, libver="earliest") as file:
            dataset = file[name]

            def write() -> None:
                for here, there in parts:
                    dataset[*leading, *there] = values(here)

            comm.on_all(write)
            file.flush()
        return

    def locate() -> tuple[int, tuple[int, ...]]:
        with open_file(path, "r") as file:
            return file[name].id.get_offset(), file[name].shape

    start, shape = comm.on_root(locate)
    pieces = (
        (
            start
            + 8 * int(np.ravel_multi_index((*leading, there[0].start, there[1].start, 0), shape)),
            values(here),
        )
        for here, there in parts
    )
    write_together(comm, path, pieces)

"""Checkpoints: the whole ensemble in global order, so that any rank count can take it up."""

import os
from pathlib import Path

import numpy as np

from .._arrays import Array
from .._errors import InputError
from .._parallel.comm import Comm
from .._parallel.layout import Share
from . import names, slabs
from .lock import Claim
from .results import check_version

FORMAT_VERSION = 3


def checkpoint_path(result: Path) -> Path:
    return result.with_name(result.name + ".checkpoint")


def remove_checkpoint(result: Path) -> None:
    checkpoint_path(result).unlink(missing_ok=True)


def _checksum(values: Array) -> int:
    """A sum of bit patterns: the same in any order, and so on any rank count."""
    return int(np.ascontiguousarray(values, float).view(np.uint64).sum(dtype=np.uint64))


def _total(sums: list[int]) -> np.uint64:
    return np.uint64(sum(sums) % 2**64)


def write_checkpoint(
    comm: Comm,
    path: Path,
    claim: Claim,
    run: str,
    state: dict[str, Array],
    members: Array,
    share: Share,
    shape: tuple[int, int],
) -> None:
    """`shape` is (groups, members) over all ranks. The old file stays until this is whole."""
    sums = comm.gather_all(_checksum(members[: share.shape[0]]))
    whole = (*shape, members.shape[1])

    def create(beside: Path) -> None:
        claim.confirm()
        slabs.require_space(
            path, 8 * int(np.prod(whole)) + sum(a.nbytes + 1024 for a in state.values())
        )
        with slabs.open_file(beside, "w") as file:
            file.attrs.update(format_version=FORMAT_VERSION, run=run, members_checksum=_total(sums))
            file.attrs["state_checksum"] = _total([_checksum(array) for array in state.values()])
            for name, array in state.items():
                file[f"state/{name}"] = array
            slabs.allocate(file, "members", whole)
        # Claim the space now: one rank's clear error beats many ranks' half-written slabs.
        if hasattr(os, "posix_fallocate"):
            with open(beside, "r+b") as raw:
                os.posix_fallocate(raw.fileno(), 0, os.fstat(raw.fileno()).st_size)

    with slabs.writing(path), names.replacing(comm, path) as beside:
        comm.on_root(lambda: create(beside))
        slabs.write_share(comm, beside, "members", (), members, share)
        comm.gather_all(None)
        comm.on_root(claim.confirm)


def _damaged(path: Path) -> InputError:
    return InputError(
        f"The checkpoint {path} is truncated or damaged, so the run cannot resume; nothing was "
        "changed. Restore it from a copy, or start again with --force."
    )


def read_state(path: Path, run: str) -> dict[str, Array] | None:
    """None if there is no checkpoint of this run."""
    if not path.exists():
        return None
    try:
        with slabs.open_file(path, "r") as file:
            check_version(file.attrs, path, FORMAT_VERSION)
            if file.attrs["run"] != run:
                return None
            state = {name: np.asarray(dataset[()]) for name, dataset in file["state"].items()}
            if (
                _total([_checksum(array) for array in state.values()])
                == file.attrs["state_checksum"]
            ):
                return state
    except (OSError, KeyError, RuntimeError, TypeError):
        pass
    raise _damaged(path)


def read_members(comm: Comm, path: Path, members: Array, share: Share, is_counted: bool) -> None:
    """Fill this rank's members. Of ranks that hold the same ones, only one `is_counted`."""
    expected = []

    def read(alias: Path) -> None:
        try:
            with slabs.open_file(alias, "r") as file:
                expected.append(file.attrs["members_checksum"])
                for here, there in slabs.tiles(share, members.shape[1]):
                    members[here[0], :, here[1]] = file["members"][there].swapaxes(1, 2)
        except (OSError, KeyError, RuntimeError):
            raise _damaged(path) from None

    with names.as_root_sees(comm, path) as alias:
        comm.on_all(lambda: read(alias))
    if _total(comm.gather_all(_checksum(members) * is_counted)) != expected[0]:
        raise _damaged(path)

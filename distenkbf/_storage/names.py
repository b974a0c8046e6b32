"""File names that are used once.

An NFS client remembers which file a name led to, even after another host has given that name to
a new file. So a rank other than root reaches a file only by a name that has never been used.
"""

import contextlib
import os
import re
import secrets
from collections.abc import Iterator
from pathlib import Path

from .._parallel.comm import Comm

_TOKEN_BYTES = 6


@contextlib.contextmanager
def unused_name(comm: Comm, path: Path) -> Iterator[Path]:
    """A name beside `path`. Whatever has it at the end is removed. Collective."""
    name = path.with_name(f"{path.name}.{comm.broadcast(secrets.token_hex(_TOKEN_BYTES))}.partial")
    try:
        yield name
    finally:
        if comm.is_root:
            with contextlib.suppress(OSError):
                name.unlink()


@contextlib.contextmanager
def replacing(comm: Comm, path: Path) -> Iterator[Path]:
    """Where to write a file that takes the place of `path`, durably, once whole. Collective."""
    with unused_name(comm, path) as beside:
        yield beside

        def publish() -> None:
            sync(beside)
            os.replace(beside, path)
            with contextlib.suppress(OSError):
                sync(path.parent)

        comm.on_root(publish)


@contextlib.contextmanager
def as_root_sees(comm: Comm, path: Path) -> Iterator[Path]:
    """A name that leads every rank to the file that root finds at `path`. Collective."""
    if comm.size == 1:
        yield path
        return
    with unused_name(comm, path) as alias:

        def link() -> bool:
            try:
                os.link(path.resolve(), alias)
            except OSError:
                return False  # Not every file system has hard links, though NFS does.
            return True

        yield alias if comm.on_root(link) else path
        comm.gather_all(None)


def remove_leftovers(path: Path) -> None:
    """What killed jobs were writing beside `path`. Earlier releases put no token in the name."""
    left = re.compile(rf"{re.escape(path.name)}(\.[0-9a-f]{{{2 * _TOKEN_BYTES}}})?\.partial")
    with contextlib.suppress(OSError):
        for name in filter(left.fullmatch, os.listdir(path.parent)):
            path.with_name(name).unlink(missing_ok=True)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)

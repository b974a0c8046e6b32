"""The output settings, and what to do about whatever is already at the output path."""

import contextlib
import functools
import os
import socket
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from .._errors import InputError, Stopped
from .._parallel.comm import Comm
from .._storage import names, slabs
from .._storage.checkpoints import checkpoint_path
from .._storage.lock import Claim
from .._validation import Table
from . import signals


class OutputSettings(Table):
    every: PositiveInt | None = None
    snapshots: NonNegativeInt = 1
    smooth: bool | None = None
    forecast: PositiveFloat | None = None
    checkpoint_seconds: NonNegativeFloat = 600.0


@dataclass(frozen=True)
class Destination:
    """A claimed path. `continues` says that a result is there, and is to be resumed."""

    path: Path
    claim: Claim
    continues: bool


def check_target(path: Path, may_exist: bool, alternatives: str = "") -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the output a file name.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist; create it first.")
    if path.exists() and not may_exist:
        raise InputError(
            f"{path} already exists. Use --force to replace it, {alternatives}or choose "
            "another name."
        )


def require_shared(comm: Comm, path: Path) -> None:
    """Or else the first checkpoint would fail, after all the work before it. Collective."""
    if comm.size == 1:
        return
    with slabs.writing(path, InputError), names.unused_name(comm, path) as probe:
        comm.on_root(probe.touch)
        hosts = comm.gather_all(None if os.path.exists(probe) else socket.gethostname())
    for host in filter(None, hosts):
        raise InputError(
            f"The host {host} does not see what the first rank writes in {path.parent.absolute()}. "
            "Choose a folder that all hosts share."
        )


@contextlib.contextmanager
def destination(
    comm: Comm, output: str | Path | None, force: bool, resume: bool
) -> Iterator[Destination | None]:
    """Claims the path, which also proves its folder writable, and listens for signals."""
    if force and resume:
        raise InputError("Give --force (start again) or --resume (continue), not both.")
    if output is None:
        yield None
        return
    path = Path(output).expanduser()
    path = path.resolve() if path.is_symlink() else path
    claim = Claim(path)
    say_once = functools.cache(functools.partial(print, file=sys.stderr, flush=True))

    def while_waiting(reason: str) -> None:
        say_once(reason)
        if signals.received():
            raise Stopped(f"Stopped while waiting for {path}; nothing was changed.")

    def prepare() -> bool:
        try:
            check_target(path, True)
        except OSError as error:
            raise InputError(
                f"Cannot reach {path}: {error.strerror}. Choose another folder."
            ) from None
        claim.acquire(while_waiting)
        names.remove_leftovers(path)
        names.remove_leftovers(checkpoint_path(path))
        check_target(path, force or resume, "--resume to continue it, ")
        if resume and not path.exists() and checkpoint_path(path).exists():
            raise InputError(
                f"{checkpoint_path(path)} is there but {path}, which holds the history so far, is "
                "not. Put it back, or start again with --force."
            )
        return resume and path.exists()

    try:
        with signals.listening():
            continues = comm.on_root(prepare)
            require_shared(comm, path)
            yield Destination(path, claim, continues)
    finally:
        claim.release()

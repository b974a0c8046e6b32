"""How much memory this process may use."""

import contextlib
import functools
import socket
from pathlib import Path, PurePosixPath

import psutil

from .._errors import InputError
from .comm import Comm

# For each kind of mount: the controller under which a process's group is listed, and its limit.
_HIERARCHIES = {"cgroup": ("memory", "memory.limit_in_bytes"), "cgroup2": ("", "memory.max")}


@functools.cache
def _limit_files(process: Path) -> list[Path]:
    """Of the process's control groups and all above them, any of which may set the limit."""
    groups, found = dict[str, PurePosixPath](), list[Path]()
    for line in (process / "cgroup").read_text(errors="replace").splitlines():
        _, controllers, group = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), PurePosixPath(group))
    for line in (process / "mountinfo").read_text(errors="replace").splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        if system[0] in _HIERARCHIES:
            controller, name = _HIERARCHIES[system[0]]
            # A container mounts only its own part of the tree.
            top, place = mount[3:5]
            if controller in groups and groups[controller].is_relative_to(top):
                group_below = groups[controller].relative_to(top)
                found += [Path(place, up, name) for up in (group_below, *group_below.parents)]
    return found


def memory_limit(process: Path = Path("/proc/self")) -> int:
    """Bytes free on this host, or the limit of the job's control group if that is less."""
    limits = [psutil.virtual_memory().available]
    with contextlib.suppress(OSError):
        for file in _limit_files(process):
            with contextlib.suppress(OSError, ValueError):  # No such file, or "max".
                limits.append(int(file.read_text()))
    return min(limits)


def require_memory(comm: Comm, needed: float, advice: str) -> None:
    """Collective. Ranks on one host draw on the same memory."""
    host = socket.gethostname()
    claims = comm.gather_all((host, needed, memory_limit()))
    totals: dict[str, float] = {}
    for name, amount, _ in claims:
        totals[name] = totals.get(name, 0) + amount
    for name, _, free in claims:
        if totals[name] > free:
            raise InputError(
                f"This run needs about {totals[name] / 1e9:.3g} GB of memory on one host, but "
                f"{free / 1e9:.3g} GB is free. {advice}"
            )

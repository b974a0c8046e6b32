"""One job at a time for each output path, without the file locks that NFS and Lustre may lack."""

import contextlib
import errno
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import psutil

from .._errors import InputError, RunError

HEARTBEAT_SECONDS = 5.0
STALE_SECONDS = 90.0
# For a killed job's ranks to go, or for a new holder to write its name.
_MOMENT_SECONDS = 2.0


def _process_table() -> str:
    """Equal only where a process number means the same: containers share a host's name."""
    if sys.platform != "linux":
        return socket.gethostname()
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot}/{os.stat('/proc/self/ns/pid').st_ino}"
    except OSError:
        return uuid.uuid4().hex


class _Holder(NamedTuple):
    host: str
    process: int
    started: float
    table: str  # empty in the claims of earlier releases

    @classmethod
    def named_in(cls, text: str) -> "_Holder | None":
        try:
            host, process, started, _, *table = text.split()
            return cls(host, int(process), float(started), "".join(table))
        except ValueError:
            return None

    def is_alive(self) -> bool | None:
        """None if that cannot be told from here."""
        if self.table != _process_table():
            return None
        try:
            os.kill(self.process, 0)
            found = psutil.Process(self.process)
            if found.status() == psutil.STATUS_ZOMBIE:
                return False
            # Another start means that the number was reused, or only that the clock was set.
            return True if abs(found.create_time() - self.started) < 2 else None
        except ProcessLookupError:
            return False
        except (OSError, psutil.Error):
            return None


class Claim:
    """A file beside the result that names its writer, who touches it to show signs of life."""

    def __init__(self, result: Path) -> None:
        self._result, self._path = result, result.with_name(result.name + ".lock")
        me = psutil.Process()
        self._token = (
            f"{socket.gethostname()} {me.pid} {me.create_time()} {uuid.uuid4().hex} "
            f"{_process_table()}"
        )
        self._released = threading.Event()

    def acquire(self, while_waiting: Callable[[str], None]) -> None:
        """`while_waiting` is called often, with the reason, during any long wait."""
        while True:
            try:
                with open(self._path, "x") as file:
                    file.write(self._token)
                break
            except FileExistsError:
                self._clear_if_abandoned(while_waiting)
            except OSError as error:
                with contextlib.suppress(OSError):
                    self._path.unlink()
                raise InputError(
                    f"Cannot write in the folder {self._path.parent}: {error.strerror}. "
                    "Choose another folder for the result, or make this one writable."
                ) from None
        threading.Thread(target=self._beat, daemon=True).start()

    def _look(self) -> tuple[str, float]:
        """The claim, and when it was touched. NFS asks its server on an open, but not on a stat."""
        try:
            with open(self._path, errors="replace") as file:
                return file.read(), os.fstat(file.fileno()).st_mtime
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ESTALE):
                return "", 0.0
            raise

    def _clear_if_abandoned(self, while_waiting: Callable[[str], None]) -> None:
        try:
            if self._is_abandoned(while_waiting):
                self._path.unlink(missing_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot take over {self._path}: {error.strerror}. Remove it if no job is writing "
                f"{self._result}, or choose another output path."
            ) from None

    def _is_abandoned(self, while_waiting: Callable[[str], None]) -> bool:
        """Ask after the holder's process if possible, or else watch for a heartbeat.

        False if the claim changes hands meanwhile. Clocks differ between hosts, so the claim's
        apparent age shortens the watch, but never replaces it.
        """
        text, touched = self._look()
        holder, began = _Holder.named_in(text), time.monotonic()
        watch = max(STALE_SECONDS - (time.time() - touched), 3 * HEARTBEAT_SECONDS)
        watch = min(watch, STALE_SECONDS) if holder else _MOMENT_SECONDS
        while (seen := self._look())[0] == text:
            waited, is_alive = time.monotonic() - began, holder.is_alive() if holder else None
            if holder and (seen[1] != touched or (is_alive and waited > _MOMENT_SECONDS)):
                raise InputError(
                    f"Another job (process {holder.process} on {holder.host}) is writing "
                    f"{self._result}. Wait for it, or choose another output path."
                )
            if is_alive is False or (is_alive is None and waited > watch):
                return True
            if holder and is_alive is None:
                while_waiting(
                    f"Waiting up to {watch:.0f} s to see whether process {holder.process} on "
                    f"{holder.host} is still writing {self._result}."
                )
            time.sleep(0.1)
        return False

    def _is_mine(self) -> bool:
        return self._look()[0] == self._token

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):
                if self._is_mine():
                    os.utime(self._path)

    def confirm(self) -> None:
        """Before each write: a job that was suspended for long may have been replaced."""
        if not self._is_mine():
            raise RunError(
                f"{self._path} was removed or taken over by another job, so this one stops."
            )

    def release(self) -> None:
        self._released.set()
        with contextlib.suppress(OSError):
            if self._is_mine():
                self._path.unlink()

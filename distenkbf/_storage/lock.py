"""One job at a time for each output path, without the file locks that NFS and Lustre may lack."""

import contextlib
import os
import socket
import threading
import time
import uuid
from pathlib import Path

import psutil

from .._errors import InputError, RunError

HEARTBEAT_SECONDS = 5.0
STALE_SECONDS = 90.0


def _is_dead(process: int, started: float) -> bool:
    try:
        found = psutil.Process(process)
        return found.status() == psutil.STATUS_ZOMBIE or abs(found.create_time() - started) > 5
    except psutil.NoSuchProcess:
        return True


class Claim:
    """A file beside the result that names its writer, who touches it to show signs of life."""

    def __init__(self, result: Path) -> None:
        self._result, self._path = result, result.with_name(result.name + ".lock")
        me = psutil.Process()
        self._token = f"{socket.gethostname()} {me.pid} {me.create_time()} {uuid.uuid4().hex}"
        self._released = threading.Event()

    def acquire(self) -> None:
        while True:
            try:
                with open(self._path, "x") as file:
                    file.write(self._token)
                break
            except FileExistsError:
                with contextlib.suppress(FileNotFoundError):
                    self._clear_if_abandoned()
            except OSError as error:
                with contextlib.suppress(OSError):
                    self._path.unlink()
                raise InputError(
                    f"Cannot write in the folder {self._path.parent}: {error.strerror}. "
                    "Choose another folder for the result, or make this one writable."
                ) from None
        threading.Thread(target=self._beat, daemon=True).start()

    def _clear_if_abandoned(self) -> None:
        """A holder on another host cannot be asked, so wait for its heartbeat or its silence."""
        touched = self._path.stat().st_mtime
        while time.time() - touched < STALE_SECONDS and not self._holder_has_died(touched):
            holder = self._path.read_text().split()
            if holder[:1] == [socket.gethostname()] or (
                holder and self._path.stat().st_mtime != touched
            ):
                raise InputError(
                    f"Another job (process {holder[1]} on {holder[0]}) is writing {self._result}. "
                    "Wait for it, or choose another output path."
                )
            time.sleep(0.2)
        if self._path.stat().st_mtime == touched:
            try:
                self._path.unlink()
            except PermissionError:
                raise InputError(
                    f"Cannot remove the stale {self._path}; check its folder's permissions."
                ) from None

    def _holder_has_died(self, touched: float) -> bool:
        holder = self._path.read_text().split()
        if len(holder) < 4:
            return time.time() - touched > 2
        if holder[0] != socket.gethostname():
            return False
        # A killed job's ranks take a moment to go.
        for _ in range(10):
            if _is_dead(int(holder[1]), float(holder[2])):
                return True
            time.sleep(0.1)
        return False

    def _is_mine(self) -> bool:
        try:
            return self._path.read_text() == self._token
        except FileNotFoundError:
            return False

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

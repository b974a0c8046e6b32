"""Signals only leave a note here; the ranks act on it together, between rows."""

import atexit
import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

STOPPING = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
# Launchers may deliver one Ctrl-C twice; a later one means "do not wait".
_ECHO_SECONDS = 2.0

_received: list[tuple[int, float]] = []


def _note(number: int, _frame: Any) -> None:
    if number == signal.SIGINT and _received and time.monotonic() > _received[0][1] + _ECHO_SECONDS:
        raise KeyboardInterrupt
    _received.append((number, time.monotonic()))


def received() -> int:
    """The first signal's number, or 0."""
    return _received[0][0] if _received else 0


def _handle() -> None:
    for number in STOPPING:
        signal.signal(number, _note)


def listen() -> None:
    """For the rest of the process."""
    _handle()
    # Python drops its handlers as it exits. A launcher that ends the slower ranks once one has
    # gone would then report its own signal in place of their status.
    for number in (signal.SIGTERM, signal.SIGUSR1):
        atexit.register(signal.signal, number, signal.SIG_IGN)


@contextlib.contextmanager
def listening() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.getsignal(number) for number in STOPPING}
    _handle()
    try:
        yield
    finally:
        _received.clear()
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)

"""Messages on standard error: a bar on a terminal, occasional plain lines in a log."""

import sys
import time
from typing import Any

_FIRST_LINE_SECONDS, _LONGEST_SILENCE = 5.0, 300.0


class Progress:
    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self._bar: Any = None
        self._label = ""
        self._last_line, self._silence = time.monotonic(), _FIRST_LINE_SECONDS

    def say(self, text: str) -> None:
        if self._enabled:
            print(text, file=sys.stderr, flush=True)

    def begin(self, label: str, done: int, total: int) -> None:
        if label == self._label and self._bar is not None:  # Passes can follow very fast.
            self._bar.total, self._bar.n = total, done
            return
        self.end()
        self._label, self._total, self._start = label, total, (done, time.monotonic())
        if self._enabled and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            from tqdm import tqdm

            self._bar = tqdm(desc=label, initial=done, total=total, unit="", leave=False)

    def update(self, done: int) -> None:
        now = time.monotonic()
        if done <= 64 and done < self._total / 100:
            # The first rows compile kernels, and would spoil the estimate of the time left.
            self._start = done, now
        if self._bar is not None:
            self._bar.update(done - self._bar.n)
        elif now - self._last_line > self._silence and done > self._start[0]:
            left = (now - self._start[1]) * (self._total - done) / (done - self._start[0])
            self.say(
                f"{self._label}: {done} of {self._total} ({done / self._total:.0%}), about "
                f"{left:.0f} s left"
            )
            self._last_line, self._silence = now, min(1.5 * self._silence, _LONGEST_SILENCE)

    def end(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

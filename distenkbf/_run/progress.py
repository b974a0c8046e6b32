"""Messages on standard error: a bar on a terminal, occasional plain lines in a log."""

import sys
from typing import Any

from .._kernels.notice import is_watched, working_clock
from .._samplers.budget import Budget

_FIRST_LINE_SECONDS, _LONGEST_SILENCE = 5.0, 300.0


class Progress:
    """It counts a pass's rows; or, if a fit's `budget` expects any, the whole fit's filter runs."""

    def __init__(self, enabled: bool) -> None:
        self._enabled, self.budget = enabled, Budget()
        self._bar: Any = None
        self._label = ""
        self._last_line, self._silence = working_clock(), _FIRST_LINE_SECONDS
        self._start = 0.0, self._last_line

    def say(self, text: str) -> None:
        if self._enabled:
            print(text, file=sys.stderr, flush=True)

    def begin(self, label: str, done: float, total: float) -> None:
        self._total = max(total, self.budget.expected)
        if label == self._label:  # Passes can follow very fast.
            self._start = self._start if self.budget.expected else (done, working_clock())
            return
        self.end()
        self._label, self._start, self._updates = label, (done, working_clock()), 0
        if self._enabled and is_watched():
            from tqdm import tqdm

            unit = " filter runs" * bool(self.budget.expected)
            self._bar = tqdm(
                desc=label, initial=int(done), total=int(self._total), unit=unit, leave=False
            )

    def update(self, done: float) -> None:
        now, self._updates = working_clock(), self._updates + 1
        self._total = max(self._total, done)
        if self._updates == 1:  # The first row loads kernels, and would spoil the estimate.
            self._start = done, now
        if self._bar is not None:
            self._bar.total = int(self._total)
            self._bar.update(int(done) - self._bar.n)
        elif now - self._last_line > self._silence and done > self._start[0]:
            left = (now - self._start[1]) * (self._total - done) / (done - self._start[0])
            total = f"about {self._total:.0f} filter runs" if self.budget.expected else self._total
            share = f"{done / self._total:.0%}"
            self.say(f"{self._label}: {done:.0f} of {total} ({share}), about {left:.0f} s left")
            self._last_line, self._silence = now, min(1.5 * self._silence, _LONGEST_SILENCE)

    def end(self) -> None:
        self._label = ""
        if self._bar is not None:
            self._bar.close()
            self._bar = None

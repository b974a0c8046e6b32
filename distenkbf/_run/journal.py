"""A script and the answers that it has had, from which it can be brought back to the same point."""

import io
from collections.abc import Callable
from typing import get_args

import numpy as np

from .._arrays import Array
from .._likelihood.spec import Online, Task
from .._parallel.comm import Comm
from .._problem.model import INTEGRATORS
from .._scripts import Answer, Script
from .scripts.common import Conclusion

_ONLINE = 0  # Every release has given that task this number, and the same signature.


def signature(task: Task) -> Array:
    """Numbers that tell tasks apart, and that rounding on another processor hardly changes."""
    step = task.step if isinstance(task, Online) else task.spec.step
    found = [INTEGRATORS.index(step.integrator), np.log(step.dt or 1), step.is_cut]
    if isinstance(task, Online):
        return np.array([_ONLINE, *found, task.start is not None], float)
    spec, points = task.spec, np.zeros(0) if task.points is None else task.points
    found += [
        spec.seed % 2**20,
        spec.members,
        spec.scoring + 4 * spec.path,
        spec.reach + 4 * spec.order,
        sum(spec.dropped),
    ]
    found += [getattr(task, "rows", 0), points.size, abs(points).sum() / (1 + points.size)]
    return np.array([get_args(Task).index(type(task)), *found], float)


def is_same(one: Array, other: Array) -> bool:
    return one.shape == other.shape and np.allclose(one, other, rtol=0, atol=1e-8)


class Journal:
    """Root runs the script, so that ranks on different processors cannot come to differ."""

    def __init__(self, comm: Comm, script: Callable[[], Script[Conclusion]]) -> None:
        self._comm, self._make_script = comm, script
        self._begin()

    def _begin(self) -> None:
        self._script, self._entries = self._make_script(), list[Answer]()
        self.task: Task | Conclusion = self._on_root(lambda: next(self._script))

    def _on_root(self, action: Callable[[], Task]) -> Task | Conclusion:
        def go_on() -> Task | Conclusion:
            try:
                with np.errstate(all="ignore"):
                    return action()
            except StopIteration as end:
                return end.value

        return self._comm.on_root(go_on)

    def answer(self, answer: Answer) -> None:
        assert not isinstance(self.task, Conclusion)
        self._entries.append(answer | {"signature": signature(self.task)})
        self.task = self._on_root(lambda: self._script.send(answer))

    def runs(self) -> float:
        """The filter runs of the likelihoods so far."""
        return float(sum(len(entry.get("values", ())) for entry in self._entries))

    def save(self) -> Array:
        packed, numbered = io.BytesIO(), enumerate(self._entries * self._comm.is_root)
        arrays = {f"{k}.{name}": value for k, entry in numbered for name, value in entry.items()}
        np.savez(packed, **arrays)  # type: ignore[arg-type]
        return np.frombuffer(packed.getbuffer(), np.uint8)

    def restore(self, saved: Array, paused: Array, dropped: Array) -> bool:
        """Whether the script stands at the task whose signature is `paused`.

        Another release's script may come to ask for something else. It then goes on from the last
        answer that still fits, unless a later online pass has overwritten the first one's history.
        `dropped` are the gate's rows, which earlier releases kept outside the journal.
        """
        numbered: dict[int, Answer] = {}
        with np.load(io.BytesIO(saved.tobytes())) as arrays:
            for key, value in arrays.items():
                number, _, name = key.partition(".")
                numbered.setdefault(int(number), {"dropped": dropped})[name] = value
        entries = [entry for _, entry in sorted(numbered.items())]
        signatures = [entry["signature"] for entry in entries] + [paused]
        for k, own in enumerate(signatures):
            # Format 2 kept a pass's warnings as text, which no check can judge again.
            has_text = k < len(entries) and entries[k].get("doubts", np.empty(0)).size
            if (
                has_text
                or isinstance(self.task, Conclusion)
                or not is_same(signature(self.task), own)
            ):
                if any(later[0] == _ONLINE for later in signatures[k:]):
                    self._begin()
                return False
            if k < len(entries):
                ending = zip(
                    ("last_state_mean", "last_state_std"),
                    entries[k].get("ending", ()),
                    strict=False,
                )
                self.answer(entries[k] | dict(ending))
        return True

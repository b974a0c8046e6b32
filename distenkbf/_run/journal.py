"""A script and the answers that it has had, from which it can be brought back to the same point."""

import io
from collections.abc import Callable

import numpy as np

from .._arrays import Array
from .._inference.tasks import (
    Answer,
    Conclusion,
    Last,
    Likelihoods,
    Online,
    Script,
    Smooth,
    Task,
    Trial,
)
from .._parallel.comm import Comm
from .._problem.model import INTEGRATORS


def signature(task: Task) -> Array:
    """Numbers that tell tasks apart, and that rounding on another processor hardly changes."""
    kind = [Online, Trial, Likelihoods, Last, Smooth].index(type(task))
    step = task.step if isinstance(task, Online | Trial) else task.fidelity.step
    found = [kind, INTEGRATORS.index(step.integrator), np.log(step.dt or 1), step.halvings]
    if isinstance(task, Trial):
        found += [task.seed % 2**20, task.rows, task.members or 0, task.gates]
        found += [0 if task.scores is None else abs(task.scores).mean()]
    if isinstance(task, Likelihoods | Last | Smooth):
        scores = np.zeros(0) if task.scores is None else task.scores
        found += [
            task.fidelity.seed % 2**20,
            task.fidelity.members,
            scores.size,
            abs(scores).sum() / (1 + scores.size),
        ]
        found += [task.fidelity.analysis]
    if isinstance(task, Online):
        found += [task.start is not None]
    return np.array(found, float)


def is_same(one: Array, other: Array) -> bool:
    return one.shape == other.shape and np.allclose(one, other, rtol=0, atol=1e-8)


class Journal:
    """Root runs the script, so that ranks on different processors cannot come to differ."""

    def __init__(self, comm: Comm, script: Callable[[], Script[Conclusion]]) -> None:
        self._comm, self._script = comm, script()
        self._entries: list[Answer] = []
        self.task: Task | Conclusion = self._on_root(lambda: next(self._script))

    def _on_root(self, action: Callable[[], Task]) -> Task | Conclusion:
        def go_on() -> Task | Conclusion:
            try:
                with np.errstate(all="ignore"):
                    return action()
            except StopIteration as end:
                return end.value

        return self._comm.on_root(go_on)

    @property
    def has_answers(self) -> bool:
        return bool(self._entries)

    def answer(self, answer: Answer) -> None:
        assert not isinstance(self.task, Conclusion)
        self._entries.append(answer | {"signature": signature(self.task)})
        self.task = self._on_root(lambda: self._script.send(answer))

    def save(self) -> Array:
        packed, numbered = io.BytesIO(), enumerate(self._entries * self._comm.is_root)
        arrays = {f"{k}.{name}": value for k, entry in numbered for name, value in entry.items()}
        np.savez(packed, **arrays)  # type: ignore[arg-type]
        return np.frombuffer(packed.getbuffer(), np.uint8)

    def restore(self, saved: Array) -> bool:
        """False if the script has come to ask for something else, as another release's may.

        It then stands at that point, with all that came before.
        """
        entries: dict[int, Answer] = {}
        with np.load(io.BytesIO(saved.tobytes())) as arrays:
            for key, value in arrays.items():
                number, _, name = key.partition(".")
                entries.setdefault(int(number), {})[name] = value
        for _, entry in sorted(entries.items()):
            if isinstance(self.task, Conclusion) or not is_same(
                signature(self.task), entry["signature"]
            ):
                return False
            self.answer(entry)
        return True

"""The few collectives that the engine uses. Serial is one rank with no MPI behind it."""

import pickle
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from .._arrays import Array

T = TypeVar("T")

# MPI counts are 32-bit, so longer buffers travel in pieces.
MESSAGE_BYTES = 2**30


def _pieces(array: Array) -> list[Array]:
    assert array.flags.c_contiguous
    if array.nbytes <= MESSAGE_BYTES:
        return [array]
    flat, length = array.reshape(-1), max(1, MESSAGE_BYTES // array.itemsize)
    return [flat[start : start + length] for start in range(0, flat.size, length)]


class Comm:
    def __init__(self, mpi: Any = None, traffic: Counter[str] | None = None) -> None:
        self.mpi = mpi
        self.size: int = mpi.size if mpi else 1
        self.rank: int = mpi.rank if mpi else 0
        self.is_root = self.rank == 0
        self.traffic = Counter() if traffic is None else traffic
        self._children: list[Comm] = []
        if mpi:
            from mpi4py import MPI

            self._in_place, self._operations = MPI.IN_PLACE, (MPI.SUM, MPI.MAX)

    def _reduce(self, array: Array, operation: int) -> Array:
        if self.size > 1:
            self.traffic["collectives"] += 1
            self.traffic["bytes"] += array.nbytes
            for piece in _pieces(array):
                self.mpi.Allreduce(self._in_place, piece, self._operations[operation])
        return array

    def sum(self, array: Array) -> Array:
        """In place, on every rank."""
        return self._reduce(array, 0)

    def max(self, array: Array) -> Array:
        """In place, on every rank."""
        return self._reduce(array, 1)

    def broadcast(self, value: T) -> T:
        """Root's value, with its arrays sent as buffers outside the pickle."""
        if self.size == 1:
            return value
        buffers: list[pickle.PickleBuffer] = []
        shell = pickle.dumps(value if self.is_root else None, 5, buffer_callback=buffers.append)
        arrays = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
        shell, sizes = self.mpi.bcast((shell, [array.size for array in arrays]))
        self.traffic.update(collectives=1 + len(sizes), bytes=len(shell) + sum(sizes))
        if not self.is_root:
            arrays = [np.empty(size, np.uint8) for size in sizes]
        for array in arrays:
            for piece in _pieces(array):
                self.mpi.Bcast(piece)
        return value if self.is_root else pickle.loads(shell, buffers=[a.data for a in arrays])

    def gather_all(self, value: T) -> list[T]:
        """Every rank's small value, in rank order."""
        return self.mpi.allgather(value) if self.size > 1 else [value]

    def concatenate(self, array: Array, counts: Sequence[int]) -> Array:
        """Every rank's values end to end. Callers send blocks, far below the message limit."""
        whole = np.empty(sum(counts))
        self.traffic.update(collectives=1, bytes=whole.nbytes)
        self.mpi.Allgatherv(np.ascontiguousarray(array), (whole, counts))
        return whole

    def exchange(self, outgoing: dict[int, Array], incoming: dict[int, Array]) -> None:
        """Send to, and receive from, the ranks that key the two tables."""
        requests = [self.mpi.Irecv(p, rank) for rank, a in incoming.items() for p in _pieces(a)]
        requests += [self.mpi.Isend(p, rank) for rank, a in outgoing.items() for p in _pieces(a)]
        self.traffic.update(bytes=sum(array.nbytes for array in outgoing.values()))
        for request in requests:
            request.Wait()

    def on_root(self, task: Callable[[], T]) -> T:
        """Root's result, or its exception, on every rank."""
        if self.size == 1:
            return task()
        outcome: tuple[Any, Exception | None] = (None, None)
        if self.is_root:
            try:
                outcome = (task(), None)
            except Exception as error:
                outcome = (None, error)
        result, failure = self.broadcast(outcome)
        if failure is not None:
            raise failure
        return result

    def on_all(self, task: Callable[[], object]) -> None:
        """Run a task without collectives on every rank; the first failure is raised on all."""
        failure = None
        try:
            task()
        except Exception as error:
            failure = error
        if self.max(np.array([float(failure is not None)]))[0]:
            raise next(error for error in self.gather_all(failure) if error is not None)

    def split(self, colour: int) -> "Comm":
        child = Comm(self.mpi.Split(colour, self.rank) if self.size > 1 else None, self.traffic)
        self._children.append(child)
        return child

    def free(self) -> None:
        for child in self._children:
            child.free()
        if self.mpi:
            self.mpi.Free()

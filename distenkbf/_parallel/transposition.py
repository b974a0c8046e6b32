"""Between a team's two ways of holding a group: some members of all rows, or all of some rows."""

import math
from collections.abc import Mapping

import numpy as np

from .._arrays import BLOCK_VALUES, Array
from .layout import Layout

# For messages, by rank and by whether they are sent. Transpositions may share them.
Buffers = dict[tuple[int, bool], Array]


def _compact(rows: Array) -> Array | slice:
    """A run of rows is copied faster as a slice."""
    is_run = len(rows) > 0 and (np.diff(rows) == 1).all()
    return slice(int(rows[0]), int(rows[-1]) + 1) if is_run else rows


class Transposition:
    """`wanted` lists the rows for each rank of the team. They travel a block at a time."""

    def __init__(
        self, layout: Layout, members: Array, wanted: list[Array], whole: Array, buffers: Buffers
    ) -> None:
        team, self._members = layout.team, members
        shares = [share.members for share in layout.shares if share.groups == layout.local.groups]
        height = max(1, 4 * BLOCK_VALUES // (layout.members + team.size * layout.local_members))
        self._team, self._rounds, self._buffers = team, [], buffers
        for first in range(0, max(map(len, wanted)), height):
            parts = [rows[first : first + height] for rows in wanted]
            theirs = {
                rank: (_compact(rows), len(rows)) for rank, rows in enumerate(parts) if len(rows)
            }
            own = whole[first : first + len(parts[team.rank])]
            self._rounds.append(
                (theirs, {rank: own[:, s] for rank, s in enumerate(shares) if len(own)})
            )

    def gather(self) -> None:
        """Fill `whole`."""
        for theirs, own in self._rounds:
            arrived = self._swap(
                {rank: self._members[rows] for rank, (rows, _) in theirs.items()},
                {rank: columns.shape for rank, columns in own.items()},
            )
            for rank, columns in own.items():
                columns[...] = arrived[rank]

    def scatter(self) -> None:
        """Send `whole` back."""
        for theirs, own in self._rounds:
            shapes = {rank: (count, self._members.shape[1]) for rank, (_, count) in theirs.items()}
            arrived = self._swap(own, shapes)
            for rank, (rows, _) in theirs.items():
                self._members[rows] = arrived[rank]

    def _buffer(self, rank: int, sends: bool, shape: tuple[int, ...]) -> Array:
        """Kept, since fresh memory costs more than the message does."""
        size, key = math.prod(shape), (rank, sends)
        if len(self._buffers.get(key, ())) <= size:
            self._buffers[key] = np.empty(size + 1)
        return self._buffers[key][:size].reshape(shape)

    def _swap(
        self, outgoing: dict[int, Array], shapes: Mapping[int, tuple[int, ...]]
    ) -> dict[int, Array]:
        me = self._team.rank
        incoming = {k: self._buffer(k, False, shape) for k, shape in shapes.items() if k != me}
        sent = {k: self._buffer(k, True, part.shape) for k, part in outgoing.items() if k != me}
        for rank, buffer in sent.items():
            buffer[...] = outgoing[rank]
        self._team.exchange(sent, incoming)
        return incoming | ({me: outgoing[me]} if me in outgoing else {})

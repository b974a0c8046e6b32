"""Which rank holds which members of which groups, and moving members between ranks."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import BLOCK_VALUES, Array, blocks
from .comm import Comm


class Share(NamedTuple):
    groups: slice
    members: slice

    @property
    def shape(self) -> tuple[int, int]:
        return self.groups.stop - self.groups.start, self.members.stop - self.members.start


def _part(total: int, parts: int, index: int) -> slice:
    return slice(total * index // parts, total * (index + 1) // parts)


def share_of(rank: int, ranks: int, groups: int, members: int, splits: bool = True) -> Share:
    """Whole groups while they last, then teams that split a group; ranks beyond members idle."""
    if ranks <= groups:
        return Share(_part(groups, ranks, rank), slice(0, members))
    group = ((rank + 1) * groups - 1) // ranks
    team = _part(ranks, groups, group)
    workers = min(team.stop - team.start, members if splits else 1)
    if rank - team.start >= workers:
        return Share(slice(0, 0), slice(0, members))
    return Share(slice(group, group + 1), _part(members, workers, rank - team.start))


class Layout:
    def __init__(self, comm: Comm, groups: int, members: int, splits: bool = True) -> None:
        self.comm, self.groups, self.members = comm, groups, members
        self.shares = [
            share_of(rank, comm.size, groups, members, splits) for rank in range(comm.size)
        ]
        self.local = self.shares[comm.rank]
        self.local_groups, self.local_members = self.local.shape
        colour = self.local.groups.start if self.local_groups else groups + comm.rank
        self.team = comm.split(colour) if splits and comm.size > groups else Comm()
        self._group_ranges = np.array([[s.groups.start, s.groups.stop] for s in self.shares]).T
        self.has_idle_ranks = any(share.shape[0] == 0 for share in self.shares)
        self.is_split = self.team.size > 1
        self._team_members = [s.shape[1] for s in self.shares if s.groups == self.local.groups]

    def all_groups(self, values: Array) -> Array:
        """From values per local group, equal within a team, those of all groups on all ranks."""
        whole = np.zeros((self.groups, *values.shape[1:]))
        if self.team.is_root:
            whole[self.local.groups] = values
        return self.comm.sum(whole)

    def all_members(self, ensemble: Array, rows: slice) -> tuple[Array, int]:
        """An array that holds these rows with the whole team's members, and where they start."""
        if not self.is_split:
            return ensemble, rows.start
        height = rows.stop - rows.start
        counts = [height * members for members in self._team_members]
        parts = np.split(self.team.concatenate(ensemble[0, rows], counts), np.cumsum(counts)[:-1])
        return np.hstack([part.reshape(height, -1) for part in parts])[None], 0

    def mix_groups(self, ensemble: Array, mixing: Any) -> None:
        """Group i becomes Σ mixing[i, k] group k, member by member; `mixing` is a CSR array.

        Rows travel a block at a time, and only between ranks that the plan connects.
        """

        def wanted_by(share: Share) -> Array:
            first, stop = mixing.indptr[[share.groups.start, share.groups.stop]]
            return np.unique(mixing.indices[first:stop])

        local, needed = self.local, wanted_by(self.local)
        fed = np.unique(mixing[:, local.groups].tocoo().row)
        sends = self._routes({r: (local, s, wanted_by(s)) for r, s in self._holders(fed)})
        receives = self._routes({r: (s, local, needed) for r, s in self._holders(needed)})
        weights, first_group = mixing[local.groups][:, needed], local.groups.start
        copies = max(
            len(needed), self.local_groups, sum(len(groups) for groups, _ in sends.values())
        )
        width = int(self.comm.max(np.array([float(copies * self.local_members)]))[0])
        for rows in blocks(0, ensemble.shape[1], width, 16 * BLOCK_VALUES):
            height = rows.stop - rows.start
            outgoing = {
                rank: np.ascontiguousarray(ensemble[groups - first_group, rows, members])
                for rank, (groups, members) in sends.items()
            }
            incoming = {
                rank: np.empty((len(groups), height, members.stop - members.start))
                for rank, (groups, members) in receives.items()
                if rank != self.comm.rank
            }
            own = outgoing.pop(self.comm.rank, None)
            self.comm.exchange(outgoing, incoming)
            sources = np.empty((len(needed), height, self.local_members))
            for rank, (groups, members) in receives.items():
                sources[np.searchsorted(needed, groups), :, members] = incoming.get(rank, own)
            if self.local_groups:
                mixed = weights @ sources.reshape(len(needed), -1)
                ensemble[:, rows] = mixed.reshape(self.local_groups, height, -1)

    def _holders(self, groups: Array) -> list[tuple[int, Share]]:
        """The ranks that hold any of these sorted groups."""
        before, through = np.searchsorted(groups, self._group_ranges)
        return [(rank, self.shares[rank]) for rank in np.flatnonzero(through > before).tolist()]

    def _routes(
        self, pairs: dict[int, tuple[Share, Share, Array]]
    ) -> dict[int, tuple[Array, slice]]:
        """For each rank's (holder, receiver, groups wanted): which groups and members move."""
        routes, origin = {}, self.local.members.start
        for rank, (holder, receiver, wanted) in pairs.items():
            groups = wanted[(holder.groups.start <= wanted) & (wanted < holder.groups.stop)]
            first = max(holder.members.start, receiver.members.start)
            stop = min(holder.members.stop, receiver.members.stop)
            if len(groups) and first < stop:
                routes[rank] = groups, slice(first - origin, stop - origin)
        return routes

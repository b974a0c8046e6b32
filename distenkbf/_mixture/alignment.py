"""Reorder each group's members so that member j is alike in every group.

Mixing groups member by member would otherwise average unrelated members and shrink the spread.
The order comes from the groups' Wasserstein barycenter (Cuturi and Doucet 2014): match each
group to the barycenter, average the matched members, and repeat.
"""

import numpy as np

from .._arrays import Array, blocks
from .._parallel.layout import Layout

_SWEEPS = 3


def align(layout: Layout, members: Array, weights: Array, spread: Array) -> None:
    """In place. `spread` scales the leading rows, which alone decide the order."""
    from scipy.optimize import linear_sum_assignment

    groups, count = layout.local_groups, layout.members
    width = count * -(-layout.groups // layout.comm.size)
    units = np.where(spread > 0, spread, np.inf)[:, None]
    order = np.tile(np.arange(count), (groups, 1, 1))
    # The heaviest group is the first guess.
    shares = np.eye(1, layout.groups, int(weights.argmax()))[0]
    for _ in range(_SWEEPS):
        likeness = np.zeros((groups, count, count))
        own = shares[layout.local.groups] * layout.team.is_root
        for rows in blocks(0, len(spread), width):
            whole, first = layout.all_members(members, rows)
            block = whole[:, first : first + rows.stop - rows.start]
            block = (block - block.mean(axis=2, keepdims=True)) / units[rows]
            centre = layout.comm.sum(
                np.einsum("g,gij->ij", own, np.take_along_axis(block, order, 2), order="C")
            )
            likeness += centre.T @ block
        for g in range(groups):
            order[g, 0] = linear_sum_assignment(likeness[g], maximize=True)[1]
        shares = weights
    for rows in blocks(0, members.shape[1], width):
        whole, first = layout.all_members(members, rows)
        block = whole[:, first : first + rows.stop - rows.start]
        members[:, rows] = np.take_along_axis(block, order[..., layout.local.members], 2)

"""The sampling-error correction, which keeps a field from learning by chance.

With few members, an analysis takes a share δ of any row's variance through chance correlations
alone, and adds as much to its error. A state's spread is renewed, but a parameter's would collapse.
If it takes the share s + δ from a field's row, the best that can be done is the part β = s/(s + δ)
of the update, which leaves 1 - β s of the variance. δ is measured on a row of pure noise.
"""

import numpy as np

from ..._kernels.compile import helper
from ..._kernels.lanes import aligned
from ..._kernels.random import Normals, Origin, Purpose
from ..._kernels.records import Matrix, Record, Stack

# Each row's shares are noisy, so they are summed with this weight on the past.
_MEMORY = 0.95
# Chance correlations that persist add up faster than the fresh ones that are measured.
_CAUTION = 1.5


class Correction(Record):
    first: int  # the ensemble's row for the first column of `shares`
    shares: Matrix  # ([s + δ, δ], parameter); no columns if noise cannot correlate with them
    origin: Origin
    noise: Stack  # one row


def make_correction(first: int, parameters: int, members: int, seed: int) -> Correction:
    return Correction(
        first=first,
        shares=np.zeros((2, parameters)),
        origin=Normals(seed, Purpose.CHANCE).origin,
        noise=aligned(1, 1, members, members),
    )


@helper
def is_watched(correction: Correction, row: int) -> bool:
    return 0 <= row - correction.first < correction.shares.shape[1]


@helper
def trusted_part(correction: Correction, row: int, taken: float, by_chance: float) -> float:
    """β, after this row's shares have been added to the running ones."""
    shares = correction.shares[:, row - correction.first]
    shares[0], shares[1] = _MEMORY * shares[0] + taken, _MEMORY * shares[1] + _CAUTION * by_chance
    return 1 - shares[1] / shares[0] if shares[0] > shares[1] else 0.0

"""From unbounded parameters to their natural units."""

import math

from .compile import kernel
from .lanes import assign
from .records import Matrix, Stack

NORMAL, LOGNORMAL, UNIFORM, OTHER = range(4)


@kernel
def to_natural(unbounded: Stack, transforms: Matrix, natural: Stack) -> None:
    """Each transform is (row of `natural`, shape, offset, scale). Other shapes are copied."""
    for g in range(len(natural)):
        for k in range(len(transforms)):
            read, written = unbounded[g, k], natural[g, int(transforms[k, 0])]
            shape, offset, scale = transforms[k, 1], transforms[k, 2], transforms[k, 3]
            if shape == LOGNORMAL:
                for j in range(len(read)):
                    written[j] = math.exp(read[j])
            elif shape == UNIFORM:
                for j in range(len(read)):
                    written[j] = offset + scale * 0.5 * math.erfc(-read[j] * 0.5**0.5)
            else:
                assign(written, read)

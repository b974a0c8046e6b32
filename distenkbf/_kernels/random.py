"""Normal draws as a pure function of (seed, purpose, step, group, member, component).

Philox4x32-10 (Salmon et al. 2011) turns one counter into four words, and two Box-Muller
transforms in single precision turn those into the draws of four neighbouring members.
"""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy import float32, int32, uint32, uint64

from .._arrays import Array
from .compile import strict_helper, strict_kernel

_BATCH = 256
_LOW = uint64(0xFFFFFFFF)
_HALF = uint64(32)


class Purpose(IntEnum):
    START = 0
    FILTER = 1
    PARAMETERS = 2
    WALK = 3
    TRUTH_START = 4
    TRUTH_NOISE = 5
    TRUTH_ERROR = 6
    TRUTH_PARAMETERS = 7
    RESAMPLING = 8
    PROPOSAL = 9


@strict_helper
def _round(state: Any) -> Any:
    c0, c1, c2, c3, k0, k1 = state
    # Words ride in 64-bit lanes with junk above: the vector multiply ignores it for free.
    first = uint64(0xD2511F53) * (c0 & _LOW)
    second = uint64(0xCD9E8D57) * (c2 & _LOW)
    mixed0, mixed2 = (second >> _HALF) ^ c1 ^ k0, (first >> _HALF) ^ c3 ^ k1
    return mixed0, second, mixed2, first, k0 + uint64(0x9E3779B9), k1 + uint64(0xBB67AE85)


@strict_helper
def philox(c0: Any, c1: Any, c2: Any, c3: Any, k0: Any, k1: Any) -> Any:
    # Written out, because a loop within a loop does not vectorise.
    state = _round(_round(_round(_round(_round((c0, c1, c2, c3, k0, k1))))))
    state = _round(_round(_round(_round(_round(state)))))
    return uint32(state[0]), uint32(state[1]), uint32(state[2]), uint32(state[3])


@strict_helper
def _box_muller(radial: Any, angular: Any) -> Any:
    uniform = float32(int32(radial >> uint32(1))) + float32(0.5)
    # Split into 2^exponent times a mantissa in [√½, √2), whose log is a short atanh series.
    bits = int32(float32(uniform).view(int32) - int32(0x3F3504F3))
    exponent = float32(int32(int32(bits >> int32(23)) - int32(31)))
    mantissa = int32(int32(bits & int32(0x7FFFFF)) + int32(0x3F3504F3)).view(float32)
    s = (mantissa - float32(1)) / (mantissa + float32(1))
    s2 = s * s
    series = float32(-4) + s2 * (float32(-4 / 3) + s2 * (float32(-4 / 5) + s2 * float32(-4 / 7)))
    radius = np.sqrt(abs(s * series - exponent * float32(1.3862943611198906)))

    # An angle within ±π/4; the two lowest bits then pick the quarter of the circle.
    angle = (float32(int32(int32(angular) >> int32(8))) + float32(0.5)) * float32(np.pi / 2**25)
    a2 = angle * angle
    sine = angle + angle * a2 * (
        float32(-1 / 6) + a2 * (float32(1 / 120) + a2 * float32(-1 / 5040))
    )
    cosine = float32(1) + a2 * (
        float32(-1 / 2)
        + a2 * (float32(1 / 24) + a2 * (float32(-1 / 720) + a2 * float32(1 / 40320)))
    )
    radius = -radius if uint32(angular & uint32(1)) else radius
    swap = uint32(angular & uint32(2)) != 0
    return radius * (sine if swap else cosine), radius * (cosine if swap else sine)


@strict_helper
def _transform(words: Array, count: int, c2: Any, c3: Any, k0: Any, k1: Any, out: Array) -> None:
    for j in range(count):
        four = philox(uint64(words[0, j]), uint64(words[1, j]), c2, c3, k0, k1)
        words[2, j], words[3, j], words[4, j], words[5, j] = four
    for j in range(count):
        out[4 * j], out[4 * j + 1] = _box_muller(words[2, j], words[3, j])
        out[4 * j + 2], out[4 * j + 3] = _box_muller(words[4, j], words[5, j])


@strict_kernel
def _fill(
    out: Array, first: int, stop: int, words: Array, draws: Array, step: int, origin: Array
) -> None:
    groups, _, members = out.shape
    seed, stream, first_member = origin[0], origin[1], origin[2]
    first_quad, skipped = first_member // 4, first_member % 4
    quads = (skipped + members + 3) // 4
    k0, k1 = uint64(seed) & _LOW, uint64(seed) >> _HALF
    # A batch is several short rows or a piece of a long one, so the vector loops stay full.
    height, width = max(1, _BATCH // max(quads, 1)), min(max(quads, 1), _BATCH)
    for group in range(groups):
        c2 = uint64(step) & _LOW
        c3 = uint64(stream + (group << 12)) | (uint64(step) >> _HALF)
        for top in range(first, stop, height):
            rows = min(height, stop - top)
            for left in range(0, quads, width):
                columns = min(width, quads - left)
                for row in range(rows):
                    for j in range(columns):
                        words[0, uint64(row * columns + j)] = first_quad + left + j
                        words[1, uint64(row * columns + j)] = top + row
                _transform(words, (rows * columns + 7) // 8 * 8, c2, c3, k0, k1, draws)
                begin, end = (
                    max(4 * left - skipped, 0),
                    min(4 * (left + columns) - skipped, members),
                )
                for row in range(rows):
                    offset = 4 * (row * columns - left) + skipped + begin
                    for j in range(end - begin):
                        out[group, top + row, uint64(begin + j)] = draws[uint64(offset + j)]


class Normals:
    """Fills (group, component, member) arrays whose corner is at the given global position."""

    def __init__(self, seed: int, purpose: Purpose, group: int = 0, member: int = 0) -> None:
        self._origin = np.array([seed, group << 12 | purpose << 8, member], dtype=np.int64)
        self._words = np.zeros((6, _BATCH), uint32)
        self._draws = np.zeros(4 * _BATCH, float32)

    def fill(self, out: Array, first: int, stop: int, step: int) -> None:
        """Overwrite the components from `first` to `stop`."""
        _fill(out, first, stop, self._words, self._draws, step, self._origin)

    def draw(self, components: int, members: int, step: int = 0) -> Array:
        out = np.empty((1, components, members))
        self.fill(out, 0, components, step)
        return out[0]

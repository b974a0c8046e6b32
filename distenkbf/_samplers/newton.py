"""Newton's method from many starts in lock-step, so that one request serves them all.

Each takes its finite differences in a frame of its own, the sds that its last curvatures gave, so
no step size needs choosing. Beside Newton's step it tries longer, shorter and damped ones.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._scripts import Script

# The log-posterior at each column.
Target = Callable[[Array], Script[Array]]

# All are tuned on the catalogue. In the frame's sds: the differences' reach, and the distance at
# which two have met. In the prior's: the first frame, and the least distance between starts.
_REACH, _MET, _FIRST_WIDTH, _APART = 0.3, 2.0, 0.05, 0.5
# Multiples of Newton's step, and the longest of each in the prior's sds, then of a damped one.
_FACTORS, _LONGEST = (1, 3, 0.3), (1, 3, 0.3, 0.9)
_FAR_APART = 5  # times as far, for starts that are to find other modes
_DAMPED_STEPS, _DAMPING = 3, 3  # and their least damping, over the least curvature
# It is at a mode when it can gain less than this, and its frame changes by less than this factor.
_SETTLED, _STEADY = 0.05, 4
_IDLE_GAIN = _SETTLED / 3  # for a round without any, so that a second such round ends it
# It is given up if so many more gains like its last would leave it this far below the best.
_MORE_GAINS, _HOPELESS = 10, 15.0


@dataclass
class Iterate:
    point: Array
    value: float
    frame: Array  # a root of the covariance that the curvatures imply
    is_done: bool = False
    gain: float = np.inf

    def distance(self, point: Array) -> float:
        return float(np.linalg.norm(np.linalg.solve(self.frame, point - self.point)))

    @property
    def log_mass(self) -> float:
        return self.value + float(np.linalg.slogdet(self.frame)[1])


def _stencil(size: int) -> Array:
    eye, (i, k) = np.eye(size), np.triu_indices(size, 1)
    return _REACH * np.hstack([eye, -eye, eye[:, i] + eye[:, k]])


def points_a_round(size: int) -> int:
    return _stencil(size).shape[1] + len(_FACTORS) + _DAMPED_STEPS * (size > 1)


def starts_apart(points: Array, values: Array, count: int, is_far: bool) -> list[Iterate]:
    """The best points that lie apart. On a line there is less room, so they may lie nearer."""
    size, found = len(points), list[Iterate]()
    apart = (_APART if size > 1 else 2 * _FIRST_WIDTH) * (_FAR_APART if is_far else 1)
    candidates = np.argsort(-values, kind="stable")[: np.isfinite(values).sum()]
    while len(candidates) and len(found) < count:
        best = points[:, candidates[0]]
        found.append(Iterate(best.copy(), values[candidates[0]], _FIRST_WIDTH * np.eye(size)))
        candidates = candidates[np.linalg.norm(points[:, candidates].T - best, axis=1) > apart]
    return found


def _newton_steps(own: Iterate, rises: Array) -> tuple[Array, bool]:
    """Renew the frame. Returns steps to try, and whether it already stands at a mode."""
    size, (i, k) = len(own.point), np.triu_indices(len(own.point), 1)
    ahead, behind, across = rises[:size], rises[size : 2 * size], rises[2 * size :]
    # Beside a region without a likelihood, it goes along the edge.
    ahead, behind = (np.where(np.isfinite(side), side, 0) for side in (ahead, behind))
    across = np.where(np.isfinite(across), across, ahead[i] + ahead[k])
    hessian = np.diag(ahead + behind)
    hessian[i, k] = hessian[k, i] = across - ahead[i] - ahead[k]
    inverse = np.linalg.inv(_REACH * own.frame)
    curvatures, axes = np.linalg.eigh(inverse.T @ hessian @ inverse)
    curvatures = np.clip(abs(curvatures), 1, 1e20)  # The prior alone has curvature 1.
    curvatures = np.maximum(curvatures, 1e-14 * curvatures.max())
    slopes, frame = axes.T @ inverse.T @ (ahead - behind) / 2, axes / np.sqrt(curvatures)
    change, own.frame = np.linalg.svd(np.linalg.solve(own.frame, frame), compute_uv=False), frame
    dampings = _DAMPING * np.geomspace(
        curvatures.min(), curvatures.max(), _DAMPED_STEPS * (size > 1)
    )
    steps = [factor * slopes / curvatures for factor in _FACTORS]
    steps = axes @ np.transpose(steps + [slopes / (curvatures + damping) for damping in dampings])
    longest = np.take(_LONGEST, range(steps.shape[1]), mode="clip")
    steps *= np.minimum(1, longest / np.maximum(np.linalg.norm(steps, axis=0), 1e-300))
    is_steady = change.min() > 1 / _STEADY and change.max() < _STEADY
    return steps, bool(is_steady and slopes @ (slopes / curvatures) / 2 < _SETTLED)


def _survivors(iterates: list[Iterate]) -> list[Iterate]:
    """The best first, without those that have met a better one or cannot catch up."""
    kept: list[Iterate] = []
    for own in sorted(iterates, key=lambda own: -own.value):
        hope = own.value + (0 if own.is_done else _MORE_GAINS * own.gain)
        has_met = any(max(k.distance(own.point), own.distance(k.point)) < _MET for k in kept)
        if not (has_met or (kept and hope < kept[0].value - _HOPELESS - len(own.point))):
            kept.append(own)
    return kept


def optimise(
    target: Target, iterates: list[Iterate], affords: Callable[[int], bool], rounds: int
) -> Script[list[Iterate]]:
    """The distinct modes, the highest first. `affords` is asked with each round's points."""
    size = len(iterates[0].point)
    for _ in range(rounds):
        active = [own for own in iterates if not own.is_done]
        if not (active and affords(len(active) * points_a_round(size))):
            break
        around = [own.point[:, None] + own.frame @ _stencil(size) for own in active]
        values, moving = (yield from target(np.hstack(around))).reshape(len(active), -1), []
        for own, points, heights in zip(active, around, values, strict=True):
            steps, own.is_done = _newton_steps(own, heights - own.value)
            moving += [] if own.is_done else [(own, own.point[:, None] + steps, points, heights)]
        tried = (yield from target(np.hstack([each[1] for each in moving]))) if moving else values
        for (own, trials, points, heights), new in zip(
            moving, tried.reshape(max(1, len(moving)), -1), strict=False
        ):
            points, heights = np.hstack([trials, points]), np.append(new, heights)
            gain = max(heights.max() - own.value, 0.0)
            # A round without gain has at least mended the frame, so it takes two to stop.
            own.is_done, own.gain = gain + own.gain < _SETTLED, gain or _IDLE_GAIN
            if gain:
                own.point, own.value = points[:, heights.argmax()], heights.max()
        iterates = _survivors(iterates)
    return iterates

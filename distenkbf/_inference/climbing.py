"""Newton's method from many starts in lock-step, so that one pass serves all the climbs.

Points are columns of the priors' normal scores. Each climb takes its differences in a frame of
its own, the sds that its last curvatures gave, so no step size needs choosing.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .tasks import Script

# The log-posterior at each column.
Target = Callable[[Array], Script[Array]]

_REACH = 0.3  # of the differences, in the frame's sds
_FIRST_WIDTH, _LONGEST_STEP = 0.05, 3.0
# A climb is at its top when it can gain less than this, and hopeless this far below the best.
_SETTLED, _HOPELESS = 0.05, 15.0


@dataclass
class Climb:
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


def _trials(size: int) -> int:
    return 3 if size == 1 else 6


def points_a_round(size: int) -> int:
    return _stencil(size).shape[1] + _trials(size)


def spread_out(points: Array, values: Array, count: int) -> list[Climb]:
    """Climbs from the best points that lie apart."""
    size, found = len(points), list[Climb]()
    apart = 0.5 if size > 1 else 0.1
    candidates = np.argsort(-values, kind="stable")[: np.isfinite(values).sum()]
    while len(candidates) and len(found) < count:
        best = points[:, candidates[0]]
        found.append(Climb(best.copy(), values[candidates[0]], _FIRST_WIDTH * np.eye(size)))
        candidates = candidates[np.linalg.norm(points[:, candidates].T - best, axis=1) > apart]
    return found


def _newton_steps(climb: Climb, rises: Array) -> tuple[Array, bool]:
    """Renew the frame. Returns steps to try, and whether the climb already stands at its top."""
    size, (i, k) = len(climb.point), np.triu_indices(len(climb.point), 1)
    ahead, behind, across = rises[:size], rises[size : 2 * size], rises[2 * size :]
    if not np.isfinite(rises).all():
        # Beside a region without a likelihood: look nearer, and climb along the edge.
        ahead, behind = (np.where(np.isfinite(side), side, 0) for side in (ahead, behind))
        across = np.where(np.isfinite(across), across, ahead[i] + ahead[k])
    hessian = np.diag(ahead + behind)
    hessian[i, k] = hessian[k, i] = across - ahead[i] - ahead[k]
    inverse = np.linalg.inv(_REACH * climb.frame)
    curvatures, axes = np.linalg.eigh(inverse.T @ hessian @ inverse)
    # The prior alone has curvature 1.
    curvatures = np.clip(abs(curvatures), 1, 1e20)
    curvatures = np.maximum(curvatures, 1e-14 * curvatures.max())
    slopes = axes.T @ inverse.T @ (ahead - behind) / 2
    frame = axes / np.sqrt(curvatures)
    change = np.linalg.svd(np.linalg.solve(climb.frame, frame), compute_uv=False)
    climb.frame = frame
    dampings = np.geomspace(3 * curvatures.min(), 3 * curvatures.max(), _trials(size) - 3)
    steps = [factor * slopes / curvatures for factor in (1, 3, 0.3)]
    steps = axes @ np.transpose(steps + [slopes / (curvatures + damping) for damping in dampings])
    longest = _LONGEST_STEP * np.array([1 / 3, 1, 0.1, *[0.3] * len(dampings)])
    steps *= np.minimum(1, longest / np.maximum(np.linalg.norm(steps, axis=0), 1e-300))
    is_at_top = slopes @ (slopes / curvatures) / 2 < _SETTLED
    return steps, bool(is_at_top and change.min() > 1 / 4 and change.max() < 4)


def _survivors(climbs: list[Climb]) -> list[Climb]:
    """The best first, without those that have met a better one or cannot catch up."""
    kept: list[Climb] = []
    for climb in sorted(climbs, key=lambda climb: -climb.value):
        hope = climb.value + (0 if climb.is_done else 10 * climb.gain)
        has_met = any(max(c.distance(climb.point), climb.distance(c.point)) < 2 for c in kept)
        if not (has_met or (kept and hope < kept[0].value - _HOPELESS - len(climb.point))):
            kept.append(climb)
    return kept


def climb_all(
    target: Target, climbs: list[Climb], may_go_on: Callable[[int], bool]
) -> Script[list[Climb]]:
    """The distinct tops, the highest first. `may_go_on` is asked with each round's points."""
    size = len(climbs[0].point)
    stencil = _stencil(size)
    while (active := [climb for climb in climbs if not climb.is_done]) and may_go_on(
        len(active) * points_a_round(size)
    ):
        around = [climb.point[:, None] + climb.frame @ stencil for climb in active]
        values = (yield from target(np.hstack(around))).reshape(len(active), -1)
        moving = []
        for climb, points, own in zip(active, around, values, strict=True):
            steps, climb.is_done = _newton_steps(climb, own - climb.value)
            if not climb.is_done:
                moving.append((climb, climb.point[:, None] + steps, points, own))
        if moving:
            tried = yield from target(np.hstack([trials for _, trials, _, _ in moving]))
            for (climb, trials, points, own), new in zip(
                moving, tried.reshape(len(moving), -1), strict=True
            ):
                places, heights = np.hstack([trials, points]), np.append(new, own)
                gain = max(heights.max() - climb.value, 0.0)
                # A round without gain has at least mended the frame, so it takes two to stop.
                climb.is_done, climb.gain = (
                    gain + climb.gain < _SETTLED,
                    gain if gain else _SETTLED / 3,
                )
                if gain:
                    climb.point, climb.value = places[:, heights.argmax()], heights.max()
        climbs = _survivors(climbs)
    return climbs

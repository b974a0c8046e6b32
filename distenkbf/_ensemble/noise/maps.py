"""Q and R as maps from standard normal draws, in the forms that the engine needs."""

import numpy as np

from ..._arrays import Array
from ..._kernels.maps import LinearMap, map_of_entries, map_of_matrices
from ..._problem.covariance import Covariance, diagonals, roots
from ..._problem.problem import Problem
from ..._problem.sensor import Operator
from .terms import Noise


def noisy_components(covariance: Covariance) -> Array:
    """Components that need draws; all, if that could differ between groups and so ranks."""
    if covariance.varies:
        return np.arange(covariance.size)
    return np.flatnonzero(diagonals(covariance.samples)[0])


def model_draws(problem: Problem) -> int:
    return problem.traits.brownian_motions or len(noisy_components(problem.Q))


def root_map(stack: Array, noisy: Array, groups: int) -> LinearMap:
    root = roots(stack)
    if root.ndim == 2:
        return map_of_entries(noisy, np.arange(len(noisy)), root[:, noisy], groups)
    return map_of_matrices(root[:, :, noisy], groups)


def _correlation_maps(
    operator: Operator, Q: Array, noisy: Array, groups: int
) -> tuple[LinearMap, LinearMap]:
    """H Q^½ and Q Hᵀ"""
    root = roots(Q)
    if Q.ndim == 3:
        seen_root, seen = operator.times(root), operator.times(Q)
    elif operator.matrix is not None:
        seen_root, seen = operator.matrix * root[:, None], operator.matrix * Q[:, None]
    else:
        assert operator.selection is not None
        rows, picks = np.arange(operator.size), operator.selection
        return (
            map_of_entries(rows, np.searchsorted(noisy, picks), root[:, picks], groups),
            map_of_entries(picks, rows, Q[:, picks], groups),
        )
    return (
        map_of_matrices(seen_root[:, :, noisy], groups),
        map_of_matrices(seen.swapaxes(1, 2), groups),
    )


def noise_levels(problem: Problem, Q: Array, R: Array) -> list[Array]:
    """H Q Hᵀ and R as (group, observed, observed); the last axis is 1 if both are diagonal."""
    is_seen = problem.kind.sees_model_noise
    levels = [np.array([problem.operator.seen(q) for q in Q]) if is_seen else 0 * R[:1], R]
    if all(np.count_nonzero(level) == np.count_nonzero(diagonals(level)) for level in levels):
        return [diagonals(level)[..., None].copy() for level in levels]
    eye = np.eye(problem.observed)
    return [level if level.ndim == 3 else level[..., None] * eye for level in levels]


def set_noise_terms(noise: Noise, problem: Problem, a: Array, rates: Array) -> Array:
    """`a` has a column for each local group. `rates` gets the variances of the ensemble's rows.

    Returns which groups have no valid Q or R.
    """
    groups, noisy = len(rates), noisy_components(problem.Q)
    (Q, lacks_Q), (R, lacks_R) = problem.Q.stack_for_groups(a), problem.R.stack_for_groups(a)
    noise.model = root_map(Q, noisy, groups)
    noise.error = root_map(R, noisy_components(problem.R), groups)
    noise.error.row_scales, noise.errors_wait = noise.root_spans, R.ndim == 2
    noise.seen = noise.cross = LinearMap()
    if problem.traits.noise_is_correlated:
        noise.seen, noise.cross = _correlation_maps(problem.operator, Q, noisy, groups)
    seen, error = noise_levels(problem, Q, R)
    shape = (groups, *error.shape[1:])
    noise.seen_level, noise.error_level = (
        np.broadcast_to(seen, shape),
        np.broadcast_to(error, shape),
    )
    noise.total = np.zeros(shape)
    rates[:, : problem.states] = diagonals(Q)
    both = seen + error
    rates[:, -problem.observed :] = both[..., 0] if shape[2] == 1 else diagonals(both)
    return lacks_Q | lacks_R


def dense_total(noise: Noise) -> Array:
    """N, as (group, observed, observed)."""
    total = noise.total
    return total * np.eye(total.shape[1]) if total.shape[2] == 1 else total

"""Q and R as maps from standard normal draws, in the forms that the engine needs."""

import numpy as np

from ..._arrays import Array
from ..._kernels.maps import LinearMap, map_of_entries, map_of_matrices
from ..._problem.covariance import diagonals, roots
from ..._problem.problem import Problem
from ..._problem.sensor import Operator
from .terms import Noise


def model_draws(problem: Problem) -> int:
    return problem.traits.brownian_motions or problem.Q.draws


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
    eye = np.eye(R.shape[1])
    return [level if level.ndim == 3 else level[..., None] * eye for level in levels]


def set_noise_terms(noise: Noise, problem: Problem, a: Array, rates: Array) -> Array:
    """`a` has a column for each local group. `rates` gets the variances of the ensemble's rows.

    Returns which groups have no valid Q or R.
    """
    groups = len(rates)
    noise.model, Q, lacks_Q = problem.Q.roots_for_groups(a, groups)
    noise.error, R, lacks_R = problem.R.roots_for_groups(a, groups)
    if noise.draws.is_shaped:
        rates[:, : problem.states] = diagonals(Q)
    if problem.network:  # Each row's readings bring their own.
        noise.column_levels = np.broadcast_to(R, (groups, R.shape[1]))
        R = np.ones((1, problem.observed))
    noise.error.row_scales, noise.errors_wait = noise.root_spans, R.ndim == 2
    noise.seen = noise.cross = LinearMap()
    if problem.traits.noise_is_correlated:
        noise.seen, noise.cross = _correlation_maps(problem.operator, Q, problem.Q.noisy, groups)
    seen, error = noise_levels(problem, Q, R)
    shape = (groups, *error.shape[1:])
    noise.seen_level, noise.error_level = (
        np.broadcast_to(seen, shape),
        np.broadcast_to(error, shape),
    )
    if problem.network:
        noise.error_level = noise.error_level.copy()
    noise.total = np.zeros(shape)
    both = seen + error
    rates[:, -problem.observed :] = both[..., 0] if shape[2] == 1 else diagonals(both)
    return lacks_Q | lacks_R


def dense_total(noise: Noise) -> Array:
    """N, as (group, observed, observed)."""
    total = noise.total
    return total * np.eye(total.shape[1]) if total.shape[2] == 1 else total

"""Q and R as maps from standard normal draws, in the forms that an analysis needs."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .._kernels.maps import LinearMap
from .._problem.covariance import Covariance, dense, roots
from .._problem.problem import Problem
from .._problem.sensor import Operator


def noisy_components(covariance: Covariance) -> Array:
    """Components that need draws; all, if that could differ between groups and so ranks."""
    if covariance.varies:
        return np.arange(covariance.size)
    sample = covariance.samples[0]
    return np.flatnonzero(sample if sample.ndim == 1 else sample.diagonal())


def root_map(stack: Array, noisy: Array) -> LinearMap:
    root = roots(stack)
    if root.ndim == 2:
        return LinearMap.of_entries(noisy, np.arange(len(noisy)), root[:, noisy])
    return LinearMap.of_matrices(root[:, :, noisy])


def operator_map(operator: Operator) -> LinearMap:
    if operator.selection is None:
        assert operator.matrix is not None
        return LinearMap.of_matrices(operator.matrix[None])
    rows = np.arange(operator.size)
    return LinearMap.of_entries(rows, operator.selection, np.ones((1, operator.size)))


def _correlation_maps(operator: Operator, Q: Array, noisy: Array) -> tuple[LinearMap, LinearMap]:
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
            LinearMap.of_entries(rows, np.searchsorted(noisy, picks), root[:, picks]),
            LinearMap.of_entries(picks, rows, Q[:, picks]),
        )
    return LinearMap.of_matrices(seen_root[:, :, noisy]), LinearMap.of_matrices(seen.swapaxes(1, 2))


def _diagonal_if_so(matrix: Array) -> Array:
    is_diagonal = matrix.ndim == 2 and np.count_nonzero(matrix) == np.count_nonzero(
        matrix.diagonal()
    )
    return matrix.diagonal() if is_diagonal else matrix


def noise_levels(problem: Problem, Q: Array, R: Array) -> Array:
    """(group, [H Q Hᵀ, R], observed, observed), or with a last axis of 1 if all are diagonal."""
    correlated = problem.kind.sees_model_noise
    seen = [_diagonal_if_so(problem.operator.seen(q)) for q in Q] if correlated else [0 * R[0]]
    pairs = [(seen[k % len(seen)], R[k % len(R)]) for k in range(max(len(seen), len(R)))]
    if all(part.ndim == 1 for pair in pairs for part in pair):
        return np.array(pairs)[..., None].copy()
    return np.array([[dense(part) for part in pair] for pair in pairs])


@dataclass(frozen=True)
class NoiseTerms:
    model: LinearMap  # Q^½
    error: LinearMap  # R^½
    seen_model: LinearMap | None  # H Q^½, when the noises are correlated
    cross: LinearMap | None  # Q Hᵀ, likewise
    levels: Array
    independent_errors: bool
    noisy_errors: Array

    @classmethod
    def build(cls, problem: Problem, a: Array) -> "NoiseTerms":
        """`a` has a column for each local group."""
        Q, R, noisy = problem.Q.stack(a), problem.R.stack(a), noisy_components(problem.Q)
        pair = (
            _correlation_maps(problem.operator, Q, noisy)
            if problem.noise_is_correlated
            else (None, None)
        )
        noisy_errors = noisy_components(problem.R)
        error = root_map(R, noisy_errors)
        return cls(
            root_map(Q, noisy),
            error,
            pair[0],
            pair[1],
            noise_levels(problem, Q, R),
            R.ndim == 2,
            noisy_errors,
        )

    def over(self, spans: Array) -> "NoiseTerms":
        """With R accumulated over each component's own span of time."""
        levels = self.levels.copy()
        levels[:, 1] *= spans[:, None] if levels.shape[3] == 1 else np.minimum.outer(spans, spans)
        if self.independent_errors or np.ptp(spans) == 0:
            return replace(self, levels=levels, error=self.error.with_rows_scaled(np.sqrt(spans)))
        return replace(self, levels=levels, error=root_map(levels[:, 1], self.noisy_errors))

    def total(self, dt: float, span: float) -> Array:
        """N, as (group, observed, observed)."""
        total = dt * self.levels[:, 0] + span * self.levels[:, 1]
        return total * np.eye(total.shape[1]) if total.shape[2] == 1 else total

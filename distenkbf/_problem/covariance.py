"""Covariances in every form that a user may give, kept diagonal where they are."""

import contextlib
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, finite_array
from .._errors import InputError, describe
from .._kernels.maps import LinearMap, map_of_entries, map_of_matrices
from .functions import needs_inputs

_ROUNDING, WILD = 1e-10, 1e150
_MOST_FOR_EIGENVECTORS = 1000  # rows; they cost some 30 times what a Cholesky factor does


def checked_covariance(value: Any, size: int, name: str) -> Array:
    """A vector if diagonal, else a symmetric matrix."""
    matrix = finite_array(value, name)
    if matrix.ndim == 0:
        matrix = np.full(size, float(matrix))
    if matrix.shape not in ((size,), (size, size)):
        raise InputError(
            f"{name} has shape {matrix.shape}, but must be a number, a list of {size} variances "
            f"or a {size} by {size} matrix."
        )
    variances = matrix if matrix.ndim == 1 else matrix.diagonal()
    if variances.min() < 0:
        raise InputError(
            f"{name} is not positive semidefinite: it has the negative variance "
            f"{variances.min():g}."
        )
    if np.count_nonzero(matrix) == np.count_nonzero(variances):
        return variances.copy()
    scaled = _correlations(matrix)
    if abs(scaled - scaled.T).max() > 1e-7:
        i, k = np.unravel_index(abs(scaled - scaled.T).argmax(), scaled.shape)
        raise InputError(
            f"{name} is not symmetric: entry [{i}][{k}] is {matrix[i, k]:g} but [{k}][{i}] is "
            f"{matrix[k, i]:g}. Give the covariance itself, not a factor of it."
        )
    if _ridged_factor(scaled, _ROUNDING * size) is None:
        raise InputError(
            f"{name} is not positive semidefinite: its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}. Its off-diagonal entries are too large."
        )
    return (matrix + matrix.T) / 2


def _ridged_factor(correlations: Array, ridge: float) -> Array | None:
    """The Cholesky factor, unless an eigenvalue is below -ridge."""
    ridged = correlations.copy()
    ridged.flat[:: len(ridged) + 1] += ridge
    try:
        return np.linalg.cholesky(ridged)
    except np.linalg.LinAlgError:
        return None


def _deviations(matrices: Array) -> Array:
    deviations = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
    return np.where(deviations > 0, deviations, 1.0)


def _correlations(matrices: Array) -> Array:
    """Tests and roots work on correlations, so that the components' units do not matter."""
    deviations = _deviations(matrices)
    return matrices / deviations[..., None] / deviations[..., None, :]


def is_singular(covariance: Array) -> bool:
    if covariance.ndim == 1:
        return bool(covariance.min() <= 0)
    return bool(np.linalg.eigvalsh(_correlations(covariance))[0] < 1e-13 * len(covariance))


def dense(covariance: Array) -> Array:
    return np.diag(covariance) if covariance.ndim == 1 else covariance


def diagonals(stack: Array) -> Array:
    return stack if stack.ndim == 2 else stack.diagonal(axis1=1, axis2=2)


def roots(stack: Array) -> Array:
    """F with F Fᵀ = each covariance of a stack. It is smooth in them, singular or not."""
    if stack.ndim == 2:
        return np.sqrt(stack)
    size, deviations = stack.shape[1], np.sqrt(diagonals(stack))[..., None]
    if size > _MOST_FOR_EIGENVECTORS:
        return deviations * np.array([_large_root(own) for own in _correlations(stack)])
    values, vectors = np.linalg.eigh(_correlations(stack))
    values[values < 1e-14 * size] = 0
    return deviations * ((vectors * np.sqrt(values)[:, None]) @ vectors.swapaxes(1, 2))


def _large_root(correlations: Array) -> Array:
    """With the least ridge that makes up for rounding."""
    ridges = np.array([1e-3, 2]) * _ROUNDING * len(correlations)
    factors = (_ridged_factor(correlations, ridge) for ridge in ridges)
    return next(factor for factor in factors if factor is not None)


def root_map(root: Array, noisy: Array, groups: int) -> LinearMap:
    if root.ndim == 2:
        return map_of_entries(noisy, np.arange(len(noisy)), root[:, noisy], groups)
    return map_of_matrices(root[:, :, noisy], groups)


class Roots(NamedTuple):
    """A covariance at each group's parameters."""

    map: LinearMap  # from standard normal draws
    stack: Array  # the covariances; only their variances if they are structured
    is_wild: Array  # the groups that have none


class Covariance:
    """A constant, or a function of the parameters, tried on typical and extreme (Na, n) values."""

    is_structured = False  # ensembles draw from it without forming the matrix

    def __init__(
        self,
        value: Any,
        size: int,
        name: str,
        probes: Array,
        extremes: Array,
        is_live: Array | None = None,
    ) -> None:
        self.size, self.name, self._is_live, self._probes = size, name, is_live, probes
        self._value = value
        self._function: Callable[[Array], Any] | None = value if callable(value) else None
        if name in ("Q", "R") and needs_inputs(value, 1):
            other = (
                "sigma(t, x, a, u)"
                if name == "Q"
                else 'distribution = "normal" with spread(t, x, a, u)'
            )
            raise InputError(f"{name}(a) has no time, and so no inputs u. Use {other}.")
        self.varies = bool((self.samples[1:] != self.samples[0]).any())
        if self._function is not None and not self.varies:
            try:
                self.varies = not all(
                    np.array_equal(far, self.samples[0]) for far in self._evaluate(extremes)
                )
            except InputError:
                self.varies = True
        self.is_diagonal = self.samples.ndim == 2
        self.is_zero = not (self.varies or self.samples.any())

    @cached_property
    def samples(self) -> Array:
        """At typical parameters: a stack of matrices, or of their diagonals."""
        if self._function is None:
            return self._checked(self._value, self.name)[None]
        return self._evaluate(self._probes)

    @property
    def outline(self) -> Array:
        """Numbers by which a resumed run knows it."""
        return self.samples

    @cached_property
    def noisy(self) -> Array:
        """Components that need draws; all, if that could differ between groups and so ranks."""
        return np.arange(self.size) if self.varies else np.flatnonzero(diagonals(self.samples)[0])

    @property
    def draws(self) -> int:
        """The standard normals that one member's noise takes."""
        return len(self.noisy)

    @cached_property
    def _constant_root(self) -> Array:
        return roots(self.samples[:1])

    def roots_of(self, stack: Array) -> Array:
        return roots(stack) if self.varies else self._constant_root

    def roots_for_groups(self, parameters: Array, groups: int) -> Roots:
        stack, is_wild = self.stack_for_groups(parameters)
        return Roots(root_map(self.roots_of(stack), self.noisy, groups), stack, is_wild)

    def are_wild(self, parameters: Array) -> Array:
        return self.stack_for_groups(parameters)[1]

    def _checked(self, value: Any, name: str) -> Array:
        found, is_live = checked_covariance(value, self.size, name), self._is_live
        if is_live is None:
            return found
        return found * is_live if found.ndim == 1 else found * is_live * is_live[:, None]

    def _evaluate(self, parameters: Array) -> Array:
        assert self._function is not None
        found = []
        for a in parameters.T:
            try:
                value = self._function(a.copy())
            except Exception as error:
                raise InputError(f"{self.name}(a) failed for a = {a}: {describe(error)}") from error
            try:
                found.append(self._checked(value, f"{self.name}(a)"))
            except InputError as error:
                raise InputError(
                    f"{error} This was for a = {a}; a variance needs a prior that keeps it "
                    "positive, such as a lognormal."
                ) from None
        is_diagonal = all(covariance.ndim == 1 for covariance in found)
        return np.array(found if is_diagonal else [dense(covariance) for covariance in found])

    def stack(self, parameters: Array) -> Array:
        """One covariance for each column of parameters, or a single one if they do not matter."""
        return self._evaluate(parameters) if self.varies and parameters.size else self.samples[:1]

    def _all_at_once(self, parameters: Array) -> Array:
        """(column, variance), from a function that works on rows as it does on numbers."""
        assert self._function is not None
        value, count = self._function(parameters.copy()), parameters.shape[1]
        parts = value if isinstance(value, list | tuple) or np.ndim(value) > 1 else [value]
        rows = np.array([np.broadcast_to(part, count) for part in parts], float)
        return np.ascontiguousarray(np.broadcast_to(rows, (self.size, count)).T)

    @cached_property
    def _takes_all_at_once(self) -> bool:
        with contextlib.suppress(Exception):
            return self.is_diagonal and all(
                np.array_equal(self._all_at_once(a), self._evaluate(a))
                for a in (self._probes, self._probes[:, 1:3])
            )
        return False

    def stack_for_groups(self, parameters: Array) -> tuple[Array, Array]:
        """Like `stack`, and which columns are wild; those get a stand-in, for they have none."""
        is_wild = np.zeros(parameters.shape[1], bool)
        if not (self.varies and parameters.size):
            return self.samples[:1], is_wild
        assert self._function is not None
        with contextlib.suppress(Exception):  # Variances alone can be checked all at once.
            if self._takes_all_at_once:
                values = self._all_at_once(parameters)
            else:
                values = np.array([self._function(a.copy()) for a in parameters.T], float)
            if (
                values.shape[1:] in ((), (self.size,))
                and (values >= 0).all()
                and values.max() < WILD
            ):
                live = np.ones(self.size) if self._is_live is None else self._is_live
                return values.reshape(len(values), -1) * live, is_wild
        found = []
        for k in range(parameters.shape[1]):
            try:
                found.append(self._evaluate(parameters[:, [k]])[0])
                is_wild[k] = abs(found[k]).max() >= WILD
            except InputError:
                found.append(self.samples[0])
                is_wild[k] = True
        found = [self.samples[0] if wild else own for own, wild in zip(found, is_wild, strict=True)]
        is_diagonal = all(covariance.ndim == 1 for covariance in found)
        return np.array(found if is_diagonal else [dense(own) for own in found]), is_wild

    def at(self, a: Array) -> Array:
        return self.stack(a[:, None])[0]

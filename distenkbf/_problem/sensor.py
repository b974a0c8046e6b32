"""How the data depend on the state: the observation kind, H or h, and R."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array, finite_array
from .._errors import InputError
from .covariance import dense
from .functions import as_rows
from .kinds import Kind


@dataclass(frozen=True)
class Sensor:
    """As the user gave it; `Operator` is the form that fits a particular model."""

    kind: Kind
    H: Any
    observe: Any
    h: Callable[..., Any] | None
    R: Any
    differences: bool
    gate: float | None

    @property
    def is_path(self) -> bool:
        return self.kind.accumulates and not self.differences


def _indices(observe: Any, states: int) -> Array:
    if isinstance(observe, str) and re.fullmatch(r"\d*:\d*(:[1-9]\d*)?", observe):
        start, stop, *stride = (int(part) if part else None for part in observe.split(":"))
        observe = range(start or 0, states if stop is None else stop, *filter(None, stride))
    indices = np.atleast_1d(finite_array(observe, "observations.observe"))
    is_mask = np.asarray(observe).dtype == bool
    if is_mask or indices.ndim != 1 or not indices.size or (indices != indices.round()).any():
        raise InputError('observations.observe must list state indices, or be a range like "0:10".')
    if indices.min() < 0 or indices.max() >= states:
        worst = indices.min() if indices.min() < 0 else indices.max()
        raise InputError(
            f"observations.observe has the index {worst:g}, but the model's {states} states are "
            f"numbered 0 to {states - 1}."
        )
    return indices.astype(int)


class Operator:
    """A selection of distinct states, a matrix, or a function; exactly one is set."""

    def __init__(self, sensor: Sensor, states: int) -> None:
        self.states, self.function = states, sensor.h
        self.selection: Array | None = None
        self.matrix: Array | None = None
        self.size = 0
        if sensor.H is not None:
            matrix = np.atleast_2d(finite_array(sensor.H, "observations.H"))
            if matrix.ndim != 2 or matrix.shape[1] != states or not len(matrix):
                raise InputError(
                    f"observations.H has shape {matrix.shape}, but needs one row an observed "
                    f"component and {states} columns, one a state."
                )
            self.matrix, self.size = matrix, len(matrix)
            picks = matrix.argmax(axis=1)
            if np.count_nonzero(matrix) == len(matrix) and (matrix.max(axis=1) == 1).all():
                self._select(picks)
        elif sensor.h is None:
            self._select(_indices(":" if sensor.observe is None else sensor.observe, states))

    def _select(self, indices: Array) -> None:
        self.size = len(indices)
        if len(np.unique(indices)) == len(indices):
            self.selection, self.matrix = indices, None
        else:
            self.matrix = 1.0 * (indices[:, None] == np.arange(self.states))

    def __call__(self, t: float, x: Array, a: Array) -> Array:
        if self.function is None:
            return self.times(x)
        value = self.function(t, x, a)
        if not self.size:
            self.size = len(value) if isinstance(value, list | tuple) or np.ndim(value) > 1 else 1
        return as_rows(value, (self.size, x.shape[1]), "The observation function h")

    def times(self, matrices: Array) -> Array:
        """H @ matrices, for a linear operator."""
        return matrices[..., self.selection, :] if self.matrix is None else self.matrix @ matrices

    def seen(self, covariance: Array) -> Array:
        """H C Hᵀ, as a vector if it is sure to be diagonal."""
        if covariance.ndim == 2:
            return self.times(self.times(covariance).T)
        if self.matrix is None:
            return covariance[self.selection]
        return (self.matrix * covariance) @ self.matrix.T

    def total_noise(self, Q: Array, R: Array) -> Array:
        """C = H Q Hᵀ + R"""
        seen = self.seen(Q)
        return seen + R if seen.ndim == R.ndim else dense(seen) + dense(R)

"""How the data depend on the state: the observation kind, H or h, and R."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array, finite_array
from .._errors import InputError
from .covariance import dense
from .distributions import Distribution
from .functions import UserFunction, as_rows, input_argument
from .kinds import Kind
from .model import state_indices

_LARGEST_DENSE = 2**20  # entries of H, or 8 MB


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
    has_errors: bool = False  # the data's own error bars
    distribution: Distribution | None = None
    spread: Any = None
    log_density: Callable[..., Any] | None = None
    period: Any = None
    has_positions: bool = False
    withholds: float | None = None  # that share; 0 if the data flag them
    gates_each: bool | None = None  # reading, and not row; None until the method has decided

    @property
    def is_path(self) -> bool:
        return self.kind.accumulates and not self.differences


def _states_named(columns: list[str], names: list[str]) -> list[int | None]:
    """For each column, the state of its name, in any case unless that leaves a choice."""
    folded = Counter(name.casefold() for name in names)
    numbers = {name.casefold(): k for k, name in enumerate(names) if folded[name.casefold()] == 1}
    exact = {name: k for k, name in enumerate(names)}
    return [exact.get(column, numbers.get(column.casefold())) for column in columns]


def matched_by_name(sensor: Sensor, names: list[str], columns: list[str]) -> Sensor:
    """With `observe` as numbers. Columns that are all named after states read those states."""
    if not names or sensor.H is not None or sensor.h is not None:
        return sensor
    observe, named = sensor.observe, _states_named(columns, names)
    if observe is None and columns and None not in named:
        observe = named
    if observe is None and sensor.log_density:
        return sensor
    indices = state_indices(
        ":" if observe is None else observe, len(names), names, "observations.observe"
    )
    is_crossed = len(indices) == len(named) and any(
        own not in (None, read) and own in indices for own, read in zip(named, indices, strict=True)
    )
    if is_crossed:
        raise InputError(
            f"The data's columns are {', '.join(columns[:6])}, but would read the states "
            f"{', '.join(names[k] for k in indices[:6])}. List the states in the columns' order, "
            "in observations.observe."
        )
    return sensor if observe is None else replace(sensor, observe=indices)


def periods(sensor: Sensor, size: int) -> Array:
    """For each component, with 0 for none; empty if there is no angle."""
    given = finite_array(0 if sensor.period is None else sensor.period, "observations.period")
    if given.shape not in ((), (size,)) or (given < 0).any():
        raise InputError(
            f"observations.period = {sensor.period!r:.60} is not valid. Give one length, such as "
            f"360, or one for each of the {size} observed components, with 0 for no angle."
        )
    return given * np.ones(size) if given.any() else np.empty(0)


def wrapped(periods: Array, innovations: Array) -> Array:
    """(component, n) differences, those of angles the short way round."""
    if not len(periods):
        return innovations
    turns = np.round(innovations / np.where(periods, periods, np.inf)[:, None])
    return innovations - turns * periods[:, None]


def _as_matrix(given: Any) -> Any:
    if not hasattr(given, "tocsr"):
        return np.atleast_2d(finite_array(given, "observations.H"))
    from scipy.sparse import csr_array

    matrix = csr_array(given.reshape(-1, given.shape[-1]), copy=True)
    matrix.data = finite_array(matrix.data, "observations.H")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix.toarray() if math.prod(matrix.shape) <= _LARGEST_DENSE else matrix


def _ones_at(rows: Array, columns: Array, *shape: int) -> Any:
    if math.prod(shape) <= _LARGEST_DENSE:
        matrix = np.zeros(shape)
        matrix[rows, columns] = 1
        return matrix
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(rows)), (rows, columns)), shape)


class Operator:
    """A selection of distinct states, a matrix, or a function; exactly one is set."""

    def __init__(self, sensor: Sensor, states: int, h: UserFunction | None = None) -> None:
        self.states, self.function = states, h
        self.selection: Array | None = None
        self.matrix: Any = None  # SciPy's sparse kind, if it is large and mostly zeros
        self.size = 0
        if sensor.H is not None:
            matrix = _as_matrix(sensor.H)
            if matrix.ndim != 2 or matrix.shape[1] != states or not matrix.shape[0]:
                raise InputError(
                    f"observations.H has shape {matrix.shape}, but needs one row an observed "
                    f"component and {states} columns, one a state."
                )
            self.matrix, self.size = matrix, matrix.shape[0]
            rows, picks = matrix.nonzero()
            if np.array_equal(rows, np.arange(self.size)) and (matrix[rows, picks] == 1).all():
                self._select(picks.astype(np.int64))
        elif sensor.h is None and not sensor.has_positions:
            observe = ":" if sensor.observe is None else sensor.observe
            self._select(state_indices(observe, states, [], "observations.observe"))
            if not self.size:
                raise InputError("observations.observe is empty; list the states that are read.")

    def read_nothing(self, size: int) -> None:
        """A log_density or a network needs no prediction from it, but only its size."""
        none = np.empty(0, np.int64)
        self.selection, self.matrix, self.size = None, _ones_at(none, none, size, self.states), size

    @property
    def reads_nothing(self) -> bool:
        return self.matrix is not None and not len(self.matrix.nonzero()[0])

    @property
    def is_sparse(self) -> bool:
        return hasattr(self.matrix, "tocoo")

    def reading_names(self, state_names: list[str]) -> list[str]:
        """Names for data that have none."""
        if state_names and self.selection is not None:
            return [state_names[k] for k in self.selection]
        return [f"y{k}" for k in range(self.size)]

    def _select(self, indices: Array) -> None:
        self.size = len(indices)
        if len(np.unique(indices)) == len(indices):
            self.selection, self.matrix = indices, None
        else:
            self.matrix = _ones_at(np.arange(self.size), indices, self.size, self.states)

    def __call__(self, t: float, x: Array, a: Array) -> Array:
        if self.function is None:
            return self.times(x)
        value = self.function(t, x, a)
        if not self.size:
            self.size = len(value) if isinstance(value, list | tuple) or np.ndim(value) > 1 else 1
        return as_rows(value, (self.size, x.shape[1]), "The observation function h")

    def times(self, matrices: Array) -> Array:
        """H @ matrices, for a linear operator."""
        if self.is_sparse and matrices.ndim > 2:
            found = np.empty((len(matrices), self.size, matrices.shape[2]))
            for k, own in enumerate(matrices):
                found[k] = self.matrix @ own
            return found
        return matrices[..., self.selection, :] if self.matrix is None else self.matrix @ matrices

    def seen(self, covariance: Array) -> Array:
        """H C Hᵀ, as a vector if it is sure to be diagonal."""
        if covariance.ndim == 2:
            return self.times(self.times(covariance).T)
        if self.matrix is None:
            return covariance[self.selection]
        product = (self.matrix * covariance) @ self.matrix.T
        return product.toarray() if self.is_sparse else product

    def total_noise(self, Q: Array, R: Array) -> Array:
        """C = H Q Hᵀ + R"""
        seen = self.seen(Q)
        return seen + R if seen.ndim == R.ndim else dense(seen) + dense(R)


def on_leading_states(sensor: Sensor, operator: Operator, states: int) -> Sensor:
    """For a truth with more states than the operator's, whose first ones are those."""
    size = operator.states
    if states < size:
        raise InputError(f"truth.model has {states} states, but needs at least the model's {size}.")

    def narrowed(function: Any) -> Any:
        if not callable(function):
            return function
        if input_argument(function, 3):
            return lambda t, x, a, u=None: function(
                t, x[:size], a, **({} if u is None else {"u": u})
            )
        return lambda t, x, a: function(t, x[:size], a)

    sensor = replace(sensor, h=narrowed(sensor.h), spread=narrowed(sensor.spread))
    if operator.is_sparse:
        (wider := operator.matrix.copy()).resize(operator.size, states)
        return replace(sensor, H=wider, observe=None)
    if operator.matrix is not None:
        return replace(
            sensor, H=np.pad(operator.matrix, [(0, 0), (0, states - size)]), observe=None
        )
    return replace(sensor, H=None, observe=operator.selection)

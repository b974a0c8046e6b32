"""Covariances that are too large to form: a random field's, and a user's ensemble's."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import InputError, describe
from .._grid.datasets import as_states
from .._grid.ensembles import Members
from .._grid.grid import Grid, line_of
from .._kernels.calls import Call, Function
from .._kernels.maps import LinearMap, map_of_matrices
from .._kernels.records import Pointer, array_at
from .._validation import Table, validate
from .convolution import Ladder
from .covariance import WILD, Covariance, Roots
from .model import Equation

_MOST_DENSE = 5000  # states, as for the Kalman filters
_MOST_RUNGS = 12  # each way from the prior's median


class _Field(Table):
    std: Any
    length: Any


class _Structured(Covariance):
    """Filters that keep a whole covariance still get one, while the states are few."""

    is_structured = True

    def _begin(self, size: int, name: str, probes: Array, varies: bool, is_zero: bool) -> None:
        self.size, self.name, self._is_live = size, name, None
        self._function, self._probes = self._matrix, probes[:, : None if varies else 1]
        self.varies, self.is_zero, self.is_diagonal = varies, is_zero, False

    def _matrix(self, a: Array) -> Array:
        raise NotImplementedError

    @cached_property
    def samples(self) -> Array:
        if self.size > _MOST_DENSE:
            raise InputError(
                f"This method or kind of reading needs {self.name} as a whole matrix, which "
                f'suits up to {_MOST_DENSE} states, not {self.size:,}. Use method = "enkbf" or '
                '"hybrid", with Gaussian readings that are discrete or integrated.'
            )
        return self._evaluate(self._probes)


class RandomField(_Structured):
    """Each of the grid's variables is a field of its own, independent of the others."""

    def __init__(
        self, given: Mapping[str, Any], grid: Grid, name: str, probes: Array, extremes: Array
    ) -> None:
        self._given, self._grid, self.name = validate(_Field, given, f"model.{name}."), grid, name
        self._constants: dict[str, Array] = {}
        found = [self._at(a) for a in probes.T[: None if self._has_function else 1]]
        self._typical = stds, lengths = found[0]
        far = [self._at_or_none(a) for a in extremes.T[: None if self._has_function else 0]]
        others = [*found[1:], *filter(None, far)]
        varies = None in far or any(
            not (np.array_equal(own[0], stds) and np.array_equal(own[1], lengths)) for own in others
        )
        self._begin(grid.states, name, probes, varies, not (varies or stds.any()))
        self._outline = np.concatenate(
            [np.append(own.sum(), reach) for own, reach in found] + [stds]
        )
        scales = np.clip(
            [self._scale_of(own) for _, own in found + others], -_MOST_RUNGS, _MOST_RUNGS
        )
        is_known = all(np.array_equal(own, lengths) for _, own in others)
        self._scales = None if is_known else (scales.min(), scales.max())

    @property
    def _has_function(self) -> bool:
        lengths = self._given.length.values() if isinstance(self._given.length, Mapping) else []
        return any(map(callable, [self._given.std, self._given.length, *lengths]))

    def _value(self, given: Any, a: Array, key: str) -> Any:
        if isinstance(given, Mapping) and not hasattr(given, "coords"):
            return {name: self._value(own, a, key) for name, own in given.items()}
        try:
            return given(a.copy()) if callable(given) else given
        except Exception as error:
            raise InputError(f"{key}(a) failed for a = {a}: {describe(error)}") from error

    def _at(self, a: Array) -> tuple[Array, Array]:
        """Each state's sd, and each column's length."""
        key, given, grid = f"model.{self.name}", self._given, self._grid
        try:
            if (stds := self._constants.get("std")) is None:
                value = self._value(given.std, a, f"{key}.std")
                stds = as_states(value, grid, f"{key}.std", "_std")
                self._constants |= {"std": stds} if value is given.std else {}
            if stds.min() < 0 or stds.max() ** 2 > WILD:
                raise InputError(f"{key}.std reaches {stds[abs(stds).argmax()]:g}, which is no sd.")
            return stds, grid.lengths(
                self._value(given.length, a, f"{key}.length"), f"{key}.length"
            )
        except InputError as error:
            advice = f" This was for a = {a}; a prior such as a lognormal keeps it positive."
            raise InputError(f"{error}{advice * self._has_function}") from None

    def _at_or_none(self, a: Array) -> tuple[Array, Array] | None:
        try:
            return self._at(a)
        except InputError:
            return None

    def _scale_of(self, lengths: Array) -> float:
        """The log to base 2 of the least ratio to the typical lengths."""
        typical = self._typical[1]
        counts = np.isfinite(typical)
        return float(np.log2(lengths[counts] / typical[counts]).min()) if counts.any() else 0.0

    @cached_property
    def _ladders(self) -> list[Ladder]:
        found = list[Ladder]()
        for variable in () if self.is_zero else self._grid.variables:
            first = sum(own.draws for own in found)
            found.append(Ladder(self._grid, variable, self._typical[1], self._scales, first))
        return found

    @property
    def outline(self) -> Array:
        return self._outline

    @property
    def draws(self) -> int:
        return sum(own.draws for own in self._ladders)

    def roots_for_groups(self, parameters: Array, groups: int) -> Roots:
        found = [self._at_or_none(a) for a in parameters.T] if self.varies else [self._typical]
        is_wild = np.array(
            [own is None for own in found] * (1 if self.varies else parameters.shape[1]), bool
        )
        levels = [own or self._typical for own in found]
        call = Call(x=np.empty((0, 0, 0)), a=np.empty((0, 0, 0)))
        described = call.words_of("noise")

        def add() -> None:
            members = array_at(described.tolist()).shape[2]
            for g, (stds, lengths) in enumerate(levels if self.varies else levels * groups):
                for ladder in self._ladders:
                    ladder.add(call, members, g, stds, lengths, self._scale_of(lengths))

        variances = np.array([stds**2 for stds, _ in levels]).reshape(-1, self.size)
        implicit = LinearMap(is_implicit=True, function=Function(call=call, run=Pointer(add)))
        return Roots(implicit, variances, is_wild)

    def are_wild(self, parameters: Array) -> Array:
        return np.array([self.varies and self._at_or_none(a) is None for a in parameters.T], bool)

    def _matrix(self, a: Array) -> Array:
        (stds, lengths), grid, found = self._at(a), self._grid, np.zeros((self.size, self.size))
        for rows in (variable.rows for variable in grid.variables):
            exponents = np.zeros((rows.stop - rows.start,) * 2)
            for along, length, period in zip(
                grid.places[rows].T, lengths, grid.periods, strict=True
            ):
                exponents += _log_correlations(
                    np.nan_to_num(along[:, None] - along), length, period
                )
            found[rows, rows] = np.exp(exponents) * np.outer(stds[rows], stds[rows])
        return found


def _log_correlations(gaps: Array, length: float, period: float) -> Array:
    """Round a periodic axis all the ways count, or else it would be no correlation function."""
    if not period or length > period:
        return -((gaps / length) ** 2) / 2 * (not period)
    turns, gaps = period * np.arange(-8, 9), gaps % period
    summed = sum(np.exp(-(((gaps + turn) / length) ** 2) / 2) for turn in turns)
    return np.log(np.maximum(summed / np.exp(-((turns / length) ** 2) / 2).sum(), 1e-300))


def state_covariance(
    value: Any, model: Equation, size: int, name: str, probes: tuple[Array, Array]
) -> Covariance:
    """Q or x0.cov, in whichever form it was given."""
    grid = model.grid
    if isinstance(value, Mapping):
        line = np.arange(1.0 * size) if model.coordinates is None else model.coordinates
        return RandomField(value, grid or line_of(line, model.period), name, *probes)
    return Covariance(
        value, size, name, *probes, grid.is_live if grid and len(grid.masked) else None
    )


class SampleCovariance(_Structured):
    """That of a user's ensemble, for filters that cannot take its members as they are."""

    def __init__(self, members: Members, probes: Array) -> None:
        self._members = members
        self._begin(len(members.first), "x0.ensemble", probes, False, False)

    @property
    def outline(self) -> Array:
        weights = 1.5 + np.sin(np.arange(self.size))
        return np.array(
            [[weights @ own, weights @ abs(own)] for own in self._members.each(slice(None))]
        )

    @property
    def draws(self) -> int:
        return self._members.count

    def roots_for_groups(self, parameters: Array, groups: int) -> Roots:
        root = self._members.anomalies()[None]
        is_wild = np.zeros(parameters.shape[1], bool)
        return Roots(map_of_matrices(root, groups), (root**2).sum(axis=2), is_wild)

    def are_wild(self, parameters: Array) -> Array:
        return np.zeros(parameters.shape[1], bool)

    def _matrix(self, a: Array) -> Array:
        root = self._members.anomalies()
        return np.asarray(root @ root.T)

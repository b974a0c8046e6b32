"""The matrices of a model that is linear in its state and inputs, and the same at all times."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import RunError
from .functions import Untouchable, UserFunction
from .model import Equation
from .probing import Probe
from .sensor import Operator

# Of (x, a), with the inputs in hand.
Function = Callable[[Array, Array], Array]
_FAR = 2.0**70  # so far out that a constant term costs a slope none of its digits


def _or_nan(function: Function, x: Array, a: Array, size: int) -> Array:
    """The columns for which it raises an error are NaN."""
    try:
        return function(x.copy(), a.copy())
    except RunError:
        raise
    except Exception:
        if x.shape[1] == 1:
            return np.full((size, 1), np.nan)
        halves = np.array_split(np.arange(x.shape[1]), 2)
        return np.hstack([_or_nan(function, x[:, own], a[:, own], size) for own in halves])


class LinearSystem:
    """Each matrix is (point, row, column), and acts on the states, then a 1, then the inputs."""

    def __init__(self, model: Equation, operator: Operator, probe: Probe) -> None:
        self._model, self._operator, self._probe = model, operator, probe

    def _moved(self, dt: float) -> Function:
        def moved(x: Array, a: Array) -> Array:
            self._model.advance(self._probe.t, x, a, dt)
            return x

        return moved

    def _rate(self, x: Array, a: Array) -> Array:
        return self._model.rate(self._probe.t, x, a)

    def _read(self, x: Array, a: Array) -> Array:
        return self._operator(self._probe.t, x, a)

    def drift(self, a: Array) -> Array:
        return self._matrix(self._rate, a, len(self._probe.start))

    def step(self, a: Array, dt: float) -> Array:
        return self._matrix(self._moved(dt), a, len(self._probe.start))

    def reading(self, a: Array) -> Array:
        return self._matrix(self._read, a, self._operator.size)

    def _matrix(self, function: Function, a: Array, size: int) -> Array:
        states, forcing, count = len(self._probe.start), self._probe.forcing, a.shape[1]
        forcing.hold(np.zeros(forcing.size))
        basis = np.repeat(_FAR * np.eye(states, states + 1), count, axis=1)
        images = [_or_nan(function, basis, np.tile(a, states + 1), size)]
        for inputs in _FAR * np.eye(forcing.size):
            forcing.hold(inputs)
            images.append(_or_nan(function, np.zeros((states, count)), a, size))
        found = np.hstack(images).reshape(size, -1, count).transpose(2, 0, 1)
        matrix = (found - found[..., states, None]) / _FAR
        matrix[..., states] = found[..., states]
        return matrix

    def holds(self) -> bool:
        """For functions that are known to be affine in the state."""
        model, probe = self._model, self._probe
        a = np.hstack([model.parameters.probes(4), model.parameters.extremes()[:, :2]])
        x = probe.near_start(np.geomspace(0.01, 100, a.shape[1]))
        moving = self._rate if model.drift else self._moved(probe.dt)
        timed = [(model.drift, ()), (model.step, (probe.dt,)), (self._operator.function, ())]
        if model.drift is None and probe.forcing.moves_state:
            return False  # A step takes up the inputs' turns by a rule of its own.
        with np.errstate(all="ignore"):
            return (
                all(_ignores_time(f, probe.inputs[0], x.copy(), a, *rest) for f, rest in timed if f)
                and self._is_affine_in_inputs(moving, x, a, len(x))
                and self._is_affine_in_inputs(self._read, x, a, self._operator.size)
            )

    def _is_affine_in_inputs(self, function: Function, x: Array, a: Array, size: int) -> bool:
        forcing = self._probe.forcing
        matrix, typical = self._matrix(function, a, size), self._probe.inputs
        between = np.linspace(typical.min(axis=0), typical.max(axis=0), 7)
        for inputs in np.vstack([typical, between]) if forcing.size else typical:
            forcing.hold(inputs)
            given = np.vstack([x, np.outer(np.append(1, inputs), np.ones(x.shape[1]))])
            terms = matrix * given.T[:, None]
            errors = abs(terms.sum(axis=2) - _or_nan(function, x, a, size).T)
            if not (errors <= 1e-11 * abs(terms).sum(axis=2)).all():
                return False
        return True


def _ignores_time(function: Any, inputs: Array, *arguments: Any) -> bool:
    """No choice of times could show that, since a pulse may lie between any two."""
    assert isinstance(function, UserFunction)
    try:
        function.plain(
            Untouchable(), *arguments, **({"u": inputs} if function.takes_inputs else {})
        )
    except Exception:
        return False
    return True

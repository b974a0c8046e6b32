"""The matrices of a model that is linear in its state and inputs, and the same at all times."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array
from .model import Equation
from .probing import Probe
from .sensor import Operator

_FAR = 2.0**70  # so far out that a constant term costs a slope none of its digits


class LinearSystem:
    """Each matrix is (point, row, column), and acts on the states, then a 1, then the inputs."""

    def __init__(self, model: Equation, operator: Operator, probe: Probe) -> None:
        self._model, self._operator, self._probe = model, operator, probe

    def drift(self, a: Array) -> Array:
        return self._matrix(self._model.rate, a)

    def step(self, a: Array, dt: float) -> Array:
        def moved(t: float, x: Array, a: Array) -> Array:
            self._model.advance(t, x, a, dt)
            return x

        return self._matrix(moved, a)

    def reading(self, a: Array) -> Array:
        return self._matrix(self._operator, a)

    def _matrix(self, function: Callable[[float, Array, Array], Array], a: Array) -> Array:
        probe, states, count = self._probe, len(self._probe.start), a.shape[1]
        probe.forcing.hold(np.zeros(probe.forcing.size))
        basis = np.repeat(_FAR * np.eye(states, states + 1), count, axis=1)
        images = [function(probe.t, basis, np.tile(a, states + 1)).copy()]
        for inputs in _FAR * np.eye(probe.forcing.size):
            probe.forcing.hold(inputs)
            images.append(function(probe.t, np.zeros((states, count)), a.copy()).copy())
        found = np.hstack(images).reshape(len(images[0]), -1, count).transpose(2, 0, 1)
        matrix = (found - found[..., states, None]) / _FAR
        matrix[..., states] = found[..., states]
        return matrix

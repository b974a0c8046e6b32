"""The transitions of a linear model across spans of time, for many parameter values at once.

The vector v holds the state, any integrated readings, a 1, the inputs and their slopes, so that
dv = G v dt + noise of covariance S dt. Across a span h it becomes v + E v + noise of covariance W:

    E = Σ (G h)ᵏ / k!        W = Σ Lₖ hᵏ / k!,  with L₁ = S and Lₖ₊₁ = G Lₖ + Lₖ Gᵀ

The sums are taken over a short part of the span, which is then doubled (Van Loan 1978). Keeping E
in place of I + E saves a slow rate's digits beside a fast one's. Cut after one term, or four, the
first sum is Euler's step, or RK4's, so a model that is meant as stepped takes the same path.
"""

import numpy as np

from .._arrays import Array
from .._problem.model import SPLIT, STIFF
from .._problem.problem import Problem
from .._problem.readings import all_substeps
from .spec import Step

_TERMS = 16  # leave 1/17! of a sum whose rates times the span are at most 1
_MOST_DOUBLINGS = 62  # that an integer holds


def _composed(first: Array, then: Array) -> Array:
    """A transition has E and W along its third axis from the end."""
    change = then[..., :1, :, :]
    found = first + change @ first
    found[..., 1, :, :] += found[..., 1, :, :] @ change[..., 0, :, :].swapaxes(-1, -2)
    return found + then


def _repeated(step: Array, counts: Array) -> Array:
    found = step.copy()
    for bit in reversed(range(int(counts.max(initial=1)).bit_length() - 1)):
        doubles = counts >> bit > 1
        found[doubles] = _composed(own := found[doubles], own)
        if (adds := doubles & (counts >> bit & 1 == 1)).any():
            found[adds] = _composed(found[adds], step[adds])
    return found


def _series(generator: Array, noise: Array, unit: Array, spans: Array, terms: int) -> Array:
    """Over (point, span). The terms are found once, for each point's `unit` of time."""
    (points, size, _), scaled = generator.shape, generator * unit[:, None, None]
    powers = np.empty((terms, points, size, 2 * size))  # Side by side, both take one product.
    powers[0] = np.dstack([scaled, noise * unit[:, None, None]])
    for k in range(1, terms):
        half = np.matmul(scaled, powers[k - 1], out=powers[k])[..., size:]
        half[...] = half + half.swapaxes(1, 2)
    shares = np.cumprod((spans / unit[:, None])[..., None] / np.arange(1, terms + 1), axis=2)
    sums = shares @ powers.reshape(terms, points, -1).swapaxes(0, 1)
    return np.ascontiguousarray(sums.reshape(*spans.shape, size, 2, size).swapaxes(2, 3))


def as_matrices(stack: Array) -> Array:
    return stack if stack.ndim == 3 else stack[..., None] * np.eye(stack.shape[1])


class Transitions:
    """For the columns of `a`. With no `step` they are the differential equation's own.

    Each is a map F, from the state, a 1, the inputs and their slopes, and a covariance W. Its rows
    are the state's, and then the change of any readings that accumulate.
    """

    def __init__(self, problem: Problem, a: Array, step: Step | None) -> None:
        system, states, inputs = (
            problem.functions.linear_system,
            problem.states,
            problem.forcing.size,
        )
        assert system
        self._problem, self._system, self._a, self._step = problem, system, a, step
        one = states + problem.observed * bool(problem.kind.along)
        self._columns = np.r_[:states, one : one + 1 + 2 * inputs]
        self._given = self._columns[: states + 1 + inputs]
        (Q, lacks_Q), (R, lacks_R) = problem.Q.stack_for_groups(a), problem.R.stack_for_groups(a)
        self.H, self.R, self.is_undefined = system.reading(a), as_matrices(R), lacks_Q | lacks_R
        shape = a.shape[1], one + 1 + 2 * inputs, one + 1 + 2 * inputs
        self._moving, self._reading, self._noise = np.zeros((3, *shape))
        if problem.model.drift:
            self._moving[:, :states, self._given] = system.drift(a)
        self._moving[:, one + 1 + np.arange(inputs), one + 1 + inputs + np.arange(inputs)] = 1
        if problem.kind.along:
            self._reading[:, states:one, self._given] = self.H
        self._noise[:, :states, :states] = as_matrices(Q)

    def _exact(self, spans: Array) -> Array:
        states = self._problem.states
        rates = abs(self._moving[:, :states, :states]).sum(axis=2).max(axis=1)
        unit = 1 / (2 * np.nan_to_num(rates) + 1 / self._problem.feed.spans.max())
        doublings = np.clip(np.frexp(spans / unit[:, None])[1], 0, _MOST_DOUBLINGS)
        counts = 1 << doublings.astype(np.int64)
        short = _series(self._moving + self._reading, self._noise, unit, spans / counts, _TERMS)
        return _repeated(short, counts)

    def _stepped(self, spans: Array, step: Step) -> Array:
        """The parts of a step come in the engine's order."""
        problem, points, states = self._problem, self._a.shape[1], self._problem.states
        counts = np.tile(all_substeps(spans, step.dt), (points, 1))
        dts, nothing = spans / counts, np.zeros_like(self._noise)
        terms = 1 if step.integrator == "euler" else 4
        found = _series(self._moving, nothing, np.full(points, dts.max()), dts, terms)
        for k, dt in enumerate([] if problem.model.drift else dts[0].tolist()):
            matrix = self._system.step(self._a, dt)
            found[:, k, 0][:, :states, self._given] = matrix - np.eye(*matrix.shape[1:])
        reading, noise = (
            dts[..., None, None, None] * np.stack(parts, axis=1)[:, None]
            for parts in ((self._reading, nothing), (nothing, self._noise))
        )
        early = 0.5 * bool(problem.model.drift and step.integrator == SPLIT)
        if problem.kind.along:
            found = _composed((1 - early) * reading, found)
            found = _composed(found, early * reading) if early else found
        found = _composed(early * noise, found) if early else found
        return _repeated(found + (1 - early) * noise, counts)

    def across(self, spans: Array) -> tuple[Array, Array]:
        """F and W, as (point, span, row, column)."""
        problem, states = self._problem, self._problem.states
        step = None if self._step and self._step.integrator == STIFF else self._step
        found = self._stepped(spans, step) if step else self._exact(spans)
        rows = states + problem.observed * bool(problem.kind.along)
        change, noise = found[:, :, 0, :rows][..., self._columns], found[:, :, 1, :rows, :rows]
        if problem.kind.sees_model_noise:
            copies = np.broadcast_to(np.eye(states), (len(self.H), states, states))
            both = np.hstack([copies, self.H[..., :states]])[:, None]
            change, noise = both @ change, both @ noise @ both.swapaxes(2, 3)
        if problem.kind.accumulates:
            noise[..., states:, states:] += self.R[:, None] * spans[:, None, None]
        change[..., range(states), range(states)] += 1
        return change, noise

"""A particle filter for sharp or exact readings, which steers each particle's noise towards them.

This is the modified diffusion bridge (Durham and Gallant 2002; Golightly and Wilkinson 2008). With
the drift and σ held for the time T that is left, the reading's miss d has the covariance
S = T B Bᵀ + R, where B = H σ. A step's noise is drawn given d, and the particle's weight gains
p(d) / p(d | that noise). At the last step the divisor is the reading's own density, so the two
cancel, and R may be zero. All arrays have the particles of all points along their last axis.
"""

import math

import numpy as np

from .._arrays import Array
from .._kernels.calls import Function, apply
from .._kernels.compile import kernel
from .._kernels.lanes import aligned
from .._kernels.random import Normals, Purpose
from .._parallel.comm import Comm
from .._problem.covariance import Covariance
from .._problem.feed import Feed
from .._problem.problem import Problem
from .._problem.readings import close_row, open_row, opens_series, steps_of_row
from .lanes import LaneRuns
from .spec import FilterSpec
from .transitions import as_matrices

_DRAWS_A_ROW = 2**14  # places in the noise's stream, so that a resumed pass finds its own


def can_be_guided(problem: Problem) -> bool:
    """It needs Gaussian readings of a linear function of the state, and noise to steer."""
    traits, is_linear = problem.traits, problem.operator.function is None
    is_plain = not (traits.is_weighted or problem.kind.accumulates or len(problem.periods))
    is_plain &= not (problem.Q.is_structured or problem.origin.cov.is_structured)
    is_plain &= problem.R.is_diagonal and not len(problem.feed.first_readings)
    is_plain &= not problem.forcing.has_impulses  # The bridge cannot see one coming.
    return is_plain and is_linear and bool(traits.brownian_motions or not problem.Q.is_zero)


@kernel
def _step(advance: Function, t: float, dt: float) -> None:
    apply(advance, t, dt)


def _factors(matrices: Array) -> Array:
    """Cholesky's, with NaN or 0 where there is none."""
    lower = np.zeros_like(matrices)
    for k in range(len(matrices)):
        column = matrices[k:, k] - (lower[k:, :k] * lower[k, :k]).sum(axis=1)
        lower[k:, k] = column / np.sqrt(column[0])
    return lower


def _whitened(lower: Array, values: Array) -> Array:
    """L⁻¹ values"""
    found = np.empty_like(values)
    for k in range(len(lower)):
        found[k] = values[k]
        for c in range(k):
            found[k] -= lower[k, c] * found[c]
        found[k] /= lower[k, k]
    return found


def _log_density(lower: Array, white: Array) -> Array:
    """Less its constant."""
    return np.asarray(-(white**2).sum(axis=0) / 2 - np.log(lower.diagonal()).sum(axis=1))


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices * vectors).sum(axis=1))


class GuidedRuns(LaneRuns):
    """`number` is the first point's among all of a request, which gives each noise of its own."""

    def __init__(
        self, comm: Comm, problem: Problem, rows: Feed, spec: FilterSpec, a: Array, number: int
    ) -> None:
        super().__init__(comm, problem, rows, spec.step.dt, a, 1)
        points, self._count = self._a.shape[1], spec.members
        self._normals = Normals(
            spec.seed, Purpose.FILTER, member=int(number + self._own[0]) * spec.members
        )
        x, natural = (aligned(1, n, points * spec.members) for n in (problem.states, len(a)))
        natural[0] = self._for_particles(self._a)
        with problem.functions.forgiving(spec.members):
            self._advance = problem.functions.advance(x, natural)
        self._x, self._natural, self._totals = x[0], natural[0], np.zeros(points)
        variances, is_undefined = problem.R.stack_for_groups(self._a)
        self._R, self._totals[is_undefined] = self._for_particles(variances.T), np.nan
        self._H = problem.operator.times(np.eye(problem.states))
        self._root = None if problem.model.sigma else self._root_of(problem.Q)
        states = self._x.reshape(problem.states, points, -1).transpose(1, 0, 2)
        self._state = {"totals": self._totals[None], "states": states[None]}

    def _for_particles(self, values: Array) -> Array:
        """From a last axis that has each point, or one for all."""
        values = np.broadcast_to(values, (*values.shape[:-1], self._a.shape[1]))
        return np.repeat(values, self._count, axis=-1)

    def _root_of(self, covariance: Covariance) -> Array:
        stack, is_undefined = covariance.stack_for_groups(self._a)
        self._totals[is_undefined] = np.nan
        return self._for_particles(np.moveaxis(as_matrices(covariance.roots_of(stack)), 0, -1))

    def _sigma(self, t: float) -> Array:
        """(state, Brownian motion, particle)"""
        if self._root is not None:
            return self._root
        root = self.problem.model.amplitude(t, self._x, self._natural)
        return root if root.ndim == 3 else root[:, None] * np.eye(len(root))[..., None]

    def _start_afresh(self) -> None:
        """A series' first row draws from x0, since that draw is to be steered too."""

    def _kick(self, sigma: Array, goal: Array, dt: float, left: float, step: int) -> Array:
        """Add a step's noise, where `goal` is the state that the drift alone would end with.

        Returns the log of the weights' gain.
        """
        readings, x, motions = self.readings, self._x, sigma.shape[1]
        seen = np.flatnonzero(~np.isnan(readings.reading))
        draws = self._normals.draw(
            motions + len(seen), x.shape[1], _DRAWS_A_ROW * readings.row + step
        )
        noise, errors, gains = draws[:motions], draws[motions:], np.zeros(x.shape[1])
        if len(seen):
            H, R = self._H[seen], self._R[seen] + readings.error[seen, None] ** 2
            B, miss = (H[:, :, None, None] * sigma).sum(axis=1), -_times(H[..., None], goal)
            miss += readings.reading[seen, None]
            rate, R = (B[:, None] * B).sum(axis=2), R[:, None] * np.eye(len(seen))[..., None]
            now = _factors(left * rate + R)
            later = _factors((left - dt) * rate + R) if left > dt else np.sqrt(R)
            # Matheron's rule: a draw of the noise and of the miss that it would make, corrected.
            white, pull = _whitened(now, miss), _whitened(now, math.sqrt(dt) * B)
            gap = white - _times(pull, noise) - _whitened(now, _times(later, errors))
            noise = noise + _times(pull.swapaxes(0, 1), gap)
            gains = _log_density(now, white)
            if left > dt:
                gains -= _log_density(
                    later, _whitened(later, miss - math.sqrt(dt) * _times(B, noise))
                )
            else:
                gains -= len(seen) * math.log(2 * math.pi) / 2
        x += math.sqrt(dt) * _times(sigma, noise)
        x[self.problem.positive] = abs(x[self.problem.positive])
        return gains

    def _cross_row(self, is_first: bool) -> Array:
        """Returns the particles' log weights."""
        readings, x, origin = self.readings, self._x, self.problem.origin
        if is_first:
            place = readings.in_series, readings.start_inputs
            x[...] = self._for_particles(origin.means(self._a, *place))
            return self._kick(self._root_of(origin.covariance(*place)), x, 1.0, 1.0, 0)
        if not readings.pieces:
            return self._kick(np.zeros((len(x), 1, x.shape[1])), x, 1.0, 1.0, 0)
        logs = np.zeros(x.shape[1])
        for step, (t, dt) in enumerate(steps_of_row(readings)):
            sigma, before = self._sigma(t).copy(), x.copy()
            _step(self._advance, t, dt)
            x[self.problem.positive] = np.maximum(x[self.problem.positive], 0)
            is_last = readings.until == readings.time and readings.time - t < 1.0001 * dt
            left = dt if is_last else readings.time - t
            logs += self._kick(sigma, before + (x - before) * (left / dt), dt, left, step)
        return logs

    def _resample(self, logs: Array) -> None:
        """Systematically, and add the row to the totals."""
        logs = np.where(np.isfinite(logs), logs, -np.inf).reshape(-1, self._count)
        tops = logs.max(axis=1, keepdims=True)
        sums = np.cumsum(np.where(tops > -np.inf, np.exp(logs - tops), 1), axis=1)
        self._totals += tops[:, 0] + np.log(sums[:, -1] / self._count)
        draws = self._normals.draw(1, logs.size, _DRAWS_A_ROW * (self.readings.row + 1) - 1)
        offsets = np.array([math.erfc(own / math.sqrt(2)) / 2 for own in draws[0, :: self._count]])
        ends = np.minimum(
            np.floor(sums / sums[:, -1:] * self._count + offsets[:, None]), self._count
        )
        copies = np.diff(ends, axis=1, prepend=0).astype(int).ravel()
        self._x[...] = np.repeat(self._x, copies, axis=1)

    def _take(self, stop: int) -> None:
        readings, series = self.readings, self.readings.series
        while (row := readings.row) < stop and not opens_series(readings):
            open_row(readings)
            with np.errstate(all="ignore"):
                logs = self._cross_row(
                    not row or bool(len(series) and series[row - 1] != series[row])
                )
                if readings.seen:
                    self._resample(logs)
            close_row(readings)

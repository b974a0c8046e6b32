"""The posterior from the log-likelihood at a few nodes, by interpolation.

With common random numbers the log-likelihood is smooth in the parameters, and over the posterior's
own width it is nearly quadratic. A spline, r³ with a quadratic tail in the nodes' whitened scores,
takes it to a fixed fine sample of the nodes' Gaussian, which it and the prior then weigh.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._scripts import Script
from .._weights import (
    matrix_power,
    normalised,
    squared_distances_between,
    tempering_power,
    weighted_covariance,
)
from .lattice import stratified_normals
from .posterior import LogLikelihood, Posterior, Prior, log_prior
from .proposals import LIGHT_TAILS, StudentT, even_uniforms

FINE_POINTS = 2048  # leave the moments of up to some dozen parameters within a few hundredths
# Tuned on Ornstein-Uhlenbeck, pendulum and Lorenz twins: nodes are placed by this power of the
# likelihood, and so reach 1.5 times as far as the posterior; and one move of theirs keeps this
# share of the fine sample effective.
NODE_POWER, _KEPT_SHARE = 1 / 1.5**2, 0.4
# A node is wild if it lies this many times further below the best than the median one does, and
# this much more. On a quadratic the worst of 20 lies about 10 times as far.
_WILD = 30
_CAUTION = 3  # times the typical error of a node that is left out, as a bound on the spline's
_MOST_MOVES = 4  # of a sampler's nodes: enough for a posterior that has moved by about 6 sds


def nodes_for(size: int) -> int:
    """Twice the terms of a quadratic in so many parameters."""
    return (size + 1) * (size + 2)


@functools.cache
def _fine_normals(size: int) -> Array:
    from scipy.special import ndtri

    points = ndtri(even_uniforms(size, FINE_POINTS, (0,)))
    return points[:, np.argsort(np.arange(FINE_POINTS) * 0.618034 % 1)] if size == 1 else points


def sound_nodes(values: Array) -> Array:
    """Those whose log-likelihoods a spline can go through. The nodes lie along the last axis."""
    is_finite = np.isfinite(values)
    depths = np.max(values, -1, initial=-np.inf, where=is_finite, keepdims=True) - values
    depths = np.where(is_finite, depths, np.inf)
    middle = np.minimum(is_finite.sum(axis=-1, keepdims=True) // 2, values.shape[-1] - 1)
    return is_finite & (depths <= _WILD * (1 + np.take_along_axis(np.sort(depths), middle, -1)))


def _magnification(matrix: Array) -> Array:
    """For each row, how much more than one node's error it passes on."""
    return np.maximum(np.sqrt(np.einsum("ij,ij->i", matrix, matrix)) - 1, 0)


def _each_times(matrix: Array, vectors: Array) -> Array:
    """One product for each, so that its digits do not depend on its company."""
    return (matrix @ np.ascontiguousarray(vectors)[..., None])[..., 0]


class Spline:
    """Through the sound ones of these nodes, which are columns of normal scores."""

    def __init__(self, nodes: Array, is_sound: Array) -> None:
        self.nodes, self.is_sound, size = nodes, is_sound, len(nodes)
        self._centre = nodes.mean(axis=1, keepdims=True)
        covariance = np.atleast_2d(np.cov(nodes, bias=True))
        self._root = StudentT.of(self._centre, covariance).root
        self._white = self._whitened(nodes)
        terms, count = self._terms(self._white[:, is_sound]), is_sound.sum()
        system = np.vstack(
            [terms, np.pad(terms[:, count:].T, [(0, 0), (0, terms.shape[1] - count)])]
        )
        self._inverse = np.linalg.pinv(system, 1e-10, hermitian=True)[:, :count]
        pivots = self._inverse.diagonal()[:, None]
        self._to_errors = self._inverse[:count] / np.where(pivots, pivots, np.inf)
        white = _fine_normals(size)
        self.points = self._centre + self._root @ white
        volume = np.linalg.slogdet(self._root)[1] - math.log(FINE_POINTS)
        self.log_volumes = log_prior(self.points) - log_prior(white) + volume
        self._to_fine = self._terms(white) @ self._inverse
        self._beyond, self._is_lost = _magnification(self._to_fine), np.zeros(FINE_POINTS, bool)
        if not is_sound.all():
            self._is_lost = ~is_sound[squared_distances_between(white, self._white).argmin(axis=1)]

    def _whitened(self, points: Array) -> Array:
        return np.linalg.solve(self._root, points - self._centre)

    def _terms(self, white: Array) -> Array:
        i, k = np.triu_indices(len(white))
        squares = squared_distances_between(white, self._white[:, self.is_sound])
        radial = squares * np.sqrt(squares)
        return np.column_stack([radial, np.ones(white.shape[1]), *white, *(white[i] * white[k])])

    def matrix(self, points: Array) -> Array:
        """From values at all the nodes to those at these points. Its rows sum to 1."""
        found = np.zeros((points.shape[1], len(self.is_sound)))
        found[:, self.is_sound] = self._terms(self._whitened(points)) @ self._inverse
        return found / found.sum(axis=1, keepdims=True)

    def nearest(self, points: Array) -> Array:
        """The number of each point's nearest sound node."""
        squares = squared_distances_between(self._whitened(points), self._white)
        return np.where(self.is_sound, squares, np.inf).argmin(axis=1)

    def log_volumes_at(self, points: Array) -> Array:
        """As if they were of the fine sample, up to a constant."""
        return log_prior(points) - log_prior(self._whitened(points))

    def _errors_left_out(self, own: Array) -> Array:
        """How far the other nodes miss each sound one's value (Rippa 1999)."""
        return _each_times(self._to_errors, own - own.max(axis=-1, keepdims=True))

    def _values_by(self, matrix: Array, beyond: Array, values: Array) -> Array:
        """A spline could make a peak of its own errors. So what it magnifies beyond the nodes, and
        what it claims above the best of them, is lowered by what they may come to. For a quadratic
        that is nothing."""
        own = np.ascontiguousarray(values[..., self.is_sound])
        best, errors = own.max(axis=-1, keepdims=True), abs(self._errors_left_out(own))
        typical = np.sort(errors)[..., own.shape[-1] // 2, None]
        found = _each_times(matrix, own - best) - _CAUTION * typical * beyond
        most = _CAUTION * np.sqrt(np.mean(errors**2, axis=-1, keepdims=True))
        return best + found - np.minimum(np.maximum(found, 0), most)

    def values_at(self, points: Array, values: Array) -> Array:
        matrix = self.matrix(points)[:, self.is_sound]
        return self._values_by(matrix, _magnification(matrix), values)

    def fine_values(self, values: Array) -> Array:
        """The log-likelihood on the fine sample, which is -inf beside a node that is not sound."""
        return np.where(
            self._is_lost, -np.inf, self._values_by(self._to_fine, self._beyond, values)
        )

    def weights(self, values: Array) -> Array:
        return np.exp(normalised(self.fine_values(values) + self.log_volumes)[0])

    def left_out(self, values: Array) -> Array:
        """Each node's value as the others predict it."""
        found = values.copy()
        found[self.is_sound] -= self._errors_left_out(values[self.is_sound])
        return found

    def for_nodes(self, values: Array) -> tuple[Array, float]:
        """The fine sample's weights for the next nodes, and the power that has tempered them."""
        logs = NODE_POWER * self.fine_values(values) + self.log_volumes
        power = tempering_power(logs, _KEPT_SHARE * np.isfinite(logs).sum())
        return np.exp(normalised(power * logs)[0]), power

    def shift(self, one: Array, other: Array) -> float:
        """Between two sets of the fine sample's weights: the largest change of a mean or an sd,
        in any direction, in the second's sds."""
        whiten = matrix_power(weighted_covariance(self.points, other), -0.5)
        sds = np.linalg.eigvalsh(whiten @ weighted_covariance(self.points, one) @ whiten)
        moved = np.linalg.norm(whiten @ self.points @ (one - other))
        return float(max(moved, *abs(np.log(np.maximum(sds, 1e-300)) / 2)))


def interpolated_posterior(
    likelihood: LogLikelihood, prior: Prior, points: Array, values: Array, log_volumes: Array
) -> Posterior:
    """Of a fine sample, whose log-likelihoods are interpolated and so have yet to be confirmed."""
    drawn_from = StudentT.of(points.mean(axis=1), np.atleast_2d(np.cov(points)))
    source = drawn_from._replace(degrees_of_freedom=LIGHT_TAILS), points.shape[1]
    found = Posterior(likelihood, prior, points, values, log_volumes, sources=[source])
    return replace(found, mixture=[StudentT.of(*found.gaussian)], is_interpolated=True)


def interpolate(likelihood: LogLikelihood, prior: Prior, start: Posterior) -> Script[Posterior]:
    """A sampler for expensive likelihoods. It looks only round the start, for no other mode."""
    size, count = prior.count, nodes_for(prior.count)
    centre, covariance = start.gaussian[0], start.gaussian[1] / NODE_POWER
    offsets = stratified_normals(size, count, likelihood.seed)
    offsets = matrix_power(np.atleast_2d(np.cov(offsets, bias=True)), -0.5) @ offsets
    found = Posterior.blank(likelihood, prior)
    for _ in range(_MOST_MOVES):
        if likelihood.budget.granted(count, 1) < count:
            break
        nodes = centre[:, None] + StudentT.of(centre, covariance).root @ offsets
        if not np.isfinite(values := (yield from likelihood(nodes, "Sampling"))).any():
            break
        spline = Spline(nodes, sound_nodes(values))
        fine = spline.points, spline.fine_values(values), spline.log_volumes
        found, (weights, power) = (
            interpolated_posterior(likelihood, prior, *fine),
            spline.for_nodes(values),
        )
        if power == 1:
            break
        centre, covariance = spline.points @ weights, weighted_covariance(spline.points, weights)
    return found

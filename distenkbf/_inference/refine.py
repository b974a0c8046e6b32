"""Refinement by replay: adaptive importance sampling of the hybrid's parameters.

Transport only ever contracts the groups, so the online estimate can be narrow and wrong. Each
pass here draws L parameter values, filters the whole record with each, and weighs them by
prior × likelihood / proposal. All passes are pooled, with the mixture of all proposals as the
denominator, so nothing is wasted and no single narrow proposal can distort the weights.
"""

import math

import numpy as np

from .._arrays import Array
from .._ensemble.filter import State
from .._ensemble.weights import effective_size, normalised, weighted_covariance
from .._errors import RunError
from .._mixture.lattice import stratified_normals
from .._problem.priors import Parameters
from .proposals import Gaussian, Peak, clusters, find_peaks

MAX_PARAMETERS = 12
# The share of the posterior that may lie where a single point would carry a third of the weight.
_UNCOVERED = 0.03


def default_passes(parameters: int, groups: int) -> int:
    return 8 + math.ceil(25 * parameters * (parameters + 1) / groups)


class Refinement:
    def __init__(self, priors: Parameters, groups: int, max_passes: int, seed: int) -> None:
        self._priors, self._groups, self.max_passes, self._seed = priors, groups, max_passes, seed
        self._size = size = priors.count
        self._prior = Gaussian(np.zeros(size), np.eye(size))
        self.wanted = max(groups / 2, 20.0 * size - 8)
        self.points, self.values = np.empty((size, 0)), np.empty(0)
        self._proposals: list[Gaussian] = []
        self._counts: list[int] = []
        self.best_tallies = np.zeros(1)
        self.finished = self.converged = False

    @property
    def passes(self) -> int:
        return len(self.values) // self._groups

    @property
    def pending(self) -> Array:
        """The unbounded parameters that the next replay is to try."""
        return self._priors.unbounded(self.points[:, len(self.values) :])

    def begin(self, unbounded: Array, weights: Array) -> None:
        """The online estimate may be far too narrow, or have lost a mode: try three scales."""
        scores = np.linalg.pinv(self._priors.root) @ (unbounded - self._priors.mean[:, None])
        proposals, shares = [self._prior.widened(1.1)], [0.4]
        weights = weights + 1e-9
        for own in (found := clusters(scores, weights)):
            points, within = scores[:, own], weights[own] / weights[own].sum()
            variances, axes = np.linalg.eigh(weighted_covariance(points, within))
            sds = np.clip(2 * np.sqrt(abs(variances)), 1e-4, 1)
            proposals += [
                Gaussian.of(points @ within, (axes * sds**power) @ axes.T) for power in (2, 1)
            ]
            shares += [0.3 / len(found)] * 2
        self._propose(proposals, np.array(shares))

    def _propose(self, proposals: list[Gaussian], shares: Array) -> None:
        edges = np.round(np.cumsum(shares) / shares.sum() * self._groups + 1e-6).astype(int)
        for proposal, count in zip(proposals, np.diff(edges, prepend=0).tolist(), strict=True):
            if count:
                scores = stratified_normals(self._size, count, self._seed, 1 + len(self._counts))
                self.points = np.hstack([self.points, proposal.place(scores)])
                self._proposals.append(proposal)
                self._counts.append(count)

    def _log_coverage(self, points: Array, first: int = 0) -> Array:
        """Log of the density of points drawn so far, which integrates to their number."""
        terms = [
            math.log(n) + q.log_density(points)
            for q, n in zip(self._proposals[first:], self._counts[first:], strict=True)
        ]
        return np.logaddexp.reduce(terms)

    def log_weights(self) -> tuple[Array, float]:
        """Normalised, and the log evidence."""
        return normalised(self.values - self._log_coverage(self.points))

    def record(self, log_likelihoods: Array, tallies: Array) -> None:
        """Take one replay's results, then either finish or propose the next."""
        new = self.points[:, len(self.values) :]
        values = log_likelihoods + self._prior.log_density(new)
        if values.max() > self.values.max(initial=-np.inf):
            self.best_tallies = tallies[values.argmax()]
        self.values = np.append(self.values, values)
        finite = np.flatnonzero(np.isfinite(self.values))
        if not len(finite):
            raise RunError(
                "Every group diverged in the first replay. Try a smaller filter.dt or narrower "
                "priors, or set filter.refine = false."
            )
        origins = np.repeat(np.arange(len(self._counts)), self._counts)[finite]
        peaks = find_peaks(
            self.points[:, finite], self.values[finite], [self._proposals[k] for k in origins]
        )
        log_weights = self.log_weights()[0]
        masses = np.exp(normalised(np.array([peak.log_mass for peak in peaks]))[0])
        gaps = np.array(
            [
                self._uncovered_share(peak.shape, mass)
                for peak, mass in zip(peaks, masses, strict=True)
            ]
        )
        # A lesser peak that is still unexplored might yet turn out to matter.
        best = self.values.max()
        open_peaks = np.array([peak.hope > best - 6 for peak in peaks]) & (masses < 0.05)
        open_peaks &= np.array([self._nearby(peak) < self._size + 2 for peak in peaks])
        is_covered = masses @ gaps < _UNCOVERED and not open_peaks.any()
        # The first pass is drawn blind, and its uneven points make a rough quadrature.
        is_covered &= self.passes > 1
        self.converged = bool(effective_size(log_weights) >= self.wanted and is_covered)
        self.finished = self.converged or self.passes >= self.max_passes
        if not self.finished:
            self._propose_around(peaks, np.maximum(masses, 0.2 * open_peaks), log_weights)

    def _nearby(self, peak: Peak) -> int:
        return int(np.count_nonzero(peak.shape.distances(self.points) < self._size + 3))

    def _uncovered_share(self, shape: Gaussian, mass: float) -> float:
        """Even weights prove nothing about places where no point has fallen; the fit knows them."""
        trial = shape.place(stratified_normals(self._size, 400, self._seed))
        weights = mass * np.exp(
            np.minimum(shape.log_density(trial) - self._log_coverage(trial), 50)
        )
        return float(np.mean(weights > 1 / 3))

    def _propose_around(self, peaks: list[Peak], shares: Array, log_weights: Array) -> None:
        widening = 1 + 0.4 / math.sqrt(self._size)
        owner = np.argmin([peak.shape.distances(self.points) for peak in peaks], axis=0)
        # A few draws from the prior keep the tails covered, and go on looking for modes.
        proposals, portions = [self._prior.widened(1.1)], [0.1 * shares.sum()]
        for k, (peak, share) in enumerate(zip(peaks, shares, strict=True)):
            own = (owner == k) & np.isfinite(log_weights)
            shapes = [peak.shape]
            # Once enough points carry weight, their moments capture skew that a quadratic misses.
            if own.any() and effective_size(log_weights[own]) >= 3 * self._size + 2:
                points, weights = self.points[:, own], np.exp(normalised(log_weights[own])[0])
                shapes.append(Gaussian.of(points @ weights, weighted_covariance(points, weights)))
            proposals += [shape.widened(widening) for shape in shapes]
            portions += [share / len(shapes)] * len(shapes)
        self._propose(proposals, np.array(portions))

    def last_pass_weights(self) -> Array:
        """For the groups of the latest replay alone, against that pass's own proposals."""
        first = int(
            np.searchsorted(np.cumsum(self._counts), len(self.values) - self._groups, "right")
        )
        last = slice(-self._groups, None)
        return np.exp(
            normalised(self.values[last] - self._log_coverage(self.points[:, last], first))[0]
        )

    def posterior(self) -> tuple[Array, Array]:
        sample = self._priors.estimated(self._priors.unbounded(self.points))
        return sample, np.exp(self.log_weights()[0])

    def doubts(self) -> list[str]:
        if self.converged:
            return []
        size = effective_size(self.log_weights()[0])
        shortfall = f"its effective sample size is {size:.1f}, and {self.wanted:g} is needed"
        return [
            f"Refinement has not converged after {self.passes} replays: "
            f"{shortfall if size < self.wanted else 'part of the posterior is still unexplored'}. "
            "The error bars are doubtful. Raise filter.max_passes or filter.groups; if the model "
            "is chaotic, raise filter.members too."
        ]

    def save(self) -> State:
        return {
            "points": self.points,
            "values": self.values,
            "means": np.array([proposal.mean for proposal in self._proposals]),
            "roots": np.array([proposal.root for proposal in self._proposals]),
            "counts": np.array(self._counts),
            "tallies": self.best_tallies,
            "flags": np.array([self.finished, self.converged], dtype=float),
        }

    def restore(self, state: State) -> None:
        self.points = state["points"]
        self.values = state["values"]
        self.best_tallies = state["tallies"]
        self._proposals = [
            Gaussian(*pair) for pair in zip(state["means"], state["roots"], strict=True)
        ]
        self._counts = state["counts"].astype(int).tolist()
        self.finished, self.converged = map(bool, state["flags"])

"""Sequential Monte Carlo (Del Moral, Doucet and Jasra 2006), from a density q to the posterior π.

Particles pass through q^(1 - β) π^β, with each rise of β as large as keeps half their worth. The
product of the mean weights is the evidence. After each they are resampled, and moved.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .._scripts import Script
from .._weights import normalised, systematic_picks, tempering_power
from .budget import MANY, SAMPLING_SECONDS
from .crank_nicolson import DEGREES_OF_FREEDOM, mixture_for, propose
from .posterior import LogLikelihood, Posterior, Prior, log_posterior, log_prior
from .proposals import StudentT, component_logs

PARTICLES, _FEWEST_PARTICLES, _PARTICLES_EACH = 1000, 200, 20  # the last is for each parameter
_PRIOR_SHARE = 0.25  # a choice: of a start that is not the prior alone
_ACCEPTANCE = 0.25  # near the best for a random walk
# The correlation with where they were, to which particles are moved at a stage and at the last.
_MIXED, _WELL_MIXED = 0.4, 0.2
_RATIO_MIXED = 0.1  # that of log π / q. At 0.4 a heavy-tailed test's log evidence is 0.4 low
_MOST_MOVES, _MOST_ROUNDS, _MOST_STAGES, _USUAL_MOVES = 150, 10, 200, 6
_STALL, _LEAST_PROGRESS = 15, 0.01  # moves, and what they must gain
_LAST_ROUNDS = 2  # of moves at β = 1, whose particles are all kept
_PATIENCE, _FEWEST_ROUNDS = 3, 60  # choices: in usual waits; and in moves, for many parameters


@dataclass
class _Particles:
    points: Array
    values: Array  # their log-likelihoods
    start: Sequence[StudentT]  # q, with shares that sum to 1; none for the prior

    def log_starts(self) -> Array:
        if not self.start:
            return log_prior(self.points)
        return np.logaddexp.reduce(component_logs(self.start, self.points))

    def log_ratios(self) -> Array:
        """log π / q"""
        return log_posterior(self.points, self.values) - self.log_starts()

    def log_targets(self, power: float) -> Array:
        return self.log_starts() + power * self.log_ratios()


def _halves(points: Array) -> list[Array]:
    return np.array_split(points, 2, axis=1)


def _correlation(one: Array, other: Array) -> float:
    """The largest of any row's, beyond what chance would make it."""
    one, other = (own - own.mean(axis=1, keepdims=True) for own in (one, other))
    sizes = np.sqrt((one**2).sum(axis=1) * (other**2).sum(axis=1))
    chance = math.sqrt(2 * math.log(len(one)) / one.shape[1])
    return float(np.max((one * other).sum(axis=1) / np.maximum(sizes, 1e-300))) - chance


def _has_drifted(before: _Particles, after: _Particles) -> bool:
    centre = before.points.mean(axis=1, keepdims=True)
    old, new = (
        np.vstack([own.points, abs(own.points - centre), own.log_ratios()])
        for own in (before, after)
    )
    errors = (new - old).std(axis=1) / math.sqrt(old.shape[1])
    chance = 1 + math.sqrt(2 * math.log(len(old)))
    return bool((abs((new - old).mean(axis=1)) > chance * errors).any())


class _Mover:
    def __init__(
        self, likelihood: LogLikelihood, rng: np.random.Generator, last_run: float
    ) -> None:
        self._likelihood, self._rng, self._last_run, self._size = likelihood, rng, last_run, 0.9

    def affords(self, count: int) -> bool:
        is_granted = self._likelihood.budget.granted(count, 1) == count
        return is_granted and self._likelihood.runs + count <= self._last_run

    def move(self, particles: _Particles, power: float, wanted: float) -> Script[None]:
        """In place. Particles that drift as a whole have not caught up with their target."""
        for _ in range(_MOST_ROUNDS):
            before = replace(particles)
            yield from self._mix(particles, power, wanted)
            if not _has_drifted(before, particles):
                break

    def _mix(self, particles: _Particles, power: float, wanted: float) -> Script[None]:
        """Until they correlate so little with where they were, or that has stalled."""
        count, correlations = len(particles.values), [math.inf] * _STALL
        before = np.vstack([particles.points, particles.log_ratios()])
        # Each half takes its mixture from the other. Fitted to a point, it would hold it too close.
        mixtures = [mixture_for(own, self._rng) for own in _halves(particles.points)][::-1]
        for _ in range(_MOST_MOVES):
            has_stalled = correlations[-_STALL] - correlations[-1] < _LEAST_PROGRESS
            if correlations[-1] < wanted or has_stalled or not self.affords(count):
                break
            halves = zip(mixtures, _halves(particles.points), strict=True)
            proposed = [propose(mixture, own, self._size, self._rng) for mixture, own in halves]
            points, ratios = (np.hstack(own) for own in zip(*proposed, strict=True))
            tried = _Particles(
                points, (yield from self._likelihood(points, "Sampling")), particles.start
            )
            ratios += tried.log_targets(power) - particles.log_targets(power)
            is_taken = np.log(self._rng.uniform(size=count)) < ratios
            particles.points = np.where(is_taken, points, particles.points)
            particles.values = np.where(is_taken, tried.values, particles.values)
            self._size = min(1.0, self._size * math.exp(2 * (is_taken.mean() - _ACCEPTANCE)))
            after = np.vstack([particles.points, particles.log_ratios()])
            ratio = _correlation(before[-1:], after[-1:]) * wanted / _RATIO_MIXED
            correlations.append(max(_correlation(before, after), ratio))


def particles_for(size: int) -> int:
    return max(PARTICLES, _PARTICLES_EACH * size)


def runs_from_the_prior(covariance: Array) -> float:
    """What tempering from the prior would take, for a posterior of this covariance."""
    size, narrowest = len(covariance), np.linalg.eigvalsh(covariance)[0]
    stages = 2 + math.sqrt(size / 2) * math.log(1 + 1 / max(narrowest, 1e-20))
    return particles_for(size) * _USUAL_MOVES * stages


def temper(
    likelihood: LogLikelihood, prior: Prior, start: Sequence[StudentT], most_runs: float
) -> Script[Posterior]:
    """From a `start`, or else from the prior. It is empty if it has not arrived within the runs."""
    rng, blank = (
        np.random.default_rng([likelihood.seed, likelihood.runs]),
        Posterior.blank(likelihood, prior),
    )
    mover = _Mover(likelihood, rng, likelihood.runs + most_runs)
    count = likelihood.budget.granted(particles_for(prior.count), 1 / (4 * _USUAL_MOVES))
    if count < max(_FEWEST_PARTICLES, 4 * prior.count):
        return blank
    counts = rng.multinomial(count, [own.share for own in start]).tolist() if start else []
    drawn = [
        own.draw(n, likelihood.seed, likelihood.runs, k)
        for k, (own, n) in enumerate(zip(start, counts, strict=True))
        if n
    ]
    points = (
        rng.permutation(np.hstack(drawn), axis=1)
        if start
        else rng.normal(size=(prior.count, count))
    )
    particles = _Particles(points, (yield from likelihood(points, "Sampling")), start)
    power, log_evidence, ancestors = 0.0, 0.0, np.arange(count)
    for _ in range(_MOST_STAGES):
        ratios = (1 - power) * particles.log_ratios()
        if not (np.isfinite(ratios).sum() > prior.count + 1 and mover.affords(count)):
            return blank
        share = tempering_power(ratios, np.isfinite(ratios).sum() / 2)
        log_weights, total = normalised(share * ratios)
        power = 1.0 if share == 1 else power + share * (1 - power)
        log_evidence += total - math.log(count)
        # They come in order, so a particle's copies stay in one half.
        picks = systematic_picks(np.exp(log_weights), count, rng.uniform())
        particles = _Particles(particles.points[:, picks], particles.values[picks], start)
        ancestors = ancestors[picks]
        if power == 1:
            break
        yield from mover.move(particles, power, _MIXED)
    else:
        return blank
    kept = []
    for _ in range(_LAST_ROUNDS):
        yield from mover.move(particles, 1.0, _WELL_MIXED)
        kept.append(replace(particles))
    values = np.concatenate([own.values for own in kept])
    volumes = log_evidence - math.log(len(values)) - values
    points = np.hstack([own.points for own in kept])
    error, worth = _errors(points, np.tile(ancestors, len(kept)), count)
    return Posterior(likelihood, prior, points, values, volumes, error, worth=worth)


def _errors(points: Array, ancestors: Array, count: int) -> tuple[float, float]:
    """The log evidence's standard error, and the effective size of the worst mean.

    The descendants of different first particles are nearly independent (Chan and Lai 2013).
    """
    shares = np.bincount(ancestors) / len(ancestors)
    scores = (points - points.mean(axis=1, keepdims=True)) / np.maximum(
        points.std(axis=1, keepdims=True), 1e-300
    )
    variances = [np.square(np.bincount(ancestors, row) / len(row)).sum() for row in scores]
    # A few families cannot show their own scatter.
    variance = max(variances) / max(1 - shares @ shares, 1e-3) + (shares @ shares) ** 2
    return math.sqrt(max(float(shares @ shares), 1 / count)), min(1 / variance, len(ancestors))


def _widened(mixture: Sequence[StudentT], size: int) -> list[StudentT]:
    total = sum(own.share for own in mixture) / (1 - _PRIOR_SHARE)
    shapes = [own._replace(share=own.share / total) for own in mixture]
    shapes.append(StudentT(np.zeros(size), np.eye(size), _PRIOR_SHARE))
    return [own._replace(degrees_of_freedom=DEGREES_OF_FREEDOM) for own in shapes]


def sequential_monte_carlo(
    likelihood: LogLikelihood, prior: Prior, start: Posterior
) -> Script[Posterior]:
    """From the prior, which alone bounds the weights; or from the modes, if that is too far."""
    most, root = patience(likelihood.cost, prior.count), start.mixture[0].root
    is_near = prior.count <= MANY and runs_from_the_prior(root @ root.T) < most
    shape = [] if is_near else _widened(start.mixture, prior.count)
    found = yield from temper(likelihood, prior, shape, most)
    return start if found.is_empty else replace(found, modes=start.modes, mixture=start.mixture)


def patience(cost: float, size: int) -> float:
    """The runs that one tempering may take. Unlike a pool of draws, it is of no use unfinished."""
    return max(
        _PATIENCE * SAMPLING_SECONDS / cost, _FEWEST_ROUNDS * particles_for(size) * (size > MANY)
    )

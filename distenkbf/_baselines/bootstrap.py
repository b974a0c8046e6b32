"""The bootstrap particle filter: weigh by the likelihood, and resample when weights grow uneven.

For observed increments a particle's model noise is drawn given the reading, since the two are
correlated. Every rank holds all the particles.
"""

import math
from typing import Any

import numpy as np

from .._arrays import Array
from .._ensemble.enkbf import EnKBF
from .._ensemble.filter import State, walk_rates
from .._ensemble.noise import NoiseTerms
from .._ensemble.weights import effective_size, normalised, weighted_mean_and_std
from .._errors import InputError
from .._kernels.random import Normals, Purpose
from .._kernels.scores import DENSITY, DISTANCE, LOG_TWO_PI, TOTAL
from .._parallel.comm import Comm
from .._parallel.layout import Layout
from .._problem.problem import Problem
from .._problem.settings import EnsembleSettings, ParticleSettings


class BootstrapFilter(EnKBF):
    def __init__(
        self, problem: Problem, settings: ParticleSettings, seed: int, time: float
    ) -> None:
        rates = walk_rates(problem.parameters, settings.random_walk)
        if problem.parameters.count and (rates is None or not rates.all()):
            raise InputError(
                "Resampling leaves a bootstrap filter with one value of a constant parameter. "
                'Use method = "hybrid", fix the parameters, or give each a filter.random_walk.'
            )
        shared = settings.model_dump(exclude={"threshold"})
        layout = Layout(Comm(), 1, settings.members)
        super().__init__(
            problem, EnsembleSettings(**shared, innovation="stochastic"), layout, seed, time
        )
        self.resolved = {}
        self.ensemble.decorrelator, self.ensemble.noise_scale = None, 1.0
        self._threshold, self._offsets = settings.threshold, Normals(seed, Purpose.RESAMPLING)
        self._log_weights = np.full(settings.members, -math.log(settings.members))
        self._fewest = float(settings.members)

    def _score(self, reading: Array, terms: NoiseTerms, dt: float, span: float) -> bool:
        seen, weights = ~np.isnan(reading), np.exp(self._log_weights)
        residuals = reading[seen, None] - self.ensemble.predicted[0, seen]
        miss = residuals @ weights
        anomalies = residuals - miss[:, None]
        S = (anomalies * weights) @ anomalies.T + terms.total(dt, span)[0][np.ix_(seen, seen)]
        if not np.isfinite(S).all():
            raise self._divergence()
        self.scores[0, DISTANCE] = miss @ np.linalg.solve(S, miss)
        self._tally(seen, miss / np.sqrt(S.diagonal()))
        return True

    def _analyse(
        self,
        reading: Array,
        terms: NoiseTerms,
        dt: float,
        span: float,
        innovation: int,
        carries: bool,
    ) -> bool:
        self._score(reading, terms, dt, span)
        ensemble, seen, noise = self.ensemble, ~np.isnan(reading), terms.total(dt, span)[0]
        residuals = reading[seen, None] - ensemble.predicted[0, seen]
        precision = np.linalg.inv(noise[np.ix_(seen, seen)])
        volume = seen.sum() * LOG_TWO_PI - np.linalg.slogdet(precision)[1]
        densities = -0.5 * ((residuals * (precision @ residuals)).sum(axis=0) + volume)
        self._log_weights, self.scores[0, DENSITY] = normalised(self._log_weights + densities)
        self.scores[0, TOTAL] += self.scores[0, DENSITY]

        self._draw_for_analysis(terms, dt, span, True)
        errors, solved = self._analysis.solved[0], np.zeros_like(self._analysis.solved)
        solved[0, seen] = precision @ (residuals - errors[seen])
        ensemble.predicted[0] += errors + noise @ solved[0]
        if dt:
            ensemble.add_model_noise(dt)
        if terms.cross:
            terms.cross.add(dt, solved, 0, self.members, 0)
        size = effective_size(self._log_weights)
        self._fewest = min(self._fewest, size)
        if size < self._threshold * self.layout.members:
            self.members[...] = self.members[..., self._survivors()]
            self._log_weights[:] = -math.log(self.layout.members)
        return True

    def _survivors(self) -> Array:
        """Systematic resampling."""
        count = self.layout.members
        offset = 0.5 * math.erfc(self._offsets.draw(1, 1, self.ensemble.draws)[0, 0] / 2**0.5)
        picks = np.searchsorted(
            np.cumsum(np.exp(self._log_weights)), (np.arange(count) + offset) / count
        )
        return np.minimum(picks, count - 1)

    def estimate(self) -> dict[str, Any]:
        found, weights = super().estimate(), np.exp(self._log_weights)
        for name, rows in zip(("state", "parameter"), super().snapshot(), strict=True):
            found[f"{name}_mean"], found[f"{name}_std"] = weighted_mean_and_std(rows[0], weights)
        return found | {"ess": effective_size(self._log_weights)}

    def snapshot(self) -> tuple[Array, Array]:
        states, parameters = super().snapshot()
        survivors = self._survivors()
        return states[..., survivors], parameters[..., survivors]

    def posterior(self) -> tuple[Array, Array]:
        return super().snapshot()[1][0], np.exp(self._log_weights)

    def save(self) -> State:
        return super().save() | {"log_weights": self._log_weights, "fewest": np.array(self._fewest)}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._log_weights, self._fewest = state["log_weights"], float(state["fewest"])

    def doubts(self) -> list[str]:
        if self._fewest >= 5:
            return []
        return [
            f"The weights collapsed onto about {self._fewest:.1f} particles at some time. "
            'Raise filter.members, or use method = "enkbf".'
        ]

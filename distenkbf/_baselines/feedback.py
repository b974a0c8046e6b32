"""The feedback particle filter, with a Galerkin gain (Nüsken, Reich and Rozdeba, Lemma 4).

The gain is K(z) = (∇ψ(z) + Q Hᵀ) S⁻¹, where E[∇ψ · ∇φ] = Cov(φ, h) for every basis function φ.
For each component the basis holds z itself, which alone gives the EnKBF, and a few smooth steps
across its spread. Members move by w + K ∘ ΔI + Ω Δt: Heun's rule supplies the Stratonovich
product, and Ω = -½ (∂K) Q Hᵀ is the correction for correlated noise.
"""

from typing import Any

import numpy as np

from .._arrays import Array
from .._ensemble.enkbf import EnKBF
from .._ensemble.noise import NoiseTerms
from .._errors import InputError
from .._kernels.scores import STOCHASTIC
from .._problem.problem import Problem
from .._problem.settings import EnsembleSettings

_CENTRES = np.linspace(-2, 2, 7)[:, None]
_WIDTH = 0.7
# Pulls the steps' coefficients towards zero, and so the gain towards the EnKBF's, like a few
# members' worth of evidence.
_RIDGE_MEMBERS = 1.0
_MAX_COMPONENTS = 100


class FeedbackParticleFilter(EnKBF):
    def __init__(
        self, problem: Problem, settings: EnsembleSettings, *arguments: Any, **options: Any
    ) -> None:
        if not problem.kind.accumulates:
            raise InputError(
                "The feedback particle filter needs continuous observations (increments or "
                'integrated). For discrete readings use method = "bootstrap" or "enkbf".'
            )
        if settings.localisation or settings.inflation != 1 or settings.innovation == "square_root":
            raise InputError(
                "The feedback particle filter has no localisation, inflation or square_root "
                'innovation; remove the setting, or use method = "enkbf".'
            )
        if problem.states > _MAX_COMPONENTS:
            raise InputError(
                f"The feedback particle filter suits up to {_MAX_COMPONENTS} states, not "
                f'{problem.states}; use method = "enkbf".'
            )
        chosen = settings.innovation or (
            "stochastic" if problem.noise_is_correlated else "deterministic"
        )
        super().__init__(
            problem, settings.model_copy(update={"innovation": chosen}), *arguments, **options
        )

    def _mean(self, values: Array) -> Array:
        return self.layout.team.sum(values.sum(axis=-1, keepdims=True)) / self.layout.members

    def _analyse(
        self,
        reading: Array,
        terms: NoiseTerms,
        dt: float,
        span: float,
        innovation: int,
        carries: bool,
    ) -> bool:
        # Across gaps and sub-steps P is no function of the present state: use the constant gain.
        if terms is not self.ensemble.terms or self.steps > 1 or self._follows_data:
            return super()._analyse(reading, terms, dt, span, innovation, carries)
        healthy = self._score(reading, terms, dt, span)
        ensemble, team, count = self.ensemble, self.layout.team, self.layout.members
        z, predicted = self.members[:, : ensemble.predicted_row], ensemble.predicted
        z[~np.isfinite(self.scores[:, 0])] = predicted[~np.isfinite(self.scores[:, 0])] = 0
        centre, expected = self._mean(z), self._mean(predicted)
        spread = np.sqrt(self._mean((z - centre) ** 2))
        scale = _WIDTH * np.where(spread > 1e-12 * abs(centre), spread, np.inf)[:, :, None]

        def steps_at(z: Array) -> Array:
            return np.tanh((z - centre)[:, :, None] / scale - _CENTRES / _WIDTH)

        def slopes(steps: Array) -> Array:
            """Of the basis z, scale × steps, as (group, component, function, member)."""
            return np.concatenate([np.ones_like(steps[:, :, :1]), 1 - steps**2], axis=2)

        steps, anomalies = steps_at(z), predicted - expected
        basis = np.concatenate(
            [(z - centre)[:, :, None], _WIDTH * spread[..., None] * steps], axis=2
        )
        slope = slopes(steps)
        stiffness = team.sum(slope @ slope.swapaxes(2, 3))
        stiffness += _RIDGE_MEMBERS * np.diag([0] + [1] * len(_CENTRES))
        load = team.sum(basis @ anomalies.swapaxes(1, 2)[:, None]) * count / (count - 1)
        coefficients = np.linalg.solve(stiffness, load)
        S = team.sum(anomalies @ anomalies.swapaxes(1, 2)) / (count - 1) + terms.total(dt, span)

        self._draw_for_analysis(terms, dt, span, innovation == STOCHASTIC)
        missed = self._analysis.solved if innovation == STOCHASTIC else -anomalies / 2
        solved = np.linalg.solve(S, reading[:, None] - predicted - missed)
        pushes = coefficients @ solved[:, None]
        if dt:
            ensemble.add_model_noise(dt)
        correction = 0.0
        if terms.cross:
            terms.cross.add(dt, solved, 0, self.members, 0)
            lever = np.zeros((*z.shape[:2], len(reading)))
            terms.cross.add(dt, np.linalg.inv(S), 0, lever, 0)
            curvature = -2 * steps * (1 - steps**2) / scale
            correction = -0.5 * (curvature * (coefficients[:, :, 1:] @ lever[..., None])).sum(
                axis=2
            )
        first = (slope * pushes).sum(axis=2)
        move = correction + 0.5 * (first + (slopes(steps_at(z + first)) * pushes).sum(axis=2))
        # The gain is not resolved below a step's width, so stay that close to the EnKBF's move.
        linear = load[:, :, 0] @ solved / count
        z += linear + np.clip(move - linear, -_WIDTH * spread, _WIDTH * spread)
        return healthy

"""The feedback particle filter, with a Galerkin gain (Nüsken, Reich and Rozdeba, Lemma 4).

The gain is K(z) = (∇ψ(z) + Q Hᵀ) S⁻¹, where E[∇ψ · ∇φ] = Cov(φ, h) for every basis function φ.
For each component the basis holds z itself, which alone gives the EnKBF, and a few smooth steps
across its spread. Members move by w + K ∘ ΔI + Ω Δt: Heun's rule supplies the Stratonovich
product, and Ω = -½ (∂K) Q Hᵀ is the correction for correlated noise.
"""

import numpy as np

from .._arrays import Array
from .._ensemble.analyses.contract import DENSITY, STOCHASTIC, Analysis, Row
from .._ensemble.noise.maps import dense_total
from .._ensemble.sampled import AnalysisMaker, SampledGroups
from .._errors import InputError
from .._kernels.maps import add_mapped
from .._kernels.records import Pointer
from .._parallel.comm import Comm
from .._problem.problem import Problem
from .._problem.settings import EnsembleSettings

_CENTRES = np.linspace(-2, 2, 7)[:, None]
_WIDTH = 0.7
# Pulls the steps' coefficients towards zero, and so the gain towards the EnKBF's, like a few
# members' worth of evidence.
_RIDGE_MEMBERS = 1.0
_MAX_COMPONENTS = 100


def feedback_settings(problem: Problem, settings: EnsembleSettings) -> EnsembleSettings:
    """With the innovation that this filter defaults to, after checking that it can apply."""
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
    default = "stochastic" if problem.traits.noise_is_correlated else "deterministic"
    return settings.model_copy(update={"innovation": settings.innovation or default})


def feedback_analysis(problem: Problem, team: Comm) -> AnalysisMaker:
    def make(groups: SampledGroups) -> Analysis:
        row, constant_gain = groups.row, groups.usual_analysis()

        def update() -> None:
            # Across gaps and sub-steps P is no function of the present state.
            readings = row.readings
            has_gap = readings.seen < problem.observed or row.noise.overdue.any()
            is_followed = problem.traits.noise_is_correlated and row.innovation != STOCHASTIC
            if (
                has_gap
                or readings.steps * readings.pieces > 1
                or problem.model.splits_noise
                or is_followed
            ):
                constant_gain.update()
            else:
                _feed_back(row, team, readings.dt * problem.kind.sees_model_noise)

        return Analysis(score=constant_gain.score, update=Pointer(update))

    return make


def _feed_back(row: Row, team: Comm, dt: float) -> None:
    """`dt` is the step whose noise the engine adds afterwards."""
    ensemble, noise, reading = row.ensemble, row.noise, row.readings.reading
    z, predicted, count = (
        ensemble.members[:, : ensemble.predicted_row],
        ensemble.predicted,
        ensemble.count,
    )
    lost = ~np.isfinite(row.scores[:, DENSITY])
    z[lost] = predicted[lost] = 0

    def mean(values: Array) -> Array:
        return team.sum(values.sum(axis=-1, keepdims=True)) / count

    centre, anomalies = mean(z), predicted - mean(predicted)
    spread = np.sqrt(mean((z - centre) ** 2))
    scale = _WIDTH * np.where(spread > 1e-12 * abs(centre), spread, np.inf)[:, :, None]

    def steps_at(z: Array) -> Array:
        return np.tanh((z - centre)[:, :, None] / scale - _CENTRES / _WIDTH)

    def slopes(steps: Array) -> Array:
        """Of the basis z, scale × steps, as (group, component, function, member)."""
        return np.concatenate([np.ones_like(steps[:, :, :1]), 1 - steps**2], axis=2)

    steps = steps_at(z)
    basis = np.concatenate([(z - centre)[:, :, None], _WIDTH * spread[..., None] * steps], axis=2)
    slope = slopes(steps)
    stiffness = team.sum(slope @ slope.swapaxes(2, 3))
    stiffness += _RIDGE_MEMBERS * np.diag([0] + [1] * len(_CENTRES))
    load = team.sum(basis @ anomalies.swapaxes(1, 2)[:, None]) * count / (count - 1)
    coefficients = np.linalg.solve(stiffness, load)
    S = team.sum(anomalies @ anomalies.swapaxes(1, 2)) / (count - 1) + dense_total(noise)

    missed = row.solved if row.innovation == STOCHASTIC else -anomalies / 2
    row.solved[...] = solved = np.linalg.solve(S, reading[:, None] - predicted - missed)
    pushes = coefficients @ solved[:, None]
    kicked, lever = z.copy(), np.zeros((*z.shape[:2], len(reading)))
    if dt:
        add_mapped(noise.model, row.scale * dt**0.5, noise.draws.values, kicked)
        add_mapped(noise.cross, dt, row.solved, kicked)
        add_mapped(noise.cross, dt, np.ascontiguousarray(np.linalg.inv(S)), lever)
    curvature = -2 * steps * (1 - steps**2) / scale
    correction = -0.5 * (curvature * (coefficients[:, :, 1:] @ lever[..., None])).sum(axis=2)
    first = (slope * pushes).sum(axis=2)
    move = correction + 0.5 * (first + (slopes(steps_at(kicked + first)) * pushes).sum(axis=2))
    # The gain is not resolved below a step's width, so stay that close to the EnKBF's move.
    linear = load[:, :, 0] @ solved / count
    z += linear + np.clip(move - linear, -_WIDTH * spread, _WIDTH * spread)

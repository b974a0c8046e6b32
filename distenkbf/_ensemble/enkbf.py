"""The ensemble Kalman-Bucy filter, for L groups at once; the plain filter is L = 1.

Each member predicts the row's reading, P, leaving out the noise that is known in closed form:
N = Δt H Q Hᵀ + span R. With U = (Cov(P, P) + N)⁻¹ (y - P - noise), the members move by

    Z += Cov(Z, P) U,  and for observed increments  X += w + Δt Q Hᵀ U.

A path component with no reading keeps its P, which analyses update like any state, until a
later row supplies the whole increment. For a linear model this is the exact Kalman filter.
"""

from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import InputError
from .._kernels.moments import inflate, sum_rows
from .._kernels.random import Normals, Purpose
from .._kernels.scores import (
    DENSITY,
    DETERMINISTIC,
    DISTANCE,
    LARGEST_STATE,
    LATEST,
    SQUARE_ROOT,
    STOCHASTIC,
    TOTAL,
)
from .._parallel.layout import Layout
from .._problem.data import substeps
from .._problem.problem import Problem
from .._problem.settings import EnsembleSettings
from .analysis import Analysis, EnsembleSpace, ObservationSpace
from .chain import Chain
from .decorrelation import share_out_outliers
from .ensemble import Ensemble
from .filter import Filter, State, walk_rates
from .localisation import tapers
from .noise import NoiseTerms, noise_levels

_INNOVATIONS = {
    "stochastic": STOCHASTIC,
    "deterministic": DETERMINISTIC,
    "square_root": SQUARE_ROOT,
}
_ONE_GROUP = np.ones(1)
_INSPECTION_ROWS = 128


def choose_innovation(problem: Problem, asked: str | None) -> str:
    needs_noise = problem.noise_is_correlated and not problem.state_is_the_data
    if needs_noise and asked not in (None, "stochastic"):
        raise InputError(
            f"The {asked} innovation is not valid when model and observation noise are "
            "correlated (increments with H Q ≠ 0), unless H = I, R = 0 and x0 is known. "
            'Use innovation = "stochastic".'
        )
    return asked or ("stochastic" if needs_noise else "square_root")


def uses_ensemble_space(problem: Problem, members: int, is_localised: bool) -> bool:
    if problem.observed < members or is_localised:
        return False
    return noise_levels(problem, problem.Q.samples, problem.R.samples).shape[3] == 1


class EnKBF(Filter):
    """With `group_parameters` it is the hybrid's state filter, and groups may diverge singly."""

    layout: Layout

    def __init__(
        self,
        problem: Problem,
        settings: EnsembleSettings,
        layout: Layout,
        seed: int,
        time: float,
        group_parameters: Array | None = None,
        shared_noise: bool = True,
    ) -> None:
        super().__init__(problem, time)
        name = choose_innovation(problem, settings.innovation)
        self.resolved = {"innovation": name}
        self.layout, self.sample_size, self._settings = layout, layout.members, settings
        self._innovation, self._is_grouped = _INNOVATIONS[name], group_parameters is not None
        self.ensemble = ensemble = Ensemble(problem, layout, seed, group_parameters, shared_noise)
        self.members, self._inflation, self._dt = ensemble.members, settings.inflation, settings.dt
        self.scores = np.zeros((layout.local_groups, 3))
        self.tallies = np.zeros((layout.local_groups, 4, problem.observed))
        self._analysis = self._choose_analysis(seed)
        self._ordinary_rows = self._analysis.blocks(0, ensemble.predicted_row)
        self._all_rows = self._analysis.blocks(0, self.members.shape[1])
        self._parameter_rows = self._analysis.blocks(ensemble.states, ensemble.predicted_row)
        self._no_rows = self._analysis.blocks(0, 0)
        self._follows_data = problem.noise_is_correlated and self._innovation != STOCHASTIC
        self._row_sums = np.zeros(self.members.shape[:2])
        # A state that is the data has only rounding errors to inflate.
        first = ensemble.states if problem.state_is_the_data else 0
        self._inflated_rows = first, ensemble.predicted_row if first else self.members.shape[1]
        # Time over which each component's observation noise has built up without a reading.
        self._overdue: Array | None = None
        self._walk = (
            walk_rates(problem.parameters, settings.random_walk) if ensemble.joint else None
        )
        is_plain = type(self) is EnKBF and not self._follows_data
        self._chain = (
            Chain.if_worthwhile(ensemble, self._analysis, self._innovation) if is_plain else None
        )
        self._inspects = type(self) is EnKBF and bool(ensemble.decorrelator and layout.local_groups)
        self._seed, self._rows = seed, 0
        self._walk_normals = Normals(seed, Purpose.WALK, member=layout.local.members.start)

    def _choose_analysis(self, seed: int) -> Analysis:
        localisation = self._settings.localisation
        shared = (self.ensemble, self.scores, self.tallies)
        if uses_ensemble_space(self.problem, self.layout.members, localisation is not None):
            return EnsembleSpace(*shared, seed)
        rows = self.members.shape[1]
        return ObservationSpace(
            *shared, tapers(self.problem, localisation, rows) if localisation else None
        )

    def advance(self, time: float, reading: Array, carried: Array | None) -> None:
        ensemble, kind, start = self.ensemble, self.problem.kind, self.time
        span, self.time = time - start, time
        self.steps = steps = substeps(span, self._dt)
        if self._walk is not None:
            self._wander(span)
        self._rows += 1
        if self._inspects and not self._rows % _INSPECTION_ROWS:
            self._inspect()
        dt = span / (steps or 1)
        if not kind.accumulates:
            for k in range(steps):
                ensemble.forecast(start + k * dt, dt)
            ensemble.add_prediction(time, 1.0)
            self._assimilate(reading, carried, 0.0, 1.0)
        elif kind.along:
            for k in range(steps):
                ensemble.add_prediction(start + k * dt, dt)
                if k == steps - 1:
                    self._assimilate(reading, carried, 0.0, span)
                ensemble.forecast(start + k * dt, dt)
            # The row was scored before this forecast, in which a group may have diverged.
            if self._is_grouped and not self._strike_out_diverged():
                self._handle_divergence()
        elif steps:
            ensemble.add_prediction(start, -1.0)
            for k in range(steps - 1):
                ensemble.forecast(start + k * dt, dt)
            ensemble.step(start + (steps - 1) * dt, dt)
            ensemble.add_prediction(time, 1.0)
            self._assimilate(reading, carried, dt, span)

    def _inspect(self) -> None:
        ensemble, rows = self.ensemble, slice(self.problem.states, self.ensemble.predicted_row)
        share_out_outliers(self.layout, self.members, rows, self._seed, self._rows)
        ensemble.refresh_parameters()

    def _wander(self, span: float) -> None:
        assert self._walk is not None
        ensemble = self.ensemble
        kicks = self._walk_normals.draw(ensemble.joint, self.layout.local_members, ensemble.draws)
        ensemble.draws += 1
        self.members[:, ensemble.states : ensemble.predicted_row] += (
            span**0.5 * self._walk[:, None] * kicks
        )
        ensemble.refresh_parameters()

    def _assimilate(self, reading: Array, carried: Array | None, dt: float, span: float) -> None:
        """`dt` is the step whose model noise is still to be added, if any."""
        ensemble = self.ensemble
        if self.gate:
            reading, carried = self._gated(reading, carried, dt, span)
        if carried is not None or self._overdue is not None:
            healthy = self._assimilate_with_gaps(reading, carried, dt, span)
        elif self._chain:
            healthy = self._chain.analyse(reading, dt, span)
        else:
            healthy = self._analyse(reading, ensemble.terms, dt, span, self._innovation, False)
            ensemble.predicted.fill(0)
        if self._inflation != 1 and (carried is None or not np.isnan(reading).all()):
            sums, count = self._team_row_sums(), self.layout.members
            inflate(self.members, *self._inflated_rows, sums, count, self._inflation)
        ensemble.refresh_parameters()
        if not healthy:
            self._handle_divergence()

    def _spans(self, span: float) -> Array:
        return np.full(self.problem.observed, span) + (
            0 if self._overdue is None else self._overdue
        )

    def _assimilate_with_gaps(
        self, reading: Array, carried: Array | None, dt: float, span: float
    ) -> bool:
        ensemble, spans = self.ensemble, self._spans(span)
        carried = np.zeros(len(reading), bool) if carried is None else carried
        missing = np.isnan(reading)
        # A carried component's noise stays in closed form unless other readings bear on it.
        deferred = carried & (ensemble.terms.independent_errors or missing.all())
        terms = ensemble.terms.over(np.where(deferred, 0, spans))
        self._overdue = np.where(deferred, spans, 0) if deferred.any() else None
        if missing.all():
            healthy = self._pass_through(terms, dt)
        else:
            needs_noise = (carried & ~deferred).any() or (self._follows_data and missing.any())
            innovation = STOCHASTIC if needs_noise else self._innovation
            healthy = self._analyse(reading, terms, dt, 1.0, innovation, bool(carried.any()))
        ensemble.predicted[:, ~carried] = 0
        return healthy

    def _pass_through(self, terms: NoiseTerms, dt: float) -> bool:
        ensemble = self.ensemble
        if dt:
            ensemble.draw(0, ensemble.model_draws)
            ensemble.add_model_noise(dt)
            self._add_observed_noise(terms, dt, 0.0, self.members, ensemble.predicted_row)
        self.scores[:, DENSITY] = 0
        return self._strike_out_diverged()

    def _strike_out_diverged(self) -> bool:
        """Whether all local groups are sound; the others get density zero."""
        if abs(self._team_row_sums()).max(initial=0) < LARGEST_STATE:
            return True
        lost = ~(abs(self._row_sums) < LARGEST_STATE).all(axis=1)
        self.scores[lost, DENSITY] = self.scores[lost, TOTAL] = -np.inf
        return False

    def _add_observed_noise(
        self, terms: NoiseTerms, dt: float, span: float, target: Array, row: int
    ) -> None:
        """target[:, row:] += H w + v"""
        ensemble, seen, error = self.ensemble, terms.seen_model, terms.error
        noise, scale = ensemble.noise, ensemble.noise_scale
        if seen:
            seen.add(scale * dt**0.5, noise, 0, target, row)
        if span:
            error.add(scale * span**0.5, noise, ensemble.model_draws, target, row)

    def _draw_for_analysis(
        self, terms: NoiseTerms, dt: float, span: float, with_errors: bool
    ) -> None:
        ensemble, solved = self.ensemble, self._analysis.solved
        ensemble.draw(
            0 if dt else ensemble.model_draws,
            ensemble.all_draws if with_errors else ensemble.model_draws,
        )
        if with_errors:
            solved.fill(0)
            self._add_observed_noise(terms, dt, span, solved, 0)

    def _analyse(
        self,
        reading: Array,
        terms: NoiseTerms,
        dt: float,
        span: float,
        innovation: int,
        carries: bool,
    ) -> bool:
        ensemble, analysis, members = self.ensemble, self._analysis, self.members
        is_stochastic = innovation == STOCHASTIC
        if self._follows_data and not is_stochastic:
            members[:, self.problem.operator.selection] += reading[:, None] - ensemble.predicted
            healthy = analysis.update(
                reading, terms.levels, dt, span, innovation, self._parameter_rows
            )
        else:
            self._draw_for_analysis(terms, dt, span, is_stochastic)
            rows = self._all_rows if carries else self._ordinary_rows
            healthy = analysis.update(reading, terms.levels, dt, span, innovation, rows)
            if dt:
                ensemble.add_model_noise(dt)
            cross = terms.cross
            if is_stochastic and (cross or carries):
                analysis.finish_solved(reading, terms.levels, dt, span)
            if cross:
                cross.add(dt, analysis.solved, 0, members, 0)
            if is_stochastic and carries:
                self._add_observed_noise(terms, dt, span, members, ensemble.predicted_row)
                if terms.levels.shape[3] > 1:
                    ensemble.predicted += terms.total(dt, span) @ analysis.solved
        return healthy

    def _team_row_sums(self) -> Array:
        sum_rows(self.members, self._row_sums)
        return self.layout.team.sum(self._row_sums)

    def _score(self, reading: Array, terms: NoiseTerms, dt: float, span: float) -> bool:
        """The reading's density and tallies, with no update."""
        return self._analysis.update(reading, terms.levels, dt, span, DETERMINISTIC, self._no_rows)

    def _gated(
        self, reading: Array, carried: Array | None, dt: float, span: float
    ) -> tuple[Array, Array | None]:
        gate = self.gate
        assert gate
        reading = gate.with_debt(reading)
        if gate.decided is None:
            scores, tallies = self.scores.copy(), self.tallies.copy()
            self._score(reading, self.ensemble.terms.over(self._spans(span)), dt, 1.0)
            # Groups must be weighed on the same data: a row goes only if all reject it.
            nearest = -self.layout.comm.max(
                np.array([-self.scores[:, DISTANCE].min(initial=np.inf)])
            )[0]
            self.scores[...], self.tallies[...] = scores, tallies
            rejected = gate.rejects(nearest, reading)
        else:
            rejected = self.time in gate.decided
        return gate.drop(self.time, reading, carried) if rejected else (reading, carried)

    def _handle_divergence(self) -> None:
        if not self._is_grouped:
            raise self._divergence()
        # These groups have weight zero for good; finite states keep NaN out of the model.
        lost = np.isneginf(self.scores[:, TOTAL])
        self.members[lost], self.tallies[lost] = 0, 0
        self.members[lost, : self.problem.states] = self.problem.start[:, None]

    def estimate(self) -> dict[str, Any]:
        ensemble, rows = self.ensemble, self.problem.parameters.estimated_rows
        state = self.moments(self.members, ensemble.states, _ONE_GROUP)
        found = {"state_mean": state[0], "state_std": state[1]}
        if ensemble.joint:
            parameter = self.moments(ensemble.natural.take(rows, axis=1), len(rows), _ONE_GROUP)
            found["parameter_mean"], found["parameter_std"] = parameter[0], parameter[1]
        scores, latest = self.scores, self.tallies[:, LATEST]
        if self.layout.has_idle_ranks:
            scores, latest = self.layout.all_groups(scores), self.layout.all_groups(latest)
        found["log_evidence"], found["innovation"] = scores[0, TOTAL], latest[0].copy()
        return found

    def moments(self, rows: Array, count: int, weights: Array) -> Array:
        found = self.ensemble.moments(rows, count, weights)
        if found is None:
            raise self._divergence()
        return found

    def snapshot(self) -> tuple[Array, Array]:
        natural = self.ensemble.natural[:, self.problem.parameters.estimated_rows]
        return self.members[:, : self.problem.states], natural

    def posterior(self) -> tuple[Array, Array]:
        layout = self.layout
        sample = np.zeros((self.problem.parameters.count, layout.members))
        if layout.local_groups:
            sample[:, layout.local.members] = self.snapshot()[1][0]
        return layout.comm.sum(sample), np.full(layout.members, 1 / layout.members)

    def innovation_tallies(self) -> Array:
        return self.layout.all_groups(self.tallies)[0]

    def save(self) -> State:
        ensemble, layout = self.ensemble, self.layout
        state = {
            "draws": np.array(ensemble.draws),
            "rows": np.array(self._rows),
            "scores": layout.all_groups(self.scores),
            "tallies": layout.all_groups(self.tallies),
            "overdue": self._spans(0.0),
        }
        if ensemble.decorrelator:
            centre = ensemble.decorrelator.centre
            state["centre"] = layout.all_groups(np.tile(centre, (layout.local_groups, 1)))[0]
        return state

    def restore(self, state: State) -> None:
        ensemble, groups = self.ensemble, self.layout.local.groups
        ensemble.draws, self._rows = int(state["draws"]), int(state["rows"])
        self.scores[...], self.tallies[...] = state["scores"][groups], state["tallies"][groups]
        self._overdue = state["overdue"] if state["overdue"].any() else None
        if ensemble.decorrelator:
            ensemble.decorrelator.centre[...] = state["centre"]
        ensemble.refresh_parameters()

    def doubts(self) -> list[str]:
        count, members = self.ensemble.joint, self.layout.members
        if count and self.ensemble.decorrelator is None:
            return [
                f"{members} members are few for {count} parameters, so the error bars may be too "
                f"narrow. Raise filter.members to {3 * (count + 1)} or more."
            ]
        return []

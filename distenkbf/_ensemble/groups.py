"""L groups of M members behind the engine: putting it together, running it and saving it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array
from .._kernels.calls import Call, Function
from .._kernels.lanes import aligned
from .._kernels.maps import map_of_entries
from .._kernels.positive import reflect
from .._kernels.random import Purpose
from .._kernels.records import Pointer
from .._parallel.layout import Layout
from .._problem.problem import Problem
from .._problem.readings import Readings, begin_series, opens_series
from .._problem.settings import EnsembleSettings
from .allocation import allocate, as_team
from .analyses.choices import choose_innovation, uses_ensemble_space
from .analyses.contract import INNOVATIONS, STOCHASTIC, Analysis, Row
from .analyses.density import make_density
from .analyses.ensemble_space import ensemble_space
from .analyses.local import is_local, local_analysis
from .analyses.observation_space import observation_space
from .analyses.resampling import resampling_analysis
from .analyses.residuals import Residuals
from .analyses.weighted import weighted_analysis
from .angles import make_angles
from .engine import Engine, take_rows
from .filter import Rows, State, divergence, matched_scores, walk_rates
from .history import make_history, record, take_history
from .inflation import make_inflation
from .localisation.places import find_places
from .localisation.sampling_error import make_chance
from .localisation.tapers import tapers
from .members import refresh_parameters
from .noise.draws import (
    Draws,
    add_draws,
    draw,
    make_draws,
    protected_parameters,
    room_for_exact_moments,
    shape_draws,
    would_shape,
)
from .noise.maps import model_draws, noisy_components, root_map, set_noise_terms
from .noise.terms import Noise
from .tallies import TALLIES

# Each series has this many places in the noise's stream, so its noise depends on no other.
_DRAWS_A_SERIES = 2**24

# Given the row and a way to make the usual analysis, returns the analysis to use.
AnalysisMaker = Callable[[Row, Callable[[], Analysis]], Analysis]


class Groups:
    """`parameters` is (parameter, group), unbounded; without it each member has its own.

    With it, groups may diverge singly. Noise that `is_shared` starts from the same draws for
    member j of every group. Groups are `is_mixed` if a transport will average their members.
    Innovations that cost extra are found only if it `reports` them.
    """

    def __init__(
        self,
        problem: Problem,
        settings: EnsembleSettings,
        layout: Layout,
        seed: int,
        readings: Readings,
        parameters: Array | None = None,
        *,
        is_shared: bool = True,
        lagged: int = 0,
        is_mixed: bool = False,
        shapes_noise: bool = True,
        wants_exact_moments: bool = True,
        reports: bool = True,
        resamples: bool = False,
        first_noise: int = 0,
        analysis: AnalysisMaker | None = None,
    ) -> None:
        self.problem, self.layout, self.readings = problem, layout, readings
        self._settings, self._seed, self._is_shared = settings, seed, is_shared
        self._reports, self._resamples, self._first_noise = reports, resamples, first_noise
        self.joint = problem.parameters.count if parameters is None else 0
        self.innovation = choose_innovation(problem, None if resamples else settings.innovation)
        self.ensemble = ensemble = allocate(problem, layout, self.joint, lagged)
        self.members, (groups, local), size = ensemble.members, layout.local.shape, problem.observed
        self._shapes_noise, self._rates = shapes_noise, np.zeros(self.members.shape[:2])
        self.scores, self.tallies = np.zeros((groups, 3)), np.zeros((groups, TALLIES, size))
        self.weights = np.full(layout.groups, 1 / layout.groups)
        self.pause = np.zeros(1, bool)
        self._room = self._room_for_noise(is_mixed) if wants_exact_moments and shapes_noise else 0

        if parameters is None:
            drawn = problem.parameters.unbounded(matched_scores(self.joint, layout.members, seed))
            self.members[:, problem.states : problem.states + self.joint] = drawn[
                :, layout.local.members
            ]
            refresh_parameters(ensemble)
        a = self._local_parameters(parameters)
        self.start_afresh()
        self.noise = self._make_noise()
        self._set_noise_terms(a)
        self.is_local = is_local(problem, settings)
        self.is_tapered = settings.localisation is not None and not self.is_local
        self.inflation = make_inflation(problem, ensemble, settings.inflation, self.is_local)
        is_exposed = self.is_local and not protected_parameters(layout.members, self.joint)
        self._chance = make_chance(problem.states, self.joint * is_exposed, layout.members, seed)
        row = Row(
            ensemble=ensemble,
            noise=self.noise,
            readings=readings,
            misses=np.zeros((groups, size, 1)),
            residuals=aligned(groups, size, local),
            normalised=np.zeros((groups, size)),
            scores=self.scores,
            solved=aligned(groups, size, local),
        )
        chosen = (
            analysis(row, lambda: self._usual_analysis(row))
            if analysis
            else self._usual_analysis(row)
        )
        self.engine = self._assemble(row, chosen, may_lose_groups=parameters is not None)
        self._totals: list[str] = []

    def _room_for_noise(self, is_mixed: bool) -> int:
        usual, tight = (room_for_exact_moments(self.layout.members, each) for each in (False, True))
        would_gain = self.problem.states < tight and usual < 2 * self.members.shape[1]
        may_be_tight = would_gain and not (is_mixed or self.joint) and self.problem.is_linear
        return tight if may_be_tight else usual

    def _local_parameters(self, unbounded: Array | None) -> Array:
        """The `a` of each local group, which its members are given too."""
        priors = self.problem.parameters
        if unbounded is None:
            return priors.probes(1)
        a = priors.natural(unbounded[:, self.layout.local.groups])
        self.ensemble.natural[...] = a.T[..., None]
        return a

    def set_parameters(self, unbounded: Array) -> None:
        a = self._local_parameters(unbounded)
        if self.problem.Q.varies or self.problem.R.varies:
            self._set_noise_terms(a)

    def _set_noise_terms(self, a: Array) -> None:
        self._lose(set_noise_terms(self.noise, self.problem, a, self._rates))

    def _lose(self, is_wild: Array) -> None:
        """Groups whose parameters make no sense diverge at the next row."""
        self.members[np.flatnonzero(is_wild), 0] = np.nan

    def _draws(
        self, purpose: Purpose, height: int, fewest_rows: int, may_stream: bool = False
    ) -> Draws:
        protected, unplaced = range(self.joint), self.problem.parameters.global_ones
        if self.joint and not protected_parameters(self.layout.members, self.joint):
            protected = range(unplaced[0], unplaced[-1] + 1) if len(unplaced) else range(0)
        shapes = self._shapes_noise and would_shape(
            self.layout.members, self._room, fewest_rows, protected
        )
        may_stream &= not shapes
        first = None if self._is_shared else self._first_noise
        draws = make_draws(self.layout, self._seed, purpose, height, first, may_stream)
        if shapes and height:
            shape_draws(draws, self.ensemble, self._room, fewest_rows, self._rates, protected)
        return draws

    def start_afresh(self) -> None:
        """Draw the states from x0, for the series in hand. The parameters stay as they are."""
        ensemble, series, groups = self.ensemble, self.readings.in_series, len(self.members)
        ensemble.draws, ensemble.predicted[...] = series * _DRAWS_A_SERIES, 0
        if groups:
            a = ensemble.natural[0] if self.joint else ensemble.natural[..., 0].T
            means = self.problem.origin.means(
                np.ascontiguousarray(a), series, self.readings.start_inputs
            )
            self._spread_start(means[None] if self.joint else means.T[..., None], a)

    def _spread_start(self, means: Array, a: Array) -> None:
        ensemble, readings = self.ensemble, self.readings
        covariance = self.problem.origin.covariance(readings.in_series, readings.start_inputs)
        self.members[:, : ensemble.states] = means
        if len(noisy := noisy_components(covariance)):
            draws = self._draws(
                Purpose.START, len(noisy), self.joint + len(noisy) - 1, covariance.is_diagonal
            )
            ensemble.draws -= 1  # The start has a stream of its own, and is its step 0.
            # A smoother's rows, too, must not correlate with a new series.
            bottom = (
                ensemble.predicted_row if self.readings.in_series else ensemble.states + self.joint
            )
            scale = draw(draws, ensemble, 0, len(noisy), ensemble.states, bottom, 0)
            stack, is_wild = covariance.stack_for_groups(a)
            add_draws(draws, ensemble, root_map(stack, noisy, len(self.members)), scale)
            self._lose(is_wild)
        reflect(ensemble.positive, self.members)

    def _make_noise(self) -> Noise:
        problem, count = self.problem, model_draws(self.problem)
        each = np.arange(problem.observed * problem.sensor.has_errors)
        height = count + len(noisy_components(problem.R)) + len(each)
        own_error = map_of_entries(each, each, np.ones((1, len(each))), len(self.members))
        own_error.row_scales = self.readings.error
        # Only then do the draws serve nothing but the model's own steps.
        is_alone = self.innovation != "stochastic" and not problem.kind.sees_model_noise
        may_stream = (
            is_alone
            and problem.Q.is_diagonal
            and problem.R.is_diagonal
            and not problem.brownian_motions
        )
        return Noise(
            own_error=own_error,
            draws=self._draws(Purpose.FILTER, height, self.ensemble.predicted_row, may_stream),
            model_draws=count,
            all_draws=height,
            accumulates=problem.kind.accumulates,
            spans=np.zeros(problem.observed),
            overdue=np.zeros(problem.observed),
            root_spans=np.zeros(problem.observed),
        )

    def _usual_analysis(self, row: Row) -> Analysis:
        problem, localisation = self.problem, self._settings.localisation
        if problem.is_weighted or self._resamples:
            density = make_density(problem, row)
            if self._reports:
                density.report = Pointer(Residuals(problem, row, density, self.layout, self._seed))
            if self._resamples:
                return resampling_analysis(row, density, self._seed)
            return weighted_analysis(problem, row, density)
        if localisation and self.is_local:
            places = find_places(problem, localisation, self.joint)
            return local_analysis(row, self.layout, places, self.inflation, self._chance)
        if uses_ensemble_space(problem, self.layout.members, localisation is not None):
            return ensemble_space(row, self.layout, self._seed, problem.noise_is_correlated)
        rows = self.members.shape[1]
        return observation_space(
            row, tapers(problem, localisation, self.joint, rows) if localisation else None
        )

    def _assemble(self, row: Row, analysis: Analysis, may_lose_groups: bool) -> Engine:
        problem, layout, ensemble, kind = (
            self.problem,
            self.layout,
            self.ensemble,
            self.problem.kind,
        )
        x, a, functions = self.members[:, : problem.states], ensemble.natural, problem.functions
        innovation, world = INNOVATIONS[self.innovation], as_team(layout.comm)
        follows = problem.noise_is_correlated and innovation != STOCHASTIC
        selection, is_split = problem.operator.selection, problem.model.splits_noise
        engine = Engine(
            readings=self.readings,
            ensemble=ensemble,
            noise=self.noise,
            row=row,
            tallies=self.tallies,
            world=world,
            history=make_history(ensemble, self.tallies, world, self.weights[layout.local.groups]),
            advance=functions.advance(x, a),
            observe=functions.observe(x, a, ensemble.predicted),
            diffuse=functions.diffuse(x, a, self.noise.draws.values[:, : self.noise.model_draws]),
            add_covariance=Function(call=Call(x=x, a=a)),
            at_start=kind.at_start,
            along=kind.along,
            at_end=kind.at_end,
            analyses_first=bool(kind.along) and not is_split,
            withholds_noise=kind.sees_model_noise,
            early_share=0.5 * is_split,
            predicts_afresh=kind.accumulates or problem.operator.function is not None,
            angles=make_angles(problem, ensemble, ensemble.predicted, turns_each=False),
            analysis=analysis,
            innovation=innovation,
            followed=np.array(selection if follows else [], np.int64),
            inflation=self.inflation,
            may_lose_groups=may_lose_groups,
            tells_idle_ranks=layout.has_idle_ranks and not may_lose_groups,
            pause=self.pause,
            votes=np.zeros((1, 1, 2)),
        )
        rates = walk_rates(problem.parameters, self._settings.random_walk) if self.joint else None
        if rates is not None:
            each = np.arange(self.joint)
            engine.walk = map_of_entries(each, each, rates[None], len(x))
            engine.walk_draws = self._draws(Purpose.WALK, self.joint, ensemble.predicted_row)
            engine.wanders = True
        return engine

    def report_totals(self, names: list[str], values: Array) -> None:
        """The history is to take these values as root has them after each row."""
        self._totals, self.engine.history.totals = names, values

    def take(self, stop: int, every: int) -> list[Rows]:
        """Run up to a row, or until `pause` is set. Returns the history of every n-th row."""
        self.pause[0], self.engine.history.every, found = False, every, []
        while self.readings.row < stop and not self.pause[0]:
            if opens_series(self.readings):
                begin_series(self.readings)
                self.start_afresh()
                self.noise.overdue[...] = 0
            take_rows(self.engine, stop)
            found += [self._take_history()] if self.engine.history.count else []
        return found

    def moments(self) -> Rows:
        """One row of history, as things stand."""
        record(self.engine.history, self.readings.time)
        return self._take_history()

    def _take_history(self) -> Rows:
        history = self.engine.history
        rows = take_history(history, self.problem.parameters.estimated_rows, self._totals)
        if not (is_sound := np.isfinite(rows["state_std"]).all(axis=1)).all():
            raise divergence(history.times[is_sound.argmin()])
        return rows

    @property
    def snapshot_members(self) -> int:
        return self.layout.members

    def averaged_tallies(self) -> Array:
        weights = self.weights[self.layout.local.groups] * self.layout.team.is_root
        return self.layout.comm.sum(np.einsum("g,g...->...", weights, self.tallies, order="C"))

    def moments_of(self, rows: Array) -> tuple[Array, Array]:
        """Each local group's mean, as a column, and covariance."""
        team, count, values = self.layout.team, self.layout.members, self.members[:, rows]
        mean = team.sum(values.sum(axis=2, keepdims=True)) / count
        values -= mean
        return mean, team.sum(values @ values.swapaxes(1, 2)) / (count - 1)

    def copy_rows(self, rows: Array, targets: Array) -> None:
        self.members[:, targets] = self.members[:, rows]

    def state_means(self, rows: slice) -> Array:
        """Of each local group."""
        return self.layout.team.sum(self.members[:, rows].sum(axis=2)) / self.layout.members

    def snapshot(self) -> tuple[Array, Array]:
        natural = self.ensemble.natural[:, self.problem.parameters.estimated_rows]
        return self.members[:, : self.problem.states], natural

    @property
    def resolved(self) -> dict[str, Any]:
        """The settings that the problem has decided."""
        found: dict[str, Any] = {"innovation": self.innovation}
        if localisation := self._settings.localisation:
            analysis = "local" if self.is_local else "covariance"
            found["localisation"] = dict(localisation) | {"analysis": analysis}
        return found

    def _learnt_by_rows(self) -> State:
        """In a local analysis, each rank has learnt these of its own rows alone."""
        found, inflation, team, chance = {}, self.inflation, self.layout.team, self._chance
        if inflation.adapts:
            logs = team.sum(inflation.logs * inflation.are_own) if self.is_local else inflation.logs
            found["inflation"] = self.layout.all_groups(logs)
        if count := chance.shares.shape[1]:
            are_own = inflation.are_own[chance.first :][:count] & (self.layout.local_groups > 0)
            found["chance"] = self.layout.comm.sum(chance.shares * are_own)
        return found

    def save(self) -> State:
        return self._learnt_by_rows() | {
            "draws": np.array(self.ensemble.draws),
            "scores": self.layout.all_groups(self.scores),
            "tallies": self.layout.all_groups(self.tallies),
            "overdue": self.noise.overdue,
        }

    def restore(self, state: State) -> None:
        own = self.layout.local.groups
        self.scores[...], self.tallies[...] = state["scores"][own], state["tallies"][own]
        self.ensemble.draws, self.noise.overdue[...] = int(state["draws"]), state["overdue"]
        if self.inflation.adapts:
            self.inflation.logs[...] = state["inflation"][own]
        self._chance.shares[...] = state.get("chance", 0)
        refresh_parameters(self.ensemble)

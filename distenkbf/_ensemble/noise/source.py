"""An ensemble's draws: which stream they come from, and how exact their moments are made."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..._kernels.maps import LinearMap, map_of_entries
from ..._kernels.random import Purpose
from ..._parallel.layout import Layout
from ..._problem.covariance import Covariance
from ..._problem.problem import Problem
from ..._problem.readings import Readings
from ..members import Ensemble
from .draws import (
    Draws,
    add_draws,
    draw,
    make_draws,
    protected_parameters,
    room_for_exact_moments,
    shape_draws,
    would_shape,
)
from .maps import model_draws
from .terms import Noise


class Moments(Enum):
    RAW = auto()
    DECORRELATED = auto()  # from the parameters that the members carry
    EXACT = auto()  # where there are members enough
    EXACT_IF_AMPLE = auto()  # only with members to spare, since a transport will mix them


class NoisePlan(NamedTuple):
    seed: int
    moments: Moments = Moments.EXACT
    first_group: int | None = None  # its number in the stream; None for common random numbers


class NoiseSource:
    def __init__(
        self, problem: Problem, layout: Layout, ensemble: Ensemble, plan: NoisePlan
    ) -> None:
        self._problem, self._layout, self._ensemble, self._plan = problem, layout, ensemble, plan
        self.rates = np.zeros(ensemble.members.shape[:2])  # of each row's variance, from noise
        self._room = self._room_for_exact_moments()

    def _room_for_exact_moments(self) -> int:
        problem, ensemble, moments = self._problem, self._ensemble, self._plan.moments
        if moments in (Moments.RAW, Moments.DECORRELATED):
            return 0
        usual, tight = (room_for_exact_moments(ensemble.count, each) for each in (False, True))
        would_gain = problem.states < tight and usual < 2 * ensemble.members.shape[1]
        may_be_tight = would_gain and moments is Moments.EXACT and not ensemble.joint
        return tight if may_be_tight and problem.functions.are_linear else usual

    def draws(
        self, purpose: Purpose, height: int, fewest_rows: int, may_stream: bool = False
    ) -> Draws:
        ensemble, plan, layout = self._ensemble, self._plan, self._layout
        protected, unplaced = range(ensemble.joint), self._problem.parameters.global_ones
        if ensemble.joint and not protected_parameters(layout.members, ensemble.joint):
            protected = range(unplaced[0], unplaced[-1] + 1) if len(unplaced) else range(0)
        shapes = plan.moments is not Moments.RAW and would_shape(
            layout.members, self._room, fewest_rows, protected
        )
        may_stream &= not shapes
        draws = make_draws(layout, plan.seed, purpose, height, plan.first_group, may_stream)
        if shapes and height:
            shape_draws(draws, ensemble, self._room, fewest_rows, self.rates, protected)
        return draws

    def spread_start(self, covariance: Covariance, root: LinearMap, series: int) -> None:
        """Add draws to the states, through this root of the start's covariance."""
        ensemble = self._ensemble
        if not (count := covariance.draws):
            return
        fewest_rows = ensemble.joint + count - 1
        draws = self.draws(Purpose.START, count, fewest_rows, covariance.is_diagonal)
        ensemble.draws -= 1  # The start has a stream of its own, and is its step 0.
        # A smoother's rows, too, must not correlate with a new series.
        bottom = ensemble.predicted_row if series else ensemble.states + ensemble.joint
        scale = draw(draws, ensemble, 0, count, ensemble.states, bottom, 0)
        add_draws(draws, ensemble, root, scale)

    def filter_noise(self, readings: Readings, innovation: str) -> Noise:
        """The noise of the model and of the readings, whose levels are yet to be set."""
        problem, ensemble, count = self._problem, self._ensemble, model_draws(self._problem)
        each = np.arange(problem.observed * (problem.sensor.has_errors and not problem.network))
        height = count + problem.R.draws + len(each)
        own_error = map_of_entries(each, each, np.ones((1, len(each))), len(ensemble.members))
        own_error.row_scales = readings.error
        # Only then do the draws serve nothing but the model's own steps.
        is_alone = innovation != "stochastic" and not problem.kind.sees_model_noise
        is_diagonal = problem.Q.is_diagonal and problem.R.is_diagonal
        may_stream = is_alone and is_diagonal and not problem.traits.brownian_motions
        return Noise(
            own_error=own_error,
            draws=self.draws(Purpose.FILTER, height, ensemble.predicted_row, may_stream),
            model_draws=count,
            all_draws=height,
            accumulates=problem.kind.accumulates,
            spans=np.zeros(problem.observed),
            overdue=np.zeros(problem.observed),
            root_spans=np.zeros(problem.observed),
        )

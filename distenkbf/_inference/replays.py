"""The filters that refinement replays the data with, spread over ranks like the online pass."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array
from .._ensemble.analysis import TOTAL
from .._ensemble.filter import Filter, Rows, State, only_row
from .._ensemble.weights import effective_size
from .._errors import InputError
from .._mixture.hybrid import Hybrid, state_filters
from .._parallel.comm import Comm
from .._parallel.layout import Layout
from .._problem.problem import Problem
from .._problem.settings import HybridSettings, Recipe
from .factory import ensemble_bytes, require_memory
from .refine import MAX_PARAMETERS, Refinement, default_passes

_ENLARGED_VALUES = 2**22


def _default_members(problem: Problem, settings: HybridSettings) -> int:
    """Two members a state where that is cheap: fewer make the likelihood too sharp."""
    wanted = 2 * problem.states
    is_cheap = (
        wanted <= 4 * settings.members
        and wanted * problem.states * settings.groups <= _ENLARGED_VALUES
    )
    helps = settings.localisation is None and not problem.state_is_the_data
    return max(settings.members, wanted * (is_cheap and helps))


class Replay(Filter):
    """One pass over the data for each of a set of parameter values."""

    layout: Layout

    def __init__(
        self,
        problem: Problem,
        settings: HybridSettings,
        layout: Layout,
        seed: int,
        time: float,
        parameters: Array,
    ) -> None:
        super().__init__(problem, time, settings.dt)
        # Replays must all see the same data, so they repeat the online pass's choices.
        self.readings.limits, self.layout = np.empty(0), layout
        self.groups = state_filters(
            problem, settings, layout, seed, self.readings, parameters, is_online=False
        )
        self.members = self.groups.members

    def advance(self, stop: int, every: int = 0) -> list[Rows]:
        return self.groups.take(stop, every)

    def estimate(self) -> dict[str, Any]:
        return only_row(self.groups.moments())

    def innovation_tallies(self) -> Array:
        return self.layout.all_groups(self.groups.tallies)

    def save(self) -> State:
        return self.groups.save()

    def restore(self, state: State) -> None:
        self.groups.restore(state)


class Replays:
    def __init__(
        self, problem: Problem, method: Recipe, comm: Comm, seed: int, start: float
    ) -> None:
        settings = method.settings
        assert isinstance(settings, HybridSettings)
        members = settings.refine_members or _default_members(problem, settings)
        passes = settings.max_passes or default_passes(problem.parameters.count, settings.groups)
        if members > settings.members:
            require_memory(
                comm, ensemble_bytes(problem, method, comm, members), "Lower filter.refine_members."
            )
        self._problem, self._settings, self._seed, self._start = problem, settings, seed, start
        self._layout = Layout(comm, settings.groups, members)
        self.refinement = Refinement(problem.parameters, settings.groups, passes, seed)
        self.capacity = passes * settings.groups
        self.resolved = {"refine": True, "refine_members": members, "max_passes": passes}

    @classmethod
    def plan(
        cls, problem: Problem, method: Recipe, comm: Comm, seed: int, start: float
    ) -> "Replays | None":
        settings = method.settings
        if not isinstance(settings, HybridSettings) or settings.refine is False:
            return None
        if any(settings.random_walk.values()):
            if settings.refine:
                raise InputError(
                    "Refinement needs constant parameters, but filter.random_walk lets them drift. "
                    "Set filter.refine = false."
                )
            return None
        if problem.parameters.count > MAX_PARAMETERS:
            raise InputError(
                "Refinement suits up to about 6 parameters and takes at most "
                f"{MAX_PARAMETERS}, not "
                f'{problem.parameters.count}. Use method = "enkbf", or set filter.refine = false.'
            )
        return cls(problem, method, comm, seed, start)

    def begin(self, online: Filter) -> None:
        assert isinstance(online, Hybrid)
        self._on_root(self.refinement.begin, online.unbounded, np.exp(online.log_weights))

    def _on_root(self, action: Callable[..., None], *arguments: Array) -> None:
        """Root decides, so that ranks on different processors cannot come to differ."""

        def decide() -> dict[str, Array]:
            action(*arguments)
            return self.refinement.save()

        self.refinement.restore(self._layout.comm.on_root(decide))

    def next_filter(self) -> Filter:
        pending = self.refinement.pending
        return Replay(self._problem, self._settings, self._layout, self._seed, self._start, pending)

    def record(self, replay: Filter) -> None:
        assert isinstance(replay, Replay)
        totals = self._layout.all_groups(replay.groups.scores[:, TOTAL])
        self._on_root(self.refinement.record, totals, replay.innovation_tallies())

    def results(self, last_replay: Filter) -> dict[str, Array]:
        """What refinement adds to a result, under the file's names."""
        assert isinstance(last_replay, Replay)
        refinement = self.refinement
        log_weights, evidence = refinement.log_weights()
        last_replay.groups.weights[:] = refinement.last_pass_weights()
        state = last_replay.estimate()
        return {
            "posterior_state_mean": state["state_mean"],
            "posterior_state_std": state["state_std"],
            "refine_ess": np.array(effective_size(log_weights)),
            "refine_log_evidence": np.array(evidence),
            "refine_passes": np.array(float(refinement.passes)),
            "refine_converged": np.array(float(refinement.converged)),
        }

    def posterior(self) -> tuple[Array, Array]:
        """Padded to the result's fixed size with copies of the best point, of weight zero."""
        sample, weights = self.refinement.posterior()
        spare = self.capacity - len(weights)
        padding = np.repeat(sample[:, [weights.argmax()]], spare, axis=1)
        return np.hstack([sample, padding]), np.pad(weights, (0, spare))

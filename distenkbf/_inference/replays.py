"""The filters that take the data again for given parameter values."""

from typing import Any

import numpy as np

from .._arrays import Array
from .._ensemble.analyses.contract import TOTAL
from .._ensemble.analyses.kernel_score import kernel_analysis
from .._ensemble.filter import Filter, Rows, State, divergence, only_row
from .._ensemble.kalman import kalman_layout
from .._mixture.hybrid import state_filters
from .._mixture.weighing import EVIDENCE, weigh_groups
from .._parallel.comm import Comm
from .._parallel.layout import Layout
from .._problem.problem import Problem
from .._problem.settings import HybridSettings
from .tasks import KERNELS, PARTICLES, USUAL, Fidelity

# A rank takes at once about as many values as its cache holds, and a group below this is not split.
_BATCH_VALUES = 2**15
_LARGE_GROUP = 2**22


def _values_a_group(problem: Problem, fidelity: Fidelity) -> int:
    rows = problem.states + problem.observed
    return rows * (fidelity.members or rows)


def is_split(problem: Problem, fidelity: Fidelity) -> bool:
    """Where ranks are spare. Only a whole group's digits are the same on any rank count."""
    is_large = _values_a_group(problem, fidelity) > _BATCH_VALUES
    return is_large and fidelity.members > 0 and fidelity.analysis == USUAL


def groups_at_once(
    problem: Problem, settings: HybridSettings, fidelity: Fidelity, ranks: int
) -> int:
    values = _values_a_group(problem, fidelity)
    count = ranks * max(1, _BATCH_VALUES // values)
    is_limited = "groups" in settings.model_fields_set or values > _LARGE_GROUP
    return min(count, settings.groups) if is_limited else count


class Layouts:
    """Kept for use again, since each that splits its groups holds a communicator."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self._made: dict[tuple[int, int, bool], Layout] = {}

    def of(self, problem: Problem, fidelity: Fidelity, groups: int, lagged: int = 0) -> Layout:
        if not fidelity.members:
            return kalman_layout(problem, self._comm, groups, lagged)
        key = groups, fidelity.members, is_split(problem, fidelity)
        if key not in self._made:
            self._made[key] = Layout(self._comm, *key)
        return self._made[key]


class Replay(Filter):
    """A group for each column of normal scores. A wild one is lost, and the rest go on.

    Without scores it is one group whose members carry the parameters.
    """

    layout: Layout
    _reports = False

    def __init__(
        self,
        problem: Problem,
        settings: HybridSettings,
        fidelity: Fidelity,
        layout: Layout,
        time: float,
        scores: Array | None,
        lagged: int = 0,
    ) -> None:
        super().__init__(problem, time, fidelity.step.dt)
        self.layout = layout
        if not fidelity.members:
            settings = settings.model_copy(update={"state_filter": "kalman_bucy"})
        if (near := settings.localisation) and fidelity.reach > 1:
            wider = near.model_copy(update={"radius": fidelity.reach * near.radius})
            settings = settings.model_copy(update={"localisation": wider})
        unbounded = None if scores is None else problem.parameters.unbounded(scores)
        problem.functions.forgives = True
        try:
            self.groups = state_filters(
                problem,
                settings,
                layout,
                fidelity.seed,
                self.readings,
                unbounded,
                False,
                kernel_analysis if fidelity.analysis == KERNELS else None,
                lagged,
                self._reports,
                fidelity.analysis == PARTICLES,
                fidelity.first_noise,
            )
        finally:
            problem.functions.forgives = False
        self.members, self.snapshot_members = self.groups.members, self.groups.snapshot_members

    def advance(self, stop: int, every: int = 0) -> list[Rows]:
        return self.groups.take(stop, every)

    def log_likelihoods(self) -> Array:
        return self.layout.all_groups(self.groups.scores[:, TOTAL])

    def estimate(self) -> dict[str, Any]:
        return only_row(self.groups.moments())

    def innovation_tallies(self) -> Array:
        return self.groups.averaged_tallies()

    def save(self) -> State:
        return self.groups.save()

    def restore(self, state: State) -> None:
        self.groups.restore(state)


class PosteriorPass(Replay):
    """Its groups are draws from the posterior, so they keep equal weights unless they diverge."""

    _reports = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._mixture = weigh_groups(self.groups, threshold=0, learns=False)

    def advance(self, stop: int, every: int = 0) -> list[Rows]:
        history = self.groups.take(stop, every)
        if self._mixture.totals[EVIDENCE] == -np.inf:
            raise divergence(self.readings.time, "Every group's state")
        return history

    def snapshot(self) -> tuple[Array, Array]:
        return self.groups.snapshot()

    def group_weights(self) -> Array:
        return self.groups.weights

    def save(self) -> State:
        return super().save() | {
            "log_weights": self._mixture.log_weights,
            "weights": self.groups.weights,
        }

    def restore(self, state: State) -> None:
        super().restore(state)
        self._mixture.totals[EVIDENCE] = 0
        self._mixture.log_weights[:], self.groups.weights[:] = (
            state["log_weights"],
            state["weights"],
        )

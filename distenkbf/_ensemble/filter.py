"""The contract between a filter and the run loop."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import InputError, RunError
from .._kernels.random import Normals, Purpose
from .._kernels.scores import COUNT, LAGGED, LATEST, SQUARES
from .._parallel.layout import Layout
from .._problem.priors import Parameters
from .._problem.problem import Problem

State = dict[str, Array]


class Filter(ABC):
    """Takes rows in order. Every method is collective, and gives the same result on all ranks."""

    # Filters with an ensemble set these. `members` is this rank's (group, row, member) share.
    layout: Layout | None = None
    members: Array = np.empty((0, 0, 0))
    sample_size = 256

    def __init__(self, problem: Problem, time: float) -> None:
        self.problem, self.time = problem, time
        self.resolved: dict[str, Any] = {}
        self.tallies = np.zeros((1, 4, problem.observed))
        self.gate = None if problem.sensor.gate is None else Gate(problem)

    @abstractmethod
    def advance(self, time: float, reading: Array, carried: Array | None) -> None:
        """Forecast to a row and assimilate it; the arguments are those of `data.Row`."""

    @abstractmethod
    def estimate(self) -> dict[str, Any]:
        """One row of history, under the result file's names."""

    @abstractmethod
    def save(self) -> State:
        """All that a checkpoint needs besides `members`, the time and the gate."""

    @abstractmethod
    def restore(self, state: State) -> None: ...

    def posterior(self) -> tuple[Array, Array]:
        """A (parameter, sample) array in natural units, and its weights."""
        return np.empty((0, self.sample_size)), np.full(self.sample_size, 1 / self.sample_size)

    def snapshot(self) -> tuple[Array, Array]:
        """This rank's equally weighted states and estimated parameters, as (group, row, member)."""
        raise NotImplementedError

    def innovation_tallies(self) -> Array:
        """The (4, observed) tallies of `_kernels.scores`."""
        return self.tallies[0]

    def doubts(self) -> list[str]:
        """Reasons, known to the method itself, not to trust its result."""
        return []

    def _tally(self, seen: Array, normalised: Array) -> None:
        """For filters whose analysis is not a kernel that keeps the tallies itself."""
        tallies = self.tallies[0]
        tallies[COUNT, seen] += 1
        tallies[SQUARES, seen] += normalised**2
        tallies[LAGGED, seen] += normalised * tallies[LATEST, seen]
        tallies[LATEST, seen] = normalised

    def _divergence(self, what: str = "The state") -> RunError:
        return RunError(
            f"{what} is not finite at t = {self.time:g}. The model may be unstable at this step "
            'size or for some parameter values: try a smaller filter.dt, integrator = "rk4", '
            "or narrower priors, and check that the rates use the data's time unit."
        )


class Gate:
    """Drops rows whose innovation is as unlikely as `gate` standard deviations, or more."""

    def __init__(self, problem: Problem) -> None:
        from scipy.special import chdtri

        tail = math.erfc((problem.sensor.gate or 0) / math.sqrt(2))
        self._limits = chdtri(np.arange(1, problem.observed + 1), max(tail, 1e-300))
        self._is_path = problem.sensor.is_path
        self._owed = np.zeros(problem.observed)
        self.dropped: list[float] = []
        # Replays must all see the same data, so they repeat the online pass's choices.
        self.decided: set[float] | None = None

    def with_debt(self, reading: Array) -> Array:
        """A dropped point of a path leaves its increment to the next one."""
        reading = reading + self._owed
        self._owed[~np.isnan(reading)] = 0
        return reading

    def rejects(self, distance: float, reading: Array) -> bool:
        count = np.count_nonzero(~np.isnan(reading))
        return bool(count and self._limits[count - 1] < distance < math.inf)

    def drop(self, time: float, reading: Array, carried: Array | None) -> tuple[Array, Array]:
        """The row as a missing one."""
        self.dropped.append(time)
        seen = ~np.isnan(reading) & self._is_path
        self._owed[seen] = reading[seen]
        return np.full_like(reading, np.nan), seen if carried is None else seen | carried

    def save(self) -> State:
        return {"owed": self._owed, "dropped": np.array(self.dropped)}

    def restore(self, state: State) -> None:
        self._owed, self.dropped = state["owed"], state["dropped"].tolist()


def matched_scores(count: int, members: int, seed: int) -> Array:
    """Standard normal draws whose sample mean and, if there are enough, covariance are exact."""
    scores = Normals(seed, Purpose.PARAMETERS).draw(count, members)
    scores -= scores.mean(axis=1, keepdims=True)
    if 0 < count < members - 1:
        return np.linalg.solve(np.linalg.cholesky(scores @ scores.T / (members - 1)), scores)
    return scores


def walk_rates(parameters: Parameters, walks: Any) -> Array | None:
    """Each estimated parameter's random-walk sd per root of time; None if all are constant."""
    blank = np.zeros((len(parameters.fixed), 1))
    rates = parameters.with_values(blank, walks, "filter.random_walk")[:, 0]
    if np.delete(rates, parameters.estimated_rows).any():
        raise InputError("filter.random_walk names a fixed parameter; give that parameter a prior.")
    return rates[parameters.estimated_rows] if rates.any() else None


def require_known_noise(problem: Problem, method: str) -> None:
    if name := problem.unknown_noise():
        raise InputError(
            f"{name} depends on an unknown parameter, and {method} cannot learn noise levels. "
            'Use method = "hybrid", or fix the parameter.'
        )


def require_known_parameters(problem: Problem, method: str) -> None:
    if problem.parameters.count:
        raise InputError(
            f"{method} estimates the state alone, but '{problem.parameters.names[0]}' has a "
            'prior. Fix it to a number, use method = "hybrid" or "enkbf", or compare values '
            "with `distenkbf evidence`."
        )

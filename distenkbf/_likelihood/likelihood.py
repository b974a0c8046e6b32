"""The likelihood as a script sees it: a function of points, with a cost and a budget."""

import math
from dataclasses import dataclass, replace

from .._arrays import Array
from .._problem.problem import Problem
from .._problem.settings import Recipe, is_changed
from .._samplers.budget import SAMPLING_SECONDS, Budget
from .._samplers.spline import nodes_for
from .._scripts import Script
from .cost import exact_members, likelihood_cost
from .spec import Evaluate, FilterSpec, Path, Scoring
from .steps import Ladder

FEWEST_ROUNDS = 3  # one each to explore, optimise and sample
_SEARCH_RUNS = 1000  # about the fewest with which the catalogue's searches end


def budget_of(method: Recipe) -> Budget:
    settings = method.as_hybrid
    # A cap on passes of a chosen number of groups has always been a cap on their product.
    is_sized = settings.max_passes and is_changed(settings, "groups")
    return Budget(settings.budget, settings.max_passes, settings.groups if is_sized else None)


@dataclass(eq=False)
class Likelihood:
    problem: Problem
    method: Recipe
    spec: FilterSpec
    ladder: Ladder
    budget: Budget  # shared by all the likelihoods of one fit
    rows: int = 0  # the first so many; 0 for all
    runs: int = 0

    def __post_init__(self) -> None:
        self.settings, self.seed = self.method.as_hybrid, self.spec.seed
        self.rows = self.rows or len(self.problem.feed.times)
        self.cost = self.cost_of(self.spec)

    def under(self, spec: FilterSpec) -> "Likelihood":
        return replace(self, spec=spec, runs=0)

    def cost_of(self, spec: FilterSpec) -> float:
        """Of one filter run, in nominal seconds."""
        return (
            likelihood_cost(self.problem, self.settings, spec)
            * self.rows
            / len(self.problem.feed.times)
        )

    def pass_cost(self, spec: FilterSpec) -> float:
        """Of one group in a pass of the engine."""
        effects = self.cost_of(spec) if spec.order else 0
        return effects + self.cost_of(spec._replace(path=Path.ENGINE, order=0))

    def __call__(self, points: Array, label: str = "Checking") -> Script[Array]:
        """The log-likelihood at each column of normal scores. A check's are no sampler's round."""
        if label != "Checking":
            self.budget.rounds += self.budget.rounds_for(points.shape[1])
            self.runs += points.shape[1]
        return (yield from self.score(points, self.spec, label))

    def score(self, points: Array, spec: FilterSpec, label: str = "Checking") -> Script[Array]:
        """Log-likelihoods under any filter."""
        self.budget.runs += points.shape[1] * self.rows / len(self.problem.feed.times)
        return (yield Evaluate(spec, points, self.rows, label))["values"]

    @property
    def may_refit(self) -> bool:
        """Whether the budget has the rounds and the points for a posterior."""
        fewest = 2 * nodes_for(self.problem.parameters.count)
        return self.budget.rounds_left >= FEWEST_ROUNDS and self.budget.points_left >= fewest

    @property
    def is_expensive(self) -> bool:
        """Whether a search of the whole prior is beyond what the run may spend."""
        return min(SAMPLING_SECONDS / self.cost, self.budget.most_runs or math.inf) < _SEARCH_RUNS

    @property
    def has_small_ensemble(self) -> bool:
        """Too small for exact moments, and too expensive to be made larger."""
        return (
            0 < self.spec.members < (exact_members(self.problem) or math.inf) and self.is_expensive
        )

    @property
    def is_smooth(self) -> bool:
        """A particle filter's likelihood can be sampled, but not optimised."""
        return self.spec.scoring is not Scoring.PARTICLES

    def is_exact(self, spec: FilterSpec) -> bool:
        """Whether its value is free of sampling error, and of any assumption about the state."""
        problem, settings, exact = self.problem, self.settings, exact_members(self.problem)
        if spec.path is Path.GUIDED:
            return False
        if not spec.members or spec.path or problem.traits.is_deterministic:
            return True
        is_plain = settings.state_filter == "enkbf" and settings.innovation != "deterministic"
        is_plain &= spec.scoring is Scoring.USUAL and self.method.name in ("enkbf", "hybrid")
        is_plain &= not settings.localisation
        return bool(is_plain and exact and spec.members >= exact and problem.functions.are_linear)

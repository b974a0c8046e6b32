"""Finding the posterior of the hybrid's parameters: explore, climb, sample.

Transport only ever contracts the groups, so the online pass can end far from the answer with no
spread. Here it is one hint among many. Points are columns of the priors' normal scores.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from .._ensemble.analyses.contract import LOG_TWO_PI
from .._problem.problem import Problem
from .._problem.settings import HybridSettings
from .._weights import normalised, weighted_mean_and_std
from .bent import Bent
from .climbing import Climb, climb_all, points_a_round, spread_out
from .effort import FEEDBACK_WORK, work_of
from .sampling import Part, Pool, Proposal, pareto_k, prior_part
from .tasks import Fidelity, Likelihoods, Script

# In nominal seconds: what a search may spend, and what it spends on exploring and on a round of
# draws even where fewer would do.
_BUDGET, _EXPLORING, _ROUND = 16.0, 0.75, 0.3
_MOST_EXPLORED, _MOST_CLIMBS, _MOST_ROUNDS, _MOST_POINTS = 2048, 16, 40, 40_000
_WANTED_SIZE, _LARGEST_K = 400, 0.7
# The log of a top's share of the mass below which it is not sampled.
_NEGLIGIBLE = -8.0
# No point may hold more than this share of a variance, while more draws can be afforded.
_LARGEST_SHARE = 0.05


class Search:
    """`pool` holds the draws at the present fidelity, and `parts` the proposals to go on with."""

    def __init__(self, problem: Problem, settings: HybridSettings, fidelity: Fidelity) -> None:
        assert problem.data is not None
        self.problem, self._settings, self.rows = problem, settings, len(problem.data.times)
        self.size, self.passes, self._seed = problem.parameters.count, 0, fidelity.seed
        self._groups = settings.groups if "groups" in settings.model_fields_set else None
        self.is_localised = settings.localisation is not None
        self.explored = Pool(self.size, self._seed)
        self.parts: list[Part] = []
        self.faint_parts: list[Part] = []  # on tops that are not sampled
        self.start_at(fidelity)

    def start_at(self, fidelity: Fidelity) -> None:
        self.fidelity, self.pool, self._spent = fidelity, Pool(self.size, self._seed), 0
        self._work = self.work_at(fidelity)
        # However dear a pass is, a posterior takes this many.
        fewest = 30 * self.size**2 + 50 * self.size
        self.affordable = int(np.clip(_BUDGET / self._work, fewest, _MOST_POINTS))
        if self._groups and self._settings.max_passes:
            self.affordable = min(self.affordable, self._groups * max(self.passes_left, 1))

    def work_at(self, fidelity: Fidelity) -> float:
        work = work_of(self.problem, fidelity, min(self._groups or 256, 256))
        if self._settings.state_filter == "feedback_particle":
            work += FEEDBACK_WORK * fidelity.members * self.problem.states * self.rows
        return work

    @property
    def passes_left(self) -> int:
        return (self._settings.max_passes or 10**6) - self.passes

    def _passes_for(self, points: int) -> int:
        return math.ceil(points / self._groups) if self._groups else 1

    def _in_whole_passes(self, points: float, passes: int) -> int:
        if self._groups is None:
            return int(points)
        return self._groups * max(1, min(self._passes_for(int(points)), passes))

    def evaluate(self, points: Array, fidelity: Fidelity, label: str) -> Script[Array]:
        """The log-posterior, less the log evidence."""
        answer = yield Likelihoods(points, fidelity, self.rows, label)
        return answer["values"] - ((points**2).sum(axis=0) + self.size * LOG_TWO_PI) / 2

    def _spend(self, points: Array, label: str) -> Script[Array]:
        self.passes += self._passes_for(points.shape[1])
        self._spent += points.shape[1]
        return (yield from self.evaluate(points, self.fidelity, label))

    def _draw(self, parts: Sequence[Proposal], count: int, label: str) -> Script[None]:
        self.pool.record((yield from self._spend(self.pool.propose(parts, count), label)))

    def find_tops(self, hints: list[Part]) -> Script[bool]:
        """Explore the prior and the hints, and climb. False if nothing has a likelihood."""
        count = np.clip(_EXPLORING / self._work, min(256, self.affordable / 5), _MOST_EXPLORED)
        hints = [hint._replace(share=0.15 / len(hints)) for hint in hints]
        count = self._in_whole_passes(min(count, self.affordable / 4), self.passes_left // 4)
        yield from self._draw([prior_part(self.size, 0.85), *hints], count, "Exploring")
        self.explored = pool = self.pool
        if not np.isfinite(pool.values).any():
            return False
        reserve, limit = max(1, self.passes_left // 3), self._spent + 0.6 * self.affordable
        each = points_a_round(self.size)
        count = int(np.clip(self.affordable / (25 * each), 1, _MOST_CLIMBS))
        rounds = iter(range(_MOST_ROUNDS))

        def may_go_on(points: int) -> bool:
            has_passes = self.passes_left - self._passes_for(points) - 1 >= reserve
            return has_passes and self._spent + points <= limit and next(rounds, None) is not None

        climbs = spread_out(pool.points, pool.values, count)
        has_climbed = may_go_on(len(climbs) * each)
        tops = yield from climb_all(
            lambda points: self._spend(points, "Climbing"), climbs, may_go_on
        )
        if has_climbed:
            self.parts, faint = _parts_on(tops)
            self.faint_parts += faint
        else:
            self.parts = self._refitted(hints or [prior_part(self.size, 1)])
        return True

    def influence(self) -> Array:
        """Each point's largest share of the mass, or of a parameter's variance in its own units."""
        weights = np.exp(self.pool.log_weights()[0])
        values = self.natural()[:, weights > 0]
        mean, std = weighted_mean_and_std(values, weights[weights > 0])
        squares = ((values - mean[:, None]) / np.maximum(std, 1e-300)[:, None]) ** 2
        weights[weights > 0] *= np.maximum(1, np.nan_to_num(squares).max(axis=0))
        return weights

    def _refitted(self, parts: list[Part]) -> list[Part]:
        # Two points that hold all the weight tie exactly, and rounding must not choose.
        tilt = np.linspace(1, 1 + 1e-6, len(self.pool.values))
        return self.pool.refit(parts, int((tilt * self.influence()).argmax()))

    def _bent(self) -> list[Proposal]:
        """With half the draws."""
        if self.size == 1 or self.pool.effective_size < 2 * self.size:
            return []
        weights = self.pool.tempered_weights(10 * self.size)
        points, weights = self.pool.points[:, weights > 1e-12], weights[weights > 1e-12]
        return [Bent(points, weights / weights.sum(), sum(part.share for part in self.parts))]

    def natural(self) -> Array:
        priors = self.problem.parameters
        return priors.estimated(priors.unbounded(self.pool.points))

    @property
    def needed_size(self) -> float:
        """Less than this is doubtful."""
        return max(20.0 * self.size - 8, min(100, self.affordable / 20))

    @property
    def has_converged(self) -> bool:
        log_weights = self.pool.log_weights()[0]
        # A heavy tail among weights that are all small does no harm.
        is_steady = pareto_k(log_weights) <= _LARGEST_K or math.exp(log_weights.max()) < 0.02
        return self.pool.effective_size >= self.needed_size and is_steady

    def sample(self) -> Script[None]:
        count = float(np.clip(_ROUND / self._work, min(600, 0.4 * self.affordable), 1024))
        for attempt in range(_MOST_ROUNDS):
            if self.passes_left < 1:
                return
            passes = self.passes_left // 2
            parts = [*self.parts, *self._bent()] if attempt else [*self.parts]
            yield from self._draw(parts, self._in_whole_passes(count, passes), "Sampling")
            if not np.isfinite(self.pool.values).any():
                return
            has_converged = self.has_converged
            is_ample = self.pool.effective_size >= _WANTED_SIZE
            if has_converged and is_ample and self.influence().max() < _LARGEST_SHARE:
                return
            limit = (1 if has_converged else 3) * self.affordable
            if self._spent + count > limit or (has_converged and is_ample and attempt >= 8):
                return
            self.parts = self._refitted(self.parts)

    def doubts(self) -> list[str]:
        if self.has_converged:
            return []
        size, k = self.pool.effective_size, pareto_k(self.pool.log_weights()[0])
        shortfall = f"its weights are too uneven (Pareto k is {k:.2f}, above {_LARGEST_K})"
        if size < self.needed_size:
            shortfall = (
                f"its effective sample size is {size:.1f}, and {self.needed_size:.0f} is needed"
            )
        remedy = (
            "Raise filter.max_passes, or remove it"
            if self._settings.max_passes
            else "The data may not tell some parameters apart: fix one, or narrow the priors"
        )
        return [
            f"Refinement has not converged after {self.passes} replays: {shortfall}. The error "
            f"bars are doubtful. {remedy}; if the model is chaotic, raise filter.refine_members."
        ]


def _parts_on(tops: list[Climb]) -> tuple[list[Part], list[Part]]:
    """Those to sample, and the faint ones. Masses are only guessed, so lesser tops get extra."""
    log_masses = normalised(np.array([top.log_mass for top in tops]))[0].tolist()
    weighed = list(zip(tops, log_masses, strict=True))
    return (
        [
            Part(top.point, top.frame, math.exp(log / 2))
            for top, log in weighed
            if log > _NEGLIGIBLE
        ],
        [Part(top.point, top.frame) for top, log in weighed if log <= _NEGLIGIBLE],
    )

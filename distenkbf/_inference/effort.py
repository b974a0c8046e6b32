"""What a pass costs, which sets how many a run can afford.

Work is counted from the problem's sizes, in the seconds of a nominal core. No clock is read, so a
run does the same on any machine and any rank count.
"""

from .._ensemble.analyses.local import is_local
from .._ensemble.analyses.weighted import fewest_members
from .._ensemble.kalman import why_not_kalman
from .._ensemble.noise.draws import members_for_exact_moments, room_for_exact_moments
from .._ensemble.noise.maps import model_draws, noisy_components
from .._problem.problem import Problem
from .._problem.readings import all_substeps
from .._problem.settings import EnsembleSettings, HybridSettings
from .tasks import PARTICLES, Fidelity, Step

_NANOSECOND = 1e-9
_FEWEST_MEMBERS = 16
# Weights use a forecast's whole shape, which takes more members than its two moments do.
_WEIGHTED_MEMBERS = 128
# An ensemble for replays may grow unasked until it holds this many values.
LARGEST_GROUP = 2**22
# The Python of a feedback filter, for a member, a state and a row.
FEEDBACK_WORK = 4e-7


def _steps_in(problem: Problem, step: Step) -> int:
    return int(all_substeps(problem.feed.spans, step.dt).sum()) << step.halvings


def work_of(problem: Problem, fidelity: Fidelity, company: int = 256) -> float:
    """Of one group's pass over all rows, among `company` groups that share Python's overhead."""
    assert problem.data is not None
    states, observed, members = problem.states, problem.observed, fidelity.members
    stages = 1 if fidelity.step.integrator == "euler" else 4
    model, overhead = stages * states, 150 + 1000 / company
    if problem.functions.is_untraceable:
        model, overhead = 8 * model, overhead + stages * 15_000 / company
    if members:
        draws = model_draws(problem)
        is_exact = states + draws <= room_for_exact_moments(members, False)
        step = members * (model + states + draws + 0.15 * is_exact * (states + draws) ** 2)
        rank = min(observed, members)
        row = members * (states + observed) * (1 + 0.15 * rank)
        if fidelity.is_local:
            row = (states + observed / 2) * (2000 + 80 * members)
        row += (problem.is_weighted or fidelity.analysis == PARTICLES) * (
            400 + members * (15 * observed + 0.6 * (states + 1) ** 2)
        )
    else:
        step = 1000 + states * (2 * model + 2 * states)
        row = 1000 + states * observed * (2 + 0.04 * (states + observed))
    steps, starts = _steps_in(problem, fidelity.step), len(problem.data.starts) - 1
    return _NANOSECOND * (
        starts * 100_000 / company
        + steps * (step + overhead)
        + len(problem.data.times) * (row + 150)
    )


def exact_members(problem: Problem) -> int | None:
    """The fewest members, in whole vectors, whose noise has exact moments throughout."""
    size = problem.states + model_draws(problem) + problem.observed * problem.kind.accumulates
    errors = len(noisy_components(problem.R)) + problem.observed * problem.sensor.has_errors
    size += errors * problem.noise_is_correlated
    members = members_for_exact_moments(max(size, len(noisy_components(problem.start_cov))))
    return members and max(_FEWEST_MEMBERS, -(-members // 8) * 8)


def _ensemble_for_replays(problem: Problem, settings: EnsembleSettings) -> int:
    members, exact = settings.members, exact_members(problem)
    if settings.localisation or settings.inflation != 1:
        return members
    if problem.is_weighted and problem.is_deterministic:
        return 2
    if problem.is_weighted:
        was_given = "members" in settings.model_fields_set
        return max(members * was_given, _WEIGHTED_MEMBERS, 4 * fewest_members(problem.states))
    if problem.state_is_the_data:
        return min(members, exact or members)
    if exact and exact <= 4 * max(members, _FEWEST_MEMBERS):
        was_given = "members" in settings.model_fields_set
        return max(exact, members) if was_given and not problem.is_linear else exact
    # Fewer than two members a state make the likelihood too sharp.
    wanted = 2 * problem.states
    is_cheap = wanted <= 4 * members and wanted * problem.states <= LARGEST_GROUP
    return max(members, wanted * is_cheap)


def first_fidelity(problem: Problem, settings: EnsembleSettings, step: Step, seed: int) -> Fidelity:
    """The cheapest filter for replays that is exact, or else likely to be near enough."""
    members = _ensemble_for_replays(problem, settings)
    ensemble = Fidelity(step, members, seed, is_local=is_local(problem, settings))
    kalman, exact = Fidelity(step, 0, seed), exact_members(problem)
    if isinstance(settings, HybridSettings):
        if settings.state_filter == "kalman_bucy":
            return kalman
        if settings.refine_members or settings.state_filter == "feedback_particle":
            return ensemble._replace(members=settings.refine_members or settings.members)
    is_exact = problem.state_is_the_data or (exact and members >= exact)
    if is_exact and work_of(problem, ensemble) <= work_of(problem, kalman):
        return ensemble
    return ensemble if why_not_kalman(problem, settings) else kalman

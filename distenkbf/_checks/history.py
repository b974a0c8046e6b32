"""Checks that cost no pass: what a finished run's sizes and its own history show."""

from collections.abc import Iterator
from enum import Enum

import numpy as np

from .._arrays import Array
from .._ensemble.analyses.local import is_local
from .._ensemble.failures import MANY
from .._ensemble.noise.draws import protected_parameters
from .._grid.recording import unmasked
from .._problem.network import Fate
from .._problem.problem import Problem
from .._problem.settings import EnsembleSettings, Recipe
from .._scripts import Answer
from .._weights import sample_worth, weighted_mean_and_std
from .finding import Finding, judged, unchecked

# Ratios of sds, or of an sd to its mean, that only rounding leaves; and a variance's.
_COLLAPSED, _ROUNDING, _ABSURD = 1e-7, 1e-14, 1e12
_MOVED = 5  # in sds: a true posterior's mean leaves its earlier error bars so far once in a million
# Choices: an sd that has hardly shrunk, among so few parameters that each should.
_IDLE, _FEW_PARAMETERS = 0.9, 20
_STATES_A_MEMBER, _FEWEST_PARTICLES = 4, 5  # choices: that a member can serve; that have a spread
_BAD_ROWS, _BAD_SHARE = 3, 0.1  # choices: the rows, or their share, that may be bad fixes
_LIVE_ERROR = 0.5  # in sds: leaving a node out overstates the error, so only what is wrong counts
_PRIOR_WIDTH = 2.5  # √(2π), over which even draws of a normal are spaced at its centre
_FEWEST_GROUPS = 3  # effective ones, that still have a spread
_FEWEST_EFFECTIVE = 25  # of a fine sample, which leave a mean within 0.2 sd
_LOST_MASS, _FEWEST_CELLS = 1e-4, 3  # of a grid: the mass that may leave in a step; cells in an sd
_UNSTABLE = "Mend the model, or give a smaller filter.dt."


class Record(Enum):
    """Which rows a run has had. The value is how to get a refined answer in its place."""

    WHOLE = "Set filter.refine = true"
    LIVE = "Give the whole record to `run`, which refines it"
    CONTINUED = "Run on all the data without start_from, so that it is refined"


def _listed(names: list[str], chosen: Array, most: int = 4) -> str:
    found = [name for name, is_chosen in zip(names, chosen, strict=True) if is_chosen]
    return ", ".join(found[:most]) + f" and {len(found) - most} more" * (len(found) > most)


def _of_estimates(arrays: dict[str, Array], problem: Problem, method: Recipe) -> Iterator[Finding]:
    names, mean, std = problem.parameters.names, arrays["parameter_mean"], arrays["parameter_std"]
    is_hybrid, half = method.name == "hybrid", len(mean) // 2
    advice = (
        "Raise filter.groups" if is_hybrid else 'Raise filter.members, or use method = "hybrid"'
    )
    signs = {"parameter_spread": std[-1] <= _COLLAPSED * std[0]} if names else {}
    if names and not method.random_walk and not signs["parameter_spread"].any():
        signs["stability"] = abs(mean[-1] - mean[half]) > _MOVED * std[half]
        if not is_hybrid and len(names) <= _FEW_PARAMETERS:
            signs["learning"] = std[-1] > _IDLE * std[0]
    for code, which in signs.items():
        yield judged(code, which.any(), names=_listed(names, which), advice=advice, limit=_MOVED)
    if not (problem.traits.state_is_the_data or problem.traits.reads_exactly):
        is_sharp = arrays["state_std"][-1] <= _ROUNDING * abs(arrays["state_mean"][-1])
        yield judged("state_spread", unmasked(arrays, is_sharp).all())


def _of_ensemble(problem: Problem, method: Recipe, members: int) -> Iterator[Finding]:
    priors, states, near = (
        problem.parameters,
        problem.states - len(problem.model.masked),
        method.localisation,
    )
    is_by_place = isinstance(method.settings, EnsembleSettings) and is_local(
        problem, method.settings
    )
    count = len(priors.global_ones) if is_by_place else priors.count
    if count and method.name != "hybrid":
        has_few = protected_parameters(members, count) < count
        yield judged(
            "ensemble_size.parameters",
            has_few,
            members=members,
            count=count,
            needed=3 * (count + 1),
        )
        if near:
            cause = "local" if is_by_place else "tapered"
            yield judged(f"localisation.{cause}", members <= states or not is_by_place)
    if near or problem.traits.state_is_the_data:
        return
    if members * _STATES_A_MEMBER < states and not problem.traits.is_deterministic:
        yield judged("ensemble_size.states", True, members=members, states=states)
        return
    has_few = priors.count > 0 and members <= min(problem.observed, states)
    yield judged(
        "ensemble_size.readings",
        has_few,
        members=members,
        observed=problem.observed,
        needed=2 * states,
    )


def _of_mixture(online: Answer, method: Recipe, advice: str) -> Finding:
    scores, weights = online["scores"], online["weights"]
    if "fine_values" in online:
        has_failed = sample_worth(weights) < _FEWEST_EFFECTIVE
        return judged("collapse.mixture", has_failed, advice=f"{advice}, or raise filter.groups")
    # Below the spacing of the first draws, the spread comes from interpolation, not data.
    spacing = min(_PRIOR_WIDTH / len(weights) ** (1 / len(scores)), 1 / 2)
    walks = any(method.random_walk.values())
    is_unresolved = not walks and (weighted_mean_and_std(scores, weights)[1] < spacing).any()
    has_failed = bool(is_unresolved) or sample_worth(weights) < min(
        _FEWEST_GROUPS, len(weights) / 2
    )
    return judged(
        "collapse.mixture",
        has_failed,
        advice="Raise filter.groups" if walks else f"{advice}, or raise filter.groups",
    )


def beyond_reach(problem: Problem, method: Recipe, record: Record) -> list[Finding]:
    """The checks that a live or a continued run cannot make, since they take its rows again."""
    keys = ["step.by_hand"] * bool(problem.model.drift)
    keys += ["members.reseed"] * bool(method.members and not method.has_exact_states)
    if problem.parameters.count:
        keys += (
            ["shape.live", "far_mass.live"] if method.name == "hybrid" else ["linearity.nonlinear"]
        )
    is_live = record is Record.LIVE
    return [unchecked(key if is_live else f"{key.partition('.')[0]}.continued") for key in keys]


def of_online_pass(
    arrays: dict[str, Array],
    online: Answer,
    problem: Problem,
    method: Recipe,
    record: Record,
) -> list[Finding]:
    """For a method whose own estimate is final. `online` is the answer of its pass."""
    found = list(_of_estimates(arrays, problem, method))
    if record is Record.CONTINUED:  # Its history does not begin with the prior.
        found = [own for own in found if own.code != "learning"]
    if method.name in ("enkbf", "feedback_particle", "hybrid") and not method.has_exact_states:
        found += _of_ensemble(problem, method, method.members or 0)
    if method.name == "hybrid":
        advice = record.value
        found.append(_of_mixture(online, method, advice))
        if record is not Record.WHOLE and (size := online.get("interpolation_error")) is not None:
            figures = {"size": float(size), "name": "an estimate", "advice": advice}
            found.append(judged("interpolation", size > _LIVE_ERROR, **figures))
    if (replaced := online.get("replaced")) is not None and replaced[0]:
        advice, members = problem.functions.positivity_advice(), method.members or 0
        figures = {"count": int(replaced[0]), "time": replaced[1], "advice": advice or _UNSTABLE}
        found.append(judged("failed_members", replaced[0] > MANY * members, **figures))
    if (size := online.get("fewest_particles")) is not None:
        found.append(judged("collapse.particles", size < _FEWEST_PARTICLES, size=float(size)))
    if (share := online.get("lost_mass")) is not None:
        found.append(judged("grid.lost", share > _LOST_MASS, share=float(share)))
        found.append(
            judged("grid.coarse", arrays["state_std"][-1, 0] < _FEWEST_CELLS * online["cell"])
        )
    return found


def _gated(arrays: dict[str, Array], rows: int, problem: Problem) -> tuple[int, int, str]:
    """How many the gate has dropped, of how many, and of what."""
    if problem.network:
        fates = arrays["reading_status"]
        return int((fates == Fate.REJECTED).sum()), int((fates <= Fate.REJECTED).sum()), "readings"
    if problem.sensor.gates_each:
        dropped = int(arrays["row_reading_dropped"].sum())
        return dropped, dropped + int(arrays["innovation_count"].sum()), "readings"
    return int(arrays["row_dropped"].sum()), rows, "rows"


def of_result(arrays: dict[str, Array], rows: int, problem: Problem) -> list[Finding]:
    found = []
    if problem.sensor.gate:
        dropped, count, unit = _gated(arrays, rows, problem)
        has_failed = dropped > max(_BAD_ROWS, _BAD_SHARE * count)
        found.append(judged("gate.rows", has_failed, dropped=dropped, count=count, unit=unit))
    if "forecast_mean" in arrays:
        found.append(judged("forecast", np.isnan(unmasked(arrays, arrays["forecast_mean"])).any()))
    if problem.traits.reads_exactly:
        found.append(judged("exact_readings", (arrays["innovation_size"] > _ABSURD).any()))
    return found

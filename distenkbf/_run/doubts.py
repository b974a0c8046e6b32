"""Signs, in a finished run's own history, that its answer should not be trusted."""

import numpy as np

from .._problem.problem import Problem
from .._storage.results import Contents

# Beyond this many, an ensemble without localisation is doubted; below it there is only a note.
_STATES_A_MEMBER = 4


def _listed(names: list[str], chosen: np.ndarray) -> str:
    found = [name for name, is_chosen in zip(names, chosen, strict=True) if is_chosen]
    return ", ".join(found[:4]) + (f" and {len(found) - 4} more" if len(found) > 4 else "")


def online_doubts(contents: Contents, problem: Problem, is_static: bool, method: str) -> list[str]:
    arrays, names, found = contents.arrays, problem.parameters.names, []
    remedy = (
        "Raise filter.groups"
        if method == "hybrid"
        else 'Raise filter.members, or use method = "hybrid"'
    )
    mean, std = arrays["parameter_mean"], arrays["parameter_std"]
    if (collapsed := std[-1] <= 1e-7 * std[0]).any():
        found.append(
            f"The spread of {_listed(names, collapsed)} has collapsed, so the filter has stopped "
            f"learning and its error bars mean nothing. {remedy}."
        )
    # A true posterior's mean seldom leaves the error bars that it had earlier.
    elif (
        is_static and (moved := abs(mean[-1] - mean[len(mean) // 2]) > 5 * std[len(std) // 2]).any()
    ):
        found.append(
            f"In the second half of the data, {_listed(names, moved)} moved by more than 5 of its "
            f"own sds: the error bars are too narrow, or the parameter drifts. {remedy}, or set "
            "filter.random_walk."
        )
    if (
        is_static
        and method != "hybrid"
        and 0 < len(names) <= 20
        and (idle := std[-1] > 0.9 * std[0]).any()
    ):
        found.append(
            f"The estimate of {_listed(names, idle)} is hardly narrower than its prior. Either the "
            "data say little about it, or it acts in a way that a linear update cannot see; "
            'method = "hybrid" can tell which.'
        )
    spread, level = arrays["state_std"][-1], abs(arrays["state_mean"][-1])
    is_meant = problem.state_is_the_data or problem.reads_exactly
    if not is_meant and (spread <= 1e-14 * level).all():
        found.append(
            "The state has no spread, so the data cannot correct it. Give x0 a cov, or raise Q."
        )
    return found


def gate_doubts(contents: Contents) -> list[str]:
    dropped, rows = int(contents.arrays["row_dropped"].sum()), contents.attributes["rows"]
    if dropped <= max(3, 0.1 * rows):
        return []
    return [
        f"The gate dropped {dropped} of {rows} rows, too many to be bad fixes: the model or its "
        "noise levels do not fit, or observations.gate is too tight."
    ]


def size_doubts(problem: Problem, members: int) -> list[str]:
    if problem.state_is_the_data:
        return []
    if members * _STATES_A_MEMBER < problem.states and not problem.is_deterministic:
        return [
            f"{members} members cannot span {problem.states} states, so the error bars may be far "
            "too narrow. Add filter.localisation, or raise filter.members."
        ]
    if members > min(problem.observed, problem.states) or not problem.parameters.count:
        return []
    return [
        f"{members} members are few for {problem.observed} observed components, which narrows the "
        f"error bars. Use about {2 * problem.states} members, or filter.localisation."
    ]

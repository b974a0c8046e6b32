"""Making room for this rank's share of an ensemble."""

import numpy as np

from .._kernels.lanes import aligned, whole_vectors
from .._kernels.records import Pointer
from .._kernels.team import Team, team_of
from .._parallel.comm import Comm
from .._parallel.layout import Layout
from .._problem.problem import Problem
from .members import Ensemble


def as_team(comm: Comm) -> Team:
    return team_of(comm.size, comm.is_root, comm.sum, comm.max)


def allocate(problem: Problem, layout: Layout, joint: int, lagged: int) -> Ensemble:
    priors, states, (groups, local) = problem.parameters, problem.states, layout.local.shape
    predicted_row = states + joint + lagged
    height = predicted_row + problem.observed
    # A Python function needs contiguous rows, and would have to be given copies of padded ones.
    width = local if problem.functions.any_in_python else whole_vectors(local)
    padded = aligned(groups, height, width, width)
    members = padded[..., :local]
    unbounded = members[:, states : states + joint]
    is_natural = joint == len(priors.fixed) and priors.all_normal
    natural = unbounded if is_natural else aligned(groups, len(priors.fixed), local, width)
    natural[...] = 0 if is_natural else priors.fixed[:, None]
    ensemble = Ensemble(
        members=members,
        states=states,
        joint=joint,
        predicted_row=predicted_row,
        predicted=members[:, predicted_row:],
        flat=padded.reshape(groups, height * width)[:, : predicted_row * width],
        count=layout.members,
        team=as_team(layout.team),
        start=problem.origin.typical,
        positive=problem.bounds,
        positive_sums=np.zeros((groups, len(problem.positive), 3)),
        means=np.zeros((groups, max(height, len(priors.fixed)), 1)),
        natural=natural,
        transforms=priors.transforms[: 0 if is_natural else joint],
    )
    if joint and priors.has_others:
        ensemble.transform_others = Pointer(lambda: priors.fill_others(unbounded, natural))
    return ensemble

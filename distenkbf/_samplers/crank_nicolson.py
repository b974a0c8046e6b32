"""Metropolis proposals that leave a mixture of Student's t unchanged, fitted to the particles.

Within a component they are t-preconditioned Crank-Nicolson steps (Grumitt, Karamanis and Seljak
2024), which do not slow down as the parameters grow in number. The components follow a curved
ridge, and a fresh draw from the mixture crosses between modes.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from .._arrays import Array
from .proposals import StudentT, component_logs

DEGREES_OF_FREEDOM = 8.0  # as the method's authors advise
# Choices: the local components; the points that each needs for each parameter; the rounds of their
# fit; and the share of the one that spans all the points.
_MOST_COMPONENTS, _POINTS_EACH, _ROUNDS, _WHOLE_SHARE = 8, 12, 6, 0.2
_WIDENING = 3.0  # a choice: each has a copy that is wider by this over the number of parameters


def _fitted(points: Array, share: float, guard: Array | float = 0.0) -> StudentT:
    spread = np.atleast_2d(np.cov(points)) + guard
    shape = StudentT.of(points.mean(axis=1), spread, share)
    return shape._replace(degrees_of_freedom=DEGREES_OF_FREEDOM)


def mixture_for(points: Array, rng: np.random.Generator) -> list[StudentT]:
    """By hard expectation and maximisation, from cells about random points."""
    (size, count), whole = points.shape, _fitted(points, 1.0)
    wanted = min(_MOST_COMPONENTS, count // (_POINTS_EACH * size))
    if wanted < 2:
        return [whole]
    local = [whole._replace(centre=own) for own in rng.choice(points.T, wanted, replace=False)]
    # Resampling leaves copies, whose cell would have no width.
    guard = 1e-4 * whole.root @ whole.root.T
    for _ in range(_ROUNDS):
        cells = component_logs(local, points).argmax(axis=0)
        local = [
            _fitted(points[:, cells == k], own / count, guard)
            for k, own in enumerate(np.bincount(cells))
            if own > 2 * size
        ]
    # Points at the front of an advance can go further only if the mixture does.
    local += [
        own._replace(root=(1 + _WIDENING / size) * own.root, share=own.share / 2) for own in local
    ]
    total = sum(own.share for own in local) / (1 - _WHOLE_SHARE)
    local = [own._replace(share=own.share / total) for own in local]
    return [whole._replace(share=_WHOLE_SHARE), *local]


def propose(
    mixture: Sequence[StudentT], points: Array, size: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """New points, and the log of the ratio of the reverse proposal's density to the forward's."""
    logs, found = component_logs(mixture, points), np.empty(points.shape)
    # The longer the steps that succeed, the better the fit, and so the more are drawn afresh.
    is_fresh = np.less(rng.uniform(size=points.shape[1]), size / 2)
    odds = np.where(is_fresh, np.log([[own.share] for own in mixture]), logs)
    picks = (odds + rng.gumbel(size=odds.shape)).argmax(axis=0)
    for k, shape in enumerate(mixture):
        old, fresh, centre = points[:, picks == k], is_fresh[picks == k], shape.centre[:, None]
        scales = DEGREES_OF_FREEDOM + np.where(fresh, 0, shape.squared_distances(old))
        scales /= rng.chisquare(DEGREES_OF_FREEDOM + np.where(fresh, 0, len(old)))
        sizes = np.where(fresh, 1.0, size)
        kicks = sizes * np.sqrt(scales) * (shape.root @ rng.normal(size=old.shape))
        found[:, picks == k] = centre + np.sqrt(1 - sizes**2) * (old - centre) + kicks
    return found, logsumexp(logs, axis=0) - logsumexp(component_logs(mixture, found), axis=0)

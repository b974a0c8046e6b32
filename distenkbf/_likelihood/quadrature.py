"""The integral of a likelihood over standard normal effects, for many likelihoods at once.

This is adaptive Gauss-Hermite quadrature (Pinheiro and Bates 1995): Newton's method finds each
integrand's mode and curvature, which place and scale the nodes. No likelihood's value depends on
its company, and each is as smooth in its other parameters as the integrand is.
"""

import itertools
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from .._arrays import Array
from .._samplers.proposals import even_uniforms

# Takes the numbers of some likelihoods, and (likelihood, node, effect) places for each.
Integrand = Callable[[Array, Array], Array]

# In the integrand's own sds: the differences' spacing, and the Newton step that ends the search.
_SPACING, _ARRIVED = 0.05, 0.01
_LONGEST_STEP, _LEAST_CURVATURE = 1.5, 0.5  # choices, on the prior's scale, whose curvature is 1
_MOST_CURVATURE, _ABSURD = 1e12, 1e100  # that leave the algebra within a double's range
_MOST_STEPS, USUAL_STEPS = 30, 4
_SCAN_REACH = 1.3  # a choice: in the prior's sds, since some series are unusual
_SLACK = 0.01  # a fall in the log that differences' own error can explain


class Integral(NamedTuple):
    logs: Array  # NaN where there is no finite value
    nodes: Array  # (likelihood, node, effect)
    weights: Array  # that sum to 1 for each likelihood


def first_order(effects: int) -> int:
    """Nodes along each effect. A choice, which the run checks against nearly twice as many."""
    return {1: 7, 2: 5, 3: 4}.get(effects, 3)


@cache
def _rule(size: int, order: int) -> tuple[Array, Array]:
    """Nodes, and the logs of their weights in a plain integral, less that of (2π)^(size / 2)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    logs = np.log(weights / weights.sum()) + nodes**2 / 2
    picks = np.array(list(itertools.product(range(order), repeat=size)))
    return nodes[picks], logs[picks].sum(axis=1)


@cache
def stencil(size: int) -> Array:
    """The centre, a step up each axis, one down each, and one up each pair."""
    axes, (one, other) = np.eye(size), np.triu_indices(size, 1)
    return np.vstack([np.zeros(size), axes, -axes, axes[one] + axes[other]])


def _slopes_and_curvatures(values: Array, size: int) -> tuple[Array, Array]:
    rises, (one, other) = values[:, 1:] - values[:, :1], np.triu_indices(size, 1)
    up, down, pairs = np.split(rises, [size, 2 * size], axis=1)
    curvatures = -(up + down)[..., None] * np.eye(size)
    curvatures[:, one, other] = curvatures[:, other, one] = up[:, one] + up[:, other] - pairs
    return (up - down) / (2 * _SPACING), curvatures / _SPACING**2


def _log_integrand(likelihood: Integrand, some: Array, places: Array) -> Array:
    values = likelihood(some, places) - (places**2).sum(axis=2) / 2
    return np.where(np.isnan(values), -np.inf, values)


@cache
def _scan(size: int, order: int) -> Array:
    """Places to start from. They grow denser with the order, so a finer rule checks them too."""
    return np.vstack(
        [np.zeros(size), _SCAN_REACH * ndtri(even_uniforms(size, order**2, (order,))).T]
    )


def _modes(likelihood: Integrand, count: int, size: int, order: int) -> tuple[Array, Array]:
    """Each mode, and the symmetric root of the covariance that its curvature implies."""
    steps, best, scan = np.zeros((count, size)), np.full(count, -np.inf), _scan(size, order)
    roots, active = np.tile(np.eye(size), (count, 1, 1)), np.arange(count)
    centres = scan[_log_integrand(likelihood, active, np.tile(scan, (count, 1, 1))).argmax(axis=1)]
    for _ in range(_MOST_STEPS):
        places = (centres + steps)[active, None] + _SPACING * stencil(size) @ roots[active]
        values = _log_integrand(likelihood, active, places)
        is_better = (abs(values) < _ABSURD).all(axis=1) & (values[:, 0] > best[active] - _SLACK)
        moved = active[is_better]
        centres[moved], best[moved] = places[is_better, 0], values[is_better, 0]
        steps[active] /= 4
        slopes, curvatures = _slopes_and_curvatures(values[is_better], size)
        inverses = np.linalg.inv(roots[moved])
        sizes, axes = np.linalg.eigh(inverses @ curvatures @ inverses)
        sds = np.clip(abs(sizes), _LEAST_CURVATURE, _MOST_CURVATURE)[:, None] ** -0.5
        roots[moved] = own = (axes * sds) @ axes.swapaxes(1, 2)
        newton = (slopes[:, None] @ inverses @ own @ own)[:, 0]
        lengths = np.linalg.norm(newton, axis=1, keepdims=True)
        steps[moved] = newton / np.maximum(1, lengths / _LONGEST_STEP)
        remaining = np.linalg.solve(roots[active], steps[active, :, None])
        if not len(active := active[abs(remaining).max(axis=(1, 2)) > _ARRIVED]):
            break
    return centres + steps, roots


def integrate(likelihood: Integrand, count: int, size: int, order: int) -> Integral:
    """Over `size` effects, with `order` nodes along each."""
    (centres, roots), (nodes, log_weights) = (
        _modes(likelihood, count, size, order),
        _rule(size, order),
    )
    places = centres[:, None] + nodes @ roots
    terms = _log_integrand(likelihood, np.arange(count), places) + log_weights
    totals = logsumexp(terms, axis=1)
    logs = np.where(np.isfinite(totals), totals + np.linalg.slogdet(roots)[1], np.nan)
    return Integral(logs, places, np.nan_to_num(np.exp(terms - totals[:, None])))

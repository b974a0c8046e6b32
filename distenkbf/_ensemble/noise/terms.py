"""The model's noise w and the readings' errors v, drawn or in closed form.

A row's last step of model noise, if the readings see it, and all of its errors stay in closed
form until the analysis: N = dt H Q Hᵀ + span R + the squares of its own error bars. The errors of a
carried component wait there too, unless they are correlated with those of others; then they are
drawn, and P holds them.
"""

import math

from ..._kernels.compile import kernel
from ..._kernels.maps import LinearMap, add_mapped
from ..._kernels.records import Matrix, Record, Stack, Vector, unset
from ..._problem.readings import Readings
from .draws import Draws


class Noise(Record):
    draws: Draws  # the model's components first, then R's, then the error bars'
    model_draws: int
    all_draws: int
    own_error: LinearMap  # from the last draws, if the readings have error bars
    accumulates: bool  # R is per unit time
    spans: Vector  # the time over which each component's error has built up
    overdue: Vector  # the part of that which earlier rows left
    root_spans: Vector

    # These depend on a group's parameters, and are set by `set_noise_terms`.
    model: LinearMap = unset()  # Q^½
    error: LinearMap = unset()  # R^½, its rows scaled by `root_spans`
    seen: LinearMap = unset()  # H Q^½, when the noises are correlated
    cross: LinearMap = unset()  # Q Hᵀ, likewise
    errors_wait: bool = unset()
    # (group, observed, observed), or with a last axis of 1 if all three are diagonal.
    seen_level: Stack = unset()  # H Q Hᵀ
    error_level: Stack = unset()  # R
    total: Stack = unset()  # N
    column_levels: Matrix = unset()  # (group, column): R, from which a network fills `error_level`


@kernel
def sum_closed_noise(noise: Noise, readings: Readings, dt: float) -> None:
    """Set N for the row in hand; `dt` is the step whose model noise is still to be added."""
    span = readings.time - readings.start if noise.accumulates else 1.0
    seen, error, total = noise.seen_level, noise.error_level, noise.total
    groups, size, columns = total.shape
    for i in range(size):
        noise.spans[i] = span + noise.overdue[i]
        due = 0.0 if noise.errors_wait and readings.carried[i] else noise.spans[i]
        noise.root_spans[i] = math.sqrt(due)
        for k in range(columns):
            for g in range(groups):
                total[g, i, k] = dt * seen[g, i, k] + due * error[g, i, k]
        for g in range(groups if len(readings.errors) else 0):
            total[g, i, min(i, columns - 1)] += readings.error[i] ** 2


@kernel
def add_reading_noise(noise: Noise, scale: float, dt: float, target: Stack) -> None:
    """target += H w + v, a draw from N(0, N)"""
    values = noise.draws.values
    add_mapped(noise.seen, scale * math.sqrt(dt), values, target)
    add_mapped(noise.error, scale, values[:, noise.model_draws :], target)
    add_mapped(noise.own_error, scale, values[:, noise.all_draws - target.shape[1] :], target)

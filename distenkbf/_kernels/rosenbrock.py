"""A step for stiff equations: RODAS3 (Sandu et al. 1997), an L-stable Rosenbrock method of order 3.

Each member crosses the step in substeps of its own choosing, so it never depends on its company.
The Jacobian is by differences. Members share one time, so the drift sees the step's midpoint.
"""

import math

import numpy as np

from .calls import Call, Function, apply
from .compile import helper, kernel
from .lanes import aligned
from .records import Matrix, Pointer, Record, Stack, Vector

# Choices: a substep's error, as a share of each state; and that share of the largest state below
# which a state counts as zero.
_TOLERANCE, _NEGLIGIBLE = 1e-4, 1e-6
_DIFFERENCE = 2.0**-26  # the root of a double's precision
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.1, 6.0  # on the next substep, as is usual
_MOST_SUBSTEPS, _SHORTEST = 5000, 1e-16  # beyond which a member is lost; as a share of the step
_FIRST, _SECOND, _THIRD, _FOURTH, _RATE = range(5)  # rows of `stages`


class _Solver(Record):
    call: Call
    drift: Function  # adds the rates of a block of members to its `out`
    states: Matrix  # (state, member of the block)
    stages: Stack  # (stage, state, member)
    matrices: Stack  # (member, state, state + 1): LU factors, and the rows that were swapped
    substeps: Vector
    left: Vector  # of the step
    floors: Vector


@kernel
def _find_rates(solver: _Solver) -> None:
    out = solver.drift.call.out[0]
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = 0.0
    apply(solver.drift, solver.call.t + solver.call.dt / 2, 1.0)


@kernel
def _factor(matrix: Matrix) -> None:
    size = len(matrix)
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            pivot = i if abs(matrix[i, k]) > abs(matrix[pivot, k]) else pivot
        for c in range(size):
            matrix[k, c], matrix[pivot, c] = matrix[pivot, c], matrix[k, c]
        matrix[k, size], matrix[k, k] = pivot, 1 / matrix[k, k]
        for i in range(k + 1, size):
            matrix[i, k] *= matrix[k, k]
            for c in range(k + 1, size):
                matrix[i, c] -= matrix[i, k] * matrix[k, c]


@kernel
def _solve(solver: _Solver, stage: int) -> None:
    """In place, for the members that have time left."""
    matrices, values, size = solver.matrices, solver.stages[stage], len(solver.states)
    for j in range(len(solver.left)):
        if not solver.left[j]:
            continue
        for k in range(size):
            pivot = int(matrices[j, k, size])
            values[k, j], values[pivot, j] = values[pivot, j], values[k, j]
        for k in range(size):
            for c in range(k):
                values[k, j] -= matrices[j, k, c] * values[c, j]
        for k in range(size - 1, -1, -1):
            for c in range(k + 1, size):
                values[k, j] -= matrices[j, k, c] * values[c, j]
            values[k, j] *= matrices[j, k, k]


@kernel
def _linearise(solver: _Solver) -> None:
    """Find the rates, and factor 2 / h less the Jacobian."""
    y, x, out = solver.states, solver.drift.call.x[0], solver.drift.call.out[0]
    rates, matrices, floors = solver.stages[_RATE], solver.matrices, solver.floors
    size, width = y.shape
    for j in range(width):
        floors[j] = 1e-100
        for i in range(size):
            x[i, j], floors[j] = y[i, j], max(floors[j], _NEGLIGIBLE * abs(y[i, j]))
    _find_rates(solver)
    for j in range(width):
        for i in range(size):
            rates[i, j] = out[i, j]
    for c in range(size):
        for j in range(width):  # A state at zero is moved by about what the substep will do to it.
            change = min(abs(rates[c, j]) * solver.substeps[j], max(1.0, floors[j] / _NEGLIGIBLE))
            x[c, j] += _DIFFERENCE * max(abs(y[c, j]), floors[j], 0.0 if y[c, j] else change)
        _find_rates(solver)
        for j in range(width):
            scale, x[c, j] = 1 / (x[c, j] - y[c, j]), y[c, j]
            for i in range(size):
                matrices[j, i, c] = (rates[i, j] - out[i, j]) * scale
            matrices[j, c, c] += 2 / solver.substeps[j]
    for j in range(width):
        if solver.left[j]:
            _factor(matrices[j])


@kernel
def _find_stages(solver: _Solver) -> None:
    y, x, out = solver.states, solver.drift.call.x[0], solver.drift.call.out[0]
    k, h, (size, width) = solver.stages, solver.substeps, y.shape
    for stage in range(_RATE):
        if stage >= _THIRD:
            for i in range(size):
                for j in range(width):
                    x[i, j] += k[_THIRD, i, j] if stage == _FOURTH else 2 * k[_FIRST, i, j]
            _find_rates(solver)
        for i in range(size):
            for j in range(width):
                if stage == _FIRST:
                    k[stage, i, j] = k[_RATE, i, j]
                elif stage == _SECOND:
                    k[stage, i, j] = k[_RATE, i, j] + 4 * k[_FIRST, i, j] / h[j]
                else:
                    third = 8 / 3 * k[_THIRD, i, j] if stage == _FOURTH else 0.0
                    k[stage, i, j] = out[i, j] + (k[_FIRST, i, j] - k[_SECOND, i, j] - third) / h[j]
        _solve(solver, stage)


@helper
def _judge(solver: _Solver, j: int) -> None:
    """Take a member's substep if its error is small, and choose the next."""
    y, x, last = solver.states, solver.drift.call.x[0], solver.stages[_FOURTH]
    floor, squares = solver.floors[j], 0.0
    for i in range(len(y)):
        floor = max(floor, _NEGLIGIBLE * abs(x[i, j]))
    for i in range(len(y)):
        squares += (last[i, j] / max(abs(y[i, j]), abs(x[i, j]), floor)) ** 2
    error = math.sqrt(squares / len(y)) / _TOLERANCE
    if error <= 1:
        for i in range(len(y)):
            y[i, j] = x[i, j] + last[i, j]
        solver.left[j] -= solver.substeps[j]
    factor = _SAFETY / max(error, 1e-9) ** (1 / 3) if error < math.inf else 0.0
    if solver.left[j]:
        wanted = solver.substeps[j] * min(max(factor, _LEAST_FACTOR), _MOST_FACTOR)
        solver.substeps[j] = min(wanted, solver.left[j])


@kernel
def _cross(solver: _Solver) -> None:
    """Take the block across the step."""
    for count in range(_MOST_SUBSTEPS + 1):
        _linearise(solver)
        _find_stages(solver)
        unfinished = 0
        for j in range(len(solver.left)):
            if solver.left[j]:
                _judge(solver, j)
            is_stuck = solver.substeps[j] < _SHORTEST * solver.left[j] or count == _MOST_SUBSTEPS
            if solver.left[j] and is_stuck:
                solver.states[0, j], solver.left[j] = math.nan, 0.0
            unfinished += solver.left[j] > 0
        if not unfinished:
            break


@kernel
def _advance(solver: _Solver) -> None:
    x, a, y, own = solver.call.x, solver.call.a, solver.states, solver.drift.call.a[0]
    members, width = x.shape[2], y.shape[1]
    total = len(x) * members
    for first in range(0, total, width):
        for j in range(width):
            g, m = divmod(min(first + j, total - 1), members)
            is_sound = first + j < total
            for i in range(len(y)):
                y[i, j] = x[g, i, m]
                is_sound &= math.isfinite(y[i, j])
            for i in range(len(own)):
                own[i, j] = a[g, i, m]
            solver.substeps[j], solver.left[j] = solver.call.dt, solver.call.dt * is_sound
        _cross(solver)
        for j in range(min(width, total - first)):
            g, m = divmod(first + j, members)
            for i in range(len(y)):
                x[g, i, m] = y[i, j]


def block_for(call: Call, width: int) -> Call:
    """The arguments with which the drift is to be bound, for so many members at once."""
    x, out = (aligned(1, call.x.shape[1], width) for _ in range(2))
    return Call(x=x, a=aligned(1, call.a.shape[1], width), out=out)


def stiff_step(call: Call, drift: Function) -> Function:
    _, size, width = drift.call.x.shape
    solver = _Solver(
        call=call,
        drift=drift,
        states=np.zeros((size, width)),
        stages=np.zeros((_RATE + 1, size, width)),
        matrices=np.zeros((width, size, size + 1)),
        substeps=np.zeros(width),
        left=np.zeros(width),
        floors=np.zeros(width),
    )
    return Function(call=call, run=Pointer(_advance, solver))

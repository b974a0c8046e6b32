"""The ensemble Kalman-Bucy filter's pass over a block of rows, for L groups at once.

Each member predicts the row's reading, P, leaving out the noise N that is known in closed form.
With U = (Cov(P, P) + N)⁻¹ (y - P - H w - v), its state X and its parameters A move by

    X += Cov(X, P) U + w + dt Q Hᵀ U        A += Cov(A, P) U

where the terms with H w and Q Hᵀ belong to observed increments alone. A carried component keeps
its P, which analyses update like any state. For a linear model this is the exact Kalman filter.
"""

import math

from .._kernels.calls import Function, apply
from .._kernels.compile import kernel
from .._kernels.lanes import assign, assign_line
from .._kernels.linalg import combine, fill
from .._kernels.maps import LinearMap, add_mapped
from .._kernels.records import Flags, Indices, Pointer, Record, Stack, unset
from .._kernels.team import Team, team_sum
from .._problem.readings import Readings, close_row, drop_row, gate_limit, is_kept, open_row
from .analysis import DENSITY, DISTANCE, STOCHASTIC, TOTAL, Analysis, Row
from .draws import Draws, draw
from .history import History, record
from .members import (
    LARGEST_STATE,
    Ensemble,
    inflate,
    measure_sizes,
    refresh_parameters,
    restart_group,
)
from .noise import Noise, add_reading_noise, sum_closed_noise
from .tallies import tally


class Engine(Record):
    readings: Readings
    ensemble: Ensemble
    noise: Noise
    row: Row
    tallies: Stack
    world: Team
    history: History

    advance: Function
    observe: Function
    diffuse: Function
    # What P accumulates over a row, as the observation kind says.
    at_start: float
    along: float
    at_end: float
    sees_model_noise: bool
    predicts_afresh: bool  # P is no linear function of the present X

    analysis: Analysis
    innovation: int
    followed: Indices  # if the data are the state itself, and members need only copy them
    inflation: float
    inflated_from: int
    inflated_to: int
    walk: LinearMap = unset()  # of the parameters, per root of time
    walk_draws: Draws = unset()
    wanders: bool = unset()

    after_row: Pointer = unset()  # the hybrid weighs its groups here
    may_lose_groups: bool
    pause: Flags  # one flag, which ends the block early
    votes: Stack


@kernel
def take_rows(engine: Engine, stop: int) -> None:
    readings, history = engine.readings, engine.history
    while readings.row < stop and history.count < len(history.rows):
        open_row(readings)
        steps, dt = readings.steps, readings.dt
        if engine.wanders:
            _wander(engine)
        if engine.at_start and steps:  # increments: P = -H X ...
            apply(engine.observe, readings.start, engine.at_start)
        for step in range(steps):
            t, is_last = readings.start + step * dt, step == steps - 1
            if engine.along:  # integrated: P += h(X) dt, and the analysis precedes the last step
                apply(engine.observe, t, engine.along * dt)
                if is_last:
                    _assimilate(engine, 0.0)
            if is_last and engine.sees_model_noise:  # its noise w waits for the analysis
                apply(engine.advance, t, dt)
            else:
                _forecast(engine, t, dt, is_last)
        if engine.at_end and (steps or not engine.at_start):  # ... + H X; discrete: P = h(X)
            apply(engine.observe, readings.time, engine.at_end)
            _assimilate(engine, dt if engine.sees_model_noise else 0.0)
        close_row(readings)
        _strike_out_diverged(engine)
        engine.after_row()
        if engine.pause[0]:
            return
        if is_kept(readings, history.every):
            record(history, readings.time)


@kernel
def _forecast(engine: Engine, t: float, dt: float, is_last: bool) -> None:
    """One model step with its noise: X = F(X) + w."""
    ensemble, noise, kicks = engine.ensemble, engine.noise, engine.diffuse.call.out
    members = ensemble.members
    holds_sum = noise.accumulates and (engine.readings.carries or not is_last)
    live = members.shape[1] if holds_sum else ensemble.predicted_row
    if len(kicks):
        # Itô's rule takes σ at the start of the step.
        scale = draw(noise.draws, ensemble, 0, noise.model_draws, 0, live, dt)
        apply(engine.diffuse, t, scale * math.sqrt(dt))
        apply(engine.advance, t, dt)
        for g in range(len(kicks)):
            for i in range(ensemble.states):
                assign_line(members[g, i], members[g, i], 1.0, kicks[g, i])
    else:
        apply(engine.advance, t, dt)
        scale = draw(noise.draws, ensemble, 0, noise.model_draws, 0, live, dt)
        add_mapped(noise.model, scale * math.sqrt(dt), noise.draws.values, members)


@kernel
def _assimilate(engine: Engine, dt: float) -> None:
    """Score the reading and analyse. `dt` is the step whose noise w is still to be added."""
    readings, ensemble, noise, row = engine.readings, engine.ensemble, engine.noise, engine.row
    members, predicted = ensemble.members, ensemble.predicted
    _score(engine, dt)
    _plan_update(engine)
    is_stochastic = row.innovation == STOCHASTIC
    if len(engine.followed) and not is_stochastic:
        _follow_data(engine)
        engine.analysis.update()
    else:
        first, stop = 0 if dt else noise.model_draws, noise.model_draws
        if is_stochastic and (readings.seen or readings.carries):
            stop = noise.all_draws
        live = members.shape[1] if engine.predicts_afresh else ensemble.predicted_row
        row.scale = draw(noise.draws, ensemble, first, stop, 0, live, readings.dt)
        if is_stochastic and readings.seen:
            fill(row.solved, 0.0)
            add_reading_noise(noise, row.scale, dt, row.solved)  # E = H w + v
        if readings.seen:
            engine.analysis.update()  # Z += Cov(Z, P) U
        if dt:
            add_mapped(noise.model, row.scale * math.sqrt(dt), noise.draws.values, members)
            if readings.seen:
                add_mapped(noise.cross, dt, row.solved, members)
        if is_stochastic and readings.carries:  # P takes its own noise, and what U tells of it
            add_reading_noise(noise, row.scale, dt, predicted)
            if readings.seen and noise.total.shape[2] > 1:
                combine(predicted, 1.0, noise.total, row.solved, predicted)
    _end_analysis(engine)


@kernel
def _score(engine: Engine, dt: float) -> None:
    """Each group's density of the reading, unless that is missing or the gate drops it."""
    readings, scores, votes = engine.readings, engine.row.scores, engine.votes
    sum_closed_noise(engine.noise, readings, dt)
    if readings.seen:
        engine.analysis.score()
    if readings.seen and gate_limit(readings) < math.inf:
        # Groups must be weighed on the same data: a row goes only if all reject it.
        fill(votes, 0.0)
        for g in range(len(scores)):
            if scores[g, DISTANCE] < math.inf and scores[g, TOTAL] > -math.inf:
                votes[0, 0, int(scores[g, DISTANCE] > gate_limit(readings))] += 1.0
        team_sum(engine.world, votes)
        if votes[0, 0, 1] and not votes[0, 0, 0]:
            drop_row(readings)
            sum_closed_noise(engine.noise, readings, dt)
    tally(readings.reading, engine.row.normalised, engine.tallies)
    for g in range(len(scores)):
        scores[g, DENSITY] = scores[g, DENSITY] if readings.seen else 0.0
        scores[g, TOTAL] += scores[g, DENSITY]


@kernel
def _plan_update(engine: Engine) -> None:
    """Gaps can leave noise that only a stochastic innovation accounts for."""
    readings, ensemble, row = engine.readings, engine.ensemble, engine.row
    carries_noise = readings.carries and not engine.noise.errors_wait
    leaves_data = len(engine.followed) > 0 and readings.seen < len(readings.reading)
    row.innovation = STOCHASTIC if carries_noise or leaves_data else engine.innovation
    row.first = 0
    row.stop = ensemble.members.shape[1] if readings.carries else ensemble.predicted_row


@kernel
def _follow_data(engine: Engine) -> None:
    """With H = I and R = 0 every member takes the reading, and only parameters are analysed."""
    ensemble, followed = engine.ensemble, engine.followed
    for g in range(len(ensemble.members)):
        for k in range(len(followed)):
            state = ensemble.members[g, followed[k]]
            assign_line(state, state, -1.0, ensemble.predicted[g, k])
            assign_line(state, engine.readings.reading[k], 1.0, state)
    engine.row.first = ensemble.states


@kernel
def _end_analysis(engine: Engine) -> None:
    readings, ensemble, noise = engine.readings, engine.ensemble, engine.noise
    predicted = ensemble.predicted
    for k in range(len(readings.reading)):
        is_carried = readings.carried[k]
        noise.overdue[k] = noise.spans[k] if is_carried and noise.errors_wait else 0.0
        for g in range(0 if is_carried else len(predicted)):
            assign(predicted[g, k], 0.0)
    if readings.seen:
        if engine.inflation != 1:
            inflate(ensemble, engine.inflated_from, engine.inflated_to, engine.inflation)
        refresh_parameters(ensemble)


@kernel
def _wander(engine: Engine) -> None:
    ensemble, span = engine.ensemble, engine.readings.time - engine.readings.start
    live = ensemble.members.shape[1] if engine.noise.accumulates else ensemble.predicted_row
    count, draws = ensemble.predicted_row - ensemble.states, engine.walk_draws
    scale = draw(draws, ensemble, 0, count, 0, live, span) * math.sqrt(span)
    add_mapped(engine.walk, scale, draws.values, ensemble.members[:, ensemble.states :])
    refresh_parameters(ensemble)


@kernel
def _strike_out_diverged(engine: Engine) -> None:
    """A diverged group has weight zero for good. If it is the only one, the pass ends."""
    ensemble, scores = engine.ensemble, engine.row.scores
    sizes = ensemble.means[:, :1]
    measure_sizes(ensemble, sizes)
    for g in range(len(scores)):
        if not sizes[g, 0, 0] < LARGEST_STATE**2 or scores[g, DENSITY] == -math.inf:
            scores[g, DENSITY] = scores[g, TOTAL] = -math.inf
            engine.pause[0] |= not engine.may_lose_groups
            restart_group(ensemble, g)
            fill(engine.tallies[g : g + 1], 0.0)

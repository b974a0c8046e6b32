"""Doing a script's tasks: each is one or more filters swept over the data."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._arrays import Array
from .._ensemble.filter import Filter, Rows, State, divergence
from .._errors import Diverged
from .._inference.factory import make_filter, replay_bytes, require_memory
from .._inference.replays import Layouts, PosteriorPass, Replay, groups_at_once, is_split
from .._inference.shared_series import SharedSeries, portions
from .._inference.smoothing import (
    WINDOW_VALUES,
    Smoothing,
    lagged_rows,
    merged,
    values_a_row,
    window_of,
)
from .._inference.tasks import (
    Answer,
    Fidelity,
    Last,
    Likelihoods,
    Online,
    Smooth,
    Step,
    Task,
    Trial,
    as_array,
)
from .._mixture.hybrid import Hybrid
from .._parallel.comm import Comm
from .._problem.feed import Feed
from .._problem.problem import Problem
from .._problem.readings import feed, substeps
from .._problem.settings import Recipe
from .._storage.results import Contents, FileStore, MemoryStore
from .conclusion import add_note, filter_datasets, filter_doubts, innovation_datasets
from .history import Recorder, Schedule, ThinHistory, set_posterior, set_snapshots
from .journal import Journal, is_same, signature
from .record import Request, stepping_attributes
from .sweep import Sweeper

R = TypeVar("R", bound=Replay)

_ONLINE_NAMES = {"state_mean": "online_state_mean", "state_std": "online_state_std"}
_COMPARED_STATES = 32
_LAST_NAMES = ("state_mean", "state_std", "innovation")


def filter_at(
    problem: Problem, method: Recipe, comm: Comm, seed: int, rows: Feed, step: Step
) -> Filter:
    """The method's own filter, with these rows to take."""
    span = float(rows.spans[0]) if len(rows.spans) else 1.0
    filter = make_filter(
        problem.with_integrator(step.integrator),
        method.changing(dt=step.dt),
        comm,
        seed,
        float(rows.times[0]),
        span / substeps(span, step.dt or 0.0),
    )
    filter.readings.halvings = step.halvings
    feed(filter.readings, rows)
    return filter


class Passes:
    """`ready` is a filter that has been made already, for the step beside it."""

    def __init__(
        self,
        comm: Comm,
        request: Request,
        problem: Problem,
        rows: Feed,
        schedule: Schedule,
        store: MemoryStore | FileStore,
        sweeper: Sweeper,
        journal: Journal,
        ready: dict[Step, Filter],
    ) -> None:
        self._comm, self._request, self._problem, self._rows = comm, request, problem, rows
        self._schedule, self._store, self._sweeper, self._journal = (
            schedule,
            store,
            sweeper,
            journal,
        )
        self._ready, self._layouts = ready, Layouts(comm)
        self._dropped = np.zeros(len(rows.times), bool)
        self._paused: State | None = None

    def resume(self, state: State) -> None:
        """Stand where a checkpoint was written."""
        # Earlier releases list the rows dropped so far by their times. Format 1 has no journal.
        dropped = np.append(state.get("dropped", []), state.get("gate.dropped", []))
        self._dropped[:] = np.isin(self._rows.times, dropped)
        if "dropped_rows" in state:
            self._dropped[:] = np.isin(np.arange(len(self._dropped)), state["dropped_rows"])
        if "journal" in state:
            task = self._journal.restore(state["journal"]) and self._journal.task
            is_due = isinstance(task, Task) and is_same(signature(task), state["task"])
            self._paused = state if is_due else None
        elif "refinement.points" in state:
            # Its online pass is complete, and its replays were of a search that is no more.
            self._journal.answer({})
        else:
            self._paused = state

    def perform(self, task: Task) -> Answer:
        paused, self._paused = self._paused, None
        if not isinstance(task, Online):
            self._ready.clear()  # Two ensembles at once would double the memory.
        try:
            match task:
                case Online():
                    return self._online(task, paused)
                case Trial():
                    return self._trial(task, paused)
                case Likelihoods():
                    return self._likelihoods(task, paused)
                case Smooth():
                    return self._smooth(task, paused)
            return self._last(task, paused)
        except Diverged as error:
            if isinstance(task, Online | Last) and not task.may_diverge:
                raise
            return {"error": as_array([str(error)])}

    def _context(self, task: Task, **extra: Array) -> dict[str, Array]:
        known = {"journal": self._journal.save(), "task": signature(task)}
        return known | {"dropped_rows": np.flatnonzero(self._dropped)} | extra

    def _recorded(
        self,
        task: Task,
        filter: Filter,
        label: str,
        paused: State | None,
        columns: Callable[[Rows], Rows],
    ) -> None:
        filter.readings.dropped = self._dropped
        if paused:
            self._sweeper.restore(filter, paused)
        recorder = Recorder(self._comm, self._store, self._schedule, filter.readings.row, columns)
        self._sweeper.sweep(filter, label, lambda: self._context(task), recorder)
        recorder.flush()

    def _changed_step(self, filter: Filter, step: Step) -> dict[str, str]:
        """The attributes to revise, if the result says that another step was used."""
        described = stepping_attributes(self._store.attributes, filter.problem, step)
        is_new = self._store.attributes.get("step", described["step"]) != described["step"]
        return described if is_new else {}

    def _online(self, task: Online, paused: State | None) -> Answer:
        request, problem, method = self._request, self._problem, self._request.method
        filter = self._ready.pop(task.step, None)
        self._ready.clear()
        filter = filter or filter_at(
            problem, method, self._comm, request.seed, self._rows, task.step
        )
        if task.start is not None:
            assert isinstance(filter, Hybrid)
            filter.start_from(problem.parameters.unbounded(task.start))
        if not paused:
            # Replays have judged the parameters without the rows that the gate first dropped.
            self._dropped &= method.refines and self._journal.has_answers
            if described := self._changed_step(filter, task.step):
                self._store.revise(lambda contents: set_snapshots(contents, filter), **described)
        if method.refines and self._journal.has_answers and self._dropped.any():
            filter.readings.limits = np.empty(0)
        copies = _ONLINE_NAMES if method.refines else {}
        self._recorded(
            task,
            filter,
            "Filtering",
            paused,
            lambda rows: rows | {new: rows[old] for old, new in copies.items()},
        )
        if problem.sensor.gate:
            self._store.write({"row_dropped": 1.0 * self._dropped})
        answer = _parameter_scores(filter)
        if method.refines:
            return answer
        self._store.write(filter_datasets(filter))
        contents = self._store.contents()
        evidence = np.array(contents.arrays["log_evidence"][-1])
        doubts = as_array(filter_doubts(contents, filter, method))
        self._forecast(filter)
        ending = _ending(*(contents.arrays[f"state_{name}"][-1] for name in ("mean", "std")))
        return answer | ending | {"log_evidence": evidence, "doubts": doubts}

    def _trial(self, task: Trial, paused: State | None) -> Answer:
        filter: Filter
        if task.scores is None:
            method, data = self._request.method, self._rows[: task.rows]
            method = method.changing(members=task.members) if task.members else method
            filter = filter_at(self._problem, method, self._comm, task.seed, data, task.step)
        else:
            fidelity = Fidelity(task.step, task.members or 0, task.seed)
            filter = self._replay(
                PosteriorPass, fidelity, task.scores, slice(task.rows), gates=task.gates
            )
        history = ThinHistory(task.rows, self._problem.states, paused or {})
        if paused:
            filter.readings.dropped[:] = paused["own_dropped"]
            self._sweeper.restore(filter, paused)

        def context() -> dict[str, Array]:
            return self._context(task, own_dropped=filter.readings.dropped, **history.columns)

        self._sweeper.sweep(filter, "Checking", context, history)
        found = dict(history.columns)
        if task.gates:
            found["changes"] = np.array((self._dropped != filter.readings.dropped).sum())
            self._dropped[:] = filter.readings.dropped
            self._store.write({"row_dropped": 1.0 * self._dropped})
        elif task.scores is None:
            last, names = filter.estimate(), {"parameter_mean", "parameter_std", "log_evidence"}
            found |= {name: np.array(last[name]) for name in names & last.keys()}
            found |= _parameter_scores(filter) | _ending(last["state_mean"], last["state_std"])
        if (horizon := self._schedule.horizon) and not task.gates:
            found |= history.thinned(horizon.forecast(filter))
        return found

    def _replay(
        self,
        kind: Callable[..., R],
        fidelity: Fidelity,
        scores: Array | None,
        rows: slice,
        lagged: int = 0,
        gates: bool = False,
        layouts: Layouts | None = None,
    ) -> R:
        data = self._rows[rows]
        problem = self._problem.with_integrator(fidelity.step.integrator)
        layout = (layouts or self._layouts).of(
            problem, fidelity, 1 if scores is None else scores.shape[1], lagged
        )
        if (size := replay_bytes(problem, layout)) is not None:
            require_memory(layout.comm, size, "Lower filter.refine_members or filter.groups.")
        with np.errstate(all="ignore"):
            replay = kind(
                problem,
                self._request.method.as_hybrid,
                fidelity,
                layout,
                float(data.times[0]),
                scores,
            )
        feed(replay.readings, data)
        replay.readings.halvings = fidelity.step.halvings
        if not gates:  # Likelihoods can be compared only on the same data.
            replay.readings.limits, replay.readings.dropped = np.empty(0), self._dropped[rows]
        return replay

    def _shared_series(self, task: Likelihoods, scores: Array, done: int) -> SharedSeries | None:
        rows, points = self._rows[: task.rows], scores.shape[1]
        if not len(rows.series) or is_split(self._problem, task.fidelity):
            return None
        if len(parts := portions(rows, max(1, self._comm.size // points))) < 2:
            return None

        def replay(point: int, part: slice) -> Replay:
            own, fidelity = scores[:, [point]], task.fidelity._replace(first_noise=done + point)
            return self._replay(Replay, fidelity, own, part, layouts=Layouts(Comm()))

        return SharedSeries(self._problem, self._comm, rows, parts, points, replay)

    def _likelihoods(self, task: Likelihoods, paused: State | None) -> Answer:
        usual = groups_at_once(
            self._problem, self._request.method.as_hybrid, task.fidelity, self._comm.size
        )
        values = paused["values"] if paused else np.empty(0)
        while (done := len(values)) < task.scores.shape[1]:
            count = int(paused["count"]) if paused else usual
            scores, own = (
                task.scores[:, done : done + count],
                {"values": values, "count": np.array(count)},
            )
            # Shared series start again after a stop, so then they go the way that can be saved.
            replay: Any = None if paused else self._shared_series(task, scores, done)
            own |= {"starts_again": np.ones(1)} if replay else {}
            fidelity = task.fidelity._replace(first_noise=done)
            replay = replay or self._replay(Replay, fidelity, scores, slice(task.rows))
            if paused and "starts_again" not in paused:
                self._sweeper.restore(replay, paused)
            self._sweeper.sweep(replay, task.label, partial(self._context, task, **own))
            values, paused = np.append(values, replay.log_likelihoods()), None
            del replay
        return {"values": values}

    def _last(self, task: Last, paused: State | None) -> Answer:
        filter = self._replay(PosteriorPass, task.fidelity, task.scores, slice(None))
        if not paused:

            def make_room(contents: Contents) -> None:
                set_posterior(contents, task.datasets)
                set_snapshots(contents, filter)

            self._store.revise(make_room, **self._changed_step(filter, task.fidelity.step))
        self._recorded(
            task,
            filter,
            "The last pass",
            paused,
            lambda rows: {name: rows[name] for name in _LAST_NAMES},
        )
        last = filter.estimate()
        final = {f"posterior_{name}": last[name] for name in ("state_mean", "state_std")}
        self._store.write(final | innovation_datasets(filter))
        answer = {"values": filter.log_likelihoods()}
        self._forecast(filter)
        return answer

    def _forecast(self, filter: Filter) -> None:
        if horizon := self._schedule.horizon:
            first = filter.readings.in_series * horizon.length
            self._store.write(horizon.forecast(filter), first)

    def _smooth(self, task: Smooth, paused: State | None) -> Answer:
        problem, kept, scores = self._problem, self._schedule.kept, task.scores
        joint = problem.parameters.count if scores is None else 0
        lagged, each = (
            lagged_rows(problem, task.fidelity, joint),
            values_a_row(problem, task.fidelity, joint),
        )
        # A checkpoint gathers the windows of all the groups in hand.
        usual = max(
            min(self._comm.size, 4), WINDOW_VALUES // (len(kept) * (each + 2 * problem.states))
        )
        pooled = paused["pooled"] if paused else np.zeros((len(kept), 3, problem.states))
        done = int(paused["done"]) if paused else 0
        while done < (1 if scores is None else scores.shape[1]):
            count = int(paused["count"]) if paused else usual
            some = None if scores is None else scores[:, done : done + count]
            filter = self._replay(
                partial(Smoothing, kept=kept), task.fidelity, some, slice(None), lagged
            )
            if paused:
                self._sweeper.restore(filter, paused)
            own = {"pooled": pooled, "done": np.array(done), "count": np.array(count)}
            self._sweeper.sweep(filter, "Smoothing", partial(self._context, task, **own))
            pooled, done, paused = merged(pooled, filter.pooled()), done + count, None
            del filter
        if not pooled[0, 0, 0]:
            raise divergence(self._rows.times[-1], "Every group's state")
        if (window := window_of(problem, task.fidelity, joint)) < len(kept):
            note = f"To bound memory, the smoother looks {window // 2} to {window} kept rows ahead."
            add_note(self._store, note)
        # The recursion is linear, and knows of no bound.
        pooled[:, 1, problem.positive] = np.maximum(pooled[:, 1, problem.positive], 0)
        self._store.write(
            {"smoothed_mean": pooled[:, 1], "smoothed_std": np.sqrt(pooled[:, 2] / pooled[:, 0])}
        )
        return {}


def _ending(mean: Array, std: Array) -> Answer:
    """The last state, or enough of it to compare two passes."""
    stride = -(-len(mean) // _COMPARED_STATES)
    return {"ending": np.array([mean[::stride], std[::stride]])}


def _parameter_scores(filter: Filter) -> Answer:
    """The filter's last sample of the parameters, as the priors' normal scores."""
    if (sample := filter.unbounded_sample()) is None:
        return {}
    return {"scores": filter.problem.parameters.scores(sample[0]), "weights": sample[1]}

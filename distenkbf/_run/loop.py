"""One run: the online pass, any replays, and the checkpoints from which either can resume."""

import math
import uuid
from pathlib import Path

import numpy as np

from .._ensemble.filter import State
from .._errors import InputError, RunError, Stopped
from .._inference.factory import expected_work, make_filter, require_memory
from .._inference.replays import Replays
from .._parallel.comm import Comm
from .._problem.data import default_every
from .._problem.functions import blame
from .._problem.problem import Problem
from .._problem.readings import feed, seek, substeps
from .._storage import checkpoints, slabs
from .._storage.results import Contents, FileStore, MemoryStore, create_file, read_everywhere
from . import identity
from .conclusion import all_doubts, final_datasets
from .history import Recorder, Schedule, owned_share, plan_contents
from .output import Destination
from .pace import Pace
from .progress import Progress
from .record import Request, attributes, headline, resolved_settings


def _section(state: State, prefix: str) -> State:
    return {
        key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)
    }


class Run:
    def __init__(
        self,
        comm: Comm,
        request: Request,
        destination: Destination | None = None,
        deadline: float = math.inf,
        shows_progress: bool = False,
    ) -> None:
        self._comm, self._request, self._destination = comm, request, destination
        self._progress = Progress(shows_progress and comm.is_root)
        data, method = request.data, request.method
        start = float(data.times[0])
        span = float(data.times[1] - start) if len(data.times) > 1 else 1.0
        dt = span / substeps(span, method.dt or 0.0)
        self._problem = problem = Problem(request.model, request.sensor, data, start, dt)
        problem.compile_for(*expected_work(method, data))
        self._filter = make_filter(problem, method, comm, request.seed, start, dt)
        self._replays = Replays.plan(problem, method, comm, request.seed, start)
        if method.window > 1:
            data = data.subsampled(method.window, request.sensor.differences)
        self._data = data
        feed(self._filter.readings, data.times, data.values)
        rows, output = len(data.times), request.output
        every = output.every or default_every(rows, problem.states + problem.observed)
        self._schedule = Schedule(rows, every, output.snapshots if self._filter.layout else 0)
        refinement = self._replays.resolved if self._replays else {"refine": False}
        chosen = self._filter.resolved | refinement
        self._resolved = resolved_settings(request, chosen, every)
        self._dropped = self._filter.readings.dropped
        self._recorder: Recorder | None = None
        self._deadline = deadline

    def complete(self) -> Contents:
        finished = self._open_store()
        if finished:
            self._progress.say("This run has already finished; nothing to do.")
            return finished
        self._progress.say(headline(self._resolved, self._request, self._problem, self._comm))
        size = max(self._comm.gather_all(self._filter.members.nbytes)) * self._comm.size
        interval = self._request.output.checkpoint_seconds if self._destination else math.inf
        self._pace = Pace(self._comm, self._deadline, interval, size)
        try:
            if self._recorder:
                self._sweep("Filtering")
                self._end_online_pass()
            while (replays := self._replays) and not replays.refinement.finished:
                if self._filter.readings.row == len(self._data.times):
                    self._start_replay()
                self._sweep(f"Replay {replays.refinement.passes + 1}")
                replays.record(self._filter)
        except RunError:
            self._store.mark_failed()
            raise
        finally:
            self._progress.end()
        return self._finish()

    def _open_store(self) -> Contents | None:
        """Start or resume the result. Returns it instead if it is already complete."""
        comm, destination = self._comm, self._destination
        samples = self._replays.capacity if self._replays else self._filter.sample_size
        contents = plan_contents(
            self._filter, self._data, self._schedule, samples, bool(self._replays)
        )
        contents.attributes = attributes(self._resolved, self._request, self._problem, comm)
        self._store: MemoryStore | FileStore
        if destination is None:
            require_memory(
                comm, contents.bytes, "Give an output file, or keep fewer rows and snapshots."
            )
            self._store = MemoryStore(comm, contents)
            self._recorder = Recorder(comm, self._store, self._schedule, 0)
            return None

        path, checkpoint = destination.path, checkpoints.checkpoint_path(destination.path)
        present = comm.on_root(
            lambda: identity.fingerprint(self._problem, self._resolved, self._request.model_files)
        )
        state, continues = None, destination.continues
        if continues:
            stored = read_everywhere(comm, path)
            identity.require_same(stored.attributes["fingerprint"], present, path)
            if stored.attributes["status"] == "finished":
                comm.on_root(lambda: checkpoints.remove_checkpoint(path))
                return stored
            if continues := identity.has_same_data(stored, contents):
                self._id = stored.attributes["run"]
                state = comm.on_root(lambda: checkpoints.read_state(checkpoint, self._id))
            else:
                note = (
                    "The simulated data differ from those that this run began with, since the "
                    "model magnifies rounding, so it was started again."
                )
                contents.attributes["notes"] = f"{contents.attributes['notes']}\n{note}".strip()
                self._progress.say(note)
        if not continues:
            self._id = comm.broadcast(uuid.uuid4().hex)
            contents.attributes |= {"run": self._id, "fingerprint": present}
            with slabs.writing(path, InputError):
                comm.on_root(lambda: create_file(path, contents))
                comm.on_root(lambda: checkpoints.remove_checkpoint(path))
        self._store = FileStore(comm, path, destination.claim)
        if state is not None:
            self._restore(state, checkpoint)
            self._store.mark(status="running")
        if state is None or not _section(state, "refinement."):
            self._recorder = Recorder(comm, self._store, self._schedule, self._filter.readings.row)
        return None

    def _sweep(self, label: str) -> None:
        """Take the filter through the remaining rows."""
        readings, rows = self._filter.readings, len(self._data.times)
        self._progress.begin(label, readings.row, rows)
        while readings.row < rows:
            row = min(rows, readings.row + self._pace.rows)
            try:
                self._advance(row)
            except RunError:
                raise
            except Exception as error:
                raise RunError(
                    f"The run failed at t = {readings.time:g}: {blame(error)}"
                ) from error
            self._progress.update(row)
            if self._destination and row < rows:
                self._confer()
            else:
                self._pace.confer()

    def _advance(self, stop: int) -> None:
        filter = self._filter
        with np.errstate(all="ignore"):
            try:
                if self._recorder:
                    self._recorder.advance(filter, stop)
                else:
                    filter.advance(stop)
            except RunError:
                self._problem.raise_pythons_error(filter.readings.start, filter.readings.time)
                raise

    def _confer(self) -> None:
        decision = self._pace.confer()
        if self._recorder and (decision.flush or decision.checkpoint):
            self._recorder.flush()
        if decision.checkpoint:
            self._checkpoint()
        if decision.stop_reason:
            self._store.mark(status="stopped")
            readings = self._filter.readings
            phase = "" if self._recorder else " of a replay"
            raise Stopped(
                f"Stopped by {decision.stop_reason} at t = {readings.time:g} (row "
                f"{readings.row} of {len(readings.times)}{phase}), with a checkpoint. Continue "
                "with --resume."
            )

    def _checkpoint(self) -> None:
        filter, destination = self._filter, self._destination
        assert destination
        sections = {"filter": filter.save()}
        if self._replays and not self._recorder:
            sections["refinement"] = self._replays.refinement.save()
        state = {
            f"{name}.{key}": value for name, part in sections.items() for key, value in part.items()
        }
        state |= {"row": np.array(filter.readings.row), "dropped": self._data.times[self._dropped]}
        shape = (filter.layout.groups, filter.layout.members) if filter.layout else (0, 0)
        # The checkpoint vouches for the history before it, so that must reach the disk first.
        self._store.mark()
        checkpoints.write_checkpoint(
            self._comm, checkpoints.checkpoint_path(destination.path), destination.claim, self._id,
            state, filter.members, owned_share(self._comm, filter), shape,
        )  # fmt: skip
        self._pace.checkpoint_written()

    def _restore(self, state: State, checkpoint: Path) -> None:
        # Format 1 lists the rows dropped so far in the online pass under another name.
        dropped = np.append(state["dropped"], state.get("gate.dropped", []))
        self._dropped[:] = np.isin(self._data.times, dropped)
        if self._replays and (saved := _section(state, "refinement.")):
            self._replays.refinement.restore(saved)
            self._start_replay()
        filter = self._filter
        seek(filter.readings, int(state["row"]))
        if layout := filter.layout:
            is_counted = layout.comm is self._comm or self._comm.is_root
            checkpoints.read_members(
                self._comm, checkpoint, filter.members, layout.local, is_counted
            )
        filter.restore(_section(state, "filter."))
        self._progress.say(f"Resuming from the checkpoint at t = {filter.readings.time:g}.")

    def _end_online_pass(self) -> None:
        assert self._recorder
        self._recorder.flush()
        self._recorder = None
        if self._replays:
            self._replays.begin(self._filter)

    def _start_replay(self) -> None:
        assert self._replays
        del self._filter  # Two ensembles at once would double the memory.
        self._filter = self._replays.next_filter()
        feed(self._filter.readings, self._data.times, self._data.values)
        self._filter.readings.dropped = self._dropped

    def _finish(self) -> Contents:
        final = final_datasets(self._filter, self._replays)
        if self._problem.sensor.gate:
            final["row_dropped"] = 1.0 * self._dropped
        self._store.write(final)
        contents = self._store.contents()
        found = all_doubts(contents, self._filter, self._replays, self._request.method)
        closing = {"warnings": "\n".join(found), "status": "finished"}
        self._store.mark(**closing)
        contents.attributes |= closing
        if destination := self._destination:
            self._comm.on_root(lambda: checkpoints.remove_checkpoint(destination.path))
        return contents

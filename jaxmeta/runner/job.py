"""A run as a loop over chunks of generations."""

import contextlib
import functools
import math
import os
import secrets
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from ..host.logbook import FIRST_FAILURES, FailingError, Logbook, all_failed
from ..host.lookup import Lookup
from ..results.log import Log
from ..results.result import Result
from ..storage import matching
from ..storage.resuming import Open, is_extension
from . import capacity, checkpoint, termination
from .assembly import assemble
from .batch import Batch, advanced, extensible
from .engines.compiling import in_this_context, own_settings
from .engines.engine import Engine
from .judging import judged
from .listeners import Callback, Checkpoints, Deadline, Listener, Progress
from .pacing import Pacer
from .progress import ProgressBar
from .recording import Timetable
from .spec import Spec
from .team import ALONE, Team
from .trials import Inputs

_CHUNK_SECONDS = 0.4
"""Short enough that Ctrl-C and callbacks act promptly, and long against a call's fixed cost."""


class Job:
    """The batches of a run, from their start or a checkpoint to their results."""

    def __init__(self, spec: Spec, batch_size: int | None = None, team: Team = ALONE) -> None:
        self.spec = spec
        self.token = secrets.token_hex(8)
        self.team = team
        with own_settings(spec.x64):
            share = math.ceil(len(spec.trials) / team.size)
            size = batch_size or team.from_first(
                lambda: capacity.batch_size_for(spec.trials, share, spec.recording.logs)
            )
        self.batch_size = size
        self._timetable = Timetable(spec.recording.points, spec.solver)
        self.logbook: Logbook | None = None
        self._fit: capacity.Fit | None = None
        self._stored_log: Log | None = None
        self._lookups: dict[int, Lookup] = {}
        self._batches: dict[int, Batch] = {}
        self._sent: dict[int, Batch] = {}
        self._seconds = 0.0

    def prepare(self) -> Engine:
        """Read the checkpoint, compile, and check the memory. It evaluates nothing."""
        if self._fit is None:
            with own_settings(self.spec.x64):
                self._fit = self._fitted(self._stored())
        return self._fit.engine

    @property
    def fit(self) -> capacity.Fit:
        """The engine, and how many of its batches run at once."""
        assert self._fit is not None, "prepare the job first"
        return self._fit

    def execute(
        self,
        *,
        seconds: float | None = None,
        callback: Callable[[Result], Any] | None = None,
        progress: bool | None = None,
    ) -> list[Result]:
        """Run to the end, or until time, the callback or Ctrl-C stops it. One result a solver."""
        spec = self.spec
        solver = self.spec.solver
        with own_settings(spec.x64):
            pacer = self.pacer(timed=seconds is not None)
            bar = ProgressBar(f"{solver.algorithm.label()} on {solver.problem.name}", progress)
            listeners: list[Listener] = [Progress(bar)]
            if spec.checkpoint_path is not None and self.team.rank == 0:
                listeners.append(Checkpoints())
            if callback is not None:
                listeners.append(Callback(callback))
            if seconds is not None:
                listeners.append(Deadline())
            self._began = time.monotonic() - self._seconds
            self.deadline = time.monotonic() + (seconds or math.inf)
            self._is_watched = spec.checkpoint_path is not None or callback is not None
            has_work_to_save = spec.checkpoint_path is not None or solver.problem.is_external
            with termination.deferred(has_work_to_save):
                reason = self._loop(pacer, listeners)
            self.reason = reason
            logbook = self.logbook
            self.team.gathered(None)  # no process returns before the first has written its file
            if logbook and reason == "failures":
                warnings.warn(
                    f"the run has stopped, since its first {FIRST_FAILURES} calls all failed. "
                    f"The first: {logbook.snapshot([])[0].causes[1]}",
                    stacklevel=4,
                )
            elif not (self.begun() or (logbook and logbook.calls)):
                raise KeyboardInterrupt
            spec.note_changes()
            return self.results(reason or "running")

    def pacer(self, timed: bool) -> Pacer:
        """What decides the length of this job's chunks."""
        engine = self.prepare()
        spec = self.spec
        numbers = [(solver.evaluator, solver.algorithm) for solver in spec.trials.solvers]
        return Pacer(engine, None if spec.recording.logs else numbers, self._timetable.last, timed)

    def begun(self) -> list[Batch]:
        """The batches that have begun, up to the first that has not."""
        count = next(i for i in range(len(self._batches) + 1) if i not in self._batches)
        return [self._batches[index] for index in range(count)]

    def share_done(self) -> float:
        """The share of the budget that all batches have spent. Any thread may call it."""
        last = max(self._timetable.last, 1)
        shares = [1 if batch.done else batch.reading / last for batch in [*self._batches.values()]]
        return sum(shares) / self.spec.trials.batches(self.batch_size)

    @property
    def has_warned_of_rounding(self) -> bool:
        """Whether the user has heard that float32 hides an external function's differences."""
        return any(lookup.rounding.has_warned for lookup in self._lookups.values())

    def results(self, reason: str) -> list[Result]:
        """The results so far; `reason` stands for the trials that have not ended."""
        runs = [(solver, self.spec.describe(solver)) for solver in self.spec.trials.solvers]
        seconds = (time.monotonic() - self._began) / len(runs)
        progress = (self._so_far(), self.fit.engine, self._timetable)
        assembled = assemble(runs, *progress, reason, seconds, self.logbook)
        if reason == "running" and self._unfinished():
            return [result for result, _ in assembled]
        pairs = zip(assembled, self.spec.trials.solvers, strict=False)
        return [judged(*own, solver, self.spec.trials) for own, solver in pairs]

    def write_checkpoint(self) -> None:
        """Store the result so far, with all that is needed to go on."""
        self.spec.note_changes()
        path = self.spec.checkpoint_path
        result = self.results("running")[0]
        progress = (self._so_far(), self._timetable, self.fit.engine)
        checkpoint.write(path, result, *progress, token=self.token, started=bool(self.begun()))

    def _stored(self) -> checkpoint.Checkpoint | None:
        if (path := self.spec.checkpoint_path) is None:
            return None
        stored = self.team.from_first(lambda: checkpoint.read(path))
        result = stored.result if stored else None
        matching.check_checkpoint(result, os.fspath(path), self.spec.identity(), self.spec.solver)
        broken = result and result.log and all_failed(result.log, "running" not in result.stop)
        return None if broken else stored

    def _fitted(self, stored: checkpoint.Checkpoint | None) -> capacity.Fit:
        spec = self.spec
        records = len(self._timetable.until(self._timetable.last)) + 1
        size = stored.batch_size if stored else self.batch_size  # another could round differently
        may_shrink = stored is None and self.team.size == 1
        fit = capacity.fitted(spec.trials, size, spec.recording, records, may_shrink)
        self.batch_size = fit.engine.size
        if stored:
            begun = stored.result.provenance["identity"]
            budget = spec.identity()["budget"]
            extended = is_extension(begun, budget)
            self._batches = stored.batches(fit.engine, self._timetable, extended)
            self._stored_log = stored.result.log
            self._seconds = stored.result.seconds
            self.token = stored.token or self.token
        return fit

    def _loop(self, pacer: Pacer, listeners: list[Listener]) -> str | None:
        """Run chunks until all trials have ended. Returns the reason if it stops sooner."""
        with contextlib.ExitStack() as stack:
            pool = ThreadPoolExecutor(self.fit.callers)
            reason = None
            if self.spec.recording.logs:
                self._open_logbook()
            for listener in listeners:
                listener.begin(self)
                stack.callback(listener.end, self)
            stack.callback(self._close, pool)
            try:
                while reason is None and (unfinished := self._unfinished()):
                    if own := [i for i in unfinished if self.team.owns(i)][: self._resident()]:
                        self._run_chunk(pacer, pool, own)
                    reason = self._shared(termination.reason(), self._is_watched)
                    heard = (listener.after_chunk(self) for listener in listeners)
                    reason = reason or self._shared(next(filter(None, heard), None))
                wait([call for lookup in self._lookups.values() for call in lookup.under_way])
            except FailingError:
                reason = "failures"
            except BaseException as error:
                reason = reason or self._shared("interrupted")
                if not isinstance(error, KeyboardInterrupt):
                    raise
                reason = "interrupted"
            finally:
                termination.hold()
                self._shared(None, unfinished_too=True)
        return reason

    def _shared(self, reason: str | None, unfinished_too: bool = False) -> str | None:
        """Exchange batches with the other processes. Returns the first reason to stop, of any."""
        if self.team.size == 1:
            return reason
        news = {
            index: batch
            for index, batch in [*self._batches.items()]
            if self.team.owns(index) and (batch.done or unfinished_too)
            if self._sent.get(index) is not batch
        }
        self._sent |= news
        replies = self.team.gathered((reason, {i: own.on_host() for i, own in news.items()}))
        for _, batches in replies:
            self._batches |= {i: own for i, own in batches.items() if not self.team.owns(i)}
        return next(filter(None, (own for own, _ in replies)), None)

    def _open_logbook(self) -> None:
        spec = self.spec
        self.logbook = Logbook(spec.solver, len(spec.trials), spec.known, spec.users_x64)
        if self._stored_log is not None:
            counts = [batch.counters(self.fit.engine).evaluations for batch in self.begun()]
            self.logbook.resume(self._stored_log, np.concatenate([[], *counts]))

    def _close(self, pool: ThreadPoolExecutor) -> None:
        pool.shutdown(cancel_futures=True)
        if self.logbook is not None:
            self.logbook.close()
        for lookup in self._lookups.values():
            lookup.threads.shutdown(wait=False, cancel_futures=True)

    def _resident(self) -> int:
        """How many batches are under way together. Instances wait, unless time may run out."""
        in_turn = self.spec.trials.instances and self.deadline == math.inf
        return min(self.fit.resident, 2 * self.fit.callers) if in_turn else self.fit.resident

    def _unfinished(self) -> list[int]:
        known = self._batches
        count = self.spec.trials.batches(self.batch_size)
        return [i for i in range(count) if i not in known or not known[i].done]

    def _run_chunk(self, pacer: Pacer, pool: ThreadPoolExecutor, active: list[int]) -> None:
        began = time.monotonic()
        rounds = math.ceil(len(active) / self.fit.threads)
        allowed = min(_CHUNK_SECONDS, self.deadline - began)
        if self.deadline == math.inf:  # a short call would not repay its fixed cost
            allowed = max(allowed, rounds * _CHUNK_SECONDS / 20)
        length = pacer.length(allowed / rounds)
        advance = functools.partial(self._advance, length)
        alone = self.fit.callers == 1
        made = max(map(advance, active) if alone else pool.map(in_this_context(advance), active))
        if stages := self.fit.stages:  # no clock counts the time to compile
            paused = stages.compiling_seconds
            stages.compiling_seconds = 0
            began += paused
            self._began += paused
            self.deadline += paused
        pacer.note((time.monotonic() - began) / rounds, made, length)

    def _advance(self, length: int, index: int) -> int:
        """Take a batch up to `length` ticks further. Returns how many it made."""
        engine = self.fit.engine
        timetable = self._timetable
        before = self._batches.get(index)
        lookup = self._lookup(index)
        inputs = self._inputs(index)
        if before is None and lookup:
            length = 0  # the first population alone is worth keeping if the next one fails
        # In lanes a chunk's time follows the trials that are still running.
        haste = 1
        if before and engine.lanes:
            haste = engine.size / max((~before.ended).sum(), *engine.lanes)
        length = int(length * haste)
        host = lookup or self.fit.functions
        state = before.state if before and before.state else engine.start(host, inputs)
        start = before.reading if before else -1
        stops = timetable.stops(start, max(start, 0) + length, self.spec.recording.capacity)
        room = length // timetable.ticks_a_generation
        given = (inputs, state, timetable.efforts(stops), room)
        stages = self.fit.stages
        step = stages.advance(index, host, *given) if stages else engine.advance(host, *given)
        batch = advanced(before, step, timetable, engine)
        # The last states of thousands of instances that stop by themselves would fill the file.
        is_final = self.spec.trials.instances and Open.STOP in self.spec.defaults
        if self.spec.checkpoint_path is not None and not is_final:
            batch = extensible(batch, before, state, step, engine)
        self._batches[index] = batch
        if step.error is not None:
            raise step.error
        return math.ceil((batch.reading - max(start, 0)) / haste)

    def _inputs(self, index: int) -> Inputs:
        return self.fit.trials.batch(index, self.batch_size, self.fit.shared)

    def _lookup(self, index: int) -> Lookup | None:
        if self.logbook is not None and index not in self._lookups:
            first = index * self.batch_size
            real = min(len(self.spec.trials) - first, self.batch_size)
            self._lookups[index] = Lookup(self.logbook, self.spec.solver, first, real)
        return self._lookups.get(index)

    def _so_far(self) -> list[Batch]:
        """The batches that have begun; until one has, a stand-in that has seen no point."""
        if (begun := self.begun()) or not self.logbook:
            return begun
        engine = self.fit.engine
        inputs = self._inputs(0)
        step = engine.advance(self._lookup(0), inputs, engine.start(None, inputs), [0], 0)
        return [advanced(None, step, self._timetable, engine)]

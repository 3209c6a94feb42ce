"""A run, chunk after chunk, until it ends or is stopped."""

import functools
import math
import os
import secrets
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import numpy as np

from ..core.solver import Solver
from ..results.journal import JournalWriter, journal_path
from ..results.log import Log
from ..results.result import Result
from . import capacity, checkpoint, matching, provenance
from .assembly import assemble
from .batch import Batch, advanced
from .compiling import in_this_context, precision
from .engines import Engine, Inputs
from .host import Host
from .hosted import HostedEngine
from .known import Known
from .logbook import FIRST_FAILURES, FailingError, Logbook, is_broken
from .pacing import Pacer
from .progress import ProgressBar
from .recording import Recording, Ticks, Timetable
from .trials import Trials

T = TypeVar("T")

_CHUNK_SECONDS = 0.4
_CHECKPOINT_SECONDS = 1.0
_CHECKPOINT_OVERHEAD = 0.05


def _in_own_precision(method: Callable[..., T]) -> Callable[..., T]:
    @functools.wraps(method)
    def wrapped(job: "Job", *arguments: Any, **keywords: Any) -> T:
        with precision(job.x64):
            return method(job, *arguments, **keywords)

    return wrapped


class Job:
    """The trials of a solver. `defaults` names the arguments that the user left open."""

    def __init__(
        self,
        solver: Solver,
        trials: Trials,
        recording: Recording,
        *,
        checkpoint_path: Any = None,
        batch_size: int | None = None,
        defaults: Sequence[str] = (),
        known: Known | None = None,
    ) -> None:
        self.solver, self.trials, self.recording = solver, trials, recording
        self.checkpoint_path, self._defaults = checkpoint_path, list(defaults)
        self.x64, self.users_x64 = solver.task.dtype == np.float64, jax.enable_x64.value
        self.sources: list[str | None] = []
        """Digests of the user's files, where values cannot tell that the code has changed."""
        with precision(self.x64):
            self.batch_size = batch_size or capacity.batch_size(solver, len(trials), recording.logs)
        self._timetable = Timetable(recording.points, Ticks.of(solver), solver.budget)
        self._known, self._token = known, secrets.token_hex(8)
        self._stored_log: Log | None = None
        self._logbook: Logbook | None = None
        self._hosts: dict[int, Host] = {}
        self._batches: dict[int, Batch] = {}
        self._identity: dict[str, Any] | None = None
        self._seconds = 0.0

    @_in_own_precision
    def identity(self) -> dict[str, Any]:
        """What a stored run must match to stand for this one."""
        if self._identity is None:
            # The run comes first: another precision also changes the problem's bounds and values.
            problem = {"problem": provenance.describe_problem(self.solver), "sources": self.sources}
            self._identity = self._describe(self.solver) | problem
        return self._identity

    @_in_own_precision
    def compare(self, stored: dict[str, Any]) -> matching.Verdict:
        """How the run with the identity `stored` differs from this one."""
        return matching.compare(stored, self.identity(), self.solver)

    def _describe(self, solver: Solver) -> dict[str, Any]:
        run = provenance.describe_run(solver, self.trials.seed, self.trials.each, self.recording)
        known = {"known": self._known.digest()} if self._known else {}
        return run | {"defaults": self._defaults} | known

    @_in_own_precision
    def prepare(self) -> Engine:
        """Read the checkpoint, compile, and check the memory. It evaluates nothing."""
        if hasattr(self, "fit"):
            return self.fit.engine
        stored = None
        if (path := self.checkpoint_path) is not None:
            stored = checkpoint.read(path)
            matching.vet(
                stored.result if stored else None, os.fspath(path), self.identity(), self.solver
            )
        if stored and (log := stored.result.log):
            stored = None if is_broken(log, "running" not in stored.result.stop) else stored
        if stored:  # another batch size could round differently
            self.batch_size, self._seconds = stored.batch_size, stored.result.seconds
        records = len(self._timetable.until(self._timetable.last)) + 1
        fit = capacity.fitted(
            self.solver, self.trials, self.batch_size, self.recording, records, stored is None
        )
        if stored:
            begun, budget = stored.result.provenance["identity"], self.identity()["budget"]
            extended = matching.is_extension(begun, budget)
            self._batches = stored.batches(fit.engine, self._timetable, extended)
            self._stored_log, self._token = stored.result.log, stored.token or self._token
        self.batch_size = fit.engine.size
        self.fit: capacity.Fit = fit
        return fit.engine

    @_in_own_precision
    def execute(
        self,
        *,
        seconds: float | None = None,
        callback: Callable[[Result], Any] | None = None,
        progress: bool | None = None,
    ) -> list[Result]:
        """Run to the end, or until time, the callback or Ctrl-C stops it. One result a variant."""
        pacer = self.pacer(timed=seconds is not None)
        title = f"{self.solver.algorithm.label()} on {self.solver.problem.name}"
        bar, pool = ProgressBar(title, progress), ThreadPoolExecutor(self.fit.callers)
        self._began = time.monotonic() - self._seconds
        deadline = time.monotonic() + (math.inf if seconds is None else seconds)
        checkpoint_due, reason = 0.0, "running"
        if self.recording.logs:
            self._open_logbook(bar)
        try:
            while reason == "running" and (active := self._active()):
                self._run_chunk(pacer, pool, active, deadline)
                self._show(bar)
                if self.checkpoint_path is not None and time.monotonic() >= checkpoint_due:
                    checkpoint_due = self._write_checkpoint()
                if callback is not None and self._asks_to_stop(callback):
                    reason = "callback"
                elif time.monotonic() >= deadline:
                    reason = "time"
            wait([call for host in self._hosts.values() for call in host.under_way])
        except KeyboardInterrupt:
            reason = "interrupted"
        except FailingError:
            reason = "failures"
        finally:
            pool.shutdown(cancel_futures=True)
            self._close_logbook()
            bar.close()
            if self.checkpoint_path is not None and (self._begun() or self._logbook):
                self._write_checkpoint()
                journal_path(self.checkpoint_path).unlink(missing_ok=True)
        if not (self._begun() or (self._logbook and self._logbook.calls) or reason == "failures"):
            raise KeyboardInterrupt
        self._note_changes()
        results = self._results(reason)
        if reason == "failures":
            self._warn_of_failures()
        return results

    def _open_logbook(self, bar: ProgressBar) -> None:
        """The checkpoint is written before any call, so that every journal has one to belong to."""
        self._logbook = logbook = Logbook(
            self.solver, len(self.trials), self._known, self.users_x64
        )
        if self._stored_log is not None:
            counts = [batch.counters(self.fit.engine).evaluations for batch in self._begun()]
            logbook.go_on_from(self._stored_log, np.concatenate([[], *counts]))
        logbook.on_call = lambda: self._show(bar) if bar.is_due else None
        if self.checkpoint_path is not None and self.solver.problem.is_external:
            self._write_checkpoint()
            logbook.journal = JournalWriter(self.checkpoint_path, self._token)

    def _close_logbook(self) -> None:
        if self._logbook is not None:
            self._logbook.close()
        for host in self._hosts.values():
            host.threads.shutdown(wait=False, cancel_futures=True)

    def _warn_of_failures(self) -> None:
        assert self._logbook is not None
        warnings.warn(
            f"the run has stopped, since its first {FIRST_FAILURES} calls all failed. "
            f"The first: {self._logbook.snapshot([])[0].causes[1]}",
            stacklevel=5,
        )

    def pacer(self, timed: bool) -> Pacer:
        """What decides the length of this job's chunks."""
        numbers = [*jax.tree.leaves(self.solver.evaluator), *self.trials.inputs[1:]]
        known = None if self.recording.logs else numbers
        return Pacer(self.prepare(), known, self._timetable.last, timed)

    def _active(self) -> list[int]:
        """The unfinished batches whose states fit in memory together."""
        known, count = self._batches, self.trials.batches(self.batch_size)
        return [i for i in range(count) if i not in known or not known[i].done][: self.fit.resident]

    def _begun(self) -> list[Batch]:
        count = next(i for i in range(len(self._batches) + 1) if i not in self._batches)
        return [self._batches[index] for index in range(count)]

    def _run_chunk(self, pacer: Pacer, pool: Any, active: list[int], deadline: float) -> None:
        began, rounds = time.monotonic(), math.ceil(len(active) / self.fit.threads)
        allowed = min(_CHUNK_SECONDS, deadline - began)
        if deadline == math.inf:  # each call has a fixed cost, which a short one would not repay
            allowed = max(allowed, rounds * _CHUNK_SECONDS / 20)
        length = pacer.length(allowed / rounds)
        advance = functools.partial(self._advance, length)
        if self.recording.logs:
            made = [advance(index) for index in active]
        else:
            made = list(pool.map(in_this_context(advance), active))
        pacer.note((time.monotonic() - began) / rounds, max(made), length)

    def _advance(self, length: int, index: int) -> int:
        """Take a batch up to `length` ticks further. Returns how many it made."""
        engine, before = self.fit.engine, self._batches.get(index)
        host, inputs = self._host(index), self._inputs(index)
        if before is None and host:
            length = 0  # the first population alone is worth keeping if the next one fails
        state = before.state if before and before.state else engine.start(host, inputs)
        start = before.reading if before else -1
        stops = self._timetable.stops(start, max(start, 0) + length, self.recording.capacity)
        step = engine.advance(host, inputs, state, stops, length)
        keep = self.checkpoint_path is not None
        self._batches[index] = batch = advanced(before, step, self._timetable, engine, keep)
        if step.error is not None:
            raise step.error
        return batch.reading - max(start, 0)

    def _inputs(self, index: int) -> Inputs:
        return Inputs(self.fit.shared, self.trials.batch(index, self.batch_size))

    def _host(self, index: int) -> Host | None:
        if self._logbook is not None and index not in self._hosts:
            first = index * self.batch_size
            real = min(len(self.trials) - first, self.batch_size)
            self._hosts[index] = Host(self._logbook, self.solver, first, real)
        return self._hosts.get(index)

    def _so_far(self) -> list[Batch]:
        """The batches that have begun; until one has, a stand-in that has seen no point."""
        engine = self.fit.engine
        if (begun := self._begun()) or not isinstance(engine, HostedEngine):
            return begun
        state = engine.unstarted(self._inputs(0))
        step = engine.advance(self._host(0), self._inputs(0), state, [0], 0)
        return [advanced(None, step, self._timetable, engine, keep=False)]

    def _show(self, bar: ProgressBar) -> None:
        last, logbook, budget = max(self._timetable.last, 1), self._logbook, self.solver.budget
        shares = [1 if b.done else b.reading / last for b in list(self._batches.values())]
        share, note = sum(shares) / self.trials.batches(self.batch_size), ""
        if logbook and self.solver.problem.is_external:
            share = max(share, min(logbook.calls / len(self.trials) / int(budget.evaluations), 1))
            note = f": {logbook.calls:,} calls, {logbook.failures:,} failed"
        bar.update(share, note)

    def _asks_to_stop(self, callback: Callable[[Result], Any]) -> bool:
        so_far = self._results("running")[0]
        with precision(self.users_x64):
            return bool(callback(so_far))

    def _note_changes(self) -> None:
        if self._identity is not None:
            self._identity = provenance.with_changes_noted(self._identity, self.solver)

    def _write_checkpoint(self) -> float:
        """Returns when the next is due: late enough that writing takes little of the run."""
        began = time.monotonic()
        self._note_changes()
        result = self._results("running")[0]
        where = (self.checkpoint_path, result, self._so_far(), self._timetable, self.fit.engine)
        checkpoint.write(*where, token=self._token, started=bool(self._begun()))
        now = time.monotonic()
        return now + max(_CHECKPOINT_SECONDS, (now - began) / _CHECKPOINT_OVERHEAD)

    def _results(self, reason: str) -> list[Result]:
        solvers = [self.solver.holding(algorithm=variant) for variant in self.trials.variants]
        runs = [(solver, self._identity or self._describe(solver)) for solver in solvers]
        seconds = (time.monotonic() - self._began) / len(runs)
        progress = (self._so_far(), self.fit.engine, self._timetable)
        return assemble(runs, *progress, reason, seconds, self._logbook)

"""A run, chunk after chunk, until it ends or is stopped."""

import functools
import math
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from ..core.solver import Solver
from ..results.result import Result
from . import capacity, checkpoint, matching, provenance
from .assembly import assemble
from .batch import Batch, advanced
from .compiling import in_this_context, precision
from .engines import Engine, Inputs, call_on_host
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
    ) -> None:
        self.solver, self.trials, self.recording = solver, trials, recording
        self.checkpoint_path, self._defaults = checkpoint_path, list(defaults)
        self.x64, self.users_x64 = solver.task.dtype == np.float64, jax.enable_x64.value
        self.sources: list[str | None] = []
        """Digests of the user's files, where values cannot tell that the code has changed."""
        self._timetable = Timetable(recording.points, Ticks.of(solver), solver.budget)
        with precision(self.x64):
            devices = capacity.devices_for(solver, len(trials))
            self.batch_size = batch_size or capacity.batch_size(solver, len(trials), devices)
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
        return run | {"defaults": self._defaults}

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
        if stored:  # another batch size could round differently
            self.batch_size, self._seconds = stored.batch_size, stored.result.seconds
        records = len(self._timetable.until(self._timetable.last)) + 1
        fit = capacity.fitted(
            self.solver, self.trials, self.batch_size, self.recording, records, stored is None
        )
        self._batches = stored.batches(fit.engine, self._timetable) if stored else {}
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
        try:
            while reason == "running" and (active := self._active()):
                self._run_chunk(pacer, pool, active, deadline)
                bar.update(self._share_done())
                if self.checkpoint_path is not None and time.monotonic() >= checkpoint_due:
                    checkpoint_due = self._write_checkpoint()
                if callback is not None and self._asks_to_stop(callback):
                    reason = "callback"
                elif time.monotonic() >= deadline:
                    reason = "time"
        except KeyboardInterrupt:
            reason = "interrupted"
        finally:
            pool.shutdown(cancel_futures=True)
            bar.close()
            if self.checkpoint_path is not None and self._begun():
                self._write_checkpoint()
        if not self._begun():
            raise KeyboardInterrupt
        self._note_changes()
        return self._results(reason)

    def pacer(self, timed: bool) -> Pacer:
        """What decides the length of this job's chunks."""
        numbers = [*jax.tree.leaves(self.solver.evaluator), *self.trials.inputs[1:]]
        known = None if self.solver.problem.is_external else numbers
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
        if self.solver.problem.is_external:
            made = [advance(index) for index in active]
        else:
            made = list(pool.map(in_this_context(advance), active))
        pacer.note((time.monotonic() - began) / rounds, max(made), length)

    def _advance(self, length: int, index: int) -> int:
        """Take a batch up to `length` ticks further. Returns how many it made."""
        engine, before, size = self.fit.engine, self._batches.get(index), self.batch_size
        real = min(len(self.trials) - index * size, size)
        host = functools.partial(call_on_host, self.solver, real, x64=self.users_x64)
        inputs = Inputs(self.fit.shared, self.trials.batch(index, size))
        if before is None and self.solver.problem.is_external:
            length = 0  # the first population alone is worth keeping if the next one fails
        state = before.state if before and before.state else engine.start(host, inputs)
        start = before.reading if before else -1
        stops = self._timetable.stops(start, max(start, 0) + length, self.recording.capacity)
        step = engine.advance(host, inputs, state, stops)
        self._batches[index] = batch = advanced(before, step, self._timetable, engine)
        if step.error is not None:
            raise step.error
        return batch.reading - max(start, 0)

    def _share_done(self) -> float:
        last = max(self._timetable.last, 1)
        shares = (1 if batch.done else batch.reading / last for batch in self._batches.values())
        return sum(shares) / self.trials.batches(self.batch_size)

    def _asks_to_stop(self, callback: Callable[[Result], Any]) -> bool:
        so_far = self._results("running")[0]
        with precision(self.users_x64):
            return bool(callback(so_far))

    def _note_changes(self) -> None:
        if self._identity is not None and self.solver.problem.is_external:
            self._identity = provenance.with_changes_noted(self._identity, self.solver)

    def _write_checkpoint(self) -> float:
        """Returns when the next is due: late enough that writing takes little of the run."""
        began = time.monotonic()
        self._note_changes()
        result = self._results("running")[0]
        checkpoint.write(
            self.checkpoint_path, result, self._begun(), self._timetable, self.fit.engine
        )
        now = time.monotonic()
        return now + max(_CHECKPOINT_SECONDS, (now - began) / _CHECKPOINT_OVERHEAD)

    def _results(self, reason: str) -> list[Result]:
        solvers = [self.solver.replace(algorithm=variant) for variant in self.trials.variants]
        runs = [(solver, self._identity or self._describe(solver)) for solver in solvers]
        seconds = (time.monotonic() - self._began) / len(runs)
        return assemble(runs, self._begun(), self.fit.engine, self._timetable, reason, seconds)

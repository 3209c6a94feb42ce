"""A run, from its checked arguments through chunks of generations to its results."""

import functools
import math
import time
import warnings
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from ..core.algorithm import Algorithm
from ..core.digests import UNKNOWN
from ..core.errors import InputError, whole_number
from ..core.identity import array_digest
from ..core.kernels import float_dtype, int_dtype
from ..core.random import trial_words
from ..core.solver import Solver
from . import batching, checkpoint, format1, matching, provenance
from .assembly import assemble
from .batch import Batch, advanced, joined, joined_history
from .compiling import in_this_context, precision
from .engines import Engine, Inputs, call_on_host, engine_for, shared_leaves
from .history import Clock, Marks, Recording
from .progress import ProgressBar
from .result import Result

T = TypeVar("T")

_CHUNK_SECONDS = 0.4
_CHECKPOINT_SECONDS = 1.0
_CHECKPOINT_OVERHEAD = 0.05
_LONGEST_TIMED_CHUNK = 0.02
"""Of the budget, under a time limit: a later stage may be far slower than the pace so far."""
_COMPARED_BYTES = 2**16


def _in_own_precision(method: Callable[..., T]) -> Callable[..., T]:
    @functools.wraps(method)
    def wrapped(job: "Job", *arguments: Any, **keywords: Any) -> T:
        with precision(job.x64):
            return method(job, *arguments, **keywords)

    return wrapped


class Job:
    """`trials` trials of each variant, where variants differ only in numeric settings."""

    def __init__(
        self,
        solver: Solver,
        *,
        trials: int,
        seed: int,
        recording: Recording,
        variants: Sequence[Algorithm] = (),
        checkpoint_path: Any = None,
        batch_size: int | None = None,
        defaults: Sequence[str] = (),
    ) -> None:
        self.solver, self.recording, self._defaults = solver, recording, list(defaults)
        self.x64, self.users_x64 = solver.task.lower.dtype == np.float64, jax.enable_x64.value
        self._clock = Clock.of(solver)
        self._pace: float | None = None
        self.variants = list(variants) or [solver.algorithm]
        self.trials = whole_number("trials", trials, 1, batching.MAX_TRIALS // len(self.variants))
        self.seed = whole_number("seed", seed, 0)
        self.checkpoint_path = checkpoint_path
        self._lane_count = self.trials * len(self.variants)
        self._planned = int(
            self._clock.read(solver.budget.generations, solver.budget.evaluations, True)
        )
        self._marks = Marks(recording.points, self._planned)
        self._devices = batching.devices_for(solver, self._lane_count)
        with precision(self.x64):
            self._use_size(
                batch_size or batching.batch_size(solver, self._lane_count, self._devices)
            )
        self._threads = batching.threads_for(solver, self._devices)
        self._batches: dict[int, Batch] = {}
        self._placed: dict[int, Inputs] = {}
        self._engine: Engine | None = None
        self._seconds = 0.0
        self.sources: list[str | None] = []
        """Digests of the user's files, where values cannot tell that the code has changed."""
        self._identity: dict[str, Any] | None = None

    def _use_size(self, size: int) -> None:
        self.batch_size = size
        self._devices = self._devices[: math.gcd(size, len(self._devices))]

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
        run = provenance.describe_run(solver, self.seed, self.trials, self.recording)
        return run | {"defaults": self._defaults}

    @_in_own_precision
    def prepare(self) -> Engine:
        """Read the checkpoint, compile, and check the memory. It evaluates nothing."""
        if self._engine is None:
            stored = None if self.checkpoint_path is None else self._own_checkpoint()
            if stored:  # another batch size could round differently
                self._use_size(stored.batch_size)
                self._seconds = stored.result.seconds
            self._engine = engine = self._fitted_engine(may_shrink=stored is None)
            self._batches = stored.batches(engine, self._clock, self._marks) if stored else {}
        return self._engine

    def _own_checkpoint(self) -> checkpoint.Checkpoint | None:
        stored, external = (
            checkpoint.read(self.checkpoint_path),
            self.identity()["problem"]["external"],
        )
        if stored is None:
            for path in [path for path, text in external["holds"].items() if text == UNKNOWN][:1]:
                warnings.warn(
                    f"{path} cannot be compared with a later run's, so the checkpoint will go on "
                    'only for jm.external(fn, version="...")',
                    stacklevel=2,
                )
            return None
        begun = stored.result.provenance["identity"]
        difference, doubt = self.compare(begun)
        # A crash is repaired before the run has ended; after that, a change can only be a new one.
        if difference := difference or (None if "running" in stored.result.stop else doubt):
            raise InputError(
                f"checkpoint {stored.path} belongs to another run: {difference}. "
                "Delete it, or name another file"
            )
        if doubt:
            warnings.warn(
                f"checkpoint {stored.path} goes on, though {doubt}. If the function now gives "
                "other values, delete the file",
                stacklevel=2,
            )
        if not format1.wrote(begun):
            external["changing"] = begun["problem"]["external"]["changing"]
        return stored

    @_in_own_precision
    def execute(
        self,
        *,
        seconds: float | None = None,
        callback: Callable[[Result], Any] | None = None,
        progress: bool | None = None,
    ) -> list[Result]:
        """Run to the end, or until time, the callback or Ctrl-C stops it. One result a variant."""
        engine = self.prepare()
        title = f"{self.solver.algorithm.label()} on {self.solver.problem.name}"
        bar, pool = ProgressBar(title, progress), ThreadPoolExecutor(self._callers)
        self._began = time.monotonic() - self._seconds
        deadline = time.monotonic() + (math.inf if seconds is None else seconds)
        checkpoint_due, reason = 0.0, "running"
        try:
            while reason == "running" and (active := self._active()):
                self._run_chunk(engine, pool, active, deadline)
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

    def _asks_to_stop(self, callback: Callable[[Result], Any]) -> bool:
        so_far = self._results("running")[0]
        with precision(self.users_x64):
            return bool(callback(so_far))

    def _note_changes(self) -> None:
        if self._identity is not None and self.solver.problem.is_external:
            self._identity = provenance.with_changes_noted(self._identity, self.solver)

    @functools.cached_property
    def _lanes(self) -> list[np.ndarray]:
        """Each trial's key and settings. Every variant meets the same random streams."""
        structure: Any = jax.tree.structure(self.solver.algorithm)
        settings = []
        for column in zip(*map(structure.flatten_up_to, self.variants), strict=True):
            values = np.array(column)
            dtype = float_dtype() if values.dtype.kind == "f" else int_dtype()
            settings.append(values.astype(dtype).repeat(self.trials, axis=0))
        return [np.tile(trial_words(self.seed, self.trials), (len(self.variants), 1)), *settings]

    def _host_lanes(self, index: int) -> list[np.ndarray]:
        # The last batch is filled with copies of its last trial, so all share one program.
        rows = np.minimum(
            np.arange(self.batch_size) + index * self.batch_size, self._lane_count - 1
        )
        return [column[rows] for column in self._lanes]

    def _fitted_engine(self, may_shrink: bool) -> Engine:
        shared = jax.device_put(shared_leaves(self.solver)[0])
        records = len(self._marks.until(self._planned)) + 1
        while True:
            inputs = Inputs(shared, self._host_lanes(0))
            cores_full = 1 < self._threads <= self._batch_count
            engine = engine_for(self.solver, inputs, self.recording, self._devices, cores_full)
            batching.require_room_for_results(engine, self.solver, self._lane_count, records)
            working = max(program.working_bytes for program in engine.programs)
            limit, smallest = batching.memory_limit(self._devices), len(self._devices)
            if working * self._threads <= limit or self.batch_size == smallest or not may_shrink:
                break
            fitting = self.batch_size * limit // (working * self._threads)
            self.batch_size = max(smallest, fitting - fitting % smallest)
        batching.require_memory(working, self._devices, "one step, with its objective,")
        self._threads = max(1, min(self._threads, limit // max(working, 1)))
        if any(program.runs_alone for program in engine.programs):
            self._threads = 1
        self._callers = batching.callers_for(self._threads, working, limit)
        spare = (limit - working * self._callers) // 2
        self._resident = max(self._threads, spare // batching.bytes_of(engine.state_shapes))
        self._shared = engine.place(shared, by_trial=False)
        return engine

    @property
    def _batch_count(self) -> int:
        return math.ceil(self._lane_count / self.batch_size)

    def _active(self) -> list[int]:
        """The unfinished batches whose states fit in memory together."""
        known = self._batches
        return [i for i in range(self._batch_count) if i not in known or not known[i].done][
            : self._resident
        ]

    def _begun(self) -> list[Batch]:
        count = next(i for i in range(self._batch_count + 1) if i not in self._batches)
        return [self._batches[index] for index in range(count)]

    def _run_chunk(self, engine: Engine, pool: Any, active: list[int], deadline: float) -> None:
        began, rounds = time.monotonic(), math.ceil(len(active) / self._threads)
        allowed = min(_CHUNK_SECONDS, deadline - began)
        if deadline == math.inf:  # each call has a fixed cost, which a short one would not repay
            allowed = max(allowed, rounds * _CHUNK_SECONDS / 20)
        pace = self._pace or (self._earlier_pace(engine) if deadline == math.inf else None)
        length = max(1, int(allowed / rounds / pace)) if pace else 1
        if deadline < math.inf:
            length = min(length, 1 + int(_LONGEST_TIMED_CHUNK * self._planned))
        advance = functools.partial(self._advance, engine, length)
        if self.solver.problem.is_external:
            made = [advance(index) for index in active]
        else:
            made = list(pool.map(in_this_context(advance), active))
        measured = (time.monotonic() - began) / rounds / max(*made, 1)
        cut_short = pace is not None and max(made) < length
        self._pace = min(measured, pace) if pace and cut_short else measured
        engine.last_pace = self._workload, self._pace

    def _earlier_pace(self, engine: Engine) -> float | None:
        """That of the last run on these programs, if it did the same work in each generation."""
        workload, pace = engine.last_pace or (None, None)
        return pace if workload is not None and workload == self._workload else None

    @functools.cached_property
    def _workload(self) -> Hashable:
        """The numbers that a generation's cost can depend on, if they are few enough to compare."""
        leaves = [*jax.tree.leaves(self.solver.evaluator), *self._lanes[1:]]
        size = sum(getattr(leaf, "nbytes", 8) for leaf in leaves)
        if self.solver.problem.is_external or size > _COMPARED_BYTES:
            return None
        return tuple(array_digest(a) if hasattr(a, "dtype") else repr(a) for a in leaves)

    def _advance(self, engine: Engine, length: int, index: int) -> int:
        """Take a batch's clock up to `length` ticks further. Returns how many it made."""
        before, trials = self._batches.get(index), self._lane_count - index * self.batch_size
        host = functools.partial(
            call_on_host, self.solver, min(trials, self.batch_size), x64=self.users_x64
        )
        if index not in self._placed:
            lanes = self._host_lanes(index)
            self._placed[index] = Inputs(self._shared, lanes)
        inputs = self._placed[index]
        if before is None and self.solver.problem.is_external:
            length = 0  # the first population alone is worth keeping if the next one fails
        state = before.state if before and before.state else engine.start(host, inputs)
        start = before.reading if before else -1
        goal = min(max(start, 0) + length, self._planned + 1)
        marks = self._marks.until(goal)
        marks = marks[marks > start][: self.recording.capacity]
        full = len(marks) == self.recording.capacity
        stops = marks if full or goal in marks[-1:] else np.append(marks, goal)
        step = engine.advance(host, inputs, state, stops)
        self._batches[index] = batch = advanced(before, step, self._clock, self._marks, engine)
        if step.error is not None:
            raise step.error
        return batch.reading - max(start, 0)

    def _share_done(self) -> float:
        budget = self.solver.budget
        unit, total = ("generation", budget.generations)
        if not budget.by_generations:
            unit, total = ("evaluations", budget.evaluations)
        shares = (1 if b.done else b.latest[unit].min() / total for b in self._batches.values())
        return float(sum(shares)) / self._batch_count

    def _write_checkpoint(self) -> float:
        """Returns when the next is due: late enough that writing takes little of the run."""
        began, batches = time.monotonic(), self._begun()
        history = joined_history(batches, self._marks, len(batches) * self.batch_size)
        self._note_changes()
        result = self._results("running")[0]
        checkpoint.write(self.checkpoint_path, result, batches, history, self.prepare())
        now = time.monotonic()
        return now + max(_CHECKPOINT_SECONDS, (now - began) / _CHECKPOINT_OVERHEAD)

    def _results(self, reason: str) -> list[Result]:
        engine, batches = self.prepare(), self._begun()
        lanes = min(self._lane_count, len(batches) * self.batch_size)
        arrays = (
            joined([batch.counters(engine) for batch in batches], lanes),
            joined([batch.members for batch in batches], lanes),
            joined_history(batches, self._marks, lanes),
        )
        seconds = (time.monotonic() - self._began) / len(self.variants)
        results = []
        for first, variant in zip(range(0, lanes, self.trials), self.variants, strict=False):
            rows = jax.tree.map(lambda a, first=first: a[first : first + self.trials], arrays)
            solver = self.solver.replace(algorithm=variant)
            identity = self._identity or self._describe(solver)
            results.append(assemble(solver, rows, identity, reason, seconds))
        return results

"""Hooks between a job's chunks: the progress bar, checkpoints, the callback and the time limit."""

import time
from collections.abc import Callable
from typing import Any, Protocol

from ..host.journal import journal_path
from ..host.logbook import Logbook
from ..results.result import Result
from .batch import Batch
from .engines.compiling import precision
from .progress import ProgressBar
from .spec import Spec

_CHECKPOINT_SECONDS = 1.0
_CHECKPOINT_OVERHEAD = 0.05
"""The most of a run's time that writing may take."""


class WatchedJob(Protocol):
    """What a listener reads of a `Job`."""

    spec: Spec
    token: str
    deadline: float
    logbook: Logbook | None

    def share_done(self) -> float: ...
    def begun(self) -> list[Batch]: ...
    def results(self, reason: str) -> list[Result]: ...
    def write_checkpoint(self) -> None: ...


class Listener:
    """Called when a job begins, after each chunk, and when it ends for any reason."""

    def begin(self, job: WatchedJob) -> None:
        """Before the first evaluation."""

    def after_chunk(self, job: WatchedJob) -> str | None:
        """Return a reason to stop the run, or `None` to go on."""
        return None

    def end(self, job: WatchedJob) -> None:
        """After the last evaluation."""


class Progress(Listener):
    """Shows a bar, which with external functions also moves at each call."""

    def __init__(self, bar: ProgressBar) -> None:
        self._bar = bar

    def begin(self, job: WatchedJob) -> None:
        def on_call() -> None:
            if self._bar.is_due:
                self.after_chunk(job)

        if job.logbook:
            job.logbook.on_call = on_call

    def after_chunk(self, job: WatchedJob) -> None:
        share = job.share_done()
        note = ""
        logbook = job.logbook
        spec = job.spec
        if logbook and spec.solver.problem.is_external:
            planned = len(spec.trials) * int(spec.solver.stop_rule.evaluations)
            share = max(share, min(logbook.calls / planned, 1))
            note = f": {logbook.calls:,} calls, {logbook.failures:,} failed"
        self._bar.update(share, note)

    def end(self, job: WatchedJob) -> None:
        self._bar.close()


class Checkpoints(Listener):
    """Writes the checkpoint, seldom enough that writing takes little of the run."""

    _due = 0.0

    def begin(self, job: WatchedJob) -> None:
        if job.logbook and job.spec.solver.problem.is_external:
            # A journal needs a checkpoint to belong to.
            job.write_checkpoint()
            job.logbook.open_journal(job.spec.checkpoint_path, job.token)

    def after_chunk(self, job: WatchedJob) -> None:
        if (began := time.monotonic()) >= self._due:
            job.write_checkpoint()
            now = time.monotonic()
            self._due = now + max(_CHECKPOINT_SECONDS, (now - began) / _CHECKPOINT_OVERHEAD)

    def end(self, job: WatchedJob) -> None:
        if job.logbook and job.spec.solver.problem.is_external:
            job.logbook.catch_up(job.spec.checkpoint_path, job.token)
        if job.begun() or job.logbook:
            job.write_checkpoint()
            journal_path(job.spec.checkpoint_path).unlink(missing_ok=True)


class Callback(Listener):
    """Calls the user's callback with the result so far."""

    def __init__(self, function: Callable[[Result], Any]) -> None:
        self._function = function

    def after_chunk(self, job: WatchedJob) -> str | None:
        so_far = job.results("running")[0]
        with precision(job.spec.users_x64):
            return "callback" if self._function(so_far) else None


class Deadline(Listener):
    """Stops the run once its time is up."""

    def after_chunk(self, job: WatchedJob) -> str | None:
        return "time" if time.monotonic() >= job.deadline else None

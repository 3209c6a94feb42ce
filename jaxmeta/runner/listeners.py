"""Hooks between a job's chunks: the progress bar, checkpoints, the callback and the time limit."""

import time
from collections.abc import Callable
from typing import Any

from ..host.journal import journal_path
from ..results.result import Result
from .engines.compiling import precision
from .progress import ProgressBar

_CHECKPOINT_SECONDS = 1.0
_CHECKPOINT_OVERHEAD = 0.05


class Listener:
    """Called when a job begins, after each chunk, and when it ends for any reason."""

    def begin(self, job: Any) -> None:
        """Before the first evaluation."""

    def after_chunk(self, job: Any) -> str | None:
        """Return a reason to stop the run, or `None` to go on."""
        return None

    def end(self, job: Any) -> None:
        """After the last evaluation."""


class Progress(Listener):
    """Shows a bar, which with external functions also moves at each call."""

    def __init__(self, bar: ProgressBar) -> None:
        self._bar = bar

    def begin(self, job: Any) -> None:
        if job.logbook:
            job.logbook.on_call = lambda: self._bar.is_due and self.after_chunk(job)

    def after_chunk(self, job: Any) -> Any:
        share, note, logbook, spec = job.share_done(), "", job.logbook, job.spec
        if logbook and spec.solver.problem.is_external:
            planned = len(spec.trials) * int(spec.solver.stop_rule.evaluations)
            share = max(share, min(logbook.calls / planned, 1))
            note = f": {logbook.calls:,} calls, {logbook.failures:,} failed"
        self._bar.update(share, note)

    def end(self, job: Any) -> None:
        self._bar.close()


class Checkpoints(Listener):
    """Writes the checkpoint, seldom enough that writing takes little of the run."""

    _due = 0.0

    def begin(self, job: Any) -> None:
        if job.spec.solver.problem.is_external:  # every journal needs a checkpoint to belong to
            job.write_checkpoint()
            job.logbook.open_journal(job.spec.checkpoint_path, job.token)

    def after_chunk(self, job: Any) -> None:
        if (began := time.monotonic()) >= self._due:
            job.write_checkpoint()
            now = time.monotonic()
            self._due = now + max(_CHECKPOINT_SECONDS, (now - began) / _CHECKPOINT_OVERHEAD)

    def end(self, job: Any) -> None:
        if job.spec.solver.problem.is_external:
            job.logbook.catch_up(job.spec.checkpoint_path, job.token)
        if job.begun() or job.logbook:
            job.write_checkpoint()
            journal_path(job.spec.checkpoint_path).unlink(missing_ok=True)


class Callback(Listener):
    """Calls the user's callback with the result so far."""

    def __init__(self, function: Callable[[Result], Any]) -> None:
        self._function = function

    def after_chunk(self, job: Any) -> str | None:
        so_far = job.results("running")[0]
        with precision(job.spec.users_x64):
            return "callback" if self._function(so_far) else None


class Deadline(Listener):
    """Stops the run once its time is up."""

    def after_chunk(self, job: Any) -> str | None:
        return "time" if time.monotonic() >= job.deadline else None

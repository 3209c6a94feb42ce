"""Calling an external function on many points, with workers, time-outs and retries."""

import functools
import threading
from collections.abc import Callable
from concurrent import futures
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from ..core.errors import InputError
from ..core.values import NAN_CAUSE
from .call import ROWS_ARE_POINTS, Call, Reply, users_precision
from .workers import Workers, call_elsewhere

_MOST_WAITING = 256
"""The most calls submitted at once to a user's executor, whose size may change."""
_LONGEST_CAUSE = 300


class Policy(NamedTuple):
    """The options of `external` that say how calls are made and failures handled."""

    batched: bool
    workers: Any
    timeout: float | None
    retries: int
    skips: bool
    batch_size: int | None = None

    @property
    def width(self) -> int:
        """How many calls can run at once."""
        if isinstance(self.workers, int):
            return self.workers
        if hasattr(self.workers, "nthreads"):
            return max(sum(self.workers.nthreads().values()), 1)
        return getattr(self.workers, "_max_workers", None) or 8

    @property
    def needs_processes(self) -> bool:
        """Whether the calls are made in processes of jaxmeta's own."""
        return isinstance(self.workers, int) and (self.workers > 1 or self.timeout is not None)


class Outcome(NamedTuple):
    """The result of an evaluation, after any retries. A batch's has a row for each point."""

    values: Any
    cause: str
    """Why it failed, or nothing."""
    seconds: float
    attempts: int


Report = Callable[[Any, Outcome], None]
"""Gets a point's index, or an array of them, as soon as its outcome is known, on any thread."""


class CallPool:
    """Calls one function under a policy. `close` ends its workers, unless they were lent.

    `takes_rows` gains `True` once the function has answered a batch that is not square.
    """

    def __init__(
        self, call: Call, policy: Policy, x64: bool, takes_rows: set[bool], lent: Workers | None
    ) -> None:
        self._takes_rows = takes_rows
        self._call, self._policy, self._x64, self.width = call, policy, x64, policy.width
        self._own = Workers(self.width) if policy.needs_processes and not lent else None
        self._workers, executor = lent or self._own, policy.workers
        if hasattr(executor, "get_executor"):  # Dask would take equal calls for one
            executor = executor.get_executor(pure=False)
        self._executor = None if isinstance(executor, int) else executor
        self._threads = futures.ThreadPoolExecutor(_MOST_WAITING if self._executor else self.width)
        self._closed: futures.Future[None] = futures.Future()
        self._one_at_a_time = threading.Lock()

    def evaluate(self, points: Any, keys: np.ndarray | None, report: Report) -> None:
        """Evaluate a stack of points, and return when all have been reported."""
        size, pick = len(jax.tree.leaves(points)[0]), _picker(points, keys)
        if self._policy.batched:
            calls = max(min(self.width, size), -(-size // (self._policy.batch_size or size)))
            shares: Any = np.array_split(np.arange(size), calls)
            evaluate = functools.partial(self._evaluate_batch, pick, report)
        else:
            shares, evaluate = range(size), functools.partial(self._evaluate_one, pick, report)
        if self._workers is None and self._executor is None:
            with self._one_at_a_time, users_precision(self._x64):
                for share in shares:
                    evaluate(share)
            return
        begun = [self._threads.submit(evaluate, share) for share in shares]
        for finished in futures.as_completed(begun):
            finished.result()

    def close(self) -> None:
        """Cancel the running calls, and end its own workers."""
        if not self._closed.done():
            self._closed.set_result(None)
        self._threads.shutdown(wait=False, cancel_futures=True)
        if self._own:
            self._own.close()

    def _evaluate_one(self, pick: Any, report: Report, row: Any, first: int = 1) -> None:
        """Evaluate one point, with retries, and report it."""
        seconds, attempt = 0.0, first
        while True:
            reply = self._reply(pick(row))
            seconds, cause = seconds + reply.seconds, _cause(reply)
            if not cause or attempt > self._policy.retries or reply.is_misshapen:
                break
            attempt += 1
        if reply.error is not None and (reply.is_misshapen or not self._policy.skips):
            raise self._with_candidate(reply.error, pick(row)[0])
        values = np.nan if reply.values is None else reply.values
        report(row, Outcome(values, cause, seconds, attempt))

    def _evaluate_batch(self, pick: Any, report: Report, rows: np.ndarray) -> None:
        """Evaluate a batch. If it fails, try its points one by one."""
        if len(rows) == 1:
            return self._evaluate_one(pick, report, rows)
        if self._may_take_columns() and _is_square(*pick(rows)):
            # A function that takes points as columns would answer it, wrongly and unnoticed.
            self._evaluate_batch(pick, report, rows[:-1])
            return self._evaluate_one(pick, report, rows[-1:])
        reply, retries = self._reply(pick(rows)), self._policy.retries
        if reply.error is not None and (reply.is_misshapen or not (retries or self._policy.skips)):
            raise self._with_candidate(reply.error, pick(rows)[0])
        if reply.values is not None:
            failed, seconds = np.isnan(reply.values).any(axis=1), reply.seconds / len(rows)
            report(rows[~failed], Outcome(reply.values[~failed], "", seconds, 1))
            rows = rows[failed]
            if rows.size and not retries:
                return report(rows, Outcome(reply.values[failed], NAN_CAUSE, seconds, 1))
        for row in rows[:, None]:
            self._evaluate_one(pick, report, row, 1 + (reply.values is not None))

    def _may_take_columns(self) -> bool:
        return self._policy.batched and True not in self._takes_rows

    def _reply(self, arguments: tuple[Any, ...]) -> Reply:
        reply = self._dispatch(arguments)
        if self._may_take_columns() and reply.values is not None:
            self._takes_rows.add(not _is_square(*arguments))
        return reply

    def _dispatch(self, arguments: tuple[Any, ...]) -> Reply:
        if self._workers is None and self._executor is None:
            return self._call(*arguments)
        timeout = self._policy.timeout
        if isinstance(self._executor, futures.ThreadPoolExecutor) and timeout is None:
            return self._awaited(self._executor.submit(self._call_here, arguments))
        request = (self._pickled, self._x64, cloudpickle.dumps(arguments), timeout)
        if self._workers is not None:
            return self._workers.call(*request)
        return self._awaited(self._executor.submit(call_elsewhere, *request))  # type: ignore[union-attr]

    def _call_here(self, arguments: tuple[Any, ...]) -> Reply:
        with users_precision(self._x64):
            return self._call(*arguments)

    @functools.cached_property
    def _pickled(self) -> bytes:
        try:
            return cloudpickle.dumps(self._call)
        except Exception as error:
            raise InputError(
                f"the external {self._call.role} cannot be sent to a worker ({error}); let it open "
                "files and connections itself, or give workers= a ThreadPoolExecutor and no timeout"
            ) from error

    def _awaited(self, future: "futures.Future[Reply]") -> Reply:
        either: list[Any] = [future, self._closed]
        futures.wait(either, return_when=futures.FIRST_COMPLETED)
        if not future.done():
            future.cancel()
            raise futures.CancelledError
        if isinstance(error := future.exception(), futures.BrokenExecutor):
            error.add_note(
                "give timeout=, and each call gets a process whose death spares the rest"
            )
            raise error
        return future.result() if error is None else Reply(None, 0.0, error)

    def _with_candidate(self, error: BaseException, point: Any) -> BaseException:
        with np.printoptions(floatmode="unique"):
            error.add_note(f"raised by the external {self._call.role} at the candidate {point!r}")
        if self._may_take_columns() and ROWS_ARE_POINTS not in str(error):
            error.add_note(ROWS_ARE_POINTS)
        return error


def _picker(points: Any, keys: np.ndarray | None) -> Callable[[Any], tuple[Any, ...]]:
    """A function from an index, or an array of them, to a `Call`'s arguments, as copies."""
    structure: Any
    leaves, structure = jax.tree.flatten(points)

    def pick(rows: Any) -> tuple[Any, ...]:
        key = None if keys is None else keys[rows]
        if isinstance(rows, int):
            parts = (leaf.item(rows) if leaf.ndim == 1 else leaf[rows].copy() for leaf in leaves)
            return structure.unflatten(parts), key, None
        return structure.unflatten(leaf[rows] for leaf in leaves), key, len(rows)

    return pick


def _is_square(points: Any, _: Any, rows: int) -> bool:
    """Whether a batch has as many points as variables, so that a transpose would pass."""
    return any(rows in leaf.shape[1:] for leaf in jax.tree.leaves(points))


def _cause(reply: Reply) -> str:
    values = reply.values
    if reply.error is not None:
        text = " ".join(f"{type(reply.error).__name__}: {reply.error}".split())
        return text.removesuffix(":")[:_LONGEST_CAUSE]
    if values is None:
        return "returned None"
    has_nan = values != values if isinstance(values, float) else np.isnan(values).any()
    return NAN_CAUSE if has_nan else ""

"""Calling an external function on many points, with workers, time-outs and retries."""

import functools
import threading
import time
import uuid
from collections.abc import Callable
from concurrent import futures
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from ..base.errors import InputError
from ..problem.values import NAN_CAUSE
from .call import ROWS_ARE_POINTS, Call, Reply, WrongOutputError, users_precision
from .generators import generators_in
from .workers import Workers, call_elsewhere

MOST_CALLS = 4096
"""The most calls submitted at once to a user's executor, whose size may change."""
_LONGEST_CAUSE = 300
_MOST_CANCELLATIONS = 3
_GRACE_SECONDS = 3.0
_ENDING = (1, 2, 9, 15)
"""SIGHUP, SIGINT, SIGKILL and SIGTERM."""
RECOUNT_SECONDS = 0.5


class Policy(NamedTuple):
    """The options of `external` that say how calls are made and failures handled."""

    batched: bool
    workers: Any
    timeout: float | None
    retries: int
    skips: bool
    batch_size: int | None = None
    feasible_only: bool = False

    @property
    def is_elastic(self) -> bool:
        """Whether its workers may come and go, as a Dask cluster's do."""
        return hasattr(self.workers, "nthreads")

    @property
    def width(self) -> int:
        """How many calls can run at once."""
        if isinstance(self.workers, int):
            return self.workers
        if self.is_elastic:
            # An adaptive cluster grows only while a call is waiting.
            grows = getattr(getattr(self.workers, "cluster", None), "_adaptive", None) is not None
            return max(sum(self.workers.nthreads().values()) + grows, 1)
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
        self.is_noisy = False
        """Whether copies of the function must not share their random draws."""
        self._call = call
        self._policy = policy
        self._x64 = x64
        self._width = policy.width
        self._counted = time.monotonic()
        self.is_patient = False
        self._longest = 0.0
        """Whether failures are stored for good, so that it must first rule out a shutdown."""
        self._own = Workers(self.width) if policy.needs_processes and not lent else None
        self._workers = lent or self._own
        executor = policy.workers
        if hasattr(executor, "get_executor"):  # Dask would take equal calls for one
            executor = executor.get_executor(pure=False)
        self._executor = None if isinstance(executor, int) else executor
        self._threads = futures.ThreadPoolExecutor(MOST_CALLS if self._executor else self.width)
        self._closed = threading.Event()
        self._awaiting: set[threading.Event] = set()
        self._one_at_a_time = threading.Lock()

    @property
    def width(self) -> int:
        """How many calls can run at once now."""
        if self._policy.is_elastic and time.monotonic() > self._counted + RECOUNT_SECONDS / 2:
            self._width = self._policy.width
            self._counted = time.monotonic()
        return self._width

    def evaluate(
        self, points: Any, keys: np.ndarray | None, report: Report, receipts: Any = None
    ) -> None:
        """Evaluate a stack of points, and return when all have been reported.

        `receipts` gives a point's `Receipt` by its index, for the pool's own processes.
        """
        receipts = receipts if self._workers and not self._policy.batched else None
        size = len(jax.tree.leaves(points)[0])
        pick = _picker(points, keys, receipts)
        if self._policy.batched:
            calls = max(min(self.width, size), -(-size // (self._policy.batch_size or size)))
            shares: Any = np.array_split(np.arange(size), calls)
            evaluate = functools.partial(self._evaluate_batch, pick, report)
        else:
            shares = range(size)
            evaluate = functools.partial(self._evaluate_one, pick, report)
        if self._workers is None and self._executor is None:
            with self._one_at_a_time, users_precision(self._x64):
                for share in shares:
                    evaluate(share)
            return
        begun = [self._threads.submit(evaluate, share) for share in shares]
        for finished in futures.as_completed(begun):
            finished.result()

    def close(self) -> None:
        """Cancel the running calls, and end its own workers. Finished ones are still reported."""
        self._closed.set()
        self._threads.shutdown(wait=False, cancel_futures=True)
        for ended in [*self._awaiting]:
            ended.set()
        if self._own:
            self._own.close()
        self._threads.shutdown(wait=self._workers is self._own)

    def _evaluate_one(self, pick: Any, report: Report, row: Any, first: int = 1) -> None:
        """Evaluate one point, with retries, and report it."""
        seconds = 0.0
        attempt = first
        while True:
            reply = self._reply(pick(row))
            seconds = seconds + reply.seconds
            cause = _cause(reply)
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
        reply = self._reply(pick(rows))
        retries = self._policy.retries
        if reply.error is not None and (reply.is_misshapen or not (retries or self._policy.skips)):
            raise self._with_candidate(reply.error, pick(rows)[0])
        if reply.values is not None:
            failed = np.isnan(reply.values).any(axis=1)
            seconds = reply.seconds / len(rows)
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
        if self.is_patient:
            self._longest = max(self._longest, reply.seconds)
            if _cause(reply) and self._closed.wait(self._grace(reply.error)):
                raise futures.CancelledError
        if self._may_take_columns() and reply.values is not None:
            self._takes_rows.add(not _is_square(*arguments))
        return reply

    def _grace(self, error: Any) -> float:
        """Seconds to hold a failure back. A scheduler may signal a simulator before the run."""
        if isinstance(error, TimeoutError | WrongOutputError):
            return 0
        code = getattr(error, "returncode", getattr(error, "code", None))
        was_killed = isinstance(code, int) and (-code in _ENDING or code - 128 in _ENDING)
        return _GRACE_SECONDS if was_killed else min(self._longest, _GRACE_SECONDS)

    def _dispatch(self, arguments: tuple[Any, ...]) -> Reply:
        if self._workers is None and self._executor is None:
            return self._call(*arguments)
        timeout = self._policy.timeout
        if isinstance(self._executor, futures.ThreadPoolExecutor) and timeout is None:
            return self._on_executor(self._call_here, arguments)
        request = (self._pickled, self._x64, cloudpickle.dumps(arguments), timeout)
        if self._workers is not None:
            return self._workers.call(*request)
        return self._on_executor(call_elsewhere, *request)

    def _call_here(self, arguments: tuple[Any, ...], ticket: str) -> Reply:
        with users_precision(self._x64):
            return self._call(*arguments)

    @functools.cached_property
    def _pickled(self) -> bytes:
        try:
            has_copies = self._executor is not None or self.width > 1
            generators = generators_in(self._call) if self.is_noisy and has_copies else ()
            return cloudpickle.dumps(self._call._replace(generators=generators))
        except Exception as error:
            raise InputError(
                f"the external {self._call.role} cannot be sent to a worker ({error}); let it open "
                "files and connections itself, or give workers= a ThreadPoolExecutor and no timeout"
            ) from error

    def _on_executor(self, *call: Any) -> Reply:
        """A call that something else has cancelled has not failed, and is made again."""
        for _ in range(_MOST_CANCELLATIONS):
            ticket = uuid.uuid4().hex
            future = self._ended(self._executor.submit(*call, ticket))  # type: ignore[union-attr]
            if not future.cancelled() and not isinstance(
                future.exception(), futures.CancelledError
            ):
                break
        else:
            raise RuntimeError(f"the executor has cancelled a call {_MOST_CANCELLATIONS} times")
        if isinstance(error := future.exception(), futures.BrokenExecutor):
            error.add_note(
                "give timeout=, and each call gets a process whose death spares the rest"
            )
            raise error
        return future.result() if error is None else Reply(None, 0.0, error)

    def _ended(self, future: "futures.Future[Reply]") -> "futures.Future[Reply]":
        ended = threading.Event()  # `futures.wait` misses a cancellation that no worker has seen
        self._awaiting.add(ended)
        future.add_done_callback(lambda _: ended.set())
        while not (self._closed.is_set() or ended.wait(RECOUNT_SECONDS)):
            if getattr(self._policy.workers, "status", None) == "closed":
                raise RuntimeError("the Dask client was closed while it had calls to make")
        self._awaiting.discard(ended)
        if self._closed.is_set() and (future.cancel() or not future.done()):
            raise futures.CancelledError
        return future

    def _with_candidate(self, error: BaseException, point: Any) -> BaseException:
        with np.printoptions(floatmode="unique"):
            error.add_note(f"raised by the external {self._call.role} at the candidate {point!r}")
        if self._may_take_columns() and ROWS_ARE_POINTS not in str(error):
            error.add_note(ROWS_ARE_POINTS)
        return error


def _picker(
    points: Any, keys: np.ndarray | None, receipts: Any
) -> Callable[[Any], tuple[Any, ...]]:
    """A function from an index, or an array of them, to a `Call`'s arguments, as copies."""
    structure: Any
    leaves, structure = jax.tree.flatten(points)

    def pick(rows: Any) -> tuple[Any, ...]:
        key = None if keys is None else keys[rows]
        if isinstance(rows, int):
            parts = (leaf.item(rows) if leaf.ndim == 1 else leaf[rows].copy() for leaf in leaves)
            return structure.unflatten(parts), key, None, *([receipts(rows)] if receipts else [])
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

"""Plain Python functions as objectives and constraints."""

import contextlib
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..base.errors import InputError, flag, known_name, real_number, whole_number
from ..base.precision import RoundingWatch
from ..problem.values import Declared, Evaluation
from .call import Call
from .pool import MOST_CALLS, CallPool, Outcome, Policy
from .workers import Workers


class External(Declared):
    """A function that runs on the host. Make one with `external`."""

    def __init__(
        self, fn: Callable[..., Any] | None, outputs: Any, policy: Policy, version: Any, cache: bool
    ) -> None:
        if fn is not None and not callable(fn):
            raise InputError(f"external needs a function, got {fn!r}")
        self.fn = fn
        self.policy = policy
        self.cache = cache
        self.batched = policy.batched
        self.workers = policy.workers
        self.is_elastic = policy.is_elastic
        self.feasible_only = policy.feasible_only
        super().__init__(outputs)
        self.version = None if version is None else str(version)
        self._own_workers: Workers | None = None
        self.rounding = RoundingWatch()
        self._takes_rows: set[bool] = set()

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        """Call the wrapped function as it is."""
        return self._function()(*arguments, **keywords)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_own_workers": None}

    def in_batches(self, size: int) -> "External":
        policy = self.policy._replace(batch_size=size)
        return External(self.fn, Evaluation(*self.widths), policy, self.version, self.cache)

    def around(self, fn: Any, outputs: int) -> "External":
        return External(fn, outputs, self.policy._replace(batched=False), self.version, self.cache)

    def pool(
        self, role: str, data: Any, x64: bool, lent: Workers | None = None, *, is_fit: bool = False
    ) -> CallPool:
        """A pool that calls this function in the precision `x64`."""
        given = () if data is None else (jax.tree.map(_on_host, data),)
        call = Call(self._function(), role, self.widths, given, is_fit and role == "objective")
        return CallPool(call, self.policy, x64, self._takes_rows, lent)

    def evaluate(
        self,
        role: str,
        points: Any,
        active: np.ndarray,
        data: Any,
        keys: Any = None,
        *,
        is_fit: bool = False,
    ) -> np.ndarray:
        """One row of values for each point of a stack; NaN, without a call, where not `active`.

        This serves a `Solver`, which has no end, so its workers live as long as this object.
        """
        rows = np.flatnonzero(active)
        values = np.full((len(active), sum(self.widths)), np.nan)

        def report(index: Any, outcome: Outcome) -> None:
            values[rows[index]] = outcome.values

        if not rows.size:
            return values
        if self._own_workers is None and self.policy.needs_processes:
            self._own_workers = Workers(self.workers)
            weakref.finalize(self, self._own_workers.close)
        pool = self.pool(role, data, jax.enable_x64.value, self._own_workers, is_fit=is_fit)
        try:
            with contextlib.closing(pool):
                points, keys = jax.tree.map(lambda leaf: leaf[rows], (points, keys))
                pool.evaluate(points, keys, report)
        except BaseException:
            self.end_workers()
            raise
        return values

    def end_workers(self) -> None:
        """End the workers that `evaluate` has kept."""
        kept = self._own_workers
        self._own_workers = None
        if kept:
            kept.close()

    def identity(self) -> Any:
        return self.fn, tuple(self.widths), self.policy

    def concurrency(self) -> int:
        # A cluster that may grow must not be left with a search that makes one call at a time.
        return max(self.policy.width, 3) if self.policy.is_elastic else self.policy.width

    def _function(self) -> Callable[..., Any]:
        if self.fn is None:
            raise InputError(
                "external(None) has no function to call; use Solver.ask and tell, or a Campaign"
            )
        return self.fn


def _on_host(leaf: Any) -> Any:
    """`jax.device_get`, except that a masked array keeps its mask."""
    return leaf if isinstance(leaf, np.ma.MaskedArray) else jax.device_get(leaf)


def external(
    fn: Callable[..., Any] | None,
    *,
    batched: bool = False,
    outputs: int | Evaluation | None = None,
    workers: Any = 1,
    timeout: float | None = None,
    retries: int = 0,
    on_error: str = "raise",
    cache: bool = True,
    version: Any = None,
    feasible_only: bool = False,
) -> External:
    """Wrap a plain Python or NumPy function as an objective or a constraint.

    A call that returns `None`, NaN or a masked value is a failed evaluation, and the search goes
    on. Of a fit's residuals, the masked ones are left out of the sum.

    Args:
        fn: Takes one candidate: a Python number for a scalar variable, and a NumPy array for
            others. `None` stands for values that you will tell to a `Campaign` or a `Solver`.
        batched: `fn` takes `(k, n)`, a row for each point, and returns `(k,)` or `(k, outputs)`.
        outputs: How many values `fn` returns for a candidate, if not one. For a function that
            returns an `Evaluation`, the counts: `Evaluation(f=1, ineq=3)`.
        workers: How many processes make the calls, or a `concurrent.futures` executor or a Dask
            client that does.
        timeout: Seconds after which a call is ended, with the programs that it has started. Calls
            are then made in another process, even by one worker.
        retries: How many more times a failed call is made. Together they are one evaluation.
        on_error: What follows an exception, a time-out or a dead worker: "raise" ends the run, and
            "skip" records a failed evaluation.
        cache: Whether a trial answers a point that it has evaluated before from memory, at no cost.
            A noisy problem never does.
        version: A text that a checkpoint knows the function by, in place of what it holds. Change
            it whenever the function's values change.
        feasible_only: Make no call at a point that the problem's `jax.numpy` inequalities rule out.
            Such a point costs no budget.

    Returns:
        What to give `Problem` in place of the function.

    Example:
        >>> problem = jm.Problem(jm.external(lambda x: max(x, 0.5)), jm.Real(0, 1))
        >>> print(problem.evaluate(0.25).f)
        0.5
    """
    if timeout is not None and (timeout := real_number("timeout", timeout)) <= 0:
        raise InputError(f"timeout must be more than 0 seconds, got {timeout!r}")
    if not hasattr(workers, "submit"):
        workers = whole_number("workers", workers, 1, MOST_CALLS)
    policy = Policy(
        batched=flag("batched", batched),
        workers=workers,
        timeout=timeout,
        retries=whole_number("retries", retries, 0),
        skips=known_name("on_error", on_error, ("raise", "skip")) == "skip",
        feasible_only=flag("feasible_only", feasible_only),
    )
    return External(fn, outputs, policy, version, flag("cache", cache))

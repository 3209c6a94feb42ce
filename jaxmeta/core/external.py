"""Plain Python functions as objectives and constraints."""

import contextlib
import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .errors import InputError, flag, whole_number
from .precision import RoundingWatch
from .values import Evaluation, as_vector


class External:
    """A function that runs on the host. Make one with `external`."""

    def __init__(
        self,
        fn: Callable[..., Any] | None,
        batched: bool,
        outputs: Any,
        workers: int,
        version: Any = None,
    ) -> None:
        if fn is not None and not callable(fn):
            raise InputError(f"external needs a function, got {fn!r}")
        self.fn = fn
        self.batched = flag("batched", batched)
        self.workers = whole_number("workers", workers)
        self.combined = isinstance(outputs, Evaluation)
        counts = outputs if self.combined else Evaluation(1 if outputs is None else outputs)
        self.widths = [whole_number("outputs", counts.f)]
        self.widths += [whole_number("outputs", width or 0, 0) for width in counts[1:]]
        self.version = None if version is None else str(version)
        self._pool: Any = None
        self._watch = RoundingWatch()

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        """Call the wrapped function as it is."""
        if self.fn is None:
            raise InputError("external(None) has no function to call; use Solver.ask and tell")
        return self.fn(*arguments, **keywords)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pool": None}

    def evaluate(
        self, role: str, points: Any, active: np.ndarray, data: tuple[Any, ...], keys: Any = None
    ) -> np.ndarray:
        """One row of values for each point of a stack; NaN, without a call, where not `active`."""
        rows = np.flatnonzero(active)
        values = np.full((len(active), sum(self.widths)), np.nan)
        if rows.size:
            # More shares than workers even out calls of unequal length.
            wanted = self.workers * (1 if self.batched or self.workers == 1 else 4)
            shares = np.array_split(rows, min(wanted, rows.size))
            work = [_rows((points, keys), share) for share in shares]
            evaluate = functools.partial(self._evaluate_share, role, data)
            values[rows] = np.concatenate(self._spread(evaluate, work))
        return values

    def narrowed(self, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """The rows of `evaluate` as `dtype`, with a warning if that hides their differences."""
        return self._watch.narrowed(values, dtype)

    def identity(self) -> Any:
        """What a closure that holds this function is known by."""
        return self.fn, self.batched, tuple(self.widths), self.workers

    def split(self, values: Any) -> Evaluation:
        """The columns of `evaluate` as objective, inequalities and equalities."""
        f, ineq, eq = self.widths
        return Evaluation(
            values[..., :f],
            values[..., f : f + ineq] if ineq else None,
            values[..., f + ineq :] if eq else None,
        )

    def _spread(self, evaluate: Callable[[Any], np.ndarray], work: list[Any]) -> list[np.ndarray]:
        if self.workers == 1:
            return [evaluate(share) for share in work]
        if self._pool is None:
            # Forking is unsafe once JAX runs threads; loky spawns, and can send a lambda.
            from loky import ProcessPoolExecutor

            self._pool = ProcessPoolExecutor(self.workers)
            weakref.finalize(self, self._pool.shutdown, wait=False)
        try:
            return list(self._pool.map(evaluate, work))
        except BaseException:
            # A pool that has lost a worker refuses all later work, and busy workers would run on.
            pool, self._pool = self._pool, None
            pool.shutdown(kill_workers=True)
            raise

    def _evaluate_share(self, role: str, data: tuple[Any, ...], share: Any) -> np.ndarray:
        def call(points: Any, keys: Any) -> Any:
            keywords = {} if keys is None else {"key": keys}
            # The function gets a copy, so that the error can show the point as it was given.
            with _showing(role, points):
                return self(jax.tree.map(_copy, points), *data, **keywords)

        size = len(jax.tree.leaves(share)[0])
        if self.batched:
            return self._checked(role, call(*share), size)
        structure: Any
        leaves, structure = jax.tree.flatten(share)
        columns = (leaf.tolist() if leaf.ndim == 1 else leaf for leaf in leaves)  # plain numbers
        outputs = [call(*structure.unflatten(row)) for row in zip(*columns, strict=True)]
        if self.widths == [1, 0, 0] and all(isinstance(value, float) for value in outputs):
            return np.array(outputs)[:, None]
        return np.stack([self._checked(role, output, None) for output in outputs])

    def _checked(self, role: str, output: Any, rows: int | None) -> np.ndarray:
        combined = isinstance(output, Evaluation)
        parts = zip((role, "ineq", "eq"), output if combined else (output, None, None), strict=True)
        blocks = [_block(name, part, rows) for name, part in parts]
        widths = [block.shape[-1] for block in blocks]
        if widths != self.widths:
            fix = "jm.Evaluation(f={}, ineq={}, eq={})".format(*widths) if combined else widths[0]
            raise InputError(
                f"the external {role} returned {sum(widths)} values for each candidate, but "
                f"outputs declares {sum(self.widths)}; write jm.external(fn, outputs={fix})"
            )
        return np.concatenate(blocks, axis=-1)


def external(
    fn: Callable[..., Any] | None,
    *,
    batched: bool = False,
    outputs: int | Evaluation | None = None,
    workers: int = 1,
    version: Any = None,
) -> External:
    """Wrap a plain Python or NumPy function as an objective or a constraint.

    Args:
        fn: Takes one candidate: a Python number for a scalar variable, and a NumPy array for
            others. `None` stands for values that you will compute and hand to `Solver.tell`.
        batched: `fn` takes `(k, n)` and returns `(k,)` or `(k, outputs)`.
        outputs: How many values `fn` returns for a candidate, if not one. For a function that
            returns an `Evaluation`, the counts: `Evaluation(f=1, ineq=3)`.
        workers: Processes that share the candidates.
        version: A text that a checkpoint knows the function by, in place of what it holds. Change
            it whenever the function's values change.
    """
    return External(fn, batched, outputs, workers, version)


def _rows(tree: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def _copy(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _block(role: str, value: Any, rows: int | None) -> np.ndarray:
    if value is None and role != "objective":
        return np.zeros((0,) if rows is None else (rows, 0))
    if rows is None:
        return as_vector(role, value, np)
    array = np.asarray(value)
    if array.ndim not in (1, 2) or len(array) != rows:
        raise InputError(
            f"a batched {role} must return shape ({rows},) or ({rows}, outputs) for {rows} "
            f"candidates, got {array.shape}"
        )
    return as_vector(role, array.ravel(), np).reshape(rows, -1)


@contextlib.contextmanager
def _showing(role: str, points: Any) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        with np.printoptions(floatmode="unique"):
            error.add_note(f"raised by the external {role} at the candidate {points!r}")
        raise

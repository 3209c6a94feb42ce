"""One call of an external function, with its output checked. Workers import this without JAX."""

import contextlib
import os
import pickle
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from ..base.errors import InputError
from ..problem.values import Evaluation, as_vector, plain_numbers
from .generators import RandomSource, reseed

ROWS_ARE_POINTS = (
    "each row of a batch is a point: for a function that takes columns, as under SciPy's "
    "vectorized=True, give lambda x: fn(x.T).T"
)


class WrongOutputError(InputError):
    """The function does not return what was declared. No retry or `on_error` passes over it."""


class Reply(NamedTuple):
    """The values or the error of one call, and its duration."""

    values: Any
    """A float, a row, or for a batch a matrix; `None` if the call returned that, or raised."""
    seconds: float
    error: BaseException | None = None

    @property
    def is_misshapen(self) -> bool:
        return isinstance(self.error, WrongOutputError)

    def __reduce__(self) -> Any:
        return _rebuilt_reply, (self.values, self.seconds, self.error and _packed(self.error))


class Call(NamedTuple):
    """An external function in one role, with the problem's data."""

    function: Callable[..., Any]
    role: str
    widths: list[int]
    data: tuple[Any, ...]
    is_fit: bool = False
    """Whether its objective values are residuals."""
    generators: tuple[RandomSource, ...] = ()
    """Copies of the random generators that the function holds, which each call seeds afresh."""

    def __call__(self, point: Any, key: Any, rows: int | None, receipt: Any = None) -> Reply:
        """`rows` is the size of a batch, and `None` for one point."""
        for generator in self.generators:
            reseed(generator)
        reply = self._reply(point, key, rows)
        if receipt is not None and reply.values is not None:
            receipt.enter(reply.values, reply.seconds)
        return reply

    def _reply(self, point: Any, key: Any, rows: int | None) -> Reply:
        began = time.perf_counter()
        try:
            output = self.function(point, *self.data, **({} if key is None else {"key": key}))
        except (Exception, SystemExit) as error:
            if isinstance(error, SystemExit) and _is_from_a_signal_handler(error):
                raise
            return Reply(None, time.perf_counter() - began, error)
        seconds = time.perf_counter() - began
        if output is None or (isinstance(output, float) and not rows and self.widths == [1, 0, 0]):
            return Reply(output, seconds)
        try:
            return Reply(self._checked(output, rows), seconds)
        except InputError as error:
            return Reply(None, seconds, WrongOutputError(*error.args))

    def _checked(self, output: Any, rows: int | None) -> np.ndarray:
        combined = isinstance(output, Evaluation)
        parts = output if combined else Evaluation(output)
        blocks = list(map(_block, (self.role, "ineq", "eq"), parts, [rows] * 3))
        if self.is_fit and np.isnan(blocks[0]).any():
            # As in np.ma, masked residuals add nothing to the sum, unless no other is left.
            has_numbers = ~np.isnan(blocks[0]).all(axis=-1, keepdims=True)
            blocks[0] = np.where(has_numbers, _block(self.role, parts.f, rows, masked=0.0), np.nan)
        widths = [block.shape[-1] for block in blocks]
        values = np.concatenate(blocks, axis=-1)
        if widths == self.widths:
            return values
        if parts.f is None or (widths[0] and np.isnan(blocks[0]).all()):  # a failure has any shape
            return np.full((*values.shape[:-1], sum(self.widths)), np.nan)
        fix = "jm.Evaluation(f={}, ineq={}, eq={})".format(*widths) if combined else widths[0]
        raise InputError(
            f"the external {self.role} returned {sum(widths)} values for each candidate, but "
            f"outputs declares {sum(self.widths)}; write jm.external(fn, outputs={fix})"
        )


def _is_from_a_signal_handler(error: BaseException) -> bool:
    """A handler runs inside whatever it interrupts, but its exit is no failure of that."""
    handlers = (signal.getsignal(number) for number in signal.valid_signals())
    codes = {getattr(handler, "__code__", None) for handler in handlers}
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__))


def _block(role: str, value: Any, rows: int | None, masked: float = np.nan) -> np.ndarray:
    """One part of a function's output as a vector, or for a batch as a matrix."""
    if value is None:
        return np.zeros((0,) if rows is None else (rows, 0))
    if rows and value is np.ma.masked:
        return np.full((rows, 1), np.nan)
    if rows and isinstance(value, list | tuple):  # it stands for a whole row, as None does
        value = [None if item is np.ma.masked else item for item in value]
    value = plain_numbers(value, masked)
    if isinstance(value, list):
        like = next((item for item in value if item is not None), 0.0) if rows else 0.0
        value = [np.full(np.shape(like), np.nan) if item is None else item for item in value]
    if rows is None:
        return as_vector(role, value)
    array = np.asarray(value)
    if array.ndim not in (1, 2) or len(array) != rows:
        raise InputError(
            f"a batched {role} must return shape ({rows},) or ({rows}, outputs) for {rows} "
            f"candidates, got {array.shape}; {ROWS_ARE_POINTS}"
        )
    return as_vector(role, array.ravel()).reshape(rows, -1)


@contextlib.contextmanager
def users_precision(x64: bool) -> Iterator[None]:
    """Set JAX's precision for the user's function, without importing JAX."""
    if (jax := sys.modules.get("jax")) is None:
        os.environ["JAX_ENABLE_X64"] = str(int(x64))
    with jax.enable_x64(x64) if jax and jax.enable_x64.value != x64 else contextlib.nullcontext():
        yield


def _packed(error: BaseException) -> list[bytes]:
    """An exception's message, then its pickles in several forms, the most faithful first."""
    frames = "".join(traceback.format_tb(error.__traceback__)[1:]).rstrip()
    if frames:
        error.add_note(f"in a worker:\n{frames}")
    stand_in = RuntimeError(f"{type(error).__name__}: {error}")
    ways = []
    # Pickle calls the class with the exception's `args`, which its own __init__ may not take.
    for way in (error, (type(error), error.args, vars(error)), stand_in):
        with contextlib.suppress(Exception):
            ways.append(cloudpickle.dumps(way))
    return [str(error).encode(errors="replace"), *ways]


def _rebuilt_reply(values: Any, seconds: float, packed: list[bytes] | None) -> Reply:
    error = None
    for way in (packed or [])[1:]:
        with contextlib.suppress(Exception):
            error = pickle.loads(way)
            if isinstance(error, tuple):
                kind, arguments, fields = error
                error = kind.__new__(kind, *arguments)
                vars(error).update(fields)
            if packed and str(error).encode(errors="replace") == packed[0]:
                break
    return Reply(values, seconds, error)

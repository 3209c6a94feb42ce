"""The processes of `jax.distributed` that share a run's batches."""

import dataclasses
import json
import os
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from ..base.digests import digest
from .engines.compiling import own_settings
from .spec import Spec

T = TypeVar("T")

_SHORT = 1024
"""Bytes of a message that go with its length. Each size that is sent is compiled for."""


@dataclasses.dataclass(frozen=True)
class Team:
    """All of its processes must make the same calls, in the same order."""

    rank: int = 0
    size: int = 1

    def owns(self, batch: int) -> bool:
        """Whether this process makes that batch."""
        return batch % self.size == self.rank

    def gathered(self, value: T) -> list[T]:
        """Every process's value, by rank."""
        if self.size == 1:
            return [value]
        message = pickle.dumps(value)
        message = len(message).to_bytes(8, "little") + message
        rows = _gathered(message[:_SHORT], _SHORT)
        longest = 8 + max(int.from_bytes(row[:8], "little") for row in rows)
        rows = rows if longest <= _SHORT else _gathered(message, 1 << longest.bit_length())
        return [pickle.loads(row[8:]) for row in rows]

    def from_first(self, function: Callable[[], T]) -> T:
        """What `function` returns, or raises, in the first process."""
        if self.size == 1:
            return function()
        outcome: Any = None, None
        try:
            outcome = outcome if self.rank else (function(), None)
        except Exception as raised:
            outcome = None, raised
        value, error = self.gathered(outcome)[0]
        if error is not None:
            raise error
        return value


ALONE = Team()


def team_for(spec: Spec) -> Team:
    """All processes, if each has asked for this very run, and it is one that can be shared."""
    if jax.process_count() == 1 or spec.recording.logs or jax.default_device.value is not None:
        return ALONE
    team = Team(jax.process_index(), jax.process_count())
    with own_settings(spec.x64):
        marks = team.gathered(_mark(spec))
    return team if marks[0] is not None and len(set(marks)) == 1 else ALONE


def _mark(spec: Spec) -> str | None:
    """Equal for equal runs, and made without evaluating anything."""
    solver = spec.solver
    path = spec.checkpoint_path
    leaves = [*jax.tree.leaves(solver), *spec.trials.stacks.values(), *solver.task.known_limits]
    if not all(getattr(leaf, "is_fully_addressable", True) for leaf in leaves):
        return None  # the data lies on all processes, which must then make every evaluation
    traces = [trace.digest() for trace in solver.evaluator.traces.values()]
    run = json.dumps([spec.describe(solver), path and os.fspath(path)], sort_keys=True)
    return digest([run, traces, leaves, solver.task.sign, solver.task.eq_tol])


def _gathered(message: bytes, length: int) -> list[bytes]:
    from jax.experimental import multihost_utils

    padded = np.frombuffer(message.ljust(length, b"\0"), np.uint8)
    return [row.tobytes() for row in multihost_utils.process_allgather(padded)]

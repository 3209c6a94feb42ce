"""Choosing a chunk's length, so that time limits, callbacks and Ctrl-C act promptly."""

import math
import weakref
from collections.abc import Hashable
from typing import Any

import jax

from ..base.programs import array_digest
from .engines.engine import Engine

_LONGEST_TIMED_CHUNK = 0.02
"""A share of the budget. Under a time limit, a later stage may be far slower than the first."""
_COMPARED_BYTES = 2**16
_last_runs: weakref.WeakKeyDictionary[Engine, tuple[Hashable, float]] = weakref.WeakKeyDictionary()


class Pacer:
    """Measures the seconds per tick, and reuses the last run's if its `numbers` are the same."""

    def __init__(self, engine: Engine, numbers: Any, ticks: int, timed: bool) -> None:
        self._engine = engine
        self._workload = _workload(numbers)
        self._longest = 1 + int(_LONGEST_TIMED_CHUNK * ticks) if timed else math.inf
        workload, pace = _last_runs.get(engine, (None, None))
        same_work = workload is not None and workload == self._workload
        self.pace = pace if same_work and not timed else None

    def length(self, seconds: float) -> int:
        """How many ticks fit in this time."""
        return int(max(1, min(seconds / self.pace, self._longest))) if self.pace else 1

    def note(self, seconds: float, made: int, wanted: int) -> None:
        """Record a chunk's time. A chunk that ended early can only lower the estimate."""
        measured = seconds / max(made, 1)
        self.pace = min(measured, self.pace) if self.pace and made < wanted else measured
        _last_runs[self._engine] = self._workload, self.pace


def _workload(tree: Any) -> Hashable:
    """A key for the run's data and settings, or `None` if they are too large to compare."""
    numbers = jax.tree.leaves(tree)
    if tree is None or sum(getattr(leaf, "nbytes", 8) for leaf in numbers) > _COMPARED_BYTES:
        return None
    # One search's program serves functions of any cost.
    return jax.tree.structure(tree), *(
        array_digest(a) if hasattr(a, "dtype") else repr(a) for a in numbers
    )

"""Driving a staged algorithm with a program for each stage, compiled when a trial reaches it."""

import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..trials import Inputs
from .engine import Advance, Engine, Leaves


class Stages:
    """Stands in for the `first` engine's `advance`. `make` gives the engine of a later stage."""

    def __init__(self, first: Any, make: Callable[[int], Engine], by_generations: bool) -> None:
        self._engines = {0: first} | first.second
        self._make = make
        self._lock = threading.Lock()
        self._effort = "generation" if by_generations else "evaluations"
        self._last_stages: dict[int, int] = {}
        self.compiling_seconds = 0.0

    def advance(
        self, batch: int, lookup: Any, inputs: Inputs, state: Leaves, stops: Any, room: Any
    ) -> Advance:
        """A program moves only the trials in its stage, and each of them only as far as a stop."""
        stage = self._last_stages.get(batch, 0)
        records = None
        recorded = None
        while True:
            step = self._engine(stage).advance(lookup, inputs, state, stops, room)
            if records is not None:
                step = step._replace(records=_merged(recorded, records, step.records))
            state = step.state
            records = step.records
            recorded = (records[self._effort] >= stops) | step.done[:, None]
            if recorded.all():
                self._last_stages[batch] = stage
                return step
            stage = int(np.asarray(step.stages)[~recorded[:, -1]].min())

    def _engine(self, stage: int) -> Engine:
        if stage not in self._engines:
            with self._lock:
                began = time.monotonic()
                self._engines[stage] = self._engines.get(stage) or self._make(stage)
                self.compiling_seconds += time.monotonic() - began
        return self._engines[stage]


def _merged(kept: Any, earlier: Any, later: Any) -> Any:
    def merged(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        return np.where(np.expand_dims(kept, tuple(range(2, old.ndim))), old, new)

    return jax.tree.map(merged, earlier, later)

"""What answers a batch's proposals: the run's logbook, in the form that the programs take."""

import math
from concurrent import futures
from typing import Any

import numpy as np

from ..core.evaluator import takes_key
from ..core.kernels import float_dtype
from ..core.precision import RoundingWatch
from ..core.solver import Solver
from .logbook import Logbook, remembers


class Host:
    """One batch's view of the run's logbook. Its trials past the first `real` are copies."""

    def __init__(self, logbook: Logbook, solver: Solver, first: int, real: int) -> None:
        self.logbook, self.trials, self.budget = logbook, range(first, first + real), solver.budget
        self.under_way: dict[futures.Future[None], np.ndarray] = {}
        """For a steady algorithm: each call, and its place in the log."""
        self.threads = futures.ThreadPoolExecutor(logbook.width)
        affords = remembers(solver) and not solver.budget.by_generations
        self._limit = int(solver.budget.evaluations) if affords else math.inf
        self._draws_keys = any(map(takes_key, solver.evaluator.hosted.values()))
        self._dtype = float_dtype()
        self._variables, self._watch = solver.task.layout.variables, RoundingWatch()

    def unpacked(self, asked: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The codes, the traced values and the active flags that `_packed` holds."""
        return asked[..., : self._variables], asked[..., self._variables : -1], asked[..., -1] > 0

    def answer(self, asked: np.ndarray, keys: Any, spent: Any, first: bool) -> np.ndarray:
        """For each trial and row: its values, and whether it is active, free, and the last."""
        codes, traced, active = self.unpacked(asked)
        places, free = np.full(active.shape, -1), np.ones(active.shape, bool)
        for i, (trial, count) in enumerate(zip(self.trials, spent.tolist(), strict=False)):
            seeds = self.logbook.seeds(trial, codes[i]) if first else {}
            for row, place in seeds.items():
                active[i, row], places[i, row] = False, place
            rows = active[i].nonzero()[0]
            claim = self.logbook.claim(
                trial, codes[i][rows], traced[i][rows], count, self._limit - count
            )
            places[i][rows], free[i][rows[claim.paid]] = claim.places, False
        paid = ~free
        self.logbook.complete(places[paid], np.asarray(keys)[paid] if self._draws_keys else None)
        told = self.told(places, free, traced.shape[-1])
        self.logbook.trim()
        return told

    def told(self, places: np.ndarray, free: np.ndarray, functions: int) -> np.ndarray:
        """What `answer` returns, for these rows of the log."""
        told, found = np.zeros((*places.shape, functions + 3), self._dtype), places >= 0
        values = self.logbook.read("values", places[found])
        told[found, :-3] = self._watch.narrowed(values, told.dtype)
        told[..., -3], told[..., -2] = found, free
        told[: len(self.trials), 0, -1] = [self.logbook.is_used_up(t) for t in self.trials]
        if len(told) > len(self.trials):
            told[len(self.trials) :] = told[len(self.trials) - 1]
        return told

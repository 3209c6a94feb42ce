"""Look up or evaluate a batch's candidates on the host."""

import math
from concurrent import futures
from typing import Any

import numpy as np

from ..base.kernels import float_dtype
from ..base.precision import RoundingWatch
from ..core.solver import Solver
from ..core.state import Stop
from ..problem.evaluator import breaks_any, takes_key
from .logbook import Logbook
from .pool import MOST_CALLS


class Lookup:
    """One batch's view of the run's logbook. Its trials past the first `real` are copies."""

    def __init__(self, logbook: Logbook, solver: Solver, first: int, real: int) -> None:
        self.logbook = logbook
        self.trials = range(first, first + real)
        self.stop_rule = solver.stop_rule
        self.under_way: dict[futures.Future[None], np.ndarray] = {}
        """For a steady algorithm: each call, and its place in the log."""
        self.threads = futures.ThreadPoolExecutor(MOST_CALLS)
        self._draws_keys = any(map(takes_key, solver.evaluator.hosted.values()))
        self._dtype = float_dtype()
        self._layout = solver.task.layout
        self._evaluator = solver.evaluator
        self._variables = solver.task.layout.variables
        self.rounding = RoundingWatch()

    def _unpacked(self, asked: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Split the engine's array into codes, traced values and active flags."""
        codes = self._layout.exact_codes(asked[..., : self._variables])
        return codes, asked[..., self._variables : -1], asked[..., -1] > 0

    def ruled_out(self, asked: np.ndarray) -> Any:
        """The active rows that are to get no call."""
        traced = self._evaluator.split(asked[..., self._variables : -1])
        return self._evaluator.screens and (asked[..., -1] > 0) & breaks_any(traced.ineq)

    def answer(self, asked: np.ndarray, keys: Any, spent: Any, first: bool) -> np.ndarray:
        """Evaluate a round's candidates, or find them in the log. Returns a `reply`."""
        codes, traced, active = self._unpacked(asked)
        spared = self.ruled_out(asked)
        active &= np.logical_not(spared)
        places = np.full(active.shape, -1)
        free = np.ones(active.shape, bool)
        for i, (trial, count) in enumerate(zip(self.trials, spent.tolist(), strict=False)):
            seeds = self.logbook.seeds(trial, codes[i]) if first else {}
            for row, place in seeds.items():
                active[i, row] = False
                places[i, row] = place
            rows = active[i].nonzero()[0]
            room = int(self.stop_rule.allowance(count))
            found, new = self.logbook.claim(trial, codes[i][rows], traced[i][rows], count, room)
            places[i][rows] = found
            free[i][rows[new]] = False
        paid = ~free
        self.logbook.complete(places[paid], np.asarray(keys)[paid] if self._draws_keys else None)
        reply = self.reply(places, free)
        # A point goes without a place only once the budget is spent. The state may not know that,
        # since it has not counted the calls that a resumed run never proposed again.
        reply[(active & (places < 0)).any(axis=1), 0, -1] = Stop.BUDGET
        if spared is not False:
            spared &= places < 0
            reply[spared, :-3], reply[spared, -3] = traced[spared], True
        reply[len(self.trials) :] = reply[len(self.trials) - 1]
        self.logbook.trim()
        return reply

    def claim_one(self, asked: np.ndarray) -> tuple[np.ndarray, bool]:
        """Reserve a log row for a steady algorithm's point; also say whether it is new."""
        codes, traced, _ = self._unpacked(asked)
        trial = self.trials[0]
        codes = self.logbook.next_point(trial, codes)
        places, paid = self.logbook.claim(trial, codes, traced, None, math.inf)
        return np.array(places), bool(paid)

    def reply(self, places: np.ndarray, free: np.ndarray) -> np.ndarray:
        """For each trial and row: values, flags for active and cached, and a `Stop` code."""
        found = places >= 0
        values = self.logbook.read("values", places[found])
        reply = np.zeros((*places.shape, values.shape[1] + 3), self._dtype)
        reply[found, :-3] = self.rounding.narrowed(values, reply.dtype)
        reply[..., -3], reply[..., -2] = found, free
        reply[: len(self.trials), 0, -1] = [
            Stop.EXHAUSTED * self.logbook.is_used_up(trial) for trial in self.trials
        ]
        return reply

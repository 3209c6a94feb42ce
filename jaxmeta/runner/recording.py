"""What is recorded during a run, and when."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.errors import known_name, whole_number
from ..core.solver import Solver
from ..core.state import State
from ..results.history import EXTRAS
from ..results.progress_of_fronts import INDICATORS

MAX_POINTS = 1_000_000
_EARLY_GROWTH = 8
"""Early records lie an eighth further each, which suits a logarithmic axis."""


@dataclasses.dataclass(frozen=True)
class Recording:
    """How finely to record, and which of the costly series."""

    points: int
    extras: tuple[str, ...]
    logs: bool = False
    """Whether the host sees and keeps every evaluation."""
    in_large_batches: bool = False

    @classmethod
    def checked(cls, points: Any, extras: Any, logs: bool) -> "Recording":
        """From a user's `history` and `record` arguments."""
        listed = isinstance(extras, Iterable) and not isinstance(extras, str)
        valid = (*EXTRAS, "evaluated")
        names = {known_name("record", name, valid) for name in (extras if listed else [extras])}
        names = {"front" if name in INDICATORS else name for name in names}
        points = whole_number("history", points, 0, MAX_POINTS)
        return cls(points, tuple(sorted(names)), logs or "evaluated" in names)

    @property
    def capacity(self) -> int:
        """The most records that one compiled call returns."""
        return 4 if self.in_large_batches else 16 if "population" in self.extras else 256


class Timetable:
    """When to record, in ticks: close at first, then `points` evenly over the budget.

    A tick is a generation where all cost the same, and otherwise one evaluation.
    """

    def __init__(self, points: int, solver: Solver) -> None:
        algorithm = solver.algorithm
        task = solver.task
        rule = solver.stop_rule
        uneven = algorithm.gradient_rows(task) or algorithm.fewest_rows(task) not in (None, 1)
        self._points = points
        self._by_generations = bool(rule.by_generations)
        self._first = 0 if self._by_generations else algorithm.population_size(task)
        self._each = 1 if uneven or self._by_generations else algorithm.generation_size(task)
        counts_points = uneven and not self._by_generations
        self.ticks_a_generation = algorithm.generation_size(task) if counts_points else 1
        self.last = int(self.read(rule.generations, rule.evaluations, True))
        self._times = np.zeros(1, np.int64)

    def read(self, generation: Any, evaluations: Any, done: Any = False) -> Any:
        """The tick that these counts are at. A trial's last generation counts as whole."""
        effort = generation if self._by_generations else evaluations
        return (np.maximum(effort - self._first, 0) + done * (self._each - 1)) // self._each

    def efforts(self, ticks: np.ndarray) -> np.ndarray:
        """Ticks in the unit of the budget."""
        return (ticks > 0) * (self._first + ticks * self._each)

    def stops(self, after: int, goal: int, most: int) -> np.ndarray:
        """The ticks at which a chunk records: those of the timetable, at `most`, then `goal`."""
        goal = min(goal, self.last + 1)
        times = self.until(goal)
        times = times[times > after][:most]
        return times if len(times) == most or goal in times[-1:] else np.append(times, goal)

    def until(self, reading: int) -> np.ndarray:
        """The ticks to record at, up to and including `reading`."""
        times = self._times  # threads share this, so it is replaced whole and never appended to
        last = int(times[-1])
        later = []
        while self._points and last < reading:
            even = -(-max(self.last, last) // self._points)
            last += max(1, min(even, last // _EARLY_GROWTH))
            later.append(last)
        if later:
            self._times = times = np.append(times, later)
        return times[: np.searchsorted(times, reading, side="right")]


def observe(solver: Solver, state: State, extras: tuple[str, ...]) -> dict[str, Any]:
    """One record of one trial."""
    record = {
        "generation": state.generation,
        "evaluations": state.evaluations,
        "f": state.best.f,
        "violation": jnp.ravel(state.best.violation)[0],
    }
    if solver.task.constraints:
        members = solver.algorithm.members(state.search)
        feasible = jnp.sum(members.feasible, dtype=float)
        record["feasible_share"] = feasible / jnp.maximum(members.valid.sum(), 1)
    if "diversity" in extras:
        members = solver.algorithm.members(state.search)
        record["diversity"] = mean_pair_distance(members.x, members.valid)
    if "population" in extras:
        names = ("population", "population_f", "population_violation")
        record |= dict(zip(names, solver.members(state), strict=True))
    if "front" in extras and solver.task.objectives > 1:
        record["front"] = solver.algorithm.answers(state.search).feasible_values(solver.task.sign)
    task = solver.task_at(state.generation, state.evaluations)
    return solver.algorithm.diagnostics(state.search, task) | record


def mean_pair_distance(x: Array, valid: Array) -> Array:
    """The mean distance between two valid rows, over the square root of the dimension."""
    rows, size = x.shape
    x = x.astype(float)
    members = valid.sum(dtype=float)
    totals = lax.map(
        lambda row: jnp.sqrt(jnp.sum((x - row) ** 2, axis=1)).sum(where=valid),
        x,
        batch_size=max(1, min(rows, 2**20 // x.size)),
    )
    return totals.sum(where=valid) / (jnp.maximum(members * (members - 1), 1) * size**0.5)

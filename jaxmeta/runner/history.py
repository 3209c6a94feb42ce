"""What is recorded during a run, and when."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.errors import known_name, whole_number
from ..core.solver import Solver
from ..core.state import State

EXTRAS = ("diversity", "population")
MAX_POINTS = 1_000_000
_EARLY_GROWTH = 8


@dataclasses.dataclass(frozen=True)
class Recording:
    """How finely to record, and which of the costly series."""

    points: int
    extras: tuple[str, ...]

    @classmethod
    def checked(cls, points: Any, extras: Any) -> "Recording":
        """From a user's `history` and `record` arguments."""
        listed = isinstance(extras, Iterable) and not isinstance(extras, str)
        names = {known_name("record", name, EXTRAS) for name in (extras if listed else [extras])}
        return cls(whole_number("history", points, 0, MAX_POINTS), tuple(sorted(names)))

    @property
    def capacity(self) -> int:
        """The most records that one compiled call returns."""
        return 16 if "population" in self.extras else 256


class Clock(NamedTuple):
    """A trial's place in its budget: generations, or ticks of `each` evaluations past the `first`.

    A tick is a generation where all cost the same, and otherwise one evaluation.
    """

    by_generations: Any
    first: int
    each: int

    @classmethod
    def of(cls, solver: Solver) -> "Clock":
        """The clock of a solver's trials."""
        algorithm, task = solver.algorithm, solver.task
        uneven = algorithm.gradient_rows(task) or algorithm.block_size(task) not in (None, 1)
        each = 1 if uneven else algorithm.generation_size(task)
        return cls(solver.budget.by_generations, algorithm.population_size(task), each)

    def read(self, generation: Any, evaluations: Any, done: Any = False) -> Any:
        """Its reading, for NumPy's or JAX's arrays. A trial's last generation counts as whole."""
        spent = (evaluations - self.first) * (evaluations > self.first) + done * (self.each - 1)
        return self.by_generations * generation + ~self.by_generations * (spent // self.each)


class Marks:
    """The clock's readings to record at: close at first, then `points` evenly over the budget."""

    def __init__(self, points: int, planned: int) -> None:
        self._points, self._planned = points, planned
        self._marks = np.zeros(1, np.int64)

    def until(self, reading: int) -> np.ndarray:
        """The marks up to and including `reading`."""
        marks = self._marks  # threads share this, so it is replaced whole and never appended to
        last, later = int(marks[-1]), []
        while self._points and last < reading:
            even = -(-max(self._planned, last) // self._points)
            last += max(1, min(even, last // _EARLY_GROWTH))
            later.append(last)
        if later:
            self._marks = marks = np.append(marks, later)
        return marks[: np.searchsorted(marks, reading, side="right")]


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
        feasible = jnp.sum(members.valid & (members.violation == 0), dtype=float)
        record["feasible_share"] = feasible / jnp.maximum(members.valid.sum(), 1)
    if "diversity" in extras:
        members = solver.algorithm.members(state.search)
        record["diversity"] = mean_pair_distance(members.x, members.valid)
    if "population" in extras:
        names = ("population", "population_f", "population_violation")
        record |= dict(zip(names, solver.members(state), strict=True))
    task = solver.task_at(state.generation, state.evaluations)
    return solver.algorithm.diagnostics(state.search, task) | record


def mean_pair_distance(x: Array, valid: Array) -> Array:
    """The mean distance between two valid rows, over the square root of the dimension."""
    rows, size = x.shape
    x, members = x.astype(float), valid.sum(dtype=float)
    totals = lax.map(
        lambda row: jnp.sqrt(jnp.sum((x - row) ** 2, axis=1)).sum(where=valid),
        x,
        batch_size=max(1, min(rows, 2**20 // x.size)),
    )
    return totals.sum(where=valid) / (jnp.maximum(members * (members - 1), 1) * size**0.5)


class History(Mapping[str, Any]):
    """Series of shape (trials, records, ...), as items or attributes.

    Always `generation`, `evaluations`, and the best `f` and `violation` so far; with constraints,
    `feasible_share`; what `record=` asked for; and the algorithm's own, such as `phase`. A trial
    that ended early repeats its last record.
    """

    def __init__(self, series: Mapping[str, Any]) -> None:
        self._series = dict(series)

    def __getitem__(self, name: str) -> Any:
        if name not in self._series:
            raise KeyError(self.lacks(name))
        return self._series[name]

    def lacks(self, name: str) -> str:
        """The message for a series that was not recorded."""
        hint = f"; run with record=[{name!r}]" if name in EXTRAS else ""
        return f"the history has no {name!r}, only {', '.join(self)}{hint}"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        try:
            return self[name]
        except KeyError as error:
            raise AttributeError(*error.args) from None

    def __iter__(self) -> Iterator[str]:
        return iter(self._series)

    def __len__(self) -> int:
        return len(self._series)

    def __repr__(self) -> str:
        trials, records = self["generation"].shape
        return f"History({trials} trials, {records} records: {', '.join(self)})"

    def to_pandas(self) -> Any:
        """A row for each trial and record, with the series that hold one number each."""
        import pandas as pd

        trials, records = self["generation"].shape
        columns = {"trial": np.repeat(np.arange(trials), records)}
        for name, series in self.items():
            if jax.tree.leaves(series)[0].ndim == 2 and name != "population":
                columns[name] = series.ravel()
        return pd.DataFrame(columns)

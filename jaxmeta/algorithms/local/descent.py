"""The descent that the quasi-Newton methods share: go downhill, count the end, and start again.

A subclass says how one path goes downhill. Most do so by a line search (`line_search.py`), and give
only its direction. `SQP` saves evaluations by trying one point at a time.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from ...base.kernels import select, update_if
from ...base.random import Random
from ...core.state import Population, Proposal, state_class
from ...core.task import Task
from ...operators.constraints import FeasibilityRules
from ..member import Member
from .tally import Tally

Path = TypeVar("Path")
T = TypeVar("T")


@state_class
class DescentState(Generic[Path]):
    path: Path
    """The descent that is under way."""
    tally: Tally
    record_after: Array
    """The evaluations that had been spent when the best descent ended."""


class End(NamedTuple):
    """Where a path has ended."""

    point: Population
    margin: Array
    """How far its value may lie above that of the local optimum."""
    has_gained: Array
    """Whether it is better than the path's start."""


class Descent(Member, Generic[Path]):
    """Follows one path downhill at a time. A generation takes at most one gradient."""

    has_costly_steps: ClassVar[bool] = True
    """Whether a branch that skips a step's work is cheaper than doing it in every generation."""

    @abc.abstractmethod
    def first_path(self, start: Population, task: Task, random: Random) -> Path:
        """A path that begins at `start`, a population of one."""

    @abc.abstractmethod
    def position(self, path: Path) -> Population:
        """The path's current point, as a population of one."""

    @abc.abstractmethod
    def trial_points(self, path: Path, tally: Tally, task: Task, random: Random) -> Proposal:
        """The points to evaluate next, and whether the first needs its gradient."""

    @abc.abstractmethod
    def advanced(
        self, path: Path, offspring: Population, tally: Tally, task: Task, random: Random
    ) -> tuple[Path, Array]:
        """The path after the values of its trial points, and whether it has ended."""

    @abc.abstractmethod
    def next_path(self, ended: Path, tally: Tally, task: Task, random: Random) -> Path:
        """The path that follows one that has ended, and that `tally` has counted."""

    def end_of(self, path: Path, task: Task) -> End:
        """What the tally counts. By default an end is known too roughly to match another."""
        return End(self.position(path), jnp.zeros(1), jnp.zeros(1, bool))

    def population_size(self, task: Task) -> int:
        return max(task.given, 1)

    def gradient_rows(self, task: Task) -> int:
        return 1

    def members(self, state: DescentState[Path]) -> Population:
        return self.position(state.path)

    def init(self, population: Population, task: Task, random: Random) -> DescentState[Path]:
        start = population[FeasibilityRules().best(population, task)[None]]
        path = self.first_path(start, task, random)
        return DescentState(path, Tally.blank(start), jnp.asarray(task.evaluations, int))

    def adopt(
        self, state: DescentState[Path], point: Population, task: Task, random: Random
    ) -> DescentState[Path]:
        return self.init(point, task, random)

    def ask(
        self, state: DescentState[Path], task: Task, random: Random
    ) -> tuple[Proposal, DescentState[Path]]:
        return self.trial_points(state.path, state.tally, task, random), state

    def tell(
        self, state: DescentState[Path], offspring: Population, task: Task, random: Random
    ) -> DescentState[Path]:
        path, ended = self.advanced(state.path, offspring, state.tally, task, random)
        state = dataclasses.replace(state, path=path)
        return self.only_if(ended, lambda own: self._restarted(own, task, random), state)

    def _restarted(
        self, state: DescentState[Path], task: Task, random: Random
    ) -> DescentState[Path]:
        end = self.end_of(state.path, task)
        tally = state.tally.after(end.point, jnp.ones(1, bool), end.margin, end.has_gained, task)
        is_record = tally.best_value < state.tally.best_value - end.margin[0]
        return DescentState(
            path=self.next_path(state.path, tally, task, random),
            tally=tally,
            record_after=jnp.where(is_record, task.evaluations, state.record_after),
        )

    def only_if(self, condition: Array, update: Callable[[T], T], value: T) -> T:
        """`update(value)` if `condition` is true, and else `value`."""
        if self.has_costly_steps:
            return update_if(condition, update, value)
        return select(condition, update(value), value)

    def one_descent(
        self, start: Population, bar: Population, task: Task, random: Random
    ) -> DescentState[Path]:
        """A state that descends from `start`, and gives up once it cannot beat a valid `bar`."""
        state = self.init(start, dataclasses.replace(task, given=1), random)
        return dataclasses.replace(state, tally=dataclasses.replace(state.tally, record=bar))

    def outcome(self, state: DescentState[Path]) -> tuple[Array, Population]:
        """Whether `one_descent` has ended, and the better of its end and the bar."""
        return state.tally.finished > 0, state.tally.record

    def diagnostics(self, state: DescentState[Path], task: Task) -> dict[str, Array]:
        return {"restarts": state.tally.finished}

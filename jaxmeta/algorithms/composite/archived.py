"""An algorithm with an archive of the best front that it has seen."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from jax import Array

from ...base.random import Random
from ...core.algorithm import Algorithm
from ...core.scoring import leading
from ...core.state import Population
from ...core.task import Task
from ...operators import count, part, state_class
from ...operators.archive import FrontArchive, by_hypervolume, empty
from .wrapper import Wrapper


@state_class
class ArchivedState:
    search: Any
    front: Population


@dataclass(frozen=True)
class Archived(Wrapper):
    """`algorithm`, whose answer is the best `size` points of the whole run.

    The search is unchanged. When there are more non-dominated points than places, those that add
    the least hypervolume go. The history gets the archive's `front`, `hypervolume` and `igd_plus`.

    Args:
        algorithm: An algorithm for several objectives.
        size: The most points that the archive holds.

    Example:
        >>> result = jm.run(jm.suites.zdt1(3), jm.Archived(jm.NSGA2(20)), evaluations=3000)
        >>> print(jm.indicators.igd(result) < 0.1)
        [ True]
    """

    outlives_its_data = property(lambda self: self.algorithm.outlives_its_data)  # type: ignore[assignment]
    one_objective = False
    several_objectives = True
    bit_strings = True
    orderings = True
    handles_constraints = True

    algorithm: Algorithm = part(dataclasses.MISSING, Algorithm)
    size: int = count(100, minimum=2, maximum=5000)

    def label(self) -> str:
        return f"{self.algorithm.label()} with an archive"

    @property
    def inner(self) -> Algorithm:
        return self.algorithm

    def init(self, population: Population, task: Task, random: Random) -> ArchivedState:
        search = self.algorithm.init(population, task, random)
        return ArchivedState(search, FrontArchive(self.size).start(population, task, search))

    def tell(
        self, state: ArchivedState, offspring: Population, task: Task, random: Random
    ) -> ArchivedState:
        search = self.algorithm.tell(state.search, offspring, task, random)
        return ArchivedState(search, FrontArchive(self.size).remember(state.front, offspring, task))

    def adopt(
        self, state: ArchivedState, point: Population, task: Task, random: Random
    ) -> ArchivedState:
        search = self.algorithm.adopt(state.search, point, task, random)
        return ArchivedState(search, FrontArchive(self.size).remember(state.front, point, task))

    def points_to_refresh(self, state: ArchivedState) -> Population:
        own = self.algorithm.points_to_refresh(state.search)
        return own.join(state.front) if len(own) else state.front

    def after_refresh(
        self, state: ArchivedState, points: Population, task: Task, random: Random
    ) -> ArchivedState:
        own, own_task = leading(len(points) - self.size, points, task)
        search = self.algorithm.after_refresh(state.search, own, own_task, random)
        # On the new data, some points of the old front may be dominated.
        return ArchivedState(search, by_hypervolume(empty(points, self.size), points))

    def answers(self, state: ArchivedState) -> Population:
        return state.front

    def diagnostics(self, state: ArchivedState, task: Task) -> dict[str, Array]:
        return super().diagnostics(state, task) | {"front": state.front.feasible_values(task.sign)}

"""An algorithm with an archive of the best front that it has seen."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from jax import Array

from ...core.algorithm import Algorithm
from ...core.random import Random
from ...core.state import Population
from ...core.task import Task
from ...operators import archive, count, part, state_class


@state_class
class ArchivedState:
    search: Any
    front: Population


@dataclass(frozen=True)
class Archived(Algorithm):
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

    one_objective = False
    several_objectives = True
    bit_strings = True
    orderings = True
    handles_constraints = True

    algorithm: Algorithm = part(dataclasses.MISSING, Algorithm)
    size: int = count(100, minimum=2, maximum=5000)

    def label(self) -> str:
        return f"{self.algorithm.label()} with an archive"

    def check(self, task: Task) -> None:
        super().check(task)
        self.algorithm.check(task)

    def init(self, population: Population, task: Task, random: Random) -> ArchivedState:
        front = archive.first(population, self.size)
        return ArchivedState(self.algorithm.init(population, task, random), front)

    def ask(self, state: ArchivedState, task: Task, random: Random) -> tuple[Any, ArchivedState]:
        asked, search = self.algorithm.ask(state.search, task, random)
        return asked, ArchivedState(search, state.front)

    def tell(
        self, state: ArchivedState, offspring: Population, task: Task, random: Random
    ) -> ArchivedState:
        search = self.algorithm.tell(state.search, offspring, task, random)
        return ArchivedState(search, archive.by_hypervolume(state.front, offspring))

    def answers(self, state: ArchivedState) -> Population:
        return state.front

    def diagnostics(self, state: ArchivedState, task: Task) -> dict[str, Array]:
        own = self.algorithm.diagnostics(state.search, task)
        return own | {"front": state.front.feasible_values(task.sign)}

    def members(self, state: ArchivedState) -> Population:
        return self.algorithm.members(state.search)

    def turn(self, state: ArchivedState) -> Array | None:
        return self.algorithm.turn(state.search)

    def difference_step(self, state: ArchivedState, task: Task) -> Any:
        return self.algorithm.difference_step(state.search, task)

    def sample(self, task: Task, random: Random) -> Array:
        return self.algorithm.sample(task, random)

    def population_size(self, task: Task) -> int:
        return self.algorithm.population_size(task)

    def generation_size(self, task: Task) -> int:
        return self.algorithm.generation_size(task)

    def fewest_rows(self, task: Task) -> int | None:
        return self.algorithm.fewest_rows(task)

    def gradient_rows(self, task: Task) -> int:
        return self.algorithm.gradient_rows(task)

    def default_evaluations(self, task: Task) -> int:
        return self.algorithm.default_evaluations(task)

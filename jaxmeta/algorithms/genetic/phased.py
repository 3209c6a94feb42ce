"""What DPMOGA and DC-Scheme share: an archive, an aspiration point, islands and a phase clock."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.errors import InputError, real_number
from ...base.kernels import select, take, update_if
from ...base.random import Random
from ...base.settings import converted, count, setting
from ...core.algorithm import Algorithm
from ...core.state import Population, state_class
from ...core.task import Task
from ...operators import archive as archives
from ...operators import islands
from ...operators.variation import Variation

CONVERGE = 1
EXTEND = 2
COVER = 3


@state_class
class PhaseClock:
    phase: Array
    age: Array
    """Generations in the current window."""
    indicators: Array
    """The two switching indicators, summed over the window."""
    ideal: Array
    """Each objective's best when the window began."""


def _point(name: str, value: Any) -> tuple[Any, ...]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise InputError(f"{name} must list a value for each objective, got {value!r}")
    return tuple(v if isinstance(v, jax.core.Tracer) else real_number(name, v) for v in value)


@dataclass(frozen=True)
class Phased(Variation, Algorithm):
    one_objective = False
    several_objectives = True
    bit_strings = True
    orderings = True
    handles_constraints = True

    population: int = count(120, minimum=4)
    aspiration: tuple[float, ...] | None = converted(None, _point, traced=True)
    island_size: int = count(10, minimum=2)
    archive: int | None = count(None, minimum=2)
    tournament: int = count(4)
    elites: int = count(1)
    migration_interval: int = setting(5, 1, tune=(1, 50), log=True, integer=True)
    migration_rate: float = setting(0.5, 0, 1, tune=(0, 1))
    window: int = setting(25, 1, integer=True)
    epsilon: float | None = setting(None, 0)
    alpha: float | None = setting(None, 0)
    converge_share: float = setting(0.15, 0, 1, tune=(0, 0.6))
    children: int | None = count(None, minimum=2, keyword=True)

    def island_groups(self, task: Task) -> int:
        """The equal parts that the population is cut into after the first phase."""
        return task.objectives

    def island_shape(self, task: Task) -> tuple[int, int]:
        """How many islands, of how many members. Any left over breed for the archive alone."""
        groups = self.island_groups(task)
        number = groups * max(1, self.population // (self.island_size * groups))
        return number, self.population // number

    def brood_shape(self, task: Task) -> tuple[int, int]:
        """How many islands, with how many children each in a generation."""
        number, size = self.island_shape(task)
        return number, self.children or size

    def generation_size(self, task: Task) -> int:
        number, size = self.island_shape(task)
        return self.population + number * (self.brood_shape(task)[1] - size)

    def check(self, task: Task) -> None:
        super().check(task)
        self.check_operators(task)
        if self.population < (minimum := 2 * self.island_groups(task)):
            raise InputError(
                f"{self.label()}'s population must be at least {minimum} for {task.objectives} "
                f"objectives, got {self.population}"
            )
        if self.aspiration is not None and len(self.aspiration) != task.objectives:
            raise InputError(
                f"aspiration has {len(self.aspiration)} values, "
                f"but there are {task.objectives} objectives"
            )

    def members(self, state: Any) -> Population:
        return state.archive

    def diagnostics(self, state: Any, task: Task) -> dict[str, Array]:
        return {"phase": state.clock.phase, "archive_size": archives.occupied(state.archive).sum()}

    def first_archive(self, population: Population) -> tuple[Population, PhaseClock]:
        """The archive and the clock of a new trial."""
        free = archives.empty(population, self.archive or self.population)
        archive, indicators = archives.updated(free, population)
        clock = PhaseClock(jnp.int32(CONVERGE), jnp.int32(0), 0 * indicators, archive.f.min(axis=0))
        return archive, clock

    def distance(self, f: Array, archive: Population, task: Task) -> Array:
        """The squared distance to the aspiration point.

        Without one, the point lies beyond the archive's ideal point by the archive's extent, and
        distances are in units of that extent.
        """
        if self.aspiration is not None:
            return jnp.sum((f - jnp.stack(self.aspiration) * task.sign) ** 2, axis=-1)
        extent = front_extent(archive)
        squared = jnp.sum(((f - archive.f.min(axis=0)) / extent + 1) ** 2, axis=-1)
        return jnp.where(jnp.isnan(squared), jnp.inf, squared)

    def converged(self, clock: PhaseClock, task: Task) -> Array:
        """Whether either indicator, averaged over a whole window, is low (eqs. 3.1 and 3.2)."""
        halved = 0.5 if task.objectives > 2 else 1.0
        epsilon = 0.05 * halved if self.epsilon is None else self.epsilon
        alpha = 0.5 * halved if self.alpha is None else self.alpha
        share, each = clock.indicators / self.window
        return (clock.age >= self.window) & ((share <= epsilon) | (each <= alpha))

    def after_switch(self, clock: PhaseClock, switch: Array, archive: Population) -> PhaseClock:
        """The clock in the next phase if `switch`, and in a new window if one is due."""
        fresh = PhaseClock(
            clock.phase + switch, 0 * clock.age, 0 * clock.indicators, archive.f.min(0)
        )
        return select(switch | (clock.age >= self.window), fresh, clock)

    def migration_due(self, task: Task) -> Array:
        return task.generation % self.migration_interval == 0

    def extended(
        self, parents: Population, children: Population, task: Task, random: Random
    ) -> Population:
        """A generation of the single-objective island GAs."""
        goals = goals_of(parents, task)
        # With fewer children than places, more parents stay.
        elites = max(self.elites, parents.x.shape[1] - children.x.shape[1])
        survivors = islands.with_elites(parents, children, goals, elites)
        return update_if(
            self.migration_due(task),
            lambda survivors: islands.migrate(survivors, goals, self.migration_rate, random),
            survivors,
        )

    def single_objective_mates(self, archipelago: Population, task: Task, random: Random) -> Array:
        """(2, islands, pairs): parents for the island GAs, indexing the merged islands."""
        order = islands.single_objective_order(archipelago, goals_of(archipelago, task))
        pairs = (self.brood_shape(task)[1] + 1) // 2
        return jnp.stack(islands.single_objective_mates(order, self.tournament, pairs, random))

    def children_of(self, pool: Array, mates: Array, task: Task, random: Random) -> Array:
        """A generation, island by island, of the pairs of `pool` that `mates` names."""
        number, size = self.brood_shape(task)
        mothers, fathers = take(pool, mates.reshape(2, -1))
        first, second = jnp.split(self.breed(mothers, fathers, task, random), 2)
        shape = (number, -1, task.size)
        broods = jnp.concatenate([first.reshape(shape), second.reshape(shape)], axis=1)
        children = broods[:, :size].reshape(-1, task.size)
        if spare := self.generation_size(task) - len(children):
            mothers, fathers = take(pool, mates[:, :spare, 0])
            children = jnp.concatenate(
                [children, self.breed(mothers, fathers, task, random)[:spare]]
            )
        return children


def goals_of(archipelago: Population, task: Task) -> np.ndarray:
    """The objective that each single-objective island pursues."""
    return np.arange(len(archipelago)) % task.objectives


def front_extent(archive: Population) -> Array:
    """The archive's range in each objective; failing that, the size of its values, or 1."""
    ideal = archive.f.min(axis=0)
    extent = jnp.where(archives.occupied(archive)[:, None], archive.f, ideal).max(axis=0) - ideal
    return jnp.where(extent > 0, extent, jnp.where(ideal != 0, jnp.abs(ideal), 1))


def ticked(clock: PhaseClock, indicators: Array) -> PhaseClock:
    """The clock one generation on."""
    return PhaseClock(clock.phase, clock.age + 1, clock.indicators + indicators, clock.ideal)

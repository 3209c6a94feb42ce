"""Jumps along every axis at once, to find each variable's deepest valley."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.algorithm import Algorithm
from ...core.kernels import as_column, select, take
from ...core.random import Random
from ...core.scoring import first_minimum
from ...core.staged import Verdict, verdict_of
from ...core.state import Population, state_class
from ...core.task import Task

_SHORTEST_JUMP = 0.002
_FEWEST_ROWS = 40
_PATIENCE = 250


@state_class
class AxisState:
    population: Population
    """The best point, as a population of one."""
    centre: Array
    fruitless: Array
    """The jumps in each variable, until one gains; and then -1."""


@dataclass(frozen=True)
class AxisSearch(Algorithm):
    """Tries jumps of every length in single variables, and then makes all that gained together.

    It is `CoordinateSearch` for cheap functions: a generation holds jumps for every variable.
    """

    begins_by_adopting = True

    def population_size(self, task: Task) -> int:
        return max(task.given, 1)

    def generation_size(self, task: Task) -> int:
        return 1 + task.size * max(2, _FEWEST_ROWS // task.size)

    def init(self, population: Population, task: Task, random: Random) -> AxisState:
        best = population[first_minimum(None, population.f)[None]]
        return AxisState(best, best.x[0], jnp.int32(0))

    def adopt(self, state: AxisState, point: Population, task: Task, random: Random) -> AxisState:
        return self.init(point, task, random)

    def ask(self, state: AxisState, task: Task, random: Random) -> tuple[Array, AxisState]:
        """The centre, and then several rounds of a jump in each variable."""
        genes = np.arange(self.generation_size(task) - 1) % task.size
        u, old = random.symmetric(len(genes)), take(state.centre, genes)
        jumps = jnp.sign(u) * _SHORTEST_JUMP ** jnp.abs(u) * task.width[genes]
        leaves = (old + jumps < task.floor[genes]) | (old + jumps > task.ceiling[genes])
        new = as_column(old + jnp.where(leaves, -jumps, jumps))
        rows = jnp.where(genes[:, None] == np.arange(task.size), new, state.centre)
        return jnp.concatenate([state.centre[None], rows]), state

    def tell(
        self, state: AxisState, offspring: Population, task: Task, random: Random
    ) -> AxisState:
        level, values = offspring.f[0], offspring.f[1:].reshape(-1, task.size)
        places = jnp.diagonal(offspring.x[1:].reshape(-1, task.size, task.size), axis1=1, axis2=2)
        chosen = jnp.take_along_axis(places, values.argmin(axis=0)[None], axis=0)[0]
        together = jnp.where(values.min(axis=0) < level, chosen, offspring.x[0])
        leader, old = offspring[first_minimum(None, offspring.f)[None]], state.population
        gains = leader.f[0] < old.f[0]
        best = select(gains, leader, old)
        fruitless = jnp.where(gains | (state.fruitless < 0), -1, state.fruitless + len(values))
        # Where variables interact, jumps that gain alone may lose together.
        return AxisState(best, jnp.where(level <= old.f[0], together, best.x[0]), fruitless)

    def verdict(self, state: AxisState, task: Task) -> Array:
        """Where variables hardly interact, some jump soon gains."""
        return verdict_of({Verdict.GIVES_UP: state.fruitless > _PATIENCE})

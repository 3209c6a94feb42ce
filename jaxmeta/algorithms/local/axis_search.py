"""Jumps along every axis at once, to find each variable's deepest valley."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.kernels import as_column, select, take
from ...base.random import Random
from ...core.scoring import first_minimum
from ...core.state import Population, state_class
from ...core.task import Task
from ..member import Assessment, Member, last_that_holds

_SHORTEST_JUMP = 0.002
"""As a share of the variable's range. Lengths are log-uniform from here to the whole range."""
_FEWEST_ROWS = 40
_PATIENCE = 250
"""It gives up after this many jumps in each variable, if none has gained."""


@state_class
class AxisState:
    population: Population
    """The best point, as a population of one."""
    centre: Array
    """The point to jump from: the best one, with all of its last successful jumps made."""
    fruitless: Array
    """The number of jumps that each variable has made with no gain; -1 once any has gained."""


@dataclass(frozen=True)
class AxisSearch(Member):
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
        u = random.symmetric(len(genes))
        old = take(state.centre, genes)
        jumps = jnp.sign(u) * _SHORTEST_JUMP ** jnp.abs(u) * task.width[genes]
        leaves = (old + jumps < task.floor[genes]) | (old + jumps > task.ceiling[genes])
        new = as_column(old + jnp.where(leaves, -jumps, jumps))
        rows = jnp.where(genes[:, None] == np.arange(task.size), new, state.centre)
        return jnp.concatenate([state.centre[None], rows]), state

    def tell(
        self, state: AxisState, offspring: Population, task: Task, random: Random
    ) -> AxisState:
        level = offspring.f[0]
        values = offspring.f[1:].reshape(-1, task.size)
        places = jnp.diagonal(offspring.x[1:].reshape(-1, task.size, task.size), axis1=1, axis2=2)
        chosen = jnp.take_along_axis(places, values.argmin(axis=0)[None], axis=0)[0]
        together = jnp.where(values.min(axis=0) < level, chosen, offspring.x[0])
        leader = offspring[first_minimum(None, offspring.f)[None]]
        old = state.population
        gains = leader.f[0] < old.f[0]
        best = select(gains, leader, old)
        fruitless = jnp.where(gains | (state.fruitless < 0), -1, state.fruitless + len(values))
        # Where variables interact, jumps that gain alone may lose together.
        return AxisState(best, jnp.where(level <= old.f[0], together, best.x[0]), fruitless)

    def assessment(self, state: AxisState, task: Task) -> Array:
        """It gives up if no jump has gained, which shows that the variables interact."""
        return last_that_holds({Assessment.GIVES_UP: state.fruitless > _PATIENCE})

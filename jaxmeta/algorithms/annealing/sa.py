"""Simulated annealing, and the cooling and acceptance that its variants share."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...base.kernels import update_if
from ...base.random import Random
from ...base.settings import count, schedule, setting
from ...core.algorithm import Algorithm
from ...core.scoring import first_minimum
from ...core.state import Population, state_class
from ...core.task import Task
from ...operators import ranking
from ...operators.moves import MOVES, metropolis, neighbours, random_blocks

_QUENCHED_WIDTH = 1e-6
_COOLING_STAGES = 1000


@state_class
class Heat:
    temperature: Array
    shrinkage: Array
    """The factor on the width of a step: 1 until the quench."""
    spread: Array
    """The interquartile range of the first sample's values: the unit of temperature."""


@state_class
class SAState:
    population: Population
    """The current point, as a population of one."""
    heat: Heat
    next_cooling: Array


@dataclass(frozen=True)
class SA(Algorithm):
    """One point takes uniform random steps, and accepts a rise Δ with probability exp(-Δ / T).

    A step moves all reals and integers together, or else makes one of the moves of the bits, the
    unordered choices or an ordering. A generation is one evaluation, so give the budget in those.

    Args:
        width: The longest step along a variable, as a share of its range.
        temperature, final_temperature: T falls geometrically between them, in 1,000 stages. Their
            unit is the spread of the objective over the first sample.
        quench: The last share of the budget, in which steps and T shrink quickly to refine the
            point. 0 keeps the width constant, as in the textbook method.
        samples: Uniform points in the first sample. The search starts from the best.
        cooling: An optax schedule from the generation to T in the objective's own unit, in place of
            the two temperatures.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.SA(), evaluations=3000)
        >>> result.best.f < 1
        True

    References:
        Kirkpatrick, Gelatt and Vecchi, "Optimization by Simulated Annealing".
    """

    bit_strings = True
    orderings = True

    width: float = setting(0.1, 0, 1, tune=(0.01, 1), log=True)
    temperature: float = setting(0.3, 1e-30, tune=(0.003, 3), log=True)
    final_temperature: float = setting(3e-4, 1e-30, tune=(1e-6, 0.1), log=True)
    quench: float = setting(0.2, 0, 0.99)
    samples: int = count(32, minimum=4)
    cooling: Callable[[Any], Any] | None = schedule()

    def population_size(self, task: Task) -> int:
        return self.samples

    def generation_size(self, task: Task) -> int:
        return 1

    def init(self, population: Population, task: Task, random: Random) -> Any:
        f = population.f[ranking.order(population.f)]
        finite = jnp.isfinite(f).sum()
        spread = f[3 * finite // 4] - f[finite // 4]
        start = first_minimum(None, population.f[: task.given or None])
        heat = self.heat_at(jnp.where(jnp.isfinite(spread) & (spread > 0), spread, 1), task)
        return SAState(population[start[None]], heat, task.generation)

    def ask(self, state: Any, task: Task, random: Random) -> tuple[Array, Any]:
        x = state.population.x
        if not task.has("bit", "unordered", "ordering"):
            return x + self.any_direction(state.heat, task, random), state
        block = random_blocks(task, 1, random)
        x = neighbours(x, block, random.integers(MOVES, 1), task, random)
        if task.has("real"):
            is_real = jnp.array([each.kind == "real" for each in task.blocks])[block]
            x += self.any_direction(state.heat, task, random) * (is_real & task.continuous)
        return x, state

    def tell(self, state: Any, offspring: Population, task: Task, random: Random) -> Any:
        def cool(_: Any) -> tuple[Heat, Array]:
            stage = jnp.maximum(task.generations // _COOLING_STAGES, 1)
            return self.heat_at(state.heat.spread, task), task.generation + stage

        current = metropolis(state.population, offspring, state.heat.temperature, random)
        due = task.generation >= state.next_cooling
        return SAState(current, *update_if(due, cool, (state.heat, state.next_cooling)))

    def adopt(self, state: Any, point: Population, task: Task, random: Random) -> Any:
        current = state.population.replace_where(point.f < state.population.f, point)
        return dataclasses.replace(state, population=current)

    def any_direction(self, heat: Heat, task: Task, random: Random) -> Array:
        """A step drawn uniformly from the neighbourhood."""
        floor, ceiling = task.box
        width = task.width if task.roams else ceiling - floor
        return self.width * heat.shrinkage * width * random.symmetric((1, task.size))

    def heat_at(self, spread: Array, task: Task) -> Heat:
        """In the quench, T falls as the square of the width, as values do near a minimum."""
        progress = task.generation / jnp.maximum(task.generations, 1)
        quenched = jnp.clip((progress - 1) / jnp.maximum(self.quench, 1e-9) + 1, 0, 1)
        shrinkage = _QUENCHED_WIDTH**quenched
        if self.cooling is not None:
            return Heat(jnp.asarray(self.cooling(task.generation), float), shrinkage, spread)
        cooled = jnp.minimum(progress / (1 - self.quench), 1)
        level = self.temperature * (self.final_temperature / self.temperature) ** cooled
        return Heat(spread * level * shrinkage**2, shrinkage, spread)

    def diagnostics(self, state: Any, task: Task) -> dict[str, Array]:
        return {"temperature": state.heat.temperature}

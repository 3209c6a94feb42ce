"""Differential evolution that sets its scale from its rate of success."""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.kernels import as_column, indices, rows_at, take
from ...base.random import Random
from ...base.settings import count, part
from ...core.algorithm import Algorithm
from ...core.state import Population, Proposal, state_class
from ...core.task import Task
from ...operators import ranking
from ...operators.bounds import bound_handling, into_box
from ...operators.constraints import ConstraintHandler, FeasibilityRules
from ...operators.crossover import binomial
from ..adoption import in_place_of_worst
from .success_history import FINAL_POPULATION, gains, lehmer_means, shrunken_size

_MEMBERS_PER_VARIABLE = 20
_LARGEST_DEFAULT = 1000
_SCALE_SPREAD = 0.02
_RATE_SPREAD = 0.05
_RANK_PRESSURE = 3


@state_class
class LSRTDEState:
    population: Population
    """The best points so far, best first. Members past `size` are void."""
    newest: Population
    """The latest successful children, newest first."""
    newest_order: Array
    size: Array
    success_rate: Array
    memory: Array
    """Means of successful crossover rates."""
    slot: Array
    parents: Array
    """Each child's parent among the newest."""
    handler: ConstraintHandler


@dataclass(frozen=True)
class LSRTDE(Algorithm):
    """DE/r-new-to-ptop/n/t/bin, over two populations: the newest successes, and the best points.

    While many children succeed, steps are long and aim at the very best points. Both populations
    fall linearly to 4 over the budget.

    Args:
        population: At the start; by default 20 for each variable, up to 1,000.
        memory: Remembered crossover rates.
        constraints: The constraint handler, or its name, such as `MCR`.
        bounds: As in `DE`.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.LSRTDE(), evaluations=3000)
        >>> result.best.f < 0.01
        True

    References:
        Stanovov and Semenkin, "Success Rate-based Adaptive Differential Evolution L-SRTDE for CEC
        2024 Competition".
    """

    handles_constraints = True

    population: int | None = count(None, minimum=FINAL_POPULATION)
    memory: int = count(5)
    constraints: ConstraintHandler = part(FeasibilityRules(), ConstraintHandler)
    bounds: str = bound_handling("resample")

    def population_size(self, task: Task) -> int:
        return self.population or min(_MEMBERS_PER_VARIABLE * task.size, _LARGEST_DEFAULT)

    def fewest_rows(self, task: Task) -> int:
        return max(16, self.population_size(task) // 8)

    def init(self, population: Population, task: Task, random: Random) -> LSRTDEState:
        handler = self.constraints.start(population)
        size = len(population)
        ranked = population[handler.order(population, task)]
        return LSRTDEState(
            population=ranked,
            newest=ranked,
            newest_order=indices(size),
            size=jnp.int32(size),
            success_rate=jnp.full((), 0.5, float),
            memory=jnp.ones(self.memory),
            slot=jnp.int32(0),
            parents=indices(size),
            handler=handler,
        )

    def ask(self, state: LSRTDEState, task: Task, random: Random) -> tuple[Proposal, LSRTDEState]:
        top = state.population.x
        newest = state.newest.x
        size = state.size
        rows = len(state.newest)
        scale = mean_scale(state.success_rate) + _SCALE_SPREAD * random.normal(rows)
        rate = take(state.memory, random.integers(self.memory, rows))
        rate += _RATE_SPREAD * random.normal(rows)

        parents = random.integers(size, rows)
        ptop = random.integers(leaders(state.success_rate, size), rows)
        by_rank = take(state.newest_order, _favouring_the_first(size, random.coarse_uniform(rows)))
        (any_top,) = random.others(size, [ptop], 1)
        x = rows_at(newest, parents)
        difference = rows_at(newest, by_rank) - take(top, any_top)
        donor = x + as_column(scale) * (rows_at(top, ptop) - x + difference)
        children = into_box(
            self.bounds, binomial(x, donor, as_column(rate), random), x, task, random
        )
        return Proposal(children, indices(rows) < size), dataclasses.replace(state, parents=parents)

    def tell(
        self, state: LSRTDEState, offspring: Population, task: Task, random: Random
    ) -> LSRTDEState:
        parents = state.newest[state.parents]
        handler = state.handler
        places = indices(len(offspring))
        success = handler.wins(offspring, parents, task) & offspring.valid
        size = shrunken_size(self.population_size(task), task)

        winners = offspring.voided(~success)
        top = handler.survivors(state.population, winners, task).voided(places >= size)
        newest = winners.join(state.newest)[_first(jnp.append(success, places < state.size))]
        newest = newest[: len(places)].voided(places >= state.size)
        order = handler.order(newest, task)
        stays = ranking.scatter(order, places < size)  # the worst make way as it shrinks

        crossed = jnp.mean(offspring.x != parents.x, axis=1, dtype=float)
        learned = lehmer_means(crossed, gains(parents, offspring, success))
        renewed = success.any() & (indices(self.memory) == state.slot)
        return dataclasses.replace(
            state,
            population=top,
            newest=newest[_first(stays)].voided(places >= size),
            newest_order=take(jnp.cumsum(stays, dtype=jnp.int32) - stays, order),
            size=size,
            success_rate=success.sum(dtype=float) / state.size,
            memory=jnp.where(renewed, (state.memory + learned) / 2, state.memory),
            slot=(state.slot + success.any()) % self.memory,
        )

    def adopt(
        self, state: LSRTDEState, point: Population, task: Task, random: Random
    ) -> LSRTDEState:
        """The point joins the best points, at which children aim."""
        top = in_place_of_worst(state.population, point, state.handler, task, state.size)
        return dataclasses.replace(state, population=top[state.handler.order(top, task)])

    def diagnostics(self, state: LSRTDEState, task: Task) -> dict[str, Array]:
        return {"population_size": state.size, "success_rate": state.success_rate}


def mean_scale(success_rate: Array) -> Array:
    """The paper's mF."""
    return 0.4 + 0.25 * jnp.tanh(5 * success_rate)


def leaders(success_rate: Array, size: Array) -> Array:
    """How many of the best points a child may aim at."""
    return jnp.maximum((size * 0.7 * jnp.exp(-7 * success_rate)).astype(jnp.int32), 2)


def _favouring_the_first(size: Array, uniform: Array) -> Array:
    """Rank i with a weight of exp(-3 i / size)."""
    share = -jnp.log1p(uniform * float(np.expm1(-_RANK_PRESSURE))) / _RANK_PRESSURE
    return jnp.minimum((share * size).astype(jnp.int32), size - 1)


def _first(mask: Array) -> Array:
    """The places under `mask`, and then the others."""
    ahead = jnp.cumsum(mask, dtype=jnp.int32)
    places = indices(len(mask))
    return ranking.scatter(jnp.where(mask, ahead - 1, ahead[-1] + places - ahead), places)

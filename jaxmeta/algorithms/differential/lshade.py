"""Success-history adaptive DE with a shrinking population."""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ...base.kernels import as_column, indices, rows_at, take
from ...base.random import Random
from ...base.settings import count, part, setting
from ...core.algorithm import Algorithm
from ...core.state import Population, Proposal, state_class
from ...core.task import Task
from ...operators import ranking
from ...operators.bounds import bound_handling, into_box
from ...operators.constraints import ConstraintHandler, FeasibilityRules
from ...operators.crossover import binomial
from ...operators.draws import positive_cauchy
from ..adoption import in_place_of_worst
from .success_history import FINAL_POPULATION, gains, lehmer_means, shrunken_size

_MEMBERS_PER_VARIABLE = 18
_LARGEST_DEFAULT = 1000
_ARCHIVE_RATE = 2.6
_SPREAD = 0.1


@state_class
class LSHADEState:
    population: Population
    """Best first. Members past `size` are void."""
    size: Array
    archive: Array
    """Replaced parents, in a ring whose next free slot is `archived`."""
    archived: Array
    memory: Array
    """(2, slots): means of successful scales and crossover rates."""
    slot: Array
    drawn: Array
    """(2, members): the scale and crossover rate of each child."""
    handler: ConstraintHandler


@dataclass(frozen=True)
class LSHADE(Algorithm):
    """DE/current-to-pbest/1/bin that learns its scale and crossover rate from its successes.

    The population falls linearly to 4 over the budget.

    Args:
        population: At the start; by default 18 for each variable, up to 1,000.
        memory: Remembered pairs of scale and crossover rate.
        best_share: pbest is one of this share of the best members.
        constraints: The constraint handler, or its name, such as `MCR`.
        bounds: As in `DE`.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.LSHADE(), evaluations=3000)
        >>> result.best.f < 0.01
        True

    References:
        Tanabe and Fukunaga, "Improving the Search Performance of SHADE Using Linear Population Size
        Reduction".
    """

    handles_constraints = True

    population: int | None = count(None, minimum=FINAL_POPULATION)
    memory: int = count(6)
    best_share: float = setting(0.11, 0, 1, tune=(0.05, 0.4))
    constraints: ConstraintHandler = part(FeasibilityRules(), ConstraintHandler)
    bounds: str = bound_handling("midpoint")

    def population_size(self, task: Task) -> int:
        return self.population or min(_MEMBERS_PER_VARIABLE * task.size, _LARGEST_DEFAULT)

    def fewest_rows(self, task: Task) -> int:
        return max(16, self.population_size(task) // 8)

    def keeps_to_the_box(self, task: Task) -> bool:
        return self.bounds == "midpoint"

    def live_rows(self, state: LSHADEState) -> Array:
        return state.size

    def leading_rows(self, state: LSHADEState, rows: int) -> LSHADEState:
        population = state.population[:rows]
        drawn = state.drawn[:, :rows]
        return dataclasses.replace(state, population=population, drawn=drawn)

    def init(self, population: Population, task: Task, random: Random) -> LSHADEState:
        handler = self.constraints.start(population)
        size = len(population)
        return LSHADEState(
            population=population[handler.order(population, task)],
            size=jnp.int32(size),
            archive=jnp.zeros((round(_ARCHIVE_RATE * size), task.size)),
            archived=jnp.int32(0),
            memory=jnp.full((2, self.memory), 0.5),
            slot=jnp.int32(0),
            drawn=jnp.zeros((2, size)),
            handler=handler,
        )

    def ask(self, state: LSHADEState, task: Task, random: Random) -> tuple[Proposal, LSHADEState]:
        x = state.population.x
        size = state.size
        rows = len(state.population)
        slots = random.integers(self.memory, rows)
        scale = jnp.minimum(positive_cauchy(state.memory[0], slots, _SPREAD, random), 1)
        mean_rate = take(state.memory[1], slots)
        rate = jnp.clip(mean_rate + _SPREAD * random.normal(rows), 0, 1)
        drawn = jnp.stack([scale, jnp.where(mean_rate > 0, rate, 0)])

        i = jnp.minimum(indices(rows), size - 1)
        pbest = random.integers(jnp.maximum(jnp.round(self.best_share * size), 2), rows)
        (r1,) = random.others(size, [i], 1)
        stored = jnp.minimum(state.archived, jnp.round(_ARCHIVE_RATE * size).astype(jnp.int32))
        (r2,) = random.others(size + stored, [i, r1], 1)
        recent = (state.archived - 1 - (r2 - size)) % len(state.archive)
        member = rows_at(x, jnp.minimum(r2, size - 1))
        start = jnp.where((r2 < size)[:, None], member, rows_at(state.archive, recent))

        donor = x + as_column(drawn[0]) * (rows_at(x, pbest) - x + take(x, r1) - start)
        children = binomial(x, donor, as_column(drawn[1]), random)
        children = into_box(self.bounds, children, x, task, random)
        return Proposal(children, indices(rows) < size), dataclasses.replace(state, drawn=drawn)

    def tell(
        self, state: LSHADEState, offspring: Population, task: Task, random: Random
    ) -> LSHADEState:
        parents = state.population
        handler = state.handler
        rows = len(offspring)
        active = indices(rows) < state.size
        success = handler.wins(offspring, parents, task, on_tie=False) & active
        survivors = parents.replace_where(
            handler.wins(offspring, parents, task) & active, offspring
        )

        capacity = len(state.archive)
        slots = jnp.where(success, (state.archived + jnp.cumsum(success) - 1) % capacity, capacity)
        archived = state.archived + success.sum(dtype=jnp.int32)

        size = shrunken_size(self.population_size(task), task)
        best_first = ranking.order(*handler.keys(survivors, task))
        learned = lehmer_means(state.drawn, gains(parents, offspring, success))
        return dataclasses.replace(
            state,
            population=survivors[best_first].voided(indices(rows) >= size),
            size=size,
            archive=state.archive.at[slots].set(parents.x, mode="drop"),
            archived=jnp.where(archived >= 2 * capacity, archived - capacity, archived),
            memory=jnp.where(
                success.any() & (indices(self.memory) == state.slot), learned[:, None], state.memory
            ),
            slot=(state.slot + success.any()) % self.memory,
        )

    def adopt(
        self, state: LSHADEState, point: Population, task: Task, random: Random
    ) -> LSHADEState:
        members = in_place_of_worst(state.population, point, state.handler, task, state.size)
        return dataclasses.replace(state, population=members[state.handler.order(members, task)])

    def diagnostics(self, state: LSHADEState, task: Task) -> dict[str, Array]:
        return {"population_size": state.size}

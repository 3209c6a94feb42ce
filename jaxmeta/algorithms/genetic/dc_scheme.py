"""One multi-objective and M single-objective subpopulations that exchange their bests."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ...base.kernels import indices, select, update_if
from ...base.random import Random
from ...core.scoring import first_minimum
from ...core.state import Population, state_class
from ...core.task import Task
from ...operators import archive as archives
from ...operators import islands, pareto, ranking, selection
from .phased import CONVERGE, EXTEND, PhaseClock, Phased, goals_of, ticked


@state_class
class DCSchemeState:
    population: Population
    """The multi-objective subpopulation, best first. In phase 2, all past its share are void."""
    islands: Population
    archive: Population
    clock: PhaseClock


@dataclass(frozen=True)
class DCScheme(Phased):
    """Phase 1 is NSGA-II with nearness to the aspiration point in place of crowding. In phase 2,
    one part goes on as NSGA-II and an island GA takes each objective; bests pass between them
    every `window` generations.

    The settings are `DPMOGA`'s, less those of its third phase.

    Args:
        population, aspiration, island_size, archive, tournament, elites: As in `DPMOGA`.
        migration_interval, migration_rate, window, epsilon, alpha, converge_share: As in `DPMOGA`.
        children, crossover, mutation, crossover_rate, mutation_rate: As in `DPMOGA`.
        crossover_index, mutation_index, swap, avoid_copies, bounds: As in `DPMOGA`.

    Example:
        >>> result = jm.run(jm.suites.zdt1(3), jm.DCScheme(60), evaluations=3000)
        >>> print(jm.indicators.igd(result) < 0.1)
        [ True]

    References:
        Okuda, Hiroyasu, Miki and Watanabe's distributed cooperation scheme, after a converging
        phase: the baseline of the DPMOGA thesis.
    """

    def island_groups(self, task: Task) -> int:
        return task.objectives + 1

    def _specialists(self, task: Task) -> tuple[int, int]:
        """The shape of the single-objective islands."""
        number, size = self.island_shape(task)
        return number - number // self.island_groups(task), size

    def _generalists(self, task: Task) -> int:
        number, size = self._specialists(task)
        return self.population - number * size

    def init(self, population: Population, task: Task, random: Random) -> DCSchemeState:
        archive, clock = self.first_archive(population)
        population = population[self._nearest_first(population, archive, task)]
        return DCSchemeState(population, self._dealt(population, task), archive, clock)

    def ask(self, state: DCSchemeState, task: Task, random: Random) -> tuple[Array, DCSchemeState]:
        cooperating = state.clock.phase == EXTEND
        number, size = self.brood_shape(task)
        breeders = jnp.where(cooperating, self._generalists(task), self.population)
        mates = jnp.stack(selection.mates(breeders, 2, number * ((size + 1) // 2), random))
        mates = mates.reshape(2, number, -1)
        special = self.single_objective_mates(state.islands, task, random) + self.population
        mates = select(cooperating, mates.at[:, : len(state.islands)].set(special), mates)
        pool = jnp.concatenate([state.population.x, islands.merged(state.islands).x])
        return self.children_of(pool, mates, task, random), state

    def tell(
        self, state: DCSchemeState, offspring: Population, task: Task, random: Random
    ) -> DCSchemeState:
        archive, indicators = archives.updated(state.archive, offspring)
        clock = ticked(state.clock, indicators)
        converging = clock.phase == CONVERGE

        def converge(parts: tuple[Population, Population]) -> tuple[Population, Population]:
            pool = offspring.join(parts[0])
            survivors = pool[self._nearest_first(pool, archive, task)[: self.population]]
            return survivors, self._dealt(survivors, task)

        def cooperate(parts: tuple[Population, Population]) -> tuple[Population, Population]:
            return self._cooperate(*parts, offspring, clock.age >= self.window, task, random)

        parts = update_if(converging, converge, (state.population, state.islands))
        parts = update_if(~converging, cooperate, parts)
        ends = self.converged(clock, task) | (task.progress >= self.converge_share)
        return DCSchemeState(*parts, archive, self.after_switch(clock, converging & ends, archive))

    def _nearest_first(self, pool: Population, archive: Population, task: Task) -> Array:
        fronts = pareto.constrained_fronts(pool, self.population)
        return ranking.order(fronts, self.distance(pool.f, archive, task))

    def _dealt(self, population: Population, task: Task) -> Population:
        """Islands that each get an even share of good and poor members."""
        number, size = self._specialists(task)
        return population[indices(number * size).reshape(size, number).T]

    def _cooperate(
        self,
        generalists: Population,
        archipelago: Population,
        offspring: Population,
        exchange: Array,
        task: Task,
        random: Random,
    ) -> tuple[Population, Population]:
        number, size = self._specialists(task)
        brood = self.brood_shape(task)[1]
        goals = goals_of(archipelago, task)
        archipelago = self.extended(
            archipelago, islands.split(offspring, number, brood), task, random
        )
        order = islands.single_objective_order(archipelago, goals)

        bests = islands.merged(islands.pick(archipelago, order[:, :1]))
        pool = offspring[number * brood :].join(generalists, bests.voided(~exchange))
        kept = self._generalists(task)
        generalists = pool[pareto.crowded_order(pool, kept)[: self.population]]
        generalists = generalists.voided(indices(self.population) >= kept)

        leaders = jnp.stack([first_minimum(generalists.violation, f) for f in generalists.f.T])
        arrivals = generalists[leaders[goals][:, None]]
        replaced = exchange & (indices(size) == order[:, -1:])
        return generalists, archipelago.replace_where(replaced, arrivals)

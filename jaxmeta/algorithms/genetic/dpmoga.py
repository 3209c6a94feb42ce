"""A multi-objective GA that first reaches the front, then extends it, then covers it."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...base.kernels import indices, product, take, update_if
from ...base.random import Random
from ...base.settings import count, option, setting
from ...core.state import Population, state_class
from ...core.task import Task
from ...operators import archive as archives
from ...operators import islands, pareto, ranking
from .phased import CONVERGE, COVER, EXTEND, PhaseClock, Phased, front_extent, ticked


@state_class
class DPMOGAState:
    islands: Population
    archive: Population
    clock: PhaseClock
    mates: Array
    """(2, islands, pairs): the last parents, as indices into the islands and then the archive."""


@dataclass(frozen=True)
class DPMOGA(Phased):
    """Three phases over one archive of non-dominated points. Each trial switches on its own.

    It also takes `GA`'s keyword settings of crossover and mutation.

    Args:
        population: The number of members.
        aspiration: The point, in the user's units, that phase 1 converges toward.
        island_size: The members of an island.
        archive: Points kept; by default `population`.
        tournament, elites, migration_rate: Of phase 2's single-objective island GAs.
        migration_interval: Generations between two migrations.
        window: Generations over which progress is judged.
        epsilon, alpha: The thresholds of the two switching indicators; by default 0.05 and 0.5, and
            half of that for more than two objectives.
        converge_share, cover_share: Phase 1 gets at most the first, and phase 3 at least the
            second, of the budget.
        cover_mutation: The factor on the bit-flip rate in phase 3, whose work is recombination.
        neighbours: In phase 3, a mate is one of this many nearest archive points.
        switching: Phase 2 ends when the objectives' bests stop making "progress", or by the
            thesis's "literal" indicators.
        stall: Progress is a gain of more than this share of the front's extent in a window.
        crossover, mutation, crossover_rate, mutation_rate, crossover_index: As in
            `operators.Variation`.
        mutation_index, swap, avoid_copies, bounds: As in `operators.Variation`.
        children: The children of a family in phase 1, and of each island in the later phases. By
            default as many as an island has members, so that a generation costs one population.

    Example:
        >>> result = jm.run(jm.suites.zdt1(3), jm.DPMOGA(40), evaluations=3000)
        >>> print(jm.indicators.igd(result) < 0.1)
        [ True]

    References:
        Wang, the DPMOGA thesis on a dual-procedure multi-objective genetic algorithm (in Japanese),
        Doshisha University, 2010.
    """

    cover_share: float = setting(0.3, 0, 1, tune=(0.05, 0.7))
    cover_mutation: float = setting(0.1, 0, 1, tune=(0, 1))
    neighbours: int = count(25)
    switching: str = option("progress", "literal")
    stall: float = setting(1e-3, 0, tune=(1e-4, 0.1), log=True)

    def init(self, population: Population, task: Task, random: Random) -> DPMOGAState:
        number, size = self.island_shape(task)
        mates = jnp.zeros((2, number, (self.brood_shape(task)[1] + 1) // 2), jnp.int32)
        return DPMOGAState(
            islands.split(population, number, size), *self.first_archive(population), mates
        )

    def ask(self, state: DPMOGAState, task: Task, random: Random) -> tuple[Array, DPMOGAState]:
        phase = state.clock.phase
        mates = state.mates
        mates = update_if(
            phase == CONVERGE, lambda _: self._best_and_random(state, task, random), mates
        )
        mates = update_if(
            phase == EXTEND,
            lambda _: self.single_objective_mates(state.islands, task, random),
            mates,
        )
        mates = update_if(
            phase == COVER, lambda _: self._sparse_and_near(state, task, random), mates
        )
        pool = jnp.concatenate([islands.merged(state.islands).x, state.archive.x])
        damping = jnp.where(phase == COVER, self.cover_mutation, 1) if task.bit_string else 1
        breeder = self.replace(mutation_rate=damping * self.mutation_chance(task))
        children = breeder.children_of(pool, mates, task, random)
        return children, DPMOGAState(state.islands, state.archive, state.clock, mates)

    def tell(
        self, state: DPMOGAState, offspring: Population, task: Task, random: Random
    ) -> DPMOGAState:
        children = islands.split(offspring, *self.brood_shape(task))
        archipelago = update_if(
            state.clock.phase == CONVERGE,
            lambda _: self._family_survivors(state, children, task, random),
            state.islands,
        )
        archipelago = update_if(
            state.clock.phase == EXTEND,
            lambda parents: self.extended(parents, children, task, random),
            archipelago,
        )
        archive, indicators = archives.updated(state.archive, offspring)
        clock = ticked(state.clock, indicators)
        clock = self.after_switch(clock, self._phase_ends(clock, archive, task), archive)
        return DPMOGAState(archipelago, archive, clock, state.mates)

    def _best_first(self, archipelago: Population, archive: Population, task: Task) -> Array:
        """By Pareto rank in the island, then by distance to the aspiration point.

        Counting dominators puts the same two first as sorting into fronts would.
        """
        dominators = pareto.beats(archipelago, archipelago).sum(axis=1, dtype=jnp.int32)
        return jax.vmap(ranking.order)(dominators, self.distance(archipelago.f, archive, task))

    def _best_and_random(self, state: DPMOGAState, task: Task, random: Random) -> Array:
        """Step 2-3-2: each island's best mates with another of its members."""
        number, size = self.island_shape(task)
        best = self._best_first(state.islands, state.archive, task)[:, 0]
        parents = jnp.stack([best, *random.others(size, [best], 1)]) + indices(number) * size
        return jnp.broadcast_to(parents[..., None], state.mates.shape)

    def _family_survivors(
        self, state: DPMOGAState, children: Population, task: Task, random: Random
    ) -> Population:
        """Steps 2-3-5 and 2-5: a family's best two replace its parents, and bests migrate."""
        number, size = self.island_shape(task)
        places = state.mates[:, :, 0].T % size
        family = islands.side_by_side(children, islands.pick(state.islands, places))
        winners = self._best_first(family, state.archive, task)[:, :2] + size
        source = jnp.where(indices(size) == places[:, :1], winners[:, :1], indices(size))
        source = jnp.where(indices(size) == places[:, 1:], winners[:, 1:], source)
        archipelago = islands.pick(islands.side_by_side(state.islands, family), source)

        def migrate(archipelago: Population) -> Population:
            order = self._best_first(archipelago, state.archive, task)
            bests = islands.pick(archipelago, order[:, :1])
            arrivals = bests[islands.ring_sources(np.zeros(number, int), random)]
            return archipelago.replace_where(indices(size) == order[:, -1:], arrivals)

        return update_if(self.migration_due(task), migrate, archipelago)

    def _sparse_and_near(self, state: DPMOGAState, task: Task, random: Random) -> Array:
        """Step 4-5: a parent by crowding-distance roulette, and one of its nearest neighbours."""
        archive = state.archive
        pairs = state.mates[0].size
        filled = archives.occupied(archive)
        crowding = archives.crowding(archive)
        widest = jnp.where(jnp.isfinite(crowding), crowding, 0).max()
        weights = jnp.where(widest > 0, jnp.minimum(crowding, widest), filled | ~filled.any())
        first = random.roulette(weights, pairs)

        points = task.coordinates(archive.x)
        points -= points[0]  # keeps small distances accurate in the expansion below
        closeness = 2 * product(take(points, first), points.T) - jnp.sum(points**2, axis=1)
        eligible = filled & (indices(len(archive)) != first[:, None])
        closeness = jnp.where(eligible, closeness.astype(jnp.float32), -jnp.inf)
        nearest = lax.top_k(closeness, min(self.neighbours, len(archive) - 1))[1]
        choice = random.integers(jnp.clip(filled.sum() - 1, 1, nearest.shape[1]), pairs)
        second = jnp.where(filled.sum() > 1, nearest[indices(pairs), choice], first)

        island_members = np.prod(self.island_shape(task)).item()
        return jnp.stack([first, second]).reshape(state.mates.shape) + island_members

    def _phase_ends(self, clock: PhaseClock, archive: Population, task: Task) -> Array:
        converged = extended = self.converged(clock, task)
        if self.switching == "progress":
            gain = (clock.ideal - archive.f.min(axis=0)) / front_extent(archive)
            extended = (clock.age >= self.window) & (jnp.abs(gain) <= self.stall).all()
        cover_due = task.progress >= 1 - self.cover_share
        return jnp.where(
            clock.phase == CONVERGE,
            converged | cover_due | (task.progress >= self.converge_share),
            (clock.phase == EXTEND) & (extended | cover_due),
        )

"""MOEA/D."""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ...base.random import Random
from ...base.settings import setting
from ...core.state import Population
from ...core.task import Task
from ...operators import DecompositionSurvival, Survival, count, directions, indices, option, take
from .fronts import FrontGenetic


@dataclass(frozen=True)
class MOEAD(FrontGenetic):
    """Each member minimises along a direction of its own, and breeds with its neighbours.

    All members breed at once, and each then takes the best of its neighbours' children. With
    `crossover=jm.operators.DifferentialCrossover()` it is MOEA/D-DE. Its other arguments are those
    of `NSGA2`.

    Args:
        population, discretize, tournament, selection, crossover, mutation, survival: As in `NSGA2`.
        constraints, repairs, crossover_rate, mutation_rate, crossover_index: As in `NSGA2`.
        mutation_index, swap, avoid_copies, bounds: As in `NSGA2`.
        neighbours: The nearest directions, with which a member breeds and competes.
        locality: The chance that both parents are neighbours, and not any members.
        scalarization: "tchebycheff", "pbi", or "auto": the first up to three objectives.

    Example:
        >>> result = jm.run(jm.suites.zdt1(3), jm.MOEAD(30), evaluations=3000)
        >>> print(jm.indicators.igd(result) < 0.1)
        [ True]

    References:
        Zhang and Li, "MOEA/D: A Multiobjective Evolutionary Algorithm Based on Decomposition".
    """

    _: dataclasses.KW_ONLY
    neighbours: int = count(20, minimum=2)
    locality: float = setting(0.9, 0, 1, tune=(0, 1))
    scalarization: str = option("auto", "tchebycheff", "pbi")

    def usual_survival(self) -> Survival:
        return DecompositionSurvival(self.neighbours, self.scalarization)

    def parents(self, members: Population, task: Task, random: Random) -> tuple[Array, Array]:
        if self.selection is not None:
            return super().parents(members, task, random)
        size = self.population
        near = jnp.asarray(directions.neighbourhoods(task.objectives, size, self.neighbours))
        # A given crossover may be DE's, which takes a third parent from a second round of pairs.
        owner = indices(size if self.crossover is None else 2 * size) % size
        local = take(random.bernoulli(self.locality, size), owner)

        def drawn() -> Array:
            neighbour = near[owner, random.integers(near.shape[1], len(owner))]
            return jnp.where(local, neighbour, random.integers(size, len(owner)))

        return drawn(), drawn()

"""DE whose difference vectors end at a shrinking set of reference points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...base.kernels import indices, rows_at, take
from ...base.random import Random
from ...base.settings import count, option, part, schedule, setting
from ...core.task import Task
from ...operators.bounds import bound_handling
from ...operators.constraints import MCR, ConstraintHandler
from .de import DEState, DifferentialEvolution


@dataclass(frozen=True)
class RPDE(DifferentialEvolution):
    """DE with the donor `x[r1] + scale * (x[h] - x[r3])`, h being one of the best T members.

    The other settings are those of `DE`, with the thesis's defaults.

    Args:
        population, scale, crossover_rate, force_crossover, survival, constraints: As in `DE`.
        bounds: As in `DE`.
        reference_size: An optax schedule from the generation to T. By default T falls linearly from
            the whole population to 1 at the end of the budget.

    Example:
        >>> result = jm.run(jm.suites.two_balls(3), jm.RPDE(), evaluations=3000)
        >>> result.best.f < 2.2
        True

    References:
        Sato, "Constrained Optimization Using Differential Evolution with Dynamic Adjustment of
        Reference Points" (in Japanese), Tokyo Metropolitan University, 2021.
    """

    population: int = count(20, minimum=4)
    scale: float = setting(0.8, 0, tune=(0, 1))
    crossover_rate: float = setting(0.5, 0, 1, tune=(0, 1))
    force_crossover: bool = True
    survival: str = option("pooled", "one-to-one")
    constraints: ConstraintHandler = part(MCR(), ConstraintHandler)
    bounds: str = bound_handling("clip")
    reference_size: Callable[[Any], Any] | None = schedule()

    def references(self, task: Task) -> Array:
        """T, the size of the reference set (eq. 5.2)."""
        m = self.population
        if self.reference_size is None:
            size = m - task.generation / jnp.maximum(task.generations, 1) * (m - 1)
        else:
            size = self.reference_size(task.generation)
        return jnp.clip(jnp.floor(size + 0.5), 1, m).astype(jnp.int32)

    def donors(self, state: DEState, task: Task, random: Random) -> Array:
        x = state.population.x
        m = self.population
        best_first = state.handler.order(state.population, task)
        i = indices(m)
        h = take(best_first, random.integers(self.references(task), m))
        r1, r3 = random.others(m, [i, jnp.where(h == i, m, h)], 2)
        return take(x, r1) + self.scale * (rows_at(x, h) - take(x, r3))

    def diagnostics(self, state: DEState, task: Task) -> dict[str, Array]:
        return {"reference_size": self.references(task)}

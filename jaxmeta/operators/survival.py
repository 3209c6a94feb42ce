"""Who lives on, among parents and children."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..base.kernels import indices
from ..base.random import Random
from ..base.settings import count, part
from ..core.state import Population
from ..core.task import Task
from . import pareto
from .constraints import ConstraintHandler, FeasibilityRules
from .roles import Survival


@dataclass(frozen=True)
class ElitistSurvival(Survival):
    """The best of parents and children survive, in the order of a constraint handler.

    Args:
        constraints: The constraint handler, or its name, such as `MCR`.

    Example:
        >>> algorithm = jm.GA(survival=jm.operators.ElitistSurvival())
    """

    constraints: ConstraintHandler = part(FeasibilityRules(), ConstraintHandler)

    def start(self, population: Population, task: Task) -> ConstraintHandler:
        return self.constraints.start(population)

    def __call__(
        self, pool: Population, count: int, state: Any, task: Task, random: Random
    ) -> tuple[Array, Any]:
        return state.order(pool, task)[:count], state


@dataclass(frozen=True)
class GenerationalSurvival(ElitistSurvival):
    """The children replace their parents, but for the best `elites` of those.

    Args:
        constraints: The constraint handler, or its name, such as `MCR`.
        elites: The parents that stay.

    Example:
        >>> algorithm = jm.GA(survival=jm.operators.GenerationalSurvival(elites=2))
    """

    elites: int = count(1, 0)

    def __call__(
        self, pool: Population, count: int, state: Any, task: Task, random: Random
    ) -> tuple[Array, Any]:
        eligible = indices(min(count + self.elites, len(pool)))  # parents are sorted best first
        return jnp.asarray(state.order(pool[eligible], task)[:count]), state


@dataclass(frozen=True)
class CrowdingSurvival(Survival):
    """NSGA-II's order: by non-dominated front, and within a front the least crowded first.

    A feasible point dominates an infeasible one, and of two infeasible ones the less violating.

    Example:
        >>> algorithm = jm.NSGA2(survival=jm.operators.CrowdingSurvival())
    """

    one_objective = False
    several_objectives = True

    def __call__(
        self, pool: Population, count: int, state: Any, task: Task, random: Random
    ) -> tuple[Array, Any]:
        return pareto.crowded_order(pool, needed=count)[:count], state

"""Constraint handlers: ways to order points that may be infeasible."""

import abc
import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..base.kernels import once_on_a_cpu
from ..base.settings import Settings, schedule, setting
from ..core.scoring import first_minimum
from ..core.state import Population
from ..core.task import Task
from . import ranking


class ConstraintHandler(Settings, abc.ABC):
    """Orders the members of a population. Without constraints, the objective alone does.

    An algorithm keeps `handler.start(population)` in its state, and compares with that.

    Example:
        >>> population = jm.Population(jnp.eye(2), jnp.array([3.0, 1.0]), jnp.zeros((2, 0)))
        >>> task = jm.Solver(jm.suites.sphere(2), jm.DE()).task
        >>> print(jm.FeasibilityRules().order(population, task))
        [1 0]
    """

    depends_on_pool: ClassVar[bool] = False

    @abc.abstractmethod
    def constrained_keys(self, population: Population, task: Task) -> tuple[Array, ...]:
        """One or two vectors to minimise, of which the first decides first."""

    def start(self, population: Population) -> Self:
        """The handler for a trial that begins with `population`."""
        return self

    def keys(self, population: Population, task: Task) -> tuple[Array, ...]:
        """The sort keys of the members."""
        return self.constrained_keys(population, task) if task.constraints else (population.f,)

    def order(self, population: Population, task: Task) -> Array:
        """The members' indices, best first."""
        return ranking.order(*self.keys(population, task))

    def ranks(self, population: Population, task: Task) -> Array:
        """For each member, how many are better."""
        return ranking.ranks(*self.keys(population, task))

    def best(self, population: Population, task: Task) -> Array:
        """The index of the best member."""
        *major, minor = self.keys(population, task)
        return first_minimum(major[0] if major else None, minor)

    def wins(
        self,
        challengers: Population,
        holders: Population,
        task: Task,
        *,
        on_tie: bool = True,
        among: Population | None = None,
    ) -> Array:
        """For each pair of members, whether the challenger is the better.

        A handler that ranks does so within both, and the members `among` which they live.
        """
        if self.depends_on_pool and task.constraints:
            pairs = len(holders)
            pooled = self.keys(challengers.join(holders, *([] if among is None else [among])), task)
            first = tuple(key[:pairs] for key in pooled)
            second = tuple(key[pairs : 2 * pairs] for key in pooled)
        else:
            first = self.keys(challengers, task)
            second = self.keys(holders, task)
        return once_on_a_cpu(ranking.precedes(first, second, on_tie))

    def survivors(self, parents: Population, children: Population, task: Task) -> Population:
        """The best `len(parents)` of both, best first. Children win ties, to cross plateaus."""
        pool = children.join(parents)
        return pool[self.order(pool, task)[: len(parents)]]


@dataclass(frozen=True)
class FeasibilityRules(ConstraintHandler):
    """Less total violation wins; at equal violation, the better objective.

    Deb, "An Efficient Constraint Handling Method for Genetic Algorithms".

    Example:
        >>> algorithm = jm.RPDE(constraints=jm.FeasibilityRules())
    """

    def constrained_keys(self, population: Population, task: Task) -> tuple[Array, ...]:
        return population.violation, population.f


@dataclass(frozen=True)
class MCR(ConstraintHandler):
    """Multiple constraint ranking: a sum of ranks, so no constraint's scale matters.

    The sum is over the rank of the number of violated constraints, the rank of each violation,
    and, once the set holds a feasible point, the rank of the objective. Garcia, Lima, Lemonge and
    Jacob, "A Rank-based Constraint Handling Technique for Engineering Design Optimization
    Problems Solved by Genetic Algorithms".

    Example:
        >>> algorithm = jm.DE(constraints=jm.MCR())
    """

    depends_on_pool = True

    def constrained_keys(self, population: Population, task: Task) -> tuple[Array, ...]:
        violated = (population.violations > 0).sum(axis=1).astype(float)
        objective = jnp.where((violated == 0).any(), population.f, 0)
        columns = jnp.vstack([objective, violated, population.violations.T])
        return (jax.vmap(ranking.ranks)(columns).sum(axis=0, dtype=jnp.int32),)


@dataclass(frozen=True)
class EpsilonConstraint(ConstraintHandler):
    """Feasibility rules that forgive a total violation up to ε, which falls to zero.

    ε = `initial` (1 - progress / `until`) ** `exponent`. Takahama and Sakai, "Constrained
    Optimization by the ε Constrained Differential Evolution with Gradient-Based Mutation and
    Feasible Elites".

    Args:
        initial: By default, the violation a fifth of the way down the first population.
        until: The share of the budget at which ε reaches zero.
        exponent: The larger, the sooner ε falls.
        level: An optax schedule from the generation to ε, in place of all the above.

    Example:
        >>> algorithm = jm.DE(constraints=jm.EpsilonConstraint(until=0.3))
    """

    initial: float | None = setting(None, 0)
    until: float = setting(0.5, 1e-9, 1, tune=(0.05, 0.9))
    exponent: float = setting(5.0, 0, tune=(1, 10))
    level: Callable[[Any], Any] | None = schedule()

    def start(self, population: Population) -> Self:
        if self.initial is not None or not population.violations.size:
            return self
        violation = population.violation
        fifth = violation[ranking.order(violation)[len(violation) // 5]]
        started = copy.copy(self)
        vars(started)["initial"] = jnp.where(jnp.isfinite(fifth), fifth, 0)
        return started

    def epsilon(self, task: Task) -> Array:
        """The violation that is forgiven now."""
        if self.level is not None:
            return jnp.asarray(self.level(task.generation))
        left = 1 - task.progress / self.until
        return jnp.where(left > 0, jnp.asarray(self.initial) * jnp.abs(left) ** self.exponent, 0)

    def constrained_keys(self, population: Population, task: Task) -> tuple[Array, ...]:
        violation = population.violation
        return jnp.where(violation <= self.epsilon(task), 0, violation), population.f


@dataclass(frozen=True)
class Penalty(ConstraintHandler):
    """The objective plus `weight` times the total violation.

    Args:
        weight: What a unit of violation costs.

    Example:
        >>> algorithm = jm.DE(constraints=jm.Penalty(weight=100))
    """

    weight: float = setting(1e6, 1e-30, tune=(1e-2, 1e9), log=True)

    def constrained_keys(self, population: Population, task: Task) -> tuple[Array, ...]:
        return (population.f + self.weight * population.violation,)

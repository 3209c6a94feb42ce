"""The generation that the genetic algorithms for fronts share, with its handling of constraints."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...base.errors import InputError
from ...base.random import Random
from ...core.state import Population, Proposal
from ...core.task import Task
from ...operators import count, front_repair, part
from ...operators.constraints import ConstraintHandler, EpsilonConstraint, FeasibilityRules
from .ga import GAState, Genetic


@dataclass(frozen=True)
class FrontGenetic(Genetic):
    """A feasible point dominates an infeasible one, and of two infeasible ones the less violating.

    `NSGA2` explains the settings.
    """

    _: dataclasses.KW_ONLY
    constraints: ConstraintHandler = part(FeasibilityRules(), ConstraintHandler)
    repairs: int = count(0, minimum=0)

    def check(self, task: Task) -> None:
        if not isinstance(self.constraints, FeasibilityRules | EpsilonConstraint):
            raise InputError(
                f"{self.label()} orders by FeasibilityRules or EpsilonConstraint, "
                f"not by {self.constraints.label()}"
            )
        super().check(task)

    def gradient_rows(self, task: Task) -> int:
        return self.repairs if task.constraints and task.has("real") else 0

    def difference_step(self, state: GAState, task: Task) -> float:
        return front_repair.difference_step(task)

    def init(self, population: Population, task: Task, random: Random) -> GAState:
        slots = self.gradient_rows(task)
        return dataclasses.replace(
            super().init(population, task, random),
            order=self.constraints.start(population) if self._forgives(task) else None,
            repairs=front_repair.no_repairs(population, slots, task) if slots else None,
        )

    def ask(self, state: GAState, task: Task, random: Random) -> tuple[Any, GAState]:
        children, state = super().ask(state, task, random)
        if (repairs := state.repairs) is None:
            return children, state
        rows = jnp.concatenate(
            [repairs.x, front_repair.on_linear_equalities(children, repairs, task)]
        )
        active = jnp.concatenate([repairs.steps_left >= 0, jnp.ones(len(children), bool)])
        return Proposal(rows, active, repairs.steps_left > 0), state

    def tell(self, state: GAState, offspring: Population, task: Task, random: Random) -> GAState:
        if (repairs := state.repairs) is None:
            return super().tell(state, offspring, task, random)
        epsilon = self._epsilon(state, task)
        slots = len(repairs.x)
        repairs = front_repair.next_repairs(
            repairs, offspring, state.population, epsilon, task, random
        )
        state = super().tell(state, offspring[slots:].join(offspring[:slots]), task, random)
        return dataclasses.replace(state, repairs=repairs)

    def as_judged(self, state: GAState, pool: Population, task: Task) -> Population:
        if state.order is None:
            return pool
        forgiven = pool.violation <= self._epsilon(state, task)
        return dataclasses.replace(
            pool, violations=jnp.where(forgiven[:, None], 0, pool.violations)
        )

    def _forgives(self, task: Task) -> bool:
        return task.constraints > 0 and isinstance(self.constraints, EpsilonConstraint)

    def _epsilon(self, state: GAState, task: Task) -> Array:
        return jnp.zeros(()) if state.order is None else state.order.epsilon(task)

"""ε-constrained DE that repairs some infeasible children with the constraints' gradients."""

import dataclasses
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from ...base.kernels import indices, select, take, update_if
from ...base.random import Random
from ...base.settings import count, option, part, setting
from ...core.algorithm import Algorithm
from ...core.scoring import first_minimum
from ...core.state import Population, Proposal, state_class
from ...core.task import Task
from ...operators import front_repair
from ...operators.bounds import bound_handling, into_box
from ...operators.constraints import ConstraintHandler, EpsilonConstraint, FeasibilityRules
from ...operators.crossover import DE_CROSSOVERS
from ...operators.newton import constraint_step
from ..adoption import in_place_of_worst


@state_class
class Repair:
    """The one child under repair. It takes a Newton step each generation."""

    x: Array
    parent: Array
    steps_left: Array
    """-1 when there is no such child."""


@state_class
class EpsilonDEState:
    population: Population
    elites: Population
    """The least violating points so far, which pull the population toward feasibility."""
    repair: Repair
    handler: ConstraintHandler


@dataclass(frozen=True)
class EpsilonDE(Algorithm):
    """DE/rand/1 under the ε-constrained order, with gradient repair and feasible elites.

    Gradients come from autodiff where the functions allow it, and else from finite differences.
    Each is charged as one evaluation for each variable.

    Args:
        population: The number of members.
        scale, crossover_rate, bounds: As in `DE`.
        repair_rate: The chance that an infeasible child is repaired; one is at a time.
        repair_steps: The most Newton steps for a child.
        elites: Least violating points that may serve as donors while ε is above 0.
        crossover: "exp" or "bin".
        constraints: The order for a problem with equalities; for any other, ε is 0.

    Example:
        >>> result = jm.run(jm.suites.two_balls(3), jm.EpsilonDE(), evaluations=6000)
        >>> result.best.f < 2.2
        True

    References:
        Takahama and Sakai, "Constrained Optimization by the ε Constrained Differential Evolution
        with Gradient-Based Mutation and Feasible Elites".
    """

    handles_constraints = True

    population: int = count(40, minimum=4)
    scale: float = setting(0.7, 0, tune=(0, 1))
    crossover_rate: float = setting(0.9, 0, 1, tune=(0, 1))
    repair_rate: float = setting(0.01, 0, 1, tune=(1e-3, 0.3), log=True)
    repair_steps: int = setting(3, 1, tune=(1, 8), integer=True)
    elites: int = count(3)
    crossover: str = option("exp", "bin")
    constraints: EpsilonConstraint = part(EpsilonConstraint(until=0.2), EpsilonConstraint)
    bounds: str = bound_handling("reflect")

    def gradient_rows(self, task: Task) -> int:
        return int(task.constraints > 0)

    def difference_step(self, state: EpsilonDEState, task: Task) -> float:
        return front_repair.difference_step(task)

    def init(self, population: Population, task: Task, random: Random) -> EpsilonDEState:
        rules = FeasibilityRules()
        return EpsilonDEState(
            population=population,
            elites=population[rules.order(population, task)[: self.elites]],
            repair=Repair(population.x[0], jnp.int32(0), jnp.int32(-1)),
            handler=self.constraints.start(population) if task.equalities else rules,
        )

    def ask(
        self, state: EpsilonDEState, task: Task, random: Random
    ) -> tuple[Proposal | Array, EpsilonDEState]:
        x = state.population.x
        size = self.population
        pool = jnp.concatenate([x, state.elites.x])
        choices = jnp.where(self._epsilon(state, task) > 0, len(pool), size)
        base, end, start = (take(pool, i) for i in random.others(choices, [indices(size)], 3))
        donors = base + self.scale * (end - start)
        children = DE_CROSSOVERS[self.crossover](x, donors, self.crossover_rate, random)
        children = into_box(self.bounds, children, x, task, random)
        if not task.constraints:
            return children, state
        left = state.repair.steps_left[None]
        rows = jnp.concatenate([state.repair.x[None], children])
        return Proposal(rows, jnp.concatenate([left >= 0, jnp.ones(size, bool)]), left > 0), state

    def tell(
        self, state: EpsilonDEState, offspring: Population, task: Task, random: Random
    ) -> EpsilonDEState:
        handler = state.handler
        members = state.population
        children = offspring[-self.population :]
        members = members.replace_where(handler.wins(children, members, task), children)
        if not task.constraints:
            return dataclasses.replace(state, population=members)

        repaired = offspring[:1]
        parent = state.repair.parent
        wins = handler.wins(repaired, members[parent[None]], task) & (state.repair.steps_left >= 0)
        members = members.replace_where(wins & (indices(self.population) == parent), repaired)
        elites = update_if(
            self._epsilon(state, task) > 0,
            lambda elites: FeasibilityRules().survivors(elites, offspring, task),
            state.elites,
        )
        repair = self._next_repair(state, repaired, children, task, random)
        return EpsilonDEState(members, elites, repair, handler)

    def adopt(
        self, state: EpsilonDEState, point: Population, task: Task, random: Random
    ) -> EpsilonDEState:
        members = in_place_of_worst(state.population, point, state.handler, task)
        elites = in_place_of_worst(state.elites, point, FeasibilityRules(), task)
        return dataclasses.replace(state, population=members, elites=elites)

    def _next_repair(
        self,
        state: EpsilonDEState,
        repaired: Population,
        children: Population,
        task: Task,
        random: Random,
    ) -> Repair:
        """The current child a step further; or, once it is done, a newly drawn one."""
        slopes = task.slopes
        epsilon = self._epsilon(state, task)
        assert slopes is not None
        goes_on = slopes.known[0] & (repaired.violation[0] > epsilon)
        x = update_if(
            goes_on,
            lambda x: x + constraint_step(x, slopes.values[0, 1:], slopes.jacobian[0, 1:], task),
            repaired.x[0],
        )
        stepped = Repair(x, state.repair.parent, state.repair.steps_left - 1)

        infeasible = (children.violation > epsilon) & jnp.isfinite(children.violation)
        lottery = jnp.where(infeasible, random.coarse_uniform(self.population), 2)
        chosen = first_minimum(None, lottery)
        steps = jnp.where(lottery[chosen] < self.repair_rate, self.repair_steps, -1)
        drawn = Repair(children.x[chosen], chosen, steps.astype(jnp.int32))
        return select(goes_on, stepped, drawn)

    def _epsilon(self, state: EpsilonDEState, task: Task) -> Array:
        handler = state.handler
        return handler.epsilon(task) if isinstance(handler, EpsilonConstraint) else jnp.zeros(())

    def diagnostics(self, state: EpsilonDEState, task: Task) -> dict[str, Array]:
        return {"epsilon": jax.lax.convert_element_type(self._epsilon(state, task), float)}

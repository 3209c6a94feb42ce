"""Particle swarm optimisation."""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ...base.kernels import take
from ...base.random import Random
from ...base.settings import count, option, part, setting
from ...core.state import Population, state_class
from ...core.task import Task
from ...operators import swarm
from ...operators.bounds import bound_handling, into_box
from ...operators.constraints import ConstraintHandler, FeasibilityRules
from ...operators.turns import TakesTurns, first_turn, update_order


@state_class
class PSOState:
    population: Population
    """The personal bests."""
    x: Array
    velocity: Array
    handler: ConstraintHandler
    turn: Array | None = None


@dataclass(frozen=True)
class PSO(TakesTurns):
    """v ← inertia v + cognitive r₁ (personal best - x) + social r₂ (leader - x); x ← x + v.

    Args:
        population: The number of members.
        topology: The leader is the best of a member's "ring" neighbours, or the "global" best.
        inertia, cognitive, social: The weights of the three terms.
        constraints: The constraint handler, or its name, such as `MCR`.
        bounds: As in `DE`. The velocity becomes the move that was really made.
        update: Members move "together", or "in-turn", each seeing the personal bests that those
            before it have just renewed.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.PSO(population=20), evaluations=3000)
        >>> result.best.f < 0.01
        True

    References:
        Kennedy and Eberhart, "Particle Swarm Optimization", with the constants of Clerc and
        Kennedy's constriction as defaults.
    """

    outlives_its_data = True
    handles_constraints = True

    population: int = count(40, minimum=2)
    topology: str = option("ring", "global")
    inertia: float = setting(0.7298, tune=(0, 1))
    cognitive: float = setting(1.49618, 0, tune=(0, 2.5))
    social: float = setting(1.49618, 0, tune=(0, 2.5))
    constraints: ConstraintHandler = part(FeasibilityRules(), ConstraintHandler)
    bounds: str = bound_handling("midpoint")
    update: str = update_order()

    def init(self, population: Population, task: Task, random: Random) -> PSOState:
        x = population.x
        handler = self.constraints.start(population)
        return PSOState(population, x, jnp.zeros_like(x), handler, first_turn(self.update))

    def ask(self, state: PSOState, task: Task, random: Random) -> tuple[Array, PSOState]:
        bests = state.population
        movers = self.movers(state)
        x, velocity, own_best = movers.of((state.x, state.velocity, bests.x))
        if self.topology == "ring":
            leader = movers.of(swarm.ring_leaders(state.handler.keys(bests, task)))
        else:
            leader = state.handler.best(bests, task)
        pulls = [(self.cognitive, own_best), (self.social, take(bests.x, leader))]
        velocity = swarm.pulled(x, velocity, self.inertia, pulls, random)
        return into_box(self.bounds, x + velocity, x, task, random), state

    def tell(self, state: PSOState, offspring: Population, task: Task, random: Random) -> PSOState:
        movers = self.movers(state)
        return dataclasses.replace(
            state,
            population=movers.renewed(state.population, offspring, state.handler, task),
            x=movers.put(state.x, offspring.x),
            velocity=movers.put(state.velocity, swarm.moved(movers.of(state.x), offspring.x)),
            turn=movers.next_turn,
        )

    def after_refresh(
        self, state: PSOState, points: Population, task: Task, random: Random
    ) -> PSOState:
        state = super().after_refresh(state, points, task, random)
        return dataclasses.replace(state, handler=self.constraints.start(state.population))

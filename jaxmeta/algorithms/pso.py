"""Particle swarm optimisation.

Kennedy and Eberhart, "Particle Swarm Optimization", with the constants of Clerc and Kennedy's
constriction as defaults.
"""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ..core.algorithm import Algorithm, Task
from ..core.kernels import take
from ..core.random import Random
from ..core.settings import count, option, part, setting
from ..core.state import Population, state_class
from ..operators import swarm
from ..operators.bounds import bound_handling, into_box
from ..operators.constraints import ConstraintHandler, FeasibilityRules


@state_class
class PSOState:
    population: Population
    """The personal bests."""
    x: Array
    velocity: Array
    judge: ConstraintHandler


@dataclass(frozen=True)
class PSO(Algorithm):
    """v ← inertia v + cognitive r₁ (personal best - x) + social r₂ (leader - x); x ← x + v.

    Args:
        topology: The leader is the best of a member's "ring" neighbours, or the "global" best.
        bounds: As in `DE`. The velocity becomes the move that was really made.
    """

    handles_constraints = True

    population: int = count(40, minimum=2)
    topology: str = option("ring", "global")
    inertia: float = setting(0.7298, tune=(0, 1))
    cognitive: float = setting(1.49618, 0, tune=(0, 2.5))
    social: float = setting(1.49618, 0, tune=(0, 2.5))
    constraints: ConstraintHandler = part(FeasibilityRules(), ConstraintHandler)
    bounds: str = bound_handling("midpoint")

    def init(self, population: Population, task: Task, random: Random) -> PSOState:
        judge = self.constraints.start(population)
        return PSOState(population, population.x, jnp.zeros_like(population.x), judge)

    def ask(self, state: PSOState, task: Task, random: Random) -> tuple[Array, PSOState]:
        bests = state.population
        if self.topology == "ring":
            leader = swarm.ring_leaders(state.judge.keys(bests, task))
        else:
            leader = state.judge.best(bests, task)
        pulls = [(self.cognitive, bests.x), (self.social, take(bests.x, leader))]
        velocity = swarm.pulled(state.x, state.velocity, self.inertia, pulls, random)
        return into_box(self.bounds, state.x + velocity, state.x, task, random), state

    def tell(self, state: PSOState, offspring: Population, task: Task, random: Random) -> PSOState:
        improved = state.judge.wins(offspring, state.population, task)
        return dataclasses.replace(
            state,
            population=state.population.replace_where(improved, offspring),
            x=offspring.x,
            velocity=swarm.moved(state.x, offspring.x),
        )

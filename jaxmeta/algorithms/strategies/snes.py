"""The separable natural evolution strategy."""

import dataclasses
import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.kernels import product, select, take
from ...base.random import Random
from ...base.settings import count, part, setting
from ...core.algorithm import Algorithm
from ...core.state import Population, state_class
from ...core.task import Task
from ...operators.constraints import ConstraintHandler, FeasibilityRules
from ...operators.folding import fold, unfold
from ..adoption import in_place_of_worst, leads, step_after_jump
from .probing import probed, probing_steps, usual_samples

_FIRST_SIGMA = 0.2


@state_class
class SNESState:
    population: Population
    mean: Array
    sigma: Array
    """For each gene, in its own unit."""
    drawn: Array
    handler: ConstraintHandler


@dataclass(frozen=True)
class SNES(Algorithm):
    """Learns a mean and a deviation for each variable, by the natural gradient of their ranks.

    Time and memory are linear in the variables.

    Args:
        population: By default 4 + 3 ln n.
        sigma: The first deviation, in the variables' own units. By default a fifth of the range, or
            with a start, the length of the most useful step around it.
        constraints: The constraint handler, or its name, such as `MCR`.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.SNES(), evaluations=3000)
        >>> result.best.f < 0.01
        True

    References:
        Schaul, Glasmachers and Schmidhuber, "High Dimensions and Heavy Tails for Natural Evolution
        Strategies".
    """

    outlives_its_data = True
    handles_constraints = True

    population: int | None = count(None, minimum=2)
    sigma: float | None = setting(None, 1e-30, tune=(1e-3, 1), log=True)
    constraints: ConstraintHandler = part(FeasibilityRules(), ConstraintHandler)

    def population_size(self, task: Task) -> int:
        return self.population or usual_samples(task)

    def sample(self, task: Task, random: Random) -> Array:
        if not task.given:
            return super().sample(task, random)
        return task.start + _FIRST_SIGMA * probing_steps(self.population_size(task), task, random)

    def init(self, population: Population, task: Task, random: Random) -> SNESState:
        handler = self.constraints.start(population)
        share = probed(population, handler, task)[1] if task.given else _FIRST_SIGMA
        sigma = share * task.width if self.sigma is None else self.sigma * (task.width > 0)
        mean = unfold(population.x[handler.best(population, task)], task)
        return SNESState(
            population, mean, jnp.asarray(sigma), jnp.zeros_like(population.x), handler
        )

    def ask(self, state: SNESState, task: Task, random: Random) -> tuple[Array, SNESState]:
        z = random.normal(state.drawn.shape)
        asked = SNESState(state.population, state.mean, state.sigma, z, state.handler)
        return fold(state.mean + state.sigma * z, task), asked

    def tell(
        self, state: SNESState, offspring: Population, task: Task, random: Random
    ) -> SNESState:
        size = len(offspring)
        z = state.drawn
        by_rank = np.maximum(np.log(size / 2 + 1) - np.log(np.arange(1, size + 1)), 0)
        utility = take(jnp.asarray(by_rank / by_rank.sum()), state.handler.ranks(offspring, task))
        utility = utility / utility.sum() - 1 / size
        rate = (3 + math.log(task.size)) / (5 * math.sqrt(task.size))
        sigma = state.sigma * jnp.exp(rate / 2 * product(utility, z**2 - 1))
        sigma = jnp.minimum(sigma, jnp.where(task.layout.roams, 1e9, 1 / 3) * task.width)
        return SNESState(
            offspring, state.mean + state.sigma * product(utility, z), sigma, z, state.handler
        )

    def adopt(self, state: SNESState, point: Population, task: Task, random: Random) -> SNESState:
        """The mean moves to a point that beats the latest samples."""
        mean = unfold(point.x[0], task)
        distance = jnp.abs(point.x[0] - fold(state.mean, task))
        moved = dataclasses.replace(
            state,
            population=in_place_of_worst(state.population, point, state.handler, task),
            mean=mean,
            sigma=step_after_jump(state.sigma, distance),
        )
        return select(leads(point, state.population, state.handler, task), moved, state)

    def after_refresh(
        self, state: SNESState, points: Population, task: Task, random: Random
    ) -> SNESState:
        state = super().after_refresh(state, points, task, random)
        return dataclasses.replace(state, handler=self.constraints.start(state.population))

    def finalists(self, state: SNESState, task: Task) -> Array:
        return fold(state.mean, task)[None]

    def diagnostics(self, state: SNESState, task: Task) -> dict[str, Array]:
        return {"sigma": state.sigma.mean()}

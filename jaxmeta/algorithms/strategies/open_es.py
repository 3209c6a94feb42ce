"""An evolution strategy that estimates a gradient from mirrored samples, and hands it to optax."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...base.errors import InputError
from ...base.kernels import product, select
from ...base.random import Random
from ...base.settings import count, optimizer_field, setting
from ...core.algorithm import Algorithm
from ...core.state import Population, state_class
from ...core.task import Task
from ...operators.constraints import FeasibilityRules
from ..optimizers import reads_values, require_usable, stepped
from .probing import probed, probing_steps

_FIRST_SIGMA = 0.1
_BEND = 2.0
"""The samples' second-order change, over their first-order change, that a free `sigma` keeps."""
_WINS = 0.25
"""Under noise, the share of the samples that a free `sigma` lets beat the mean."""


@state_class
class OpenESState:
    population: Population
    """The best of the means so far, as a population of one."""
    mean: Array
    sigma: Array
    """For each gene, in its own unit."""
    optimizer: Any


@dataclass(frozen=True)
class OpenES(Algorithm):
    """Moves its mean along the rank-weighted sum of mirrored normal steps.

    Time and memory are linear in the variables, so it suits the weights of a network. A generation
    evaluates the mean too.

    Args:
        population: The samples in a generation, an even number.
        optimizer: An optax optimiser that needs no more than the mean, its value and the gradient
            of the ranks; its rate is in the variables' own units. By default Adam, at a rate that
            follows `sigma` and falls toward the end of the budget.
        sigma: The samples' deviation, in the variables' own units. By default it keeps to the
            distance over which the function begins to bend.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.OpenES(), evaluations=3000)
        >>> result.best.f < 1
        True

    References:
        Salimans, Ho, Chen, Sidor and Sutskever, "Evolution Strategies as a Scalable Alternative to
        Reinforcement Learning".
    """

    outlives_its_data = True
    population: int = count(32, minimum=2)
    optimizer: Any = optimizer_field()
    sigma: float | None = setting(None, 1e-30, tune=(1e-3, 1), log=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.population % 2:
            raise InputError(
                f"OpenES mirrors its samples, so its population must be even, got {self.population}"
            )

    def population_size(self, task: Task) -> int:
        return max(self.population + 1, task.given)

    def generation_size(self, task: Task) -> int:
        return self.population + 1

    def _transformation(self) -> Any:
        import optax

        return self.optimizer or optax.adam(1.0, b1=0.8, b2=0.99)

    def sample(self, task: Task, random: Random) -> Array:
        if not task.given:
            return super().sample(task, random)
        return task.start + _FIRST_SIGMA * probing_steps(self.population_size(task), task, random)

    def init(self, population: Population, task: Task, random: Random) -> OpenESState:
        handler = FeasibilityRules()
        best = population[handler.best(population, task)[None]]
        share = probed(population, handler, task)[1] if task.given else _FIRST_SIGMA
        sigma = share * task.width if self.sigma is None else self.sigma * (task.width > 0)
        require_usable(self.optimizer, best.x[0])
        optimizer = self._transformation().init(best.x[0])
        return OpenESState(best, best.x[0], jnp.asarray(sigma), optimizer)

    def ask(self, state: OpenESState, task: Task, random: Random) -> tuple[Array, OpenESState]:
        steps = state.sigma * random.normal((self.population // 2, task.size))
        return state.mean + jnp.concatenate([0 * steps[:1], steps, -steps]), state

    def tell(
        self, state: OpenESState, offspring: Population, task: Task, random: Random
    ) -> OpenESState:
        samples = offspring[1:]
        sigma = jnp.where(state.sigma > 0, state.sigma, 1)
        shaped = FeasibilityRules().ranks(samples, task) / (self.population - 1.0)
        shaped = (shaped - shaped.mean()) / self.population
        gradient = product(shaped, offspring.x[1:] - state.mean) / sigma
        if self.optimizer is None:
            update, optimizer = self._transformation().update(gradient, state.optimizer)
            update *= state.sigma * jnp.minimum(3 * (1.02 - task.progress), 1)
            if task.noisy and self.sigma is None:
                update *= _trust(shaped, task)
        else:
            update, optimizer = stepped(
                self.optimizer, gradient / sigma, state.optimizer, state.mean, offspring.f[0]
            )
        best = state.population.replace_where(
            FeasibilityRules().wins(offspring[:1], state.population, task), offspring[:1]
        )
        sigma = state.sigma
        if self.sigma is None:
            widest = jnp.where(task.layout.roams, 1e9, 0.3) * task.width
            sigma = jnp.minimum(sigma * _growth(offspring, best, task), widest)
        mean = select(offspring.valid.any(), task.clip(state.mean + update), state.mean)
        return OpenESState(best, mean, sigma, optimizer)

    def finalists(self, state: OpenESState, task: Task) -> Array:
        return state.mean[None]

    def adopt(
        self, state: OpenESState, point: Population, task: Task, random: Random
    ) -> OpenESState:
        return OpenESState(point, point.x[0], state.sigma, state.optimizer)

    def after_refresh(
        self, state: OpenESState, points: Population, task: Task, random: Random
    ) -> OpenESState:
        """Momentum comes from ranks alone, and is kept unless the optimiser also reads values."""
        state = super().after_refresh(state, points, task, random)
        if self.optimizer is None or not reads_values(self.optimizer, state.mean):
            return state
        return dataclasses.replace(state, optimizer=self.optimizer.init(state.mean))

    def diagnostics(self, state: OpenESState, task: Task) -> dict[str, Array]:
        return {"sigma": state.sigma.mean()}


def _trust(shaped: Array, task: Task) -> Array:
    """The factor on a step under noise, in which Adam's full steps would wander off.

    Mirrored samples rank oppositely as far as the slope, and not the noise, decides their ranks.
    """
    forward, backward = jnp.split(shaped, 2)
    signal = -2 * jnp.sum(forward * backward) / (jnp.sum(shaped**2) + 1e-20)
    least = min((len(shaped) / task.size) ** 0.5 / 4, 1)
    return jnp.maximum(jnp.maximum(signal, 0) ** 2, least)


def _growth(offspring: Population, best: Population, task: Task) -> Array:
    """The factor on sigma: below 1 if the function bends much within it, and else above."""
    if task.noisy:  # on a slope and in noise alike, half of the samples beat the mean
        ranks = FeasibilityRules().ranks(offspring, task)
        wins = (1 + jnp.sign(ranks[0] - ranks[1:]).astype(float).mean()) / 2
        return jnp.exp((wins - _WINS) / 10)
    forward, backward = jnp.split(offspring.f[1:] - offspring.f[0], 2)
    slope, bend = (jnp.mean(jnp.abs(v)) for v in (forward - backward, forward + backward))
    ratio = jnp.where(slope + bend > 0, _BEND * slope / bend, 9)
    astray = offspring.f[0] - best.f[0] > 2 * slope  # on a plateau, wider samples would never end
    growth = jnp.clip(ratio, 0.1, jnp.where(astray, 1, 10)) ** 0.1
    return jnp.where(jnp.isfinite(slope + bend), growth, jnp.where(offspring.valid[0], 0.95, 1.3))

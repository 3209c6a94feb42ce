"""A descent that first finds out whether its function is too rugged for one."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...base.random import Random
from ...base.settings import part
from ...core.algorithm import Algorithm
from ...core.state import Population, state_class
from ...core.task import Task
from ..member import Assessment, Member
from .wrapper import Wrapper

_SAMPLES = 5
_RUGGED = 8
"""A first slope that rises by more than this many ranges of the sample is a ripple's. That of a
plane rises by about 1.4."""


@state_class
class SurveyedState:
    search: Any
    spread: Array
    """The range of the sample's values; infinite once the first slope has been judged."""
    is_rugged: Array


@dataclass(frozen=True)
class Surveyed(Wrapper, Member):
    """A descent that gives up at once if its first slope is far steeper than a few values from
    all over the region allow: that slope is a ripple's.

    Args:
        surveyed: A local search that takes a gradient at its start.
    """

    handles_constraints = True

    surveyed: Member = part(dataclasses.MISSING, Member)

    @property
    def inner(self) -> Algorithm:
        return self.surveyed

    def label(self) -> str:
        return self.surveyed.label()

    def population_size(self, task: Task) -> int:
        return self.surveyed.population_size(task) + _SAMPLES

    def sample(self, task: Task, random: Random) -> Array:
        return jnp.concatenate([self.surveyed.sample(task, random), task.uniform(random, _SAMPLES)])

    def init(self, population: Population, task: Task, random: Random) -> SurveyedState:
        f = jnp.where(population.valid, population.f, jnp.nan)
        spread = jnp.where(population.valid.sum() > 3, jnp.nanmax(f) - jnp.nanmin(f), jnp.inf)
        search = self.surveyed.init(population[:-_SAMPLES], task, random)
        return SurveyedState(search, spread, jnp.bool_(False))

    def tell(
        self, state: SurveyedState, offspring: Population, task: Task, random: Random
    ) -> SurveyedState:
        assert task.slopes is not None
        rise = jnp.linalg.norm(task.slopes.jacobian[0, 0] * task.width)
        search = self.surveyed.tell(state.search, offspring, task, random)
        return SurveyedState(search, jnp.full_like(rise, jnp.inf), rise > _RUGGED * state.spread)

    def assessment(self, state: SurveyedState, task: Task) -> Array:
        """It gives up on a rugged function, and otherwise leaves it to the descent."""
        own = self.surveyed.assessment(state.search, task)
        return jnp.where(state.is_rugged, jnp.int32(Assessment.GIVES_UP), own)

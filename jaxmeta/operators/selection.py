"""Choosing parents."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..core.kernels import materialize
from ..core.random import Random
from ..core.settings import count, setting
from ..core.state import Population
from ..core.task import Task
from .roles import Selection


def tournament(members: int | Array, size: int, count: int, random: Random) -> Array:
    """`count` winners of tournaments of `size`, in a population that is sorted best first."""
    return materialize(jnp.min(random.integers(members, (size, count)), axis=0))


def mates(members: int | Array, size: int, pairs: int, random: Random) -> tuple[Array, Array]:
    """Pairs of distinct tournament winners, in a population that is sorted best first."""
    first = tournament(members, size, pairs, random)
    second = tournament(members - 1, size, pairs, random)
    return first, materialize(second + (second >= first))


@dataclass(frozen=True)
class TournamentSelection(Selection):
    """The best of `size` random members. A size of 1 chooses at random."""

    size: int = count(2)

    def __call__(self, population: Population, count: int, task: Task, random: Random) -> Array:
        return tournament(len(population), self.size, count, random)

    def pairs(self, population: Population, count: int, task: Task, random: Random) -> Any:
        return mates(len(population), self.size, count, random)


@dataclass(frozen=True)
class RankSelection(Selection):
    """The chance falls linearly with the rank, from `pressure` times the mean for the best."""

    pressure: float = setting(1.8, 1, 2, tune=(1, 2))

    def __call__(self, population: Population, count: int, task: Task, random: Random) -> Array:
        return random.roulette(
            jnp.linspace(self.pressure, 2 - self.pressure, len(population)), count
        )

"""Choosing parents."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..base.kernels import indices, materialize, take
from ..base.random import Random
from ..base.settings import count, setting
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
    """The best of `size` random members. A size of 1 chooses at random.

    Args:
        size: The members in a tournament.

    Example:
        >>> algorithm = jm.GA(selection=jm.operators.TournamentSelection(size=4))
    """

    size: int = count(2)

    def __call__(self, population: Population, count: int, task: Task, random: Random) -> Array:
        return tournament(len(population), self.size, count, random)

    def pairs(self, population: Population, count: int, task: Task, random: Random) -> Any:
        return mates(len(population), self.size, count, random)


@dataclass(frozen=True)
class RankSelection(Selection):
    """The chance falls linearly with the rank, from `pressure` times the mean for the best.

    Args:
        pressure: From 1, which chooses at random, to 2.

    Example:
        >>> algorithm = jm.GA(selection=jm.operators.RankSelection(pressure=1.8))
    """

    pressure: float = setting(1.8, 1, 2, tune=(1, 2))

    def __call__(self, population: Population, count: int, task: Task, random: Random) -> Array:
        return random.roulette(
            jnp.linspace(self.pressure, 2 - self.pressure, len(population)), count
        )


@dataclass(frozen=True)
class NearbySelection(Selection):
    """For fronts: a random member mates with one whose objectives are near its own.

    Parents from far ends of a front seldom have a good child.

    Args:
        size: The mate is the nearest of this many random members.
        share: The part of the pairs that are chosen so. The others mate at random.

    Example:
        >>> algorithm = jm.NSGA2(selection=jm.operators.NearbySelection())
    """

    size: int = count(10)
    share: float = setting(0.5, 0, 1, tune=(0, 1))

    def __call__(self, population: Population, count: int, task: Task, random: Random) -> Array:
        return random.integers(len(population), count)

    def pairs(self, population: Population, count: int, task: Task, random: Random) -> Any:
        members = len(population)
        first = self(population, count, task, random)
        others = random.integers(members - 1, (count, self.size))
        others = materialize(others + (others >= first[:, None]))
        f = jnp.where(population.valid[:, None], population.f.reshape(members, -1), 0)
        f = materialize(f / (jnp.ptp(f, axis=0) + jnp.finfo(f.dtype).tiny))
        nearest = jnp.sum((take(f, others) - take(f, first)[:, None]) ** 2, axis=-1).argmin(axis=1)
        return first, others[indices(count), nearest * random.bernoulli(self.share, count)]

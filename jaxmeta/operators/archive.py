"""A bounded set of distinct non-dominated points. Empty slots hold infinite values."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..core.keepers.best import Keeper
from ..core.state import Population
from ..core.task import Task
from . import pareto, ranking
from .front_survival import thin

_MARGIN = 0.1
"""That of the usual reference point of the hypervolume."""
_SAMPLES_FOR_A_POINT = 20


def occupied(archive: Population) -> Array:
    """Which slots hold a point."""
    return jnp.isfinite(archive.f[:, 0])


def empty(like: Population, size: int) -> Population:
    """An archive of `size` free slots."""
    return like[jnp.zeros(size, jnp.int32)].voided(jnp.ones(size, bool))


def crowding(archive: Population) -> Array:
    """The crowding distance of each point among the others, and 0 for a free slot."""
    filled = occupied(archive)
    return jnp.where(filled, pareto.crowding_distance(archive.f, (~filled).astype(jnp.int32)), 0)


def _undominated(pool: Population) -> Array:
    return occupied(pool) & ~pareto.beats(pool, pool).any(axis=0) & ~pareto.repeats(pool)


def first(population: Population, size: int) -> Population:
    """An archive for `by_hypervolume`. Until that has seen it, it may hold dominated points."""
    if len(population) > size:
        return by_hypervolume(empty(population, size), population)
    return population.join(empty(population, size - len(population)))


def by_hypervolume(archive: Population, newcomers: Population) -> Population:
    """The archive with `newcomers` considered. When points must go, the least contributing do."""
    pool = archive.join(newcomers)
    size = len(archive)
    kept = _undominated(pool)
    if pool.violations.shape[1]:  # equally violating points do not beat each other
        kept &= ~(pareto.dominates(pool.f[:, None], pool.f) & kept[:, None]).any(axis=0)
    stays = thin(pool, kept, size, _MARGIN, max(_SAMPLES_FOR_A_POINT * size, 512))[0]
    return pool.voided(~stays)[ranking.order((~stays).astype(jnp.int32))[:size]]


@dataclass(frozen=True)
class FrontArchive(Keeper):
    """The keeper of the best `size` non-dominated points of a whole run."""

    size: int

    def start(self, population: Population, task: Task, search: Any) -> Population:
        return first(population, self.size)

    def remember(self, memory: Population, offspring: Population, task: Task) -> Population:
        return by_hypervolume(memory, offspring)


def updated(archive: Population, newcomers: Population) -> tuple[Population, Array]:
    """The archive with `newcomers` considered, and the paper's two measures of their progress.

    The measures are the share of the old archive that is now dominated, and the mean number of
    its points that a new non-dominated point dominates. When points must go, the most crowded do.
    """
    pool = archive.join(newcomers)
    size = len(archive)
    kept = _undominated(pool)

    overtaken = pareto.beats(newcomers, archive) & kept[size:, None] & occupied(archive)
    share = overtaken.any(axis=0).sum() / jnp.maximum(occupied(archive).sum(), 1)
    each = overtaken.sum() / jnp.maximum(kept[size:].sum(), 1)

    pool = pool.voided(~kept)
    survivors = ranking.order(jnp.where(kept, -crowding(pool), 1))[:size]
    return pool[survivors], jnp.stack([share, each])

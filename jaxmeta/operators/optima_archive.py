"""Distinct local optima, told apart by the hill-valley test.

Two points share a valley unless some point between them is worse than both: Ursem, "Multinational
Evolutionary Algorithms".
"""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.kernels import indices, select
from ..core.keepers.best import Keeper
from ..core.scoring import first_minimum
from ..core.state import Population, state_class
from ..core.task import Task
from . import ranking
from .archive import empty

TEST_SHARES = (0.02, 0.15, 0.35, 0.5, 0.75)
"""Of the way from the worse point to the better. A shallow valley's hill lies close to it."""
_NEAR = 0.01
"""Of a variable's size: two points this near may differ by rounding alone."""


@state_class
class Optima:
    found: Population
    """In any order. Free slots are void."""
    rounding: Array
    """About the error of a value that is a small difference of usual ones."""

    @property
    def bar(self) -> Population:
        """What a new optimum must beat, as a population of one; void while a slot is free."""
        return self.found[first_minimum(None, -self.found.f)[None]]

    def distances(self, x: Array, task: Task) -> Array:
        """To each optimum, in units of the region."""
        squares = jnp.sum(((self.found.x - x) / task.unit) ** 2, axis=1)
        return jnp.where(self.found.valid, jnp.sqrt(squares), jnp.inf)

    def nearest(self, x: Array, task: Task) -> tuple[Array, Array]:
        """The slot of the nearest optimum, and whether that is as good as at `x`."""
        slot = first_minimum(None, self.distances(x, task))
        size = jnp.clip(jnp.abs(x), task.unit / 100, task.unit)
        is_near = (jnp.abs(self.found.x[slot] - x) <= _NEAR * size).all()
        return slot, is_near & self.found.valid[slot]


@dataclass(frozen=True)
class OptimaArchive(Keeper):
    """The keeper of the best `size` distinct, feasible ends of descents."""

    size: int

    def start(self, population: Population, task: Task, search: Any) -> Optima:
        f = jnp.where(population.valid, population.f, jnp.nan)
        usual = jnp.nan_to_num(jnp.nanmedian(jnp.abs(f)))
        return Optima(empty(population, self.size), 8 * np.finfo(task.dtype).eps * usual)

    def is_worth_testing(self, memory: Optima, end: Population) -> Array:
        """Whether the end of a descent could enter."""
        return (end.feasible & (end.f < memory.bar.f))[0]

    def test_points(self, memory: Optima, end: Population, task: Task) -> Array:
        """Between the end of a descent and the nearest optimum."""
        other = memory.found[memory.nearest(end.x[0], task)[0][None]]
        worse, better = select(end.f > other.f, (end.x, other.x), (other.x, end.x))
        return worse + jnp.array(TEST_SHARES)[:, None] * (better - worse)

    def remember(self, memory: Optima, offspring: Population, task: Task) -> Optima:
        """`offspring` is the end of a descent, and then its `test_points`."""
        end = offspring[:1]
        between = offspring[1:]
        found = memory.found
        slot, is_near = memory.nearest(end.x[0], task)
        level = jnp.maximum(end.f[0], found.f[slot])
        level += 64 * np.finfo(task.dtype).eps * jnp.abs(level) + is_near * memory.rounding
        is_hill = jnp.where(is_near, between.valid & (between.f > level), ~between.feasible)
        is_new = (is_hill | ~is_near & (between.f > level)).any() | ~found.valid[slot]
        slot = jnp.where(is_new, first_minimum(None, -found.f), slot)
        enters = (indices(self.size) == slot) & (end.f < found.f) & end.feasible
        return replace(memory, found=found.replace_where(enters, end))


def listed(found: Population, best: Population, twin: Array, count: int) -> Population:
    """The best `count`, led by the best point of all, which replaces the optimum in slot `twin`."""
    pool = best.voided(~best.feasible).join(found.voided(indices(len(found)) == twin))
    return pool[ranking.order(pool.f)[:count]]

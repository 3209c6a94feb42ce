"""Thousands of non-dominated points, at a cost that follows how many there are."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..base.kernels import any_trial, indices, update_if
from ..core.keepers.best import Keeper
from ..core.state import Population
from ..core.task import Task
from . import pareto, ranking
from .archive import crowding, empty

_BLOCK = 128


@dataclass(frozen=True)
class LargeArchive(Keeper):
    """The keeper of every non-dominated point. Newcomers take the first free slots."""

    size: int

    def start(self, population: Population, task: Task, search: Any) -> Population:
        return self.remember(empty(population, -(-self.size // _BLOCK) * _BLOCK), population, task)

    def remember(self, memory: Population, offspring: Population, task: Task) -> Population:
        enters = offspring.valid & ~pareto.repeats(offspring)
        enters &= ~_outranks(offspring, offspring).any(axis=0)
        used = jnp.max(jnp.where(memory.valid, indices(len(memory)) + 1, 0))

        def compared(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            first, enters, loses = carry
            block = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, _BLOCK), memory)
            is_same = (block.f[:, None] == offspring.f).all(axis=-1)
            is_same &= block.violation[:, None] == offspring.violation
            enters &= ~(_outranks(block, offspring) | is_same).any(axis=0)
            beaten = _outranks(offspring, block).any(axis=0)
            return first + _BLOCK, enters, lax.dynamic_update_slice_in_dim(loses, beaten, first, 0)

        first = jnp.int32(0), enters, jnp.zeros(len(memory), bool)
        _, enters, loses = lax.while_loop(lambda carry: any_trial(carry[0] < used), compared, first)
        memory = memory.voided(loses)
        is_full = jnp.sum(~memory.valid) < enters.sum()
        memory = memory.voided(update_if(is_full, lambda _: _spare(memory, len(enters)), loses))
        slots = jnp.searchsorted(jnp.cumsum(~memory.valid), jnp.cumsum(enters))
        slots = jnp.where(enters, slots, len(memory))
        return jax.tree.map(lambda old, new: old.at[slots].set(new, mode="drop"), memory, offspring)


def _outranks(first: Population, second: Population) -> Array:
    dominates = pareto.dominates(first.f[:, None], second.f)
    if not first.violations.shape[1]:
        return dominates
    mine = first.violation[:, None]
    theirs = second.violation
    return (mine < theirs) | (mine == theirs) & dominates


def _spare(archive: Population, count: int) -> Array:
    """The most crowded points; every other one first, so that no stretch is left bare."""
    is_odd = ranking.positions(archive.f[:, 0]) % 2
    return ranking.positions(crowding(archive) * (1 + 3 * is_odd)) < max(count, len(archive) // 10)

"""Island models. An archipelago is a `Population` with two leading axes: (islands, members)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.kernels import indices, take
from ..base.random import Random
from ..core.state import Population
from . import ranking


def split(population: Population, islands: int, size: int) -> Population:
    """The first `islands * size` members as an archipelago."""
    return jax.tree.map(
        lambda a: a[: islands * size].reshape(islands, size, *a.shape[1:]), population
    )


def merged(archipelago: Population) -> Population:
    """All members of all islands."""
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), archipelago)


def side_by_side(*archipelagos: Population) -> Population:
    """Each island with the members of its namesakes appended."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=1), *archipelagos)


def pick(archipelago: Population, members: Array) -> Population:
    """From each island, the members that its row of `members` names."""
    islands, size = archipelago.x.shape[:2]
    return merged(archipelago)[indices(islands)[:, None] * size + members]


def ring_sources(groups: np.ndarray, random: Random) -> Array:
    """For each island, the one before it on a random ring through the islands of its group."""
    ring = ranking.order(jnp.asarray(groups, jnp.int32), random.bits(len(groups)))
    by_group = np.sort(groups)
    before = np.concatenate([np.roll(np.flatnonzero(by_group == g), 1) for g in np.unique(groups)])
    return ranking.scatter(ring, take(ring, jnp.asarray(before, jnp.int32)))


def single_objective_order(archipelago: Population, objectives: np.ndarray) -> Array:
    """Each island's members, best first by feasibility and then by the island's own objective."""
    f = archipelago.f[np.arange(len(objectives)), :, objectives]
    keys = (archipelago.violation, f) if archipelago.violations.shape[-1] else (f,)
    return jax.vmap(ranking.order)(*keys)


def single_objective_mates(
    order: Array, tournament: int, pairs: int, random: Random
) -> tuple[Array, Array]:
    """Pairs of tournament winners in each island, as indices into the merged population."""
    islands, size = order.shape
    winners = random.integers(size, (tournament, 2, islands, pairs)).min(axis=0)
    offsets = indices(islands)[:, None] * size
    first, second = take(order.ravel(), winners + offsets) + offsets
    return first, second


def with_elites(
    parents: Population, children: Population, objectives: np.ndarray, elites: int
) -> Population:
    """Each island's next generation: the best of its children and of its `elites` best parents."""
    best = pick(parents, single_objective_order(parents, objectives)[:, :elites])
    pool = side_by_side(children, best)
    return pick(pool, single_objective_order(pool, objectives)[:, : parents.x.shape[1]])


def migrate(archipelago: Population, groups: np.ndarray, rate: Any, random: Random) -> Population:
    """A share `rate` of each island's places pass their members on round the group's ring."""
    size = archipelago.x.shape[1]
    moving = ranking.positions(random.bits(size)) < jnp.round(rate * size)
    arrivals = archipelago[ring_sources(groups, random)]
    return archipelago.replace_where(jnp.broadcast_to(moving, (len(groups), size)), arrivals)

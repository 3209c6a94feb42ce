"""Points of any space for a model to choose from, and as a model sees them."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.random import Random
from ...core.task import Task
from ...operators import MOVES, neighbours, random_blocks

_SHORTEST_STEP = 1e-3
_LONGEST_STEP = 0.4


def snapped(x: Array, task: Task) -> Array:
    """The genes within the limits, and the same for all that stand for one point."""
    if task.bit_string:
        return x
    floor, ceiling = task.known_limits
    whole = jnp.clip(jnp.round(x), np.ceil(floor), np.floor(ceiling))
    return jnp.where(task.continuous, task.clip(x), whole)


def features(x: Array, task: Task) -> Array:
    """Coordinates about zero, in which the region has a width of 1."""
    return task.coordinates(snapped(x, task)) - 0.5


def fingerprints(coordinates: Array) -> Array:
    """A number other than 0 for each row of `features`; distinct rows seldom share it."""
    odd = np.random.RandomState(0).randint(0, 2**31, coordinates.shape[1], np.uint32) * 2 + 1
    words = (coordinates * 2**22).round().astype(jnp.int32).astype(jnp.uint32) * odd
    return ((words ^ (words >> 13)) * odd).sum(axis=1, dtype=jnp.uint32) | 1


def latin_hypercube(count: int, task: Task, random: Random) -> Array:
    """Points that take each of `count` equal stretches of every gene's range once."""
    strata = jnp.argsort(random.bits((count, task.size)), axis=0)
    shares = (strata + random.uniform(strata.shape)) / count
    if task.bit_string:
        return shares > 0.5
    return task.layout.project(task.lower + task.width * shares)


def varied(x: Array, task: Task, random: Random) -> Array:
    """Each row after a step of any length in some of its numbers, a discrete move, or both."""
    rows = len(x)
    stepping = task.has("real", "integer")
    moves = random.bernoulli(0.4 if stepping else 1.0, (rows, 1))
    if not task.continuous.all():
        block = random_blocks(task, rows, random, discrete=True)
        x = jnp.where(moves, neighbours(x, block, random.integers(MOVES, rows), task, random), x)
    if not stepping:
        return x
    numeric = np.zeros(task.size, bool)
    for each in task.blocks:
        numeric[each.columns] = each.kind in ("real", "integer")
    length = _LONGEST_STEP * (_SHORTEST_STEP / _LONGEST_STEP) ** random.coarse_uniform((rows, 1))
    share = float(numeric.sum()) ** -random.coarse_uniform((rows, 1))
    changes = numeric & random.bernoulli(share, x.shape)
    return snapped(x + changes * length * task.width * random.normal(x.shape), task)

"""Finding the length of a useful step near a start, however wide the box is."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.random import Random
from ...core.state import Population
from ...core.task import Task
from ...operators.constraints import ConstraintHandler

_SHORTEST = 1e-7


def probing_steps(rows: int, task: Task, random: Random) -> Array:
    """Mirrored pairs of steps, from the region's width down; the first row is the start's own."""
    pairs = rows // 2 + 1
    shortest = max(_SHORTEST, 1e3 * np.finfo(task.dtype).eps)
    steps = (
        np.geomspace(1, shortest, pairs)[:, None] * task.width * random.normal((pairs, task.size))
    )
    return jnp.stack([steps, -steps], axis=1).reshape(-1, task.size)[1 : rows + 1]


def probed(population: Population, handler: ConstraintHandler, task: Task) -> tuple[Array, Array]:
    """The best point, and as a share of the region the deviation of the step that found it.

    If no step gained, it is that of a middling one. Under noise a short step gains by luck, so it
    is that of the longest step that did no worse than some short one.
    """
    best = handler.best(population, task)
    middle = len(population) // 2
    shown = jnp.where(best < task.given, middle, best)
    if task.noisy:
        ranks = handler.ranks(population, task)
        first = min(task.given, middle)
        shown = first + jnp.argmax(ranks[first:] <= ranks[middle:].max())
    step = (population.x[shown] - population.x[0]) / task.unit
    sigma = jnp.sqrt(jnp.mean(step**2))
    return population.x[best], jnp.where(sigma > 0, sigma, _SHORTEST**0.5)


def usual_samples(task: Task) -> int:
    """The size of a generation that Hansen recommends."""
    return 4 + int(3 * math.log(task.size))

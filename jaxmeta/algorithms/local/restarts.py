"""Where a local search of the reals begins again."""

import jax.numpy as jnp
from jax import Array

from ...base.random import Random
from ...core.task import Task
from ...operators.moves import MOVES, neighbours, random_blocks

_AFRESH = 0.1
"""With discrete variables, the chance of a start that owes nothing to the best."""
_NEARBY = 0.3
_NEARBY_WITHOUT_BOUNDS = 0.7
"""The chance of a start near the best point. Without bounds, the region says less."""
_DISCRETE_MOVES = (1, 0.4, 0.15)
"""The chances of a first, a second and a third move of the discrete variables."""
_NEW_REALS = 0.4
"""The chance that the reals move too, beside the discrete variables."""


def next_start(
    best: Array, task: Task, random: Random, nearby: Array | float | None = None
) -> tuple[Array, Array]:
    """Anywhere in the region, or near the best local optimum; its discrete genes move a little.

    So the starts search the discrete variables, and each descent repairs and polishes the reals.
    `nearby` is the chance of a near start. Also returns whether the start owes nothing to `best`.
    """
    anywhere = task.uniform(random, 1)
    # Log-uniform from 0.01 to 1, so that every scale is tried; without bounds, up to 100.
    reach = (100 if task.roams else 1) ** random.coarse_uniform() * 0.01 ** random.coarse_uniform()
    near = task.clip(best + 0.3 * reach * task.width * random.normal(anywhere.shape))
    if nearby is None:
        nearby = _NEARBY_WITHOUT_BOUNDS if task.roams else _NEARBY
    stays_near = random.bernoulli(nearby)
    reals = jnp.where(stays_near, near, anywhere)
    if task.continuous.all():
        return reals[0], ~stays_near

    x = best[None]
    for chance in _DISCRETE_MOVES:
        block = random_blocks(task, 1, random, discrete=True)
        moved = task.clip(neighbours(x, block, random.integers(MOVES, 1), task, random))
        x = jnp.where(random.bernoulli(chance), moved, x)
    x = jnp.where(task.continuous & random.bernoulli(_NEW_REALS), reals, x)
    is_afresh = random.bernoulli(_AFRESH)
    return jnp.where(is_afresh, anywhere, x)[0], is_afresh

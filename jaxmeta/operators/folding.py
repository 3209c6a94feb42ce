"""A smooth map from all of space onto the box, for searches that know no bounds.

It is the identity away from the bounds, a parabola within a margin of each, and mirrored beyond.
An optimum on a bound becomes an ordinary smooth minimum.
"""

import jax.numpy as jnp
from jax import Array

from ..core.task import Task

_MARGIN = 0.002
"""Of the range. A wide margin bends narrow valleys that reach a bound, and those are slow."""


def fold(y: Array, task: Task) -> Array:
    """The point within the limits that `y` stands for.

    Args:
        y: Any real genes.
        task: The `Task`.

    Returns:
        Genes within the limits.

    Example:
        >>> task = jm.Solver(jm.suites.sphere(2), jm.DE()).task
        >>> print(jnp.abs(jm.operators.fold(jnp.array([0.0, 170.0]), task)) <= 100)
        [ True  True]
    """
    margin = _MARGIN * task.unit
    floor, ceiling = task.box
    start = floor - margin
    end = ceiling + margin
    if task.roams:  # limits may lie too far apart to count periods between them
        inside = jnp.where(y < start, 2 * start - y, jnp.where(y > end, 2 * end - y, y))
        mirrored = jnp.where(
            task.ceiling - task.floor > 1e4 * task.unit, inside, _mirrored(y, start, end)
        )
    else:
        mirrored = _mirrored(y, start, end)
    rise = mirrored - start
    fall = end - mirrored
    near_floor = jnp.where(rise < 2 * margin, floor + rise**2 / (4 * margin), mirrored)
    return jnp.where(fall < 2 * margin, ceiling - fall**2 / (4 * margin), near_floor)


def _mirrored(y: Array, start: Array, end: Array) -> Array:
    cycles = (y - start) / (2 * (end - start))
    rise = 2 * (end - start) * jnp.abs(cycles - jnp.round(cycles))
    return jnp.where((y < start) | (y > end), start + rise, y)


def unfold(x: Array, task: Task) -> Array:
    """The point next to the limits that `fold` takes to `x`.

    Args:
        x: Genes within the limits.
        task: The `Task`.

    Returns:
        The unfolded genes.

    Example:
        >>> task = jm.Solver(jm.suites.sphere(2), jm.DE()).task
        >>> unfolded = jm.operators.unfold(jnp.array([5.0, 99.0]), task)
        >>> print(jm.operators.fold(unfolded, task).round(2))
        [ 5. 99.]
    """
    margin = _MARGIN * task.unit
    floor, ceiling = task.box
    near_floor = floor - margin + 2 * jnp.sqrt(margin * (x - floor))
    near_ceiling = ceiling + margin - 2 * jnp.sqrt(margin * (ceiling - x))
    inner = jnp.where(x > ceiling - margin, near_ceiling, x)
    return jnp.where(x < floor + margin, near_floor, inner)

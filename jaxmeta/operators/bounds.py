"""Ways to bring a child back into the box."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..base.kernels import select
from ..base.random import Random
from ..base.settings import option
from ..core.task import Task

METHODS = ("clip", "midpoint", "reflect", "resample", "wrap")


def bound_handling(default: str) -> Any:
    """The field by which an algorithm offers the choice.

    Args:
        default: One of the methods of `into_box`.

    Returns:
        A dataclass field.

    Example:
        >>> @dataclass(frozen=True)
        ... class Mine(jm.operators.Settings):
        ...     bounds: str = jm.operators.bound_handling("clip")
        >>> Mine("Wrap").bounds
        'wrap'
    """
    return option(default, *(method for method in METHODS if method != default))


def into_box(method: str, x: Array, parent: Array, task: Task, random: Random) -> Array:
    """`x`, with each coordinate that left the box put back by `method`.

    clip: on the bound. midpoint: halfway from the parent to the bound. reflect: mirrored at the
    bound. resample: anywhere in its range. wrap: in again from the opposite side.

    Args:
        method: One of the five names.
        x: Genes, a row for each point.
        parent: Their parents' genes.
        task: The `Task`.
        random: The `Random` to draw from.

    Returns:
        The mended children.

    Example:
        >>> task = jm.Solver(jm.suites.sphere(2), jm.DE()).task
        >>> random = jm.Random(jax.random.key(0))
        >>> child, parent = jnp.array([[150.0, 5.0]]), jnp.zeros((1, 2))
        >>> print(jm.operators.into_box("midpoint", child, parent, task, random))
        [[50.  5.]]
    """
    lower, upper = task.box
    if method == "clip":
        return x  # the solver clips every candidate
    if method == "midpoint":  # NaN counts as too low, so that nothing stays outside
        return select(x >= lower, select(x <= upper, x, (parent + upper) / 2), (parent + lower) / 2)
    if method == "reflect":
        inside = upper - jnp.abs(jnp.mod(x - lower, 2 * task.unit) - task.width)
    elif method == "wrap":
        inside = lower + jnp.mod(x - lower, task.unit)
    else:
        inside = task.lower + task.width * random.coarse_uniform(x.shape)
    if task.roams and method in ("reflect", "wrap"):  # there may be no opposite side
        inside = jnp.where(task.layout.roams, 2 * jnp.where(x < lower, lower, upper) - x, inside)
    return jnp.where((x < lower) | (x > upper), inside, x)

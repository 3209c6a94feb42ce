"""Ways to bring a child back into the box."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..core.random import Random
from ..core.settings import option
from ..core.task import Task

METHODS = ("clip", "midpoint", "reflect", "resample", "wrap")


def bound_handling(default: str) -> Any:
    """The field by which an algorithm offers the choice."""
    return option(default, *(method for method in METHODS if method != default))


def into_box(method: str, x: Array, parent: Array, task: Task, random: Random) -> Array:
    """`x`, with each coordinate that left the box put back by `method`.

    clip: on the bound. midpoint: halfway from the parent to the bound. reflect: mirrored at the
    bound. resample: anywhere in its range. wrap: in again from the opposite side.
    """
    lower, upper = task.box
    if method == "clip":
        return x  # the solver clips every candidate
    if method == "midpoint":
        inside = (parent + jnp.where(x < lower, lower, upper)) / 2
    elif method == "reflect":
        inside = upper - jnp.abs(jnp.mod(x - lower, 2 * task.unit) - task.width)
    elif method == "wrap":
        inside = lower + jnp.mod(x - lower, task.unit)
    else:
        inside = task.lower + task.width * random.coarse_uniform(x.shape)
    if task.roams and method in ("reflect", "wrap"):  # there may be no opposite side
        inside = jnp.where(task.layout.roams, 2 * jnp.where(x < lower, lower, upper) - x, inside)
    return jnp.where((x < lower) | (x > upper), inside, x)

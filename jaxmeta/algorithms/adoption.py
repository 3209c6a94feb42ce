"""Taking in a point that another search has found."""

import jax.numpy as jnp
from jax import Array

from ..base.kernels import indices
from ..core.state import Population
from ..core.task import Task
from ..operators.constraints import ConstraintHandler

_STEP_SHARE = 0.1


def is_member(point: Population, members: Population) -> Array:
    """Whether `members` hold this point already. A copy would only cost them diversity."""
    return ((members.x == point.x).all(axis=1) & members.valid).any()


def in_place_of_worst(
    members: Population,
    point: Population,
    handler: ConstraintHandler,
    task: Task,
    size: Array | None = None,
) -> Population:
    """`members` with `point` in place of the worst, if it is new and no worse than that one.

    Of a population that has shrunk, only the first `size` rows count.
    """
    worst = handler.order(members, task)[-1 if size is None else size - 1]
    wins = handler.wins(point, members[worst[None]], task, among=members)[0]
    enters = wins & point.valid[0] & ~is_member(point, members)
    return members.replace_where(enters & (indices(len(members)) == worst), point)


def leads(point: Population, members: Population, handler: ConstraintHandler, task: Task) -> Array:
    """Whether `point` is better than every member."""
    best = members[handler.best(members, task)[None]]
    return handler.wins(point, best, task, on_tie=False, among=members)[0]


def step_after_jump(step: Array, distance: Array) -> Array:
    """The step for a search that has moved by `distance`.

    One that had converged elsewhere would otherwise creep, with steps that say nothing of the new
    place.
    """
    return jnp.maximum(step, _STEP_SHARE * distance)

"""What passes between a search's program and a function's, in each round.

The points of all trials form one table: the first row of every trial, then the second, and so on.
The rows that want gradients then come first, and those that a shrunken population has dropped come
last. The table is padded to a usual length, so that most searches share one function's program.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ....base.kernels import indices
from ....core.gradients import Jacobians

_USUAL_GENES = 2**14
_USUAL_ROWS = 2048
"""A table of this size takes a few microseconds to fill."""


class Request(NamedTuple):
    genes: Array
    """(capacity, genes)"""
    keys: Array | None
    """A raw random key for each row, if a function draws."""
    counts: Array
    """How many leading rows need values, and how many need gradients."""
    steps: Array | None
    """For finite differences: the step along each gene, for each row that may want a gradient."""


class Reply(NamedTuple):
    values: Array
    """(capacity, functions): the objectives and the constraints. A fit has its sum of squares."""
    aux: Any
    jacobians: Jacobians | None


class Asking(NamedTuple):
    """The requests that one of a search's programs makes."""

    request: Request
    """As shapes."""
    rows: int
    """The length of the table without its padding."""
    gradient_rows: int
    """How many of them may want gradients."""


def capacity_for(rows: int, genes: int) -> int:
    """The length of the table that holds this many points."""
    usual = min(_USUAL_ROWS, power_of_two_from(_USUAL_GENES // genes))
    return max(usual, power_of_two_from(rows))


def power_of_two_from(least: int) -> int:
    return 1 << max(least - 1, 0).bit_length()


def as_table(by_trial: Array, capacity: int | None = None) -> Array:
    """(trials, rows, ...) as one table. Copies of its first row fill it, since those are valid."""
    table = by_trial.swapaxes(0, 1).reshape(-1, *by_trial.shape[2:])
    if capacity is None:
        return table
    padding = jnp.broadcast_to(table[:1], (capacity - len(table), *table.shape[1:]))
    return jnp.concatenate([table, padding])


def by_trial(tables: Any, trials: int, rows: int) -> Any:
    """A pytree of tables, each as (trials, rows, ...)."""

    def of_table(table: Array) -> Array:
        return table[: trials * rows].reshape(rows, trials, *table.shape[1:]).swapaxes(0, 1)

    return jax.tree.map(of_table, tables)


def leading_count(mask: Array) -> Array:
    """How many leading rows of the table hold all that a mask of (trials, rows) marks."""
    flat = as_table(mask)
    return jnp.max(jnp.where(flat, indices(len(flat)) + 1, 0), initial=0)

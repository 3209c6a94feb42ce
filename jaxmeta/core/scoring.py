"""From candidates to the values that algorithms compare, and what they have cost."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.kernels import (
    any_trial,
    backend,
    first_least,
    indices,
    int_dtype,
    materialize,
    select,
    zeros_like_result,
)
from ..problem.evaluator import Evaluator
from ..problem.values import NOTHING_KNOWN, Evaluation
from .state import Candidates, Population
from .task import Task


class Repeats(NamedTuple):
    """What the host's log of evaluations says about a round's rows."""

    free: Array
    """Mask of the rows that were in the log already, and so cost nothing."""
    stop: Array
    """A `Stop` code from the host, such as for a log that holds every point of the space."""


class Cost(NamedTuple):
    """What a round adds to a trial's counters."""

    evaluations: Array
    nonfinite: Array
    hosts_stop: Array | None
    """`Repeats.stop`, where a host keeps a log."""
    gradients: Array | None = None


def evaluate(evaluator: Evaluator, rows: Candidates, known: Evaluation, block: int | None) -> Any:
    """Compute the values that are not `known`, and the objective's second output if it has one.

    With `block`, a CPU evaluates that many rows at a time, and stops after the last active one.
    """
    parts: tuple[Any, Any, Any] = rows.x, rows.active, rows.keys
    size = len(rows.active)
    each = evaluator.evaluate_with_aux
    traced = known is NOTHING_KNOWN and not evaluator.hosted
    if not traced or block is None or block >= size or backend() != "cpu":
        return each(*parts, known)
    needed = jnp.where(rows.active, indices(size) + 1, 0).max()

    def next_block(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        start, values = carry
        x, active, keys = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, block), parts)
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return start + block, jax.tree.map(put, values, each(x, active, keys, known))

    first = (jnp.int32(0), zeros_like_result(lambda: each(*parts, known)))
    return lax.while_loop(lambda carry: any_trial(carry[0] < needed), next_block, first)[1]


def score(rows: Candidates, values: Evaluation, task: Task) -> tuple[Population, Task, Array]:
    """The evaluated population, the task with its values, and a mask of the finite objectives."""
    f, ineq, eq = (materialize(part) if part.size else part for part in values)
    table = signed(f, task.sign)
    f = table if task.objectives > 1 else table[:, 0]
    finite = jnp.isfinite(f).all(axis=1) if f.ndim > 1 else jnp.isfinite(f)
    violations = ineq
    if task.constraints:
        table = jnp.concatenate([table, ineq, eq], axis=1)
        excess = jnp.concatenate([ineq, jnp.abs(eq) - task.eq_tol], axis=1)
        violations = jnp.where(jnp.isnan(excess), jnp.inf, jnp.maximum(excess, 0))

    valid = finite & rows.active

    def infinite_unless_valid(array: Array) -> Array:
        if not array.size:
            return array
        return materialize(select(valid, array, lax.full_like(array, jnp.inf)))

    population = Population(rows.genes, infinite_unless_valid(f), infinite_unless_valid(violations))
    return population, dataclasses.replace(task, values=table, active=rows.active), finite


def leading(rows: int, batch: Population, task: Task) -> tuple[Population, Task]:
    """The first rows of an evaluated batch, and the task with their values."""
    return batch[:rows], dataclasses.replace(
        task, values=task.values[:rows], active=task.active[:rows]
    )


def cost_of(active: Array, finite: Array, repeats: Repeats | None) -> Cost:
    """Each active row is an evaluation, unless it is a free repeat."""
    paid = active if repeats is None else active & ~repeats.free
    spent, nonfinite = (
        lax.reduce_sum(mask.astype(int_dtype()), [0]) for mask in (paid, paid & ~finite)
    )
    return Cost(spent, nonfinite, None if repeats is None else repeats.stop)


def signed(values: Array, sign: Any) -> Array:
    """`values * sign`, with no operation where nothing is maximised."""
    is_known = isinstance(sign, np.ndarray | np.generic)
    return values if is_known and (sign > 0).all() else values * sign


def first_minimum(major: Array | None, minor: Array) -> Array:
    """The first index that is least by `major`, then by `minor`.

    Args:
        major: The key that decides first, or `None`.
        minor: The key that breaks its ties.

    Returns:
        The index.

    Example:
        >>> print(jm.operators.first_minimum(jnp.array([1, 0, 0]), jnp.array([0, 5, 4])))
        2
    """
    size = len(minor)
    if size == 1:
        return jnp.int32(0)
    if major is None:
        return first_least(minor)
    leading = major == major.min()
    least = jnp.where(leading, minor, jnp.inf).min()
    return jnp.where(leading & (minor == least), indices(size), size - 1).min()

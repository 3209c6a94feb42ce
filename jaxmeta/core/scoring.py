"""From a problem's raw values to what algorithms compare, and the best point among them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .evaluator import Evaluator
from .kernels import any_trial, backend, indices, materialize, select, take, zeros_like_result
from .spaces import Layout
from .state import Best, Candidates, Population
from .task import Task
from .values import NOTHING_KNOWN, Evaluation


def evaluate_in_blocks(
    evaluator: Evaluator, candidates: Candidates, block: int | None
) -> Evaluation:
    """The candidates' values, computed only as far as the block of the last active row."""

    def evaluate(x: Any, active: Array, keys: Array) -> Evaluation:
        return evaluator.evaluate(x, active, keys, NOTHING_KNOWN)

    rows, size = (candidates.x, candidates.active, candidates.keys), len(candidates.active)
    if block is None or block >= size or backend() != "cpu":
        return evaluate(*rows)
    needed = jnp.where(candidates.active, indices(size) + 1, 0).max()

    def next_block(carry: tuple[Array, Evaluation]) -> tuple[Array, Evaluation]:
        start, values = carry
        new = evaluate(*jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, block), rows))
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return start + block, jax.tree.map(put, values, new)

    first = (jnp.int32(0), zeros_like_result(lambda: evaluate(*rows)))
    return lax.while_loop(lambda carry: any_trial(carry[0] < needed), next_block, first)[1]


def score(
    genes: Array, values: Evaluation, active: Array, task: Task, eq_tol: float
) -> tuple[Population, Array]:
    """The evaluated population, and which of its active members had no finite objective."""
    f, ineq, eq = materialize(values)
    finite = jnp.isfinite(f).all(axis=1)
    excess = jnp.concatenate([ineq, jnp.abs(eq) - eq_tol], axis=1)
    population = Population(
        x=genes,
        f=f * task.sign if task.objectives > 1 else f[:, 0] * task.sign[0],
        violations=jnp.where(jnp.isnan(excess), jnp.inf, jnp.maximum(excess, 0)),
    )
    return materialize(population.voided(~(finite & active))), active & ~finite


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
        return lax.argmin(minor, 0, jnp.int32)
    leading = major == major.min()
    least = jnp.where(leading, minor, jnp.inf).min()
    return jnp.where(leading & (minor == least), indices(size), size - 1).min()


def update_best(
    best: Best | None, population: Population, task: Task, layout: Layout
) -> tuple[Best, Array]:
    """The better of `best` and the population's best, and whether that is an improvement.

    Least violation decides, then least objective.
    """
    violation = population.violation

    def update(best: Best | None, f: Array, sign: Any) -> tuple[Best, Array]:
        members = (population.x, f, violation)
        if len(f) == 1:
            genes, value, excess = (array[0] for array in members)
        else:
            index = first_minimum(violation if task.constraints else None, f)
            genes, value, excess = (take(array, index) for array in members)
        found = Best(x=layout.decode(genes), f=value * sign, violation=excess)
        if best is None:
            return found, jnp.bool_(True)
        improved = value < best.f * sign
        if task.constraints:
            improved = (excess < best.violation) | (excess == best.violation) & improved
        improved = materialize(improved)
        return select(improved, found, best), improved

    if task.objectives == 1:
        return update(best, population.f, task.sign[0])
    best, improved = jax.vmap(update, in_axes=(0, 1, 0))(best, population.f, task.sign)
    return best, improved.any()

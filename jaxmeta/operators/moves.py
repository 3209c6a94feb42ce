"""Small moves of single points, each kind of gene in its own way."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.kernels import indices, materialize
from ..base.random import Random
from ..core.state import Population
from ..core.task import Task
from ..problem.spaces import Block
from .orderings import reordered

MOVES = 3
"""For each block. An ordering has reversal, insertion and swap. Other discrete genes change one
gene, trade between two, or change two; an integer's third move is a long jump."""


def neighbours(x: Array, block: Array, move: Array, task: Task, random: Random) -> Array:
    """Each row after `move` in the block with its number. Real genes stay as they are.

    Args:
        x: Genes, a row for each point.
        block: For each row, the number of a block.
        move: For each row, a number below `MOVES`, which picks one of its kind's moves.
        task: The `Task`.
        random: The `Random` to draw from.

    Returns:
        The moved rows.

    Example:
        >>> task = jm.Solver(jm.Problem(jnp.sum, jm.Binary(8)), jm.GA()).task
        >>> random = jm.Random(jax.random.key(0))
        >>> x, zeros = jnp.zeros((2, 8), bool), jnp.zeros(2, int)
        >>> print(jm.operators.neighbours(x, zeros, zeros, task, random).sum(axis=1))
        [1 1]
    """
    parts = []
    for number, each in enumerate(task.blocks):
        own = each.read(x)
        if each.kind != "real":
            moved = _moved(each, own, move, task.within(each), random)
            own = (
                moved if len(task.blocks) == 1 else jnp.where(block[:, None] == number, moved, own)
            )
        parts.append(own)
    return task.layout.joined(parts)


def random_blocks(task: Task, rows: int, random: Random, discrete: bool = False) -> Array:
    """For each row a block's number, drawn in proportion to the root of its size.

    Args:
        task: The `Task`.
        rows: How many to draw.
        random: The `Random` to draw from.
        discrete: Whether to leave out blocks of reals.

    Returns:
        The numbers.

    Example:
        >>> task = jm.Solver(jm.Problem(jnp.sum, jm.Binary(8)), jm.GA()).task
        >>> random = jm.Random(jax.random.key(0))
        >>> print(jm.operators.random_blocks(task, 3, random))
        [0 0 0]
    """
    if len(task.blocks) == 1:
        return jnp.zeros(rows, jnp.int32)
    sizes = [0 if discrete and b.kind == "real" else b.size for b in task.blocks]
    return random.roulette(jnp.asarray(np.sqrt(sizes), float), rows)


def neighbourhood_size(task: Task) -> float:
    """About how many points lie one discrete move away.

    Args:
        task: The `Task`.

    Returns:
        The count, at least 1.

    Example:
        >>> task = jm.Solver(jm.Problem(jnp.sum, jm.Binary(8)), jm.GA()).task
        >>> jm.operators.neighbourhood_size(task)
        8.0
    """

    def size(block: Block) -> float:
        values = block.of(_spans(task))
        by_kind = {"ordering": block.size**2 / 2, "bit": block.size, "integer": 2 * block.size}
        return float(
            (values - 1).sum() if block.kind == "unordered" else by_kind.get(block.kind, 0)
        )

    return max(sum(map(size, task.blocks)), 1)


def _spans(task: Task) -> np.ndarray:
    return task.known_limits[1] - task.known_limits[0]


def other_values(own: Array, task: Task, random: Random) -> Array:
    """For each unordered gene, one of its other values."""
    counts = np.round(_spans(task)).astype(np.int32)
    shift = 1 + random.integers(np.maximum(counts - 1, 1), own.shape)
    return (jnp.clip(jnp.round(own), 0, counts - 1) + shift) % counts


def stepped(own: Array, step: Array, task: Task) -> Array:
    """Integer genes moved by at least 1, the way of `step` unless a bound is in that way."""
    whole = jnp.where(step < 0, -1, 1) * jnp.maximum(jnp.round(jnp.abs(step)), 1)
    floor, ceiling = task.known_limits
    level = jnp.clip(jnp.round(own), np.ceil(floor), np.floor(ceiling))
    blocked = jnp.where(whole < 0, level - 1 < floor, level + 1 > ceiling)
    return level + jnp.where(blocked, -whole, whole)


def _moved(block: Block, own: Array, move: Array, task: Task, random: Random) -> Array:
    if block.kind == "ordering":
        return reordered(own, move, random)
    rows, size = own.shape
    move = move[:, None]
    first = indices(size) == materialize(random.integers(size, (rows, 1)))
    value = _at(first, own)
    # A trade needs a partner with another value.
    differs = own != value if block.kind == "bit" else jnp.abs(own - value) > 0.5
    lots = random.coarse_uniform(own.shape) + (differs & (move == 1)) - first * 2
    second = (indices(size) == lots.argmax(axis=1, keepdims=True)) & ~first & (move > 0)
    if block.kind == "bit":
        return own ^ (first | second)
    if block.kind == "unordered":
        trades = (move == 1) & (differs & second).any(axis=1, keepdims=True)
        traded = jnp.where(first, _at(second, own), value)
        return jnp.where(
            first | second, jnp.where(trades, traded, other_values(own, task, random)), own
        )
    u = random.symmetric((rows, 1))
    step = jnp.sign(u) * task.unit ** (jnp.abs(u) * (move == 2))  # jumps of every length
    moved = stepped(own, jnp.where(first, step, -step), task)
    return jnp.where(first | second & (move == 1), moved, own)


def _at(chosen: Array, values: Array) -> Array:
    return jnp.where(chosen, values, 0).sum(axis=1, keepdims=True).astype(values.dtype)


def metropolis(current: Population, trial: Population, temperature: Array, random: Random) -> Any:
    """The trial point if it is no worse, or with probability exp(-Δ / T); else the current one.

    Args:
        current, trial: Populations of the same size.
        temperature: T, in the objective's unit.
        random: The `Random` to draw from.

    Returns:
        A `Population`.

    Example:
        >>> population = jm.Population(jnp.eye(2), jnp.array([3.0, 1.0]), jnp.zeros((2, 0)))
        >>> random = jm.Random(jax.random.key(0))
        >>> print(jm.operators.metropolis(population[:1], population[1:], 0.1, random).f)
        [1.]
    """
    return current.replace_where(accepts(trial.f, current.f, temperature, random), trial)


def accepts(new: Array, old: Array, temperature: Array, random: Random) -> Array:
    """True where `new` is no higher than `old`, and else with probability exp(-Δ / T).

    Args:
        new, old: Values to minimise.
        temperature: T, in the objective's unit.
        random: The `Random` to draw from.

    Returns:
        A flag for each pair.

    Example:
        >>> random = jm.Random(jax.random.key(0))
        >>> print(jm.operators.accepts(jnp.array([1.0, 9.0]), jnp.full(2, 2.0), 1e-3, random))
        [ True False]
    """
    tolerated = -temperature * jnp.log(jnp.abs(random.symmetric(new.shape)))
    return materialize(new <= old + tolerated)

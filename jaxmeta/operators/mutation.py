"""Mutation of whole populations. Rows are members."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ..base.kernels import indices, materialize, once_on_a_cpu, power
from ..base.random import Random
from ..base.settings import setting
from ..core.task import Task
from . import orderings
from .moves import other_values, stepped
from .roles import Mutation


def polynomial(x: Array, rate: Any, index: Any, task: Task, random: Random) -> Array:
    """Move each gene, with probability `rate`, by δ in (-1, 1) times its range.

    Deb and Goyal, "A Combined Genetic Adaptive Search (GeneAS) for Engineering Design".
    """
    u = random.symmetric(x.size)  # one long row vectorises better than many short ones
    u = jnp.where(random.bernoulli(rate, x.size), u, 0)
    # A CPU runs the draws and the power faster as two short loops than as one long one.
    u, exponent = once_on_a_cpu((u, jnp.asarray(1 / (index + 1), jnp.float32)))
    size = 1 - power(1 - jnp.abs(u), exponent)
    delta = jnp.where(u < 0, -size, size)
    return x + materialize(delta).reshape(x.shape) * task.width


def flip_copies(children: Array, first: Array, second: Array, random: Random) -> Array:
    """Flip one bit of each child that equals a parent, whose value is known already."""
    copy = (children == first).all(axis=1) | (children == second).all(axis=1)
    flipped = materialize(jnp.where(copy, random.integers(children.shape[1], len(children)), -1))
    return children ^ (indices(children.shape[1]) == flipped[:, None])


@dataclass(frozen=True)
class _AtARate(Mutation):
    rate: float | None = setting(None, 0, 1, tune=(1e-3, 0.5), log=True)
    """The chance that a gene mutates; by default the algorithm's, or else 1 / genes."""

    def chance(self, task: Task) -> Any:
        return 1 / task.size if self.rate is None else self.rate


@dataclass(frozen=True)
class PolynomialMutation(_AtARate):
    """Moves a real by a share of its range, which is the smaller the larger `index` is.

    Args:
        rate: The chance that a gene mutates; by default the algorithm's.
        index: η. Larger makes shorter moves.

    Example:
        >>> algorithm = jm.GA(mutation=jm.operators.PolynomialMutation(index=10))
    """

    kinds = ("real",)

    index: float = setting(20.0, 0, tune=(1, 200), log=True)

    def __call__(self, x: Array, task: Task, random: Random) -> Array:
        return polynomial(x, self.chance(task), self.index, task, random)


@dataclass(frozen=True)
class GaussianMutation(_AtARate):
    """Adds to a real a normal step, whose deviation is the share `sigma` of its range.

    Args:
        rate: The chance that a gene mutates; by default the algorithm's.
        sigma: The deviation, as a share of the range.

    Example:
        >>> algorithm = jm.GA(mutation=jm.operators.GaussianMutation(sigma=0.05))
    """

    kinds = ("real",)

    sigma: float = setting(0.1, 0, tune=(1e-3, 0.5), log=True)

    def __call__(self, x: Array, task: Task, random: Random) -> Array:
        step = self.sigma * task.width * random.normal(x.shape)
        return jnp.where(random.bernoulli(self.chance(task), x.shape), x + step, x)


@dataclass(frozen=True)
class IntegerMutation(_AtARate):
    """`PolynomialMutation` for integers, which moves one by at least 1.

    Args:
        rate: The chance that a gene mutates; by default the algorithm's.
        index: η. Larger makes shorter moves.

    Example:
        >>> algorithm = jm.GA(mutation=jm.operators.IntegerMutation(index=10))
    """

    kinds = ("integer",)

    index: float = setting(20.0, 0, tune=(1, 200), log=True)

    def __call__(self, x: Array, task: Task, random: Random) -> Array:
        step = polynomial(jnp.zeros_like(x), self.chance(task), self.index, task, random)
        return jnp.where(step == 0, x, stepped(x, step, task))


@dataclass(frozen=True)
class ResetMutation(_AtARate):
    """Gives an unordered choice any of its other values.

    Args:
        rate: The chance that a gene mutates; by default the algorithm's.

    Example:
        >>> algorithm = jm.GA(mutation=jm.operators.ResetMutation(rate=0.1))
    """

    kinds = ("unordered",)

    def __call__(self, x: Array, task: Task, random: Random) -> Array:
        mutates = random.bernoulli(self.chance(task), x.shape)
        return jnp.where(mutates, other_values(x, task, random), x)


@dataclass(frozen=True)
class FlipMutation(_AtARate):
    """Flips bits.

    Args:
        rate: The chance that a gene mutates; by default the algorithm's.

    Example:
        >>> algorithm = jm.GA(mutation=jm.operators.FlipMutation(rate=0.1))
    """

    kinds = ("bit",)

    def __call__(self, x: Array, task: Task, random: Random) -> Array:
        return x ^ random.bernoulli(self.chance(task), x.shape)


@dataclass(frozen=True)
class OrderMutation(_AtARate):
    """A reversal, an insertion or a swap, with the chance `rate` times the ordering's length.

    Args:
        rate: The chance that a gene mutates; by default the algorithm's.

    Example:
        >>> algorithm = jm.GA(mutation=jm.operators.OrderMutation(rate=0.1))
    """

    kinds = ("ordering",)
    move: ClassVar[int | None] = None

    def __call__(self, x: Array, task: Task, random: Random) -> Array:
        move = random.integers(3, len(x)) if self.move is None else self.move
        mutates = random.bernoulli(jnp.minimum(self.chance(task) * task.size, 1), len(x))
        return orderings.reordered(x, jnp.where(mutates, move, -1), random)


class ReversalMutation(OrderMutation):
    """Reverses a stretch of an ordering: the move for round trips.

    Args:
        rate: The chance that a gene mutates; by default the algorithm's.

    Example:
        >>> algorithm = jm.GA(mutation=jm.operators.ReversalMutation(rate=0.1))
    """

    move = orderings.REVERSAL


class InsertionMutation(OrderMutation):
    """Moves one item of an ordering to another place: the move for schedules.

    Args:
        rate: The chance that a gene mutates; by default the algorithm's.

    Example:
        >>> algorithm = jm.GA(mutation=jm.operators.InsertionMutation(rate=0.1))
    """

    move = orderings.INSERTION


class SwapMutation(OrderMutation):
    """Swaps two items of an ordering: the move for assignments.

    Args:
        rate: The chance that a gene mutates; by default the algorithm's.

    Example:
        >>> algorithm = jm.GA(mutation=jm.operators.SwapMutation(rate=0.1))
    """

    move = orderings.SWAP

"""Crossover of whole populations. Rows are members."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..base.kernels import indices, materialize, once_on_a_cpu, power, select
from ..base.random import Random, below, chance
from ..base.settings import setting
from ..core.task import Task
from .bounds import into_box
from .orderings import edge_crossover, order_crossover
from .roles import Crossover


def binomial(target: Array, donor: Array, rate: Any, random: Random, force: bool = True) -> Array:
    """Take each gene from the donor with probability `rate`; with `force`, one for certain.

    Args:
        target, donor: Genes, a row for each point.
        rate: A number, or a column with one for each row.
        random: The `Random` to draw from.
        force: Whether one gene always crosses.

    Returns:
        The children.

    Example:
        >>> random = jm.Random(jax.random.key(0))
        >>> x = jnp.zeros((4, 2))
        >>> print(jm.operators.binomial(x, x + 1, 0.0, random).sum(axis=1))
        [1. 1. 1. 1.]
    """
    if not force:
        return select(random.bernoulli(rate, target.shape), donor, target)
    members, genes = target.shape
    words, last = jnp.split(random.bits((members, genes + 1)), [genes], axis=1)  # one hash for both
    forced = lax.broadcasted_iota(jnp.int32, target.shape, 1) == once_on_a_cpu(below(genes, last))
    return select(chance(rate, words) | forced, donor, target)


def exponential(
    target: Array, donor: Array, rate: Any, random: Random, force: bool = True
) -> Array:
    """Take a run of genes from the donor, which goes on at each gene with probability `rate`.

    Args:
        target, donor: Genes, a row for each point.
        rate: A number, or a column with one for each row.
        random: The `Random` to draw from.
        force: Whether one gene always crosses.

    Returns:
        The children.

    Example:
        >>> random = jm.Random(jax.random.key(0))
        >>> x = jnp.zeros((4, 2))
        >>> print(jm.operators.exponential(x, x + 1, 0.0, random).sum(axis=1))
        [1. 1. 1. 1.]
    """
    members, genes = target.shape
    # The run's length is geometric, so one draw stands for a draw at each gene.
    extra = jnp.log(random.coarse_uniform((members, 1))) / -jnp.abs(jnp.log(rate))
    length = jnp.minimum(extra, genes).astype(jnp.int32) + force
    start, length = materialize((random.integers(genes, (members, 1)), length))
    offset = indices(genes) - start
    return jnp.where(jnp.where(offset < 0, offset + genes, offset) < length, donor, target)


DE_CROSSOVERS = {"bin": binomial, "exp": exponential}


def simulated_binary(
    first: Array, second: Array, rate: Any, index: Any, swap: bool, random: Random
) -> tuple[Array, Array]:
    """SBX: Deb and Agrawal, "Simulated Binary Crossover for Continuous Search Space".

    Each gene crosses with probability `rate`. The children then lie β times as far apart as the
    parents, about their mean; with `swap`, they trade the gene half of the time.
    """
    # One long row vectorises better than many short ones.
    u = random.symmetric(first.size)
    exponent = jnp.asarray(1 / (index + 1), jnp.float32)
    beta = power(1 - jnp.abs(u), jnp.where(u < 0, exponent, -exponent))
    if swap:
        beta = jnp.where(random.bernoulli(0.5, first.size), -beta, beta)
    share = materialize(jnp.where(random.bernoulli(rate, first.size), (1 - beta) / 2, 0))
    move = share.reshape(first.shape) * (second - first)
    return first + move, second - move


def two_point(
    first: Array, second: Array, rate: Any, random: Random, where_different: bool = False
) -> tuple[Array, Array]:
    """With probability `rate`, a pair trades the genes between two distinct cuts.

    With `where_different`, the cuts follow genes in which the parents differ. Parents that differ
    in two genes or more then never yield copies of themselves.
    """
    pairs, genes = first.shape
    if genes == 1:
        return first, second
    if where_different:
        cut, other = _two_of(first != second, random)
    else:
        cut = random.integers(genes, (pairs, 1))
        (other,) = random.others(genes, [cut], 1)
    other = jnp.where(random.bernoulli(rate, (pairs, 1)), other, cut)
    cut, other = materialize((cut, other))
    traded = (indices(genes) > cut) != (indices(genes) > other)
    return jnp.where(traded, second, first), jnp.where(traded, first, second)


def _two_of(mask: Array, random: Random) -> tuple[Array, Array]:
    """Two random true columns of each row: those whose tickets, which end in the index, win."""
    index_bits = mask.shape[1].bit_length()
    lots = (random.bits(mask.shape) >> (index_bits + 1)).astype(jnp.int32)
    tickets = materialize(jnp.where(mask, lots << index_bits | indices(mask.shape[1]), 0))
    winner = materialize(tickets.max(axis=1, keepdims=True))
    runner_up = jnp.where(tickets == winner, 0, tickets).max(axis=1, keepdims=True)
    return winner % 2**index_bits, runner_up % 2**index_bits


@dataclass(frozen=True)
class SimulatedBinaryCrossover(Crossover):
    """SBX, for reals and integers: the children lie β times as far apart as their parents.

    Args:
        rate: The chance that a variable crosses; by default 0.5.
        index: η. Larger keeps β nearer to 1.
        swap: Whether the children trade half of their crossed variables.

    Example:
        >>> algorithm = jm.GA(crossover=jm.operators.SimulatedBinaryCrossover(rate=0.9))
    """

    kinds = ("real", "integer")

    rate: float | None = setting(None, 0, 1, tune=(0, 1))
    index: float = setting(20.0, 0, tune=(1, 50), log=True)
    swap: bool = True

    def __call__(self, first: Array, second: Array, task: Task, random: Random) -> Any:
        return simulated_binary(first, second, _or(self.rate, 0.5), self.index, self.swap, random)


@dataclass(frozen=True)
class DifferentialCrossover(Crossover):
    """DE's, for fronts whose variables are linked: a parent plus a difference of two other members.

    Li and Zhang, "Multiobjective Optimization Problems With Complicated Pareto Sets, MOEA/D and
    NSGA-II".

    Args:
        rate: The chance that a variable takes the step; by default 1.
        scale: The factor on the difference.
        share: The part of the pairs that cross in this way. The others use SBX.

    Example:
        >>> algorithm = jm.NSGA2(crossover=jm.operators.DifferentialCrossover())
    """

    kinds = ("real", "integer")

    rate: float | None = setting(None, 0, 1, tune=(0, 1))
    scale: float = setting(0.5, 0, tune=(0, 1))
    share: float = setting(1.0, 0, 1, tune=(0, 1))

    def __call__(self, first: Array, second: Array, task: Task, random: Random) -> Any:
        differential = random.bernoulli(self.share, (len(first), 1))
        children = []
        for own, other, blended in zip(
            (first, second),
            (second, first),
            SimulatedBinaryCrossover()(first, second, task, random),
            strict=True,
        ):
            donor = own + self.scale * (other - jnp.roll(other, len(other) // 2, axis=0))
            # Steps this long would otherwise pile members up on the bounds.
            donor = into_box("midpoint", donor, own, task, random)
            children.append(
                jnp.where(differential, binomial(own, donor, _or(self.rate, 1.0), random), blended)
            )
        return children


@dataclass(frozen=True)
class TwoPointCrossover(Crossover):
    """A pair trades the genes between two cuts.

    Args:
        rate: The chance that a pair crosses; by default 1.
        where_different: Cut only after genes in which the parents differ.

    Example:
        >>> algorithm = jm.GA(crossover=jm.operators.TwoPointCrossover(rate=0.9))
    """

    kinds = ("bit", "unordered", "integer", "real")

    rate: float | None = setting(None, 0, 1, tune=(0, 1))
    where_different: bool = True

    def __call__(self, first: Array, second: Array, task: Task, random: Random) -> Any:
        return two_point(first, second, _or(self.rate, 1.0), random, self.where_different)


@dataclass(frozen=True)
class UniformCrossover(Crossover):
    """A pair trades each gene with probability `rate`, by default 0.5.

    Args:
        rate: The chance that a gene is traded.

    Example:
        >>> algorithm = jm.GA(crossover=jm.operators.UniformCrossover(rate=0.3))
    """

    kinds = ("bit", "unordered", "integer", "real")

    rate: float | None = setting(None, 0, 1, tune=(0, 1))

    def __call__(self, first: Array, second: Array, task: Task, random: Random) -> Any:
        traded = random.bernoulli(_or(self.rate, 0.5), first.shape)
        return jnp.where(traded, second, first), jnp.where(traded, first, second)


@dataclass(frozen=True)
class OrderCrossover(Crossover):
    """For schedules: a stretch of one parent stays, and the rest follows the other's order.

    Args:
        rate: The chance that a pair crosses; by default 0.5.

    Example:
        >>> algorithm = jm.GA(crossover=jm.operators.OrderCrossover(rate=0.9))
    """

    kinds = ("ordering",)

    rate: float | None = setting(None, 0, 1, tune=(0, 1))

    def __call__(self, first: Array, second: Array, task: Task, random: Random) -> Any:
        return _both_ways(order_crossover, first, second, _or(self.rate, 0.5), random)


@dataclass(frozen=True)
class EdgeCrossover(Crossover):
    """For round trips: a child takes its parents' edges wherever it can.

    Args:
        rate: The chance that a pair crosses; by default 0.5.

    Example:
        >>> algorithm = jm.GA(crossover=jm.operators.EdgeCrossover(rate=0.9))
    """

    kinds = ("ordering",)

    rate: float | None = setting(None, 0, 1, tune=(0, 1))

    def __call__(self, first: Array, second: Array, task: Task, random: Random) -> Any:
        return _both_ways(edge_crossover, first, second, _or(self.rate, 0.5), random)


def _both_ways(cross: Any, first: Array, second: Array, rate: Any, random: Random) -> Any:
    mothers = jnp.concatenate([first, second])
    fathers = jnp.concatenate([second, first])
    crosses = jnp.tile(random.bernoulli(rate, (len(first), 1)), (2, 1))
    return jnp.split(jnp.where(crosses, cross(mothers, fathers, random), mothers), 2)


def _or(rate: Any, usual: float) -> Any:
    return usual if rate is None else rate

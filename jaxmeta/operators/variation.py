"""Breeding: each block of genes is crossed and mutated by an operator for its kind."""

import copy
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..base.errors import InputError
from ..base.kernels import materialize
from ..base.random import Random
from ..base.settings import Settings, parts, setting
from ..core.task import Task
from ..problem.spaces import Block
from . import crossover as crossovers
from . import mutation as mutations
from .bounds import bound_handling, into_box
from .moves import MOVES, neighbours, random_blocks
from .roles import Crossover, Mutation, as_part


@dataclass(frozen=True, kw_only=True)
class Variation(Settings):
    """The crossover and mutation of a genetic algorithm.

    Args:
        crossover, mutation: An operator, a list of them, or a function of your own. An operator
            takes the genes of its own kinds, and the other kinds keep their usual ones.
        crossover_rate: For reals, integers and unordered choices, the chance that a variable
            crosses (default 0.5). For bits (default 1) and orderings (0.5), that a pair does.
        mutation_rate: The chance that a gene mutates; by default 1 / genes.
        crossover_index: SBX's η. Larger keeps children nearer their parents.
        mutation_index: Polynomial mutation's η.
        swap: Whether SBX's children trade half of their crossed variables.
        avoid_copies: For discrete genes: cut bits only where the parents differ, and move a child
            that still equals a parent. Without it, a converged population mostly evaluates copies.
        bounds: "clip", "midpoint", "reflect", "resample" or "wrap".

    Example:
        >>> isinstance(jm.GA(mutation_rate=0.1), jm.operators.Variation)
        True
    """

    crossover: Any = parts(Crossover, functions=True)
    mutation: Any = parts(Mutation, functions=True)
    crossover_rate: float | None = setting(None, 0, 1, tune=(0, 1))
    mutation_rate: float | None = setting(None, 0, 1, tune=(1e-3, 0.5), log=True)
    crossover_index: float = setting(20.0, 0, tune=(1, 50), log=True)
    mutation_index: float = setting(20.0, 0, tune=(1, 200), log=True)
    swap: bool = True
    avoid_copies: bool = True
    bounds: str = bound_handling("clip")

    def usual_operators(self, kind: str) -> tuple[Crossover, Mutation]:
        """For a kind of gene that no given operator takes."""
        sbx = crossovers.SimulatedBinaryCrossover(None, self.crossover_index, self.swap)
        return {
            "real": (sbx, mutations.PolynomialMutation(None, self.mutation_index)),
            "integer": (sbx, mutations.IntegerMutation(None, self.mutation_index)),
            "unordered": (crossovers.UniformCrossover(), mutations.ResetMutation()),
            "bit": (
                crossovers.TwoPointCrossover(None, self.avoid_copies),
                mutations.FlipMutation(),
            ),
            "ordering": (crossovers.OrderCrossover(), mutations.OrderMutation()),
        }[kind]

    def check_operators(self, task: Task) -> None:
        """Raise `InputError` for a given operator that has no genes to work on."""
        for given in (*_listed(self.crossover, Crossover), *_listed(self.mutation, Mutation)):
            if given.kinds is not None and not task.has(*given.kinds):
                raise InputError(
                    f"{given.label()} varies {' and '.join(given.kinds)} genes, and the space has "
                    f"only {' and '.join(dict.fromkeys(b.kind for b in task.blocks))} ones"
                )

    def mutation_chance(self, task: Task) -> float:
        """`mutation_rate`, or its default."""
        return 1 / task.size if self.mutation_rate is None else self.mutation_rate

    def breed(self, first: Array, second: Array, task: Task, random: Random) -> Array:
        """Two children for each pair of parents: all the first children, then all the second."""
        first, second = materialize((first, second))
        crossed = jnp.concatenate(self._varied((first, second), self.crossover_rate, task, random))
        crossed = crossed if task.bit_string else materialize(crossed)
        (children,) = self._varied((crossed,), self.mutation_chance(task), task, random)
        if self.avoid_copies and self.mutation is None:
            children = _without_copies(children, first, second, task, random)
        if task.bit_string:
            return children
        return into_box(self.bounds, children, jnp.concatenate([first, second]), task, random)

    def _varied(
        self, rows: tuple[Array, ...], rate: Any, task: Task, random: Random
    ) -> list[Array]:
        """Two matrices of parents crossed, or one of children mutated."""
        mutating = len(rows) == 1
        given = _listed(*(self.mutation, Mutation) if mutating else (self.crossover, Crossover))
        on_all_genes = [operator for operator in given if operator.kinds is None]

        def applied(operators: list[Any], rows: Any, task: Task) -> Any:
            for operator in operators:
                rows = _with_rate(operator, rate)(*rows, task, random)
                rows = [rows] if mutating else rows
            return rows

        def varied(block: Block) -> Any:
            own = [operator for operator in given if block.kind in (operator.kinds or ())]
            own = own if own or on_all_genes else [self.usual_operators(block.kind)[mutating]]
            return applied(own, [block.read(x) for x in rows], task.within(block))

        joined = [
            task.layout.joined(list(blocks))
            for blocks in zip(*map(varied, task.blocks), strict=True)
        ]
        return [x.astype(task.layout.dtype) for x in applied(on_all_genes, joined, task)]


def _listed(given: Any, base: type) -> list[Any]:
    return [as_part(one, base) for one in (given if isinstance(given, tuple) else [given]) if one]


def _with_rate(operator: Any, rate: Any) -> Any:
    """An operator that has no rate of its own takes the algorithm's."""
    if rate is None or getattr(operator, "rate", 0) is not None:
        return operator
    rated = copy.copy(operator)
    vars(rated)["rate"] = rate
    return rated


def _without_copies(x: Array, first: Array, second: Array, task: Task, random: Random) -> Array:
    if task.bit_string:
        halves = jnp.split(materialize(x), 2)
        return jnp.concatenate([mutations.flip_copies(h, first, second, random) for h in halves])
    if not task.has("integer", "unordered", "bit", "ordering"):
        return x
    counted = ~task.continuous
    own, mother, father = (
        jnp.where(counted, jnp.round(genes), genes)
        for genes in (x, *(jnp.tile(p, (2, 1)) for p in (first, second)))
    )
    is_copy = (own == mother).all(axis=1) | (own == father).all(axis=1)
    block = random_blocks(task, len(x), random, discrete=True)
    moved = neighbours(x, block, random.integers(MOVES, len(x)), task, random)
    return jnp.where(is_copy[:, None], moved, x)

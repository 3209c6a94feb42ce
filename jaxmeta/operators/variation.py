"""The crossover and mutation that the genetic algorithms share."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ..core.algorithm import Task
from ..core.kernels import materialize
from ..core.random import Random
from ..core.settings import Settings, setting
from . import crossover, mutation
from .bounds import bound_handling, into_box


@dataclass(frozen=True, kw_only=True)
class Variation(Settings):
    """SBX and polynomial mutation on reals; two-point crossover and bit flip on bit strings.

    Args:
        crossover_rate: For reals, the chance that a variable crosses (default 0.5). For bits, the
            chance that a pair does (default 1).
        mutation_rate: The chance that a gene mutates; by default 1 / genes.
        crossover_index: SBX's η. Larger keeps children nearer their parents.
        mutation_index: Polynomial mutation's η.
        swap: Whether SBX's children trade half of their crossed variables.
        avoid_copies: For bits: cut only where the parents differ, and flip one bit of a child that
            still equals a parent. Without it, a converged population mostly evaluates copies.
        bounds: "clip", "midpoint", "reflect", "resample" or "wrap".
    """

    crossover_rate: float | None = setting(None, 0, 1, tune=(0, 1))
    mutation_rate: float | None = setting(None, 0, 1, tune=(1e-3, 0.5), log=True)
    crossover_index: float = setting(20.0, 0, tune=(1, 50), log=True)
    mutation_index: float = setting(20.0, 0, tune=(1, 200), log=True)
    swap: bool = True
    avoid_copies: bool = True
    bounds: str = bound_handling("clip")

    def mutation_chance(self, task: Task) -> float:
        """`mutation_rate`, or its default."""
        return 1 / task.size if self.mutation_rate is None else self.mutation_rate

    def breed(self, first: Array, second: Array, task: Task, random: Random) -> Array:
        """Two children for each pair of parents: all the first children, then all the second."""
        first, second = materialize((first, second))
        flip_rate = self.mutation_chance(task)
        if task.bit_string:
            rate = 1.0 if self.crossover_rate is None else self.crossover_rate
            children = crossover.two_point(first, second, rate, random, self.avoid_copies)
            bits = materialize(mutation.bit_flip(jnp.concatenate(children), flip_rate, random))
            if not self.avoid_copies:
                return bits
            halves = (
                mutation.flip_copies(half, first, second, random) for half in jnp.split(bits, 2)
            )
            return jnp.concatenate(list(halves))
        rate = 0.5 if self.crossover_rate is None else self.crossover_rate
        children = crossover.simulated_binary(
            first, second, rate, self.crossover_index, self.swap, random
        )
        crossed = materialize(jnp.concatenate(children))
        mutated = mutation.polynomial(crossed, flip_rate, self.mutation_index, task, random)
        return into_box(self.bounds, mutated, jnp.concatenate([first, second]), task, random)

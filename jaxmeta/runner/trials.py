"""The tree of inputs: a solver and a key, each of whose leaves has a trial axis or none."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.errors import flag, whole_number
from ..base.random import raw_trial_keys
from ..core.solver import Solver

MAX_TRIALS = 1_000_000


class Inputs(NamedTuple):
    """A batch's leaves as flat lists, which cross into compiled code the fastest."""

    shared: list[Any]
    own: list[Any]
    """The leaves with a trial axis: the key, the settings, and whatever else differs."""


class Tree(NamedTuple):
    """How `Inputs` make a trial's solver."""

    structure: Any
    varies: tuple[bool, ...]

    def solver(self, inputs: Inputs) -> Solver:
        """The solver, whose own leaves are those of one trial or of a batch."""
        sources = iter(inputs.shared), iter(inputs.own[1:])
        return self.structure.unflatten(next(sources[varies]) for varies in self.varies)


class Trials:
    """`each` trials of every solver. The solvers differ only in the values of their leaves.

    With `stacks`, one solver stands for `instances` of them: the leaves that differ, by place.
    """

    def __init__(
        self,
        solvers: Sequence[Solver],
        each: int,
        seed: int,
        stacks: dict[int, np.ndarray] | None = None,
        instances: int | None = None,
        fuse: bool | None = None,
    ) -> None:
        self.solvers = list(solvers)
        self.stacks = stacks or {}
        self.instances = instances
        self.fuse = None if fuse is None else flag("fuse", fuse)
        self.each = whole_number("trials", each, 1, MAX_TRIALS // len(self.solvers))
        self.seed = whole_number("seed", seed, 0)

    def __len__(self) -> int:
        return self.each * (self.instances or len(self.solvers))

    @functools.cached_property
    def flat(self) -> tuple[Tree, Inputs]:
        """The keys of one solver's trials, which every solver meets; and each solver's leaves."""
        compiled = [s.holding(evaluator=s.evaluator.without_host_functions()) for s in self.solvers]
        columns = list(zip(*map(jax.tree.leaves, compiled), strict=True))
        # Settings always have the axis, so that a run, a sweep and a tuning share one program.
        first, count = (
            len(jax.tree.leaves(t)) for t in (compiled[0].evaluator, compiled[0].algorithm)
        )
        stacks = self.stacks
        if not self.instances:
            stacks = {
                i: _stacked(column)
                for i, column in enumerate(columns)
                if first <= i < first + count or any(leaf is not column[0] for leaf in column)
            }
        shared = [column[0] for i, column in enumerate(columns) if i not in stacks]
        varies = tuple(i in stacks for i in range(len(columns)))
        inputs = Inputs(shared, [raw_trial_keys(self.seed, self.each), *stacks.values()])
        return Tree(jax.tree.structure(compiled[0]), varies), inputs

    def stacked(self, solver: Solver) -> Solver:
        """`solver`, with a row for each instance in the leaves that differ between them."""
        if not self.stacks:
            return solver
        leaves, structure = jax.tree.flatten(solver)
        leaves = [self.stacks.get(i, leaf) for i, leaf in enumerate(leaves)]
        return jax.tree.unflatten(structure, leaves)

    def batches(self, size: int) -> int:
        """How many batches of this size they fill."""
        return math.ceil(len(self) / size)

    def batch(self, index: int, size: int, shared: list[Any]) -> Inputs:
        """One batch's inputs. The last is filled with copies, so that all share one program."""
        rows = np.minimum(np.arange(size) + index * size, len(self) - 1)
        (keys, *stacks) = self.flat[1].own
        solvers, trials = np.divmod(rows, self.each)
        return Inputs(shared, [keys[trials], *(stack[solvers] for stack in stacks)])


def _stacked(leaves: Any) -> np.ndarray:
    stack = np.array(leaves)
    return stack.astype(jax.dtypes.canonicalize_dtype(stack.dtype))

"""The keeper protocol, and its plain case: the best point that has been evaluated."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...base.kernels import materialize, select, take
from ...base.random import Random
from ..scoring import first_minimum, signed
from ..state import Best, Population, Proposal, State
from ..task import Task


class Kept(NamedTuple):
    """A keeper's answer and memory after a batch, and whether the answer has improved."""

    best: Best
    memory: Any
    improved: Array


class Keeper:
    """Keeps the best point. A subclass may also remember more, or evaluate points of its own."""

    def start(self, population: Population, task: Task, search: Any) -> Any:
        """Its memory after the first population: any pytree of arrays."""
        return None

    def remember(self, memory: Any, offspring: Population, task: Task) -> Any:
        """Its memory after another batch."""
        return memory

    def answer(
        self, before: Best | None, memory: Any, search: Any, batch: Population, task: Task
    ) -> Kept:
        """The better of `before` and the batch's best: by violation, and then by objective."""

        def better(before: Best | None, f: Array, sign: Any) -> tuple[Best, Array]:
            violation = batch.violation if task.constraints else None
            index = first_minimum(violation, f)
            genes = _row(batch.x, index)
            value = _row(f, index)
            # jaxlib 0.12 can fail to compile one kernel that picks a row and reads a `Choice`.
            genes = genes if task.continuous.all() else materialize(genes)
            if violation is not None:
                excess = _row(violation, index)
            else:
                excess = jnp.zeros_like(value) if before is None else before.violation
            found = Best(task.layout.decode(genes), signed(value, sign), excess)
            if task.objectives == 1:
                found = found.with_aux(jax.tree.map(lambda a: _row(a, index), task.aux))
            if before is None:
                return found, jnp.bool_(True)
            improved = value < signed(before.f, sign)
            if task.constraints:
                improved = (excess < before.violation) | (excess == before.violation) & improved
            return select(improved, found, before), improved

        if task.objectives == 1:
            best, improved = better(before, batch.f, task.sign[0])
            return Kept(best, memory, improved)
        best, improved = jax.vmap(better, in_axes=(0, 1, 0))(before, batch.f, task.sign)
        return Kept(best, memory, improved.any())

    def keep(self, before: State | None, search: Any, batch: Population, task: Task) -> Kept:
        """Update the memory with a batch, and then the answer."""
        if before is None:
            return self.answer(None, self.start(batch, task, search), search, batch, task)
        memory = self.remember(before.kept, batch, task)
        return self.answer(before.best, memory, search, batch, task)

    def answers(self, state: State, found: Population, task: Task) -> Population:
        """The points of a front, given those that the algorithm has `found`."""
        return found

    def steer(
        self, state: State | None, proposal: Proposal, allowance: Array, task: Task, random: Random
    ) -> tuple[Any, Proposal, Array]:
        """The state, the points to evaluate, and how many evaluations they may take."""
        return state, proposal, allowance

    def keys(self, own: Array, state: State | None, key: Array, task: Task) -> Array:
        """The raw key that each row is evaluated with, given one of its `own`."""
        return own

    def for_search(self, memory: Any, batch: Population, task: Task) -> tuple[Population, Task]:
        """A batch as the algorithm is to see it: without the keeper's own points."""
        return batch, task

    def judge(self, state: State) -> State:
        """The state after the stop rule. A keeper that needs more rounds may undo the stop."""
        return state


def _row(array: Array, index: Array) -> Array:
    return array[0] if len(array) == 1 else take(array, index)

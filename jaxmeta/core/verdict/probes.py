"""Evaluating a problem's `jax.numpy` functions at points near the answers, to check them."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...base.kernels import zeros_like_result
from ...problem.evaluator import Evaluator
from ...problem.values import NOTHING_KNOWN
from ..task import Task
from .answers import Answers

BLOCK = 16
"""The points that are evaluated at once. Every check then shares one compiled program."""
_MOST_BLOCKS = 64
_GENES_IN_A_CALL = 2**20


@dataclasses.dataclass(frozen=True)
class Prober:
    """Evaluates points that differ from an answer in some genes. No search sees the values."""

    evaluator: Evaluator
    task: Task
    gradient_method: str | None = None
    """The solver's, if its algorithm takes gradients."""
    stacks: dict[int, Any] = dataclasses.field(default_factory=dict)
    """The evaluator's leaves that differ between instances, by their place."""

    @property
    def is_usable(self) -> bool:
        """Whether no probe can reach Python code, for which each call may be costly."""
        traces = self.evaluator.traces.values()
        return not (self.evaluator.hosted or any(trace.summary.objects for trace in traces))

    @property
    def has_gradients(self) -> bool:
        """Whether the run has shown that JAX can differentiate the objective."""
        return self.is_usable and self.task.objectives == 1 and self._mode is not None

    @property
    def _mode(self) -> str | None:
        return {"forward": "forward", "reverse": "reverse"}.get(self.gradient_method or "")

    def values(self, answers: Answers, reals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective to minimise and the violation, at `reals`: (answers, probes, genes)."""
        task = self.task
        table = self._evaluated("values", answers, self._with_reals(reals), task.continuous)
        excess = table[..., task.objectives :].copy()
        excess[..., task.inequalities :] = np.abs(excess[..., task.inequalities :]) - task.eq_tol
        return self._objective(answers, table), np.maximum(excess, 0).sum(axis=-1)

    def equalities(self, answers: Answers, reals: np.ndarray) -> np.ndarray:
        """The equalities alone, which compile sooner: (answers, probes, equalities)."""
        return self._evaluated("equalities", answers, self._with_reals(reals), self.task.continuous)

    def gradients(self, answers: Answers, reals: np.ndarray) -> np.ndarray:
        """The objective's gradients by the real genes, in the shape of `reals`."""
        genes = self._with_reals(reals)
        gradients = self._evaluated(self._mode, answers, genes, self.task.continuous)
        return gradients[..., self.task.continuous] * self.task.sign[0]

    def sample(self, answers: Answers, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The objective and the equalities at `count` uniform points of each answer's region."""
        shares = np.random.default_rng(0).random((count, self.task.size))
        box = answers.box
        genes = box.lower[:, None] + shares * (box.upper - box.lower)[:, None]
        genes = genes > 0.5 if self.task.bit_string else genes
        table = self._evaluated("values", answers, genes, np.ones(self.task.size, bool))
        equalities = table[..., self.task.objectives + self.task.inequalities :]
        return self._objective(answers, table), equalities

    def _objective(self, answers: Answers, table: np.ndarray) -> np.ndarray:
        values = table[np.arange(len(answers)), :, answers.objective]
        return values * self.task.sign[answers.objective, None]

    def _with_reals(self, reals: np.ndarray) -> np.ndarray:
        genes = np.zeros((*reals.shape[:2], self.task.size))
        genes[..., self.task.continuous] = reals
        return genes

    def _evaluated(
        self, wanted: str | None, answers: Answers, genes: np.ndarray, moved: np.ndarray
    ) -> np.ndarray:
        """Cut the probes into blocks, and evaluate those in calls of one fixed shape."""
        count, probes, size = genes.shape
        genes = np.clip(genes, answers.box.floor[:, None], answers.box.ceiling[:, None])
        genes = np.pad(genes, ((0, 0), (0, -probes % BLOCK), (0, 0)), "edge")
        blocks = genes.astype(self.task.layout.dtype).reshape(-1, BLOCK, size)
        owners = np.arange(count).repeat(len(blocks) // count)

        own_size = sum(stack[0].size for stack in self.stacks.values())
        room = int(np.clip(_GENES_IN_A_CALL // (BLOCK * size + own_size), 1, _MOST_BLOCKS))
        tables = []
        for first in range(0, len(blocks), room):
            used = min(room, len(blocks) - first)
            rows = first + np.minimum(np.arange(room), used - 1)
            own = answers[owners[rows]]
            leaves = {place: stack[own.instance] for place, stack in self.stacks.items()}
            inputs = (leaves, own.x, blocks[rows])
            table = _evaluate_blocks(wanted, self.evaluator, inputs, moved, np.int32(used))
            tables.append(np.asarray(table, float)[:used])
        return np.concatenate(tables).reshape(count, genes.shape[1], -1)[:, :probes]


@functools.partial(jax.jit, static_argnums=0)
def _evaluate_blocks(
    wanted: str, evaluator: Evaluator, inputs: Any, moved: Array, used: Array
) -> Array:
    """What is `wanted` of the first `used` blocks. Genes that are not `moved` are the answer's."""
    shared, structure = jax.tree.flatten(evaluator)

    def one_block(index: Any) -> Array:
        own_leaves, answer, genes = jax.tree.map(lambda array: array[index], inputs)
        leaves = [own_leaves.get(i, leaf) for i, leaf in enumerate(shared)]
        own = jax.tree.unflatten(structure, leaves)
        genes = jnp.where(moved, genes, own.layout.encode(answer))
        return _WANTED[wanted](own, genes)

    blank = zeros_like_result(lambda: one_block(0))
    tables = jnp.zeros((len(inputs[2]), *blank.shape), blank.dtype)
    return lax.fori_loop(0, used, lambda i, tables: tables.at[i].set(one_block(i)), tables)


def _values(evaluator: Evaluator, genes: Array) -> Array:
    """A row of objectives and constraints for each point. Under noise all meet the same key."""
    keys = jnp.zeros((len(genes), 2), jnp.uint32)
    points = jax.vmap(evaluator.layout.decode)(evaluator.layout.project(genes))
    if "repair" in evaluator.traces:
        points = evaluator.repaired(points, keys)
    f, ineq, eq = evaluator.evaluate(points, jnp.ones(len(genes), bool), keys, NOTHING_KNOWN)
    return jnp.concatenate([evaluator.objectives_of(f), ineq, eq], axis=1)


def _equalities(evaluator: Evaluator, genes: Array) -> Array:
    return _values(evaluator, genes)[:, -evaluator.widths.eq :]


def _gradients(differentiate: Any, evaluator: Evaluator, genes: Array) -> Array:
    return jax.vmap(differentiate(lambda row: _values(evaluator, row[None])[0, 0]))(genes)


_WANTED: dict[str, Any] = {
    "values": _values,
    "equalities": _equalities,
    "forward": functools.partial(_gradients, jax.jacfwd),
    "reverse": functools.partial(_gradients, jax.grad),
}

"""The programs that compute a problem's values and derivatives at a table of points."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....base.kernels import in_batches, zeros_like_result
from ....core import gradients
from ....core.solver import Solver
from ....problem.evaluator import Evaluator
from ....problem.values import NOTHING_KNOWN
from ....problem.work import looped_operations, operations
from ..compiling import SPLIT_KERNELS, TREE_SUMS, Program, remembered
from .exchange import Asking, Reply, Request, power_of_two_from

_CHEAP = 500
_CHEAP_BLOCK = 64
"""A function that computes so few numbers for a point loses nothing on a block's spare rows."""
_BLOCKS = 4
"""A costly function's table is cut into about this many blocks, of which the last may be idle."""


class Functions:
    """A run's functions, compiled for the requests of one of its search's programs."""

    def __init__(self, solver: Solver, asking: Asking, one_core: bool) -> None:
        request, rows, gradient_rows = asking
        self.evaluator = solver.evaluator
        leaves, self._structure = jax.tree.flatten(solver.evaluator)
        self._leaves = jax.device_put(leaves)
        long_sums = any(trace.summary.has_long_sums for trace in solver.evaluator.traces.values())
        self._skipped = (TREE_SUMS,) * (not long_sums) + (SPLIT_KERNELS,) * one_core

        block = _block_for(solver.evaluator, rows, len(request.genes))
        self._values = self._program(_values, (block,), request._replace(steps=None))
        self.programs = [self._values]
        self._jacobians = None
        if gradient_rows:
            task = solver.task_at(0, 0)
            self._units = jax.device_put(np.asarray(task.width * task.continuous, task.dtype))
            options = (solver.gradient_method, solver.rules_key, gradient_rows)
            self._jacobians = self._program(_jacobians, options, request, self._units)
            self.programs.append(self._jacobians)

    def _program(self, function: Callable[..., Any], options: tuple[Any, ...], *given: Any) -> Any:
        """`function(evaluator, *given, *options)`, compiled unless it has been for equal traces."""
        structure = self._structure

        def of_leaves(leaves: list[Any], *arguments: Any) -> Any:
            return function(jax.tree.unflatten(structure, leaves), *arguments, *options)

        arguments = (self._leaves, *given)
        types = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(given))
        types += tuple(map(jax.typeof, self._leaves))
        settings = (self._skipped, jax.enable_x64.value, jax.default_device.value)
        key = (function, options, structure, jax.tree.structure(given), types, settings)
        return remembered(key, lambda: Program(of_leaves, *arguments, skipped=self._skipped))

    def reply(self, request: Request) -> Reply:
        """It returns at once, with arrays that are still being computed."""
        values, aux = self._values(self._leaves, request._replace(steps=None))
        if self._jacobians is None:
            return Reply(values, aux, None)
        return Reply(values, aux, self._jacobians(self._leaves, request, self._units))


def _block_for(evaluator: Evaluator, rows: int, capacity: int) -> int:
    """How many points to evaluate at once. It divides the capacity."""
    if looped_operations(evaluator):  # a loop takes nearly as long for a few points as for all
        block = power_of_two_from(rows)
    elif operations(evaluator) <= _CHEAP:
        block = _CHEAP_BLOCK
    else:
        block = power_of_two_from(rows // _BLOCKS)
    return min(block, capacity)


def _rows_of(request: Request, start: Any, count: int) -> tuple[Array, Array]:
    genes = lax.dynamic_slice_in_dim(request.genes, start, count)
    if request.keys is None:
        return genes, jnp.zeros((count, 2), jnp.uint32)
    return genes, lax.dynamic_slice_in_dim(request.keys, start, count)


def _values(evaluator: Evaluator, request: Request, block: int) -> tuple[Array, Any]:
    """The values and the objective's second outputs, as far as the table needs them."""

    def of_block(start: Any) -> tuple[Array, Any]:
        genes, keys = _rows_of(request, start, block)
        x = jax.vmap(evaluator.layout.decode)(genes)
        values, aux = evaluator.evaluate_with_aux(x, jnp.ones(block, bool), keys, NOTHING_KNOWN)
        f = evaluator.objectives_of(values.f)
        return jnp.concatenate([f, values.ineq, values.eq], axis=1), aux

    def with_block(index: Array, tables: Any) -> Any:
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=index * block, axis=0)
        return jax.tree.map(put, tables, of_block(index * block))

    def blank_table(part: Array) -> Array:
        return jnp.zeros((len(request.genes), *part.shape[1:]), part.dtype)

    of_block = jax.jit(of_block, inline=True)  # so that it is traced once
    blank = jax.tree.map(blank_table, zeros_like_result(lambda: of_block(jnp.int32(0))))
    blocks = (request.counts[0] + block - 1) // block
    return lax.fori_loop(jnp.int32(0), blocks, with_block, blank)


def _jacobians(
    evaluator: Evaluator, request: Request, units: Array, method: str, rules_key: Any, rows: int
) -> gradients.Jacobians:
    """The derivatives at the table's leading rows, if any of them wants its own."""
    del rules_key  # it only tells programs apart

    @functools.partial(jax.jit, inline=True)
    def computed() -> gradients.Jacobians:
        points = (*_rows_of(request, 0, rows), request.steps)
        one = functools.partial(gradients.jacobians_at, method, evaluator, units)
        most = evaluator.batch_size and -(-evaluator.batch_size // len(units))
        return in_batches(lambda own: jax.vmap(one)(*own), points, most)

    return lax.cond(request.counts[1] > 0, computed, lambda: zeros_like_result(computed))

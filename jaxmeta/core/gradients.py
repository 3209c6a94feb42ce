"""Derivatives for the algorithms that ask: by autodiff, or else by finite differences.

Either way a gradient, of all functions together, is charged as one evaluation for each gene.
"""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..identity.traces import Trace
from .evaluator import Evaluator, key_shape
from .kernels import update_if
from .scoring import Cost
from .state import Candidates, Population, Slopes
from .task import Task
from .values import NOTHING_KNOWN
from .work import looped_operations

_AUTODIFF: dict[str, Callable[..., Callable[..., Array]]] = {
    "forward": jax.jacfwd,
    "reverse": jax.jacrev,
}
DIFFERENCES = "differences"


def choose_method(evaluator: Evaluator, task: Task) -> str:
    """The cheaper mode of autodiff that the problem's functions allow, or `DIFFERENCES`."""
    if evaluator.hosted:
        return DIFFERENCES
    # Backwards through a loop, every step is stored and read again.
    price = 20 if looped_operations(evaluator) else 3
    few_outputs = price * (1 + task.constraints) < task.size
    for method in ("reverse", "forward") if few_outputs else ("forward", "reverse"):
        try:
            _jacobian_at_a_corner.eval_shape(method, evaluator)
        except (TypeError, ValueError, NotImplementedError):
            continue  # such as a while_loop in reverse mode, or a custom_vjp in forward mode
        return method
    return DIFFERENCES


@functools.partial(jax.jit, static_argnums=0)  # so that a problem is traced for this only once
def _jacobian_at_a_corner(method: str, evaluator: Evaluator) -> Array:
    return _jacobian(method, evaluator)(evaluator.layout.bounds()[0], jnp.zeros(2, jnp.uint32))


def rules_key(method: str | None, evaluator: Evaluator) -> tuple[str, Hashable] | None:
    """A digest and a cache key for custom derivative rules, which a trace leaves out."""
    if method not in _AUTODIFF:
        return None
    if None not in (texts := [trace.rules_digest() for trace in evaluator.traces.values()]):
        return " ".join(map(str, texts)), None

    def derivative(genes: Array, own: Evaluator, key: Array) -> Any:
        def values(genes: Array) -> Any:
            point = own.layout.decode(genes)
            return [own.traces[r](point, own.data, key) for r in own.traces if r != "repair"]

        if method == "forward":
            return jax.jvp(values, (genes,), (genes,))
        outputs, pull_back = jax.vjp(values, genes)
        return pull_back(outputs)

    trace = Trace(derivative, evaluator.layout.bounds()[0], evaluator, key_shape())
    return trace.digest() + trace.inner_digest(), trace.key()


def _jacobian(method: str, evaluator: Evaluator) -> Callable[..., Array]:
    def values(genes: Array, raw: Array) -> Array:
        point = jax.vmap(evaluator.layout.decode)(genes[None])
        parts = evaluator.evaluate(point, jnp.ones(1, bool), raw[None], NOTHING_KNOWN)
        return jnp.concatenate(parts, axis=1)[0]

    return _AUTODIFF[method](values)


class Derivatives:
    """How a round computes gradients. This base computes none."""

    def with_probes(self, rows: Candidates, algorithm: Any, task: Task) -> Candidates:
        """Append any finite-difference points to the candidates."""
        return rows

    def with_slopes(
        self, rows: Candidates, batch: Population, task: Task, cost: Cost
    ) -> tuple[Population, Task, Cost]:
        """Drop those points, put the gradients in `task.slopes`, and charge for them."""
        return batch, task, cost


@dataclass(frozen=True)
class _Autodiff(Derivatives):
    jacobian: Callable[..., Array]

    def with_slopes(
        self, rows: Candidates, batch: Population, task: Task, cost: Cost
    ) -> tuple[Population, Task, Cost]:
        if not (count := len(wanted := rows.gradients)):
            return batch, task, cost
        jacobian = update_if(
            wanted.any(),
            lambda _: jax.vmap(self.jacobian)(rows.genes[:count], rows.keys[:count]),
            jnp.zeros((count, task.values.shape[1], task.size)),
        )
        sign = np.concatenate([task.sign, np.ones(task.constraints, task.sign.dtype)])
        task, cost = _attach(jacobian * sign[:, None], wanted, task, cost)
        return batch, task, cost._replace(evaluations=cost.evaluations + cost.gradients * task.size)


class _Differences(Derivatives):
    def with_probes(self, rows: Candidates, algorithm: Any, task: Task) -> Candidates:
        """For each point that wants a gradient, a neighbour along each gene, inside the box."""
        if rows.before is None or not (count := len(rows.gradients)):
            return rows
        genes, relative = rows.genes[:count], algorithm.difference_step(rows.before.search, task)
        # A wide box says little of the scale on which the function bends.
        size = jnp.maximum(jnp.abs(genes), jnp.minimum(0.1 * task.width, 1))
        step = jnp.clip(relative * size, -task.width / 2, task.width / 2)
        inside = (genes + step <= task.ceiling) & (genes + step >= task.floor)
        step = jnp.where(inside, step, -step) * task.continuous
        probes = task.clip(genes[:, None] + step[:, None] * jnp.eye(task.size))
        return replace(
            rows,
            genes=jnp.concatenate([rows.genes, probes.reshape(-1, task.size)]),
            active=jnp.concatenate([rows.active, jnp.repeat(rows.gradients, task.size)]),
            # A probe shares its point's noise, which then cancels in the difference.
            keys=jnp.concatenate([rows.keys, jnp.repeat(rows.keys[:count], task.size, axis=0)]),
        )

    def with_slopes(
        self, rows: Candidates, batch: Population, task: Task, cost: Cost
    ) -> tuple[Population, Task, Cost]:
        if not (count := len(rows.gradients)):
            return batch, task, cost
        size, table, own = task.size, task.values, len(batch) - count * task.size
        probed = rows.genes[own:].reshape(count, size, size)
        run = jnp.diagonal(probed, axis1=1, axis2=2) - rows.genes[:count]
        rise = table[own:].reshape(count, size, -1) - table[:count, None]
        task, cost = _attach(jnp.swapaxes(rise / run[..., None], 1, 2), rows.gradients, task, cost)
        return batch[:own], replace(task, values=table[:own], active=task.active[:own]), cost


def derivatives_by(method: str | None, evaluator: Evaluator) -> Derivatives:
    """The `Derivatives` for a method from `choose_method`, or for `None`."""
    if method in _AUTODIFF:
        return _Autodiff(_jacobian(str(method), evaluator))
    return _Differences() if method else Derivatives()


def _attach(jacobian: Array, wanted: Array, task: Task, cost: Cost) -> tuple[Task, Cost]:
    slopes = Slopes(wanted, _finite(task.values[: len(wanted)]), _finite(jacobian))
    return replace(task, slopes=slopes), cost._replace(gradients=wanted.sum(dtype=int))


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)

"""Derivatives for the algorithms that ask: by autodiff, or else by finite differences.

Either way a gradient, of all functions together, is charged as one evaluation for each gene.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .evaluator import Evaluator
from .kernels import update_if
from .random import typed
from .state import Slopes
from .task import Task
from .tracing import Trace
from .values import NOTHING_KNOWN, Evaluation

_AUTODIFF: dict[str, Callable[..., Callable[..., Array]]] = {
    "forward": jax.jacfwd,
    "reverse": jax.jacrev,
}
DIFFERENCES = "differences"


def choose_method(evaluator: Evaluator, task: Task) -> str:
    """The cheaper mode of autodiff that the problem's functions allow, or `DIFFERENCES`."""
    if evaluator.hosted:
        return DIFFERENCES
    few_outputs = 3 * (1 + task.constraints) < task.size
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
    """A text and a key for the custom derivatives, which a function's own trace leaves out."""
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

    key = jax.ShapeDtypeStruct((), _key_type())
    trace = Trace(derivative, evaluator.layout.bounds()[0], evaluator, key)
    return trace.digest() + trace.inner_digest(), trace.key()


@functools.cache
def _key_type() -> Any:
    return jax.eval_shape(typed, np.zeros(2, np.uint32)).dtype


def _jacobian(method: str, evaluator: Evaluator) -> Callable[..., Array]:
    def values(genes: Array, raw: Array) -> Array:
        point = jax.vmap(evaluator.layout.decode)(genes[None])
        parts = evaluator.evaluate(point, jnp.ones(1, bool), raw[None], NOTHING_KNOWN)
        return jnp.concatenate(parts, axis=1)[0]

    return _AUTODIFF[method](values)


def probes(genes: Array, relative: Any, task: Task) -> Array:
    """For each row, a neighbour along each gene, inside the box: (rows * genes, genes)."""
    # A wide box says little of the scale on which the function bends.
    size = jnp.maximum(jnp.abs(genes), jnp.minimum(0.1 * task.width, 1))
    step = jnp.clip(relative * size, -task.width / 2, task.width / 2)
    inside = (genes + step <= task.ceiling) & (genes + step >= task.floor)
    step = jnp.where(inside, step, -step) * task.continuous
    return task.clip(genes[:, None] + step[:, None] * jnp.eye(task.size)).reshape(-1, task.size)


def slopes(
    method: str,
    evaluator: Evaluator,
    task: Task,
    wanted: Array,
    genes: Array,
    raw: Array,
    values: Evaluation,
) -> Slopes:
    """The slopes at the leading rows of `genes`. For differences, the probes are the last rows."""
    rows, size = len(wanted), task.size
    table = jnp.concatenate(values, axis=1)
    if method == DIFFERENCES:
        probed = genes[-rows * size :].reshape(rows, size, size)
        run = jnp.diagonal(probed, axis1=1, axis2=2) - genes[:rows]
        rise = table[-rows * size :].reshape(rows, size, -1) - table[:rows, None]
        jacobian = jnp.swapaxes(rise / run[..., None], 1, 2)
    else:
        jacobian = update_if(
            wanted.any(),
            lambda _: jax.vmap(_jacobian(method, evaluator))(genes[:rows], raw[:rows]),
            jnp.zeros((rows, table.shape[1], size)),
        )
    sign = np.concatenate([task.sign, np.ones(task.constraints, task.sign.dtype)])
    return Slopes(
        known=wanted,
        values=_finite(table[:rows] * sign),
        jacobian=_finite(jacobian * sign[:, None]),
    )


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)

"""Derivatives for the algorithms that ask: by autodiff, or else by finite differences.

Either way a gradient, of all functions together, is charged as one evaluation for each free gene.
"""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.kernels import in_batches, materialize, product, update_if, usual_promotion
from ..problem.evaluator import Evaluator, key_shape
from ..problem.values import NOTHING_KNOWN
from ..problem.work import looped_operations
from ..tracing.traces import Trace
from ..tracing.underivable import is_refused
from .algorithm import Algorithm
from .scoring import Cost
from .state import Candidates, Population, Slopes
from .task import Task

DIFFERENCES = "differences"
LINEARISED = "linearised"


def _jacobian_by_linearising(function: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    """Forward mode that computes the function once. In a large batch, XLA would not share it."""

    def jacobian(genes: Array, raw: Array) -> Array:
        linear = materialize(jax.linearize(lambda x: function(x, raw), genes)[1])
        return jax.vmap(linear, out_axes=1)(jnp.eye(len(genes)))

    return jacobian


_AUTODIFF: dict[str, Callable[..., Callable[..., Array]]] = {
    "forward": jax.jacfwd,
    "reverse": jax.jacrev,
    LINEARISED: _jacobian_by_linearising,
}


@usual_promotion()
def choose_method(evaluator: Evaluator, task: Task) -> str:
    """The cheaper mode of autodiff that the problem's functions allow, or `DIFFERENCES`."""
    if evaluator.hosted:
        return DIFFERENCES
    # Backwards through a loop, every step is stored and read again.
    price = 20 if looped_operations(evaluator) else 3
    few_outputs = price * ((task.residuals or 1) + task.constraints) < task.size
    for method in ("reverse", "forward") if few_outputs else ("forward", "reverse"):
        try:
            traced = _jacobian_at_a_corner.trace(method, evaluator)
        except (TypeError, ValueError, NotImplementedError):
            continue  # such as a while_loop in reverse mode, or a custom_vjp in forward mode
        if not _is_refused(traced.jaxpr):  # as that of an inner solver by its settings is
            return method
    return DIFFERENCES


@functools.lru_cache(maxsize=16)  # a warm run gets the same jaxpr again
def _is_refused(jacobian: Any) -> bool:
    return is_refused(jacobian.jaxpr)


@functools.partial(jax.jit, static_argnums=0)  # so that a problem is traced for this only once
def _jacobian_at_a_corner(method: str, evaluator: Evaluator) -> Array:
    return _jacobian(method, evaluator)(evaluator.layout.bounds()[0], jnp.zeros(2, jnp.uint32))


@usual_promotion()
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


def _values(evaluator: Evaluator, genes: Array, raw: Array) -> Array:
    point = jax.vmap(evaluator.layout.decode)(genes[None])
    parts = evaluator.evaluate(point, jnp.ones(1, bool), raw[None], NOTHING_KNOWN)
    return jnp.concatenate(parts, axis=1)[0]


def _jacobian(method: str, evaluator: Evaluator) -> Callable[..., Array]:
    return _AUTODIFF[method](functools.partial(_values, evaluator))


class Linearisation(NamedTuple):
    """The objective's gradient at a point, and the constraints' Jacobian as its two products."""

    gradient: Array
    times: Callable[[Array], Array]
    transposed: Callable[[Array], Array]


def _from_matrix(jacobians: Array, objectives: int, row: Any) -> Linearisation:
    matrix = jacobians[row, objectives:]
    return Linearisation(
        jacobians[row, 0], lambda v: product(matrix, v), lambda u: product(u, matrix)
    )


def _without_matrix(evaluator: Evaluator, genes: Array, raw: Array, task: Task) -> Linearisation:
    """The Jacobian's products by reverse mode, in memory that is linear in the variables."""
    values = functools.partial(_values, evaluator, raw=raw)
    first = evaluator.widths.f
    gradient = jax.grad(lambda x: evaluator.objectives_of(values(x)[:first])[0])(genes)
    pull_back = jax.vjp(lambda x: values(x)[first:], genes)[1]
    push_forward = jax.linear_transpose(pull_back, jnp.zeros(task.constraints))
    return Linearisation(
        _finite(gradient) * task.sign[0],
        lambda v: _finite(push_forward((v,))[0]),
        lambda u: _finite(pull_back(u)[0]),
    )


class Derivatives:
    """How a round computes gradients. This base computes none."""

    def with_probes(self, rows: Candidates, algorithm: Algorithm, task: Task) -> Candidates:
        """Append any finite-difference points to the candidates."""
        return rows

    def with_slopes(
        self, rows: Candidates, batch: Population, task: Task, cost: Cost
    ) -> tuple[Population, Task, Cost]:
        """Drop those points, put the gradients in `task.slopes`, and charge for them."""
        return batch, task, cost


@dataclass(frozen=True)
class _Autodiff(Derivatives):
    method: str
    evaluator: Evaluator

    def with_slopes(
        self, rows: Candidates, batch: Population, task: Task, cost: Cost
    ) -> tuple[Population, Task, Cost]:
        wanted = rows.gradients
        count = len(wanted)
        if not count:
            return batch, task, cost
        points = rows.genes[:count], rows.keys[:count]
        each = jax.vmap(_jacobian(self.method, self.evaluator))
        most = self.evaluator.batch_size
        jacobian = update_if(  # XLA drops it if the algorithm takes only products
            wanted.any(),
            lambda _: in_batches(lambda own: each(*own), points, most and -(-most // task.size)),
            jnp.zeros((count, sum(self.evaluator.widths), task.size)),
        )
        sign = np.concatenate([task.sign, np.ones(jacobian.shape[1] - task.objectives, task.dtype)])
        task, cost = _attach(jacobian * sign[:, None], wanted, task, cost)
        dense = task.linearised

        def linearised(row: Any) -> Linearisation:
            try:
                found = _without_matrix(self.evaluator, points[0][row], points[1][row], task)
                jax.eval_shape(found.times, found.gradient)
            except (TypeError, ValueError, NotImplementedError):
                return dense(row)  # there is no reverse mode
            return found

        assert cost.gradients is not None
        spent = cost.evaluations + cost.gradients * task.gradient_cost
        return batch, replace(task, linearised=linearised), cost._replace(evaluations=spent)


class _Differences(Derivatives):
    def with_probes(self, rows: Candidates, algorithm: Algorithm, task: Task) -> Candidates:
        """For each point that wants a gradient, a neighbour along each gene, inside the box."""
        if rows.before is None or not (count := len(rows.gradients)):
            return rows
        genes = rows.genes[:count]
        relative = algorithm.difference_step(rows.before.search, task)
        # A wide box says little of the scale on which the function bends.
        size = jnp.maximum(jnp.abs(genes), jnp.minimum(0.1 * task.width, 1))
        step = jnp.clip(relative * size, -task.width / 2, task.width / 2)
        inside = (genes + step <= task.ceiling) & (genes + step >= task.floor)
        step = jnp.where(inside, step, -step) * task.continuous
        probes = task.clip(genes[:, None] + step[:, None] * jnp.eye(task.size))
        needed = rows.gradients[:, None] & (task.ceiling > task.floor)
        return replace(
            rows,
            genes=jnp.concatenate([rows.genes, probes.reshape(-1, task.size)]),
            active=jnp.concatenate([rows.active, needed.ravel()]),
            # A probe shares its point's noise, which then cancels in the difference.
            keys=jnp.concatenate([rows.keys, jnp.repeat(rows.keys[:count], task.size, axis=0)]),
        )

    def with_slopes(
        self, rows: Candidates, batch: Population, task: Task, cost: Cost
    ) -> tuple[Population, Task, Cost]:
        if not (count := len(rows.gradients)):
            return batch, task, cost
        size = task.size
        table = task.values
        own = len(batch) - count * task.size
        table = jnp.hstack([task.misfits, table[:, 1:]]) if task.residuals else table
        probed = rows.genes[own:].reshape(count, size, size)
        run = jnp.diagonal(probed, axis1=1, axis2=2) - rows.genes[:count]
        rise = table[own:].reshape(count, size, -1) - table[:count, None]
        task, cost = _attach(jnp.swapaxes(rise / run[..., None], 1, 2), rows.gradients, task, cost)
        return batch[:own], replace(task, values=task.values[:own], active=task.active[:own]), cost


def derivatives_by(method: str | None, evaluator: Evaluator) -> Derivatives:
    """The `Derivatives` for a method from `choose_method`, or for `None`."""
    if method in _AUTODIFF:
        return _Autodiff(str(method), evaluator)
    return _Differences() if method else Derivatives()


def _attach(jacobian: Array, wanted: Array, task: Task, cost: Cost) -> tuple[Task, Cost]:
    """Put the derivatives into the task, and count them. A fit's has a row for each residual."""
    jacobian = _finite(jacobian)
    of_residuals = None
    if task.residuals:
        of_residuals, rest = jnp.split(jacobian, [task.residuals], axis=1)
        gradient = 2 * jnp.sum(task.misfits[: len(wanted), :, None] * of_residuals, axis=1)
        jacobian = jnp.concatenate([_finite(gradient)[:, None], rest], axis=1)
    slopes = Slopes(wanted, _finite(task.values[: len(wanted)]), jacobian, of_residuals)
    linearised = functools.partial(_from_matrix, jacobian, task.objectives)
    task = replace(task, slopes=slopes, linearised=linearised)
    return task, cost._replace(gradients=wanted.sum(dtype=int))


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)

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

from ..base.kernels import in_batches, is_traced, materialize, product, update_if, usual_promotion
from ..base.programs import Recent
from ..problem.evaluator import Evaluator, key_shape
from ..problem.values import NOTHING_KNOWN
from ..problem.work import looped_operations
from ..tracing.traces import Trace
from ..tracing.underivable import is_refused
from .algorithm import Algorithm
from .scoring import Cost
from .state import Candidates, NormalEquations, Population, Slopes
from .task import Task

DIFFERENCES = "differences"
LINEARISED = "linearised"
GIVEN = "given"
"""The method of a search that is compiled apart from its functions, and is told their slopes."""

_REVERSE_PRICE = 3
_REVERSE_PRICE_WITH_LOOPS = 20
"""Of a pass of reverse mode, in evaluations. In a loop, every step is stored and read again."""
_DEAREST_REVERSE = 4
"""How many times dearer than finite differences an exact Jacobian of a simulation may be."""
_allowed: Recent[bool] = Recent(64)
_rules: Recent[tuple[str, Hashable]] = Recent(32)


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
    has_loops = bool(looped_operations(evaluator))
    outputs = (task.residuals or 1) + task.constraints
    price = _REVERSE_PRICE_WITH_LOOPS if has_loops else _REVERSE_PRICE
    methods = ["reverse", "forward"] if price * outputs < task.size else ["forward", "reverse"]
    # Reverse mode makes a pass for each residual, and differences one for each variable.
    if has_loops and _REVERSE_PRICE * task.residuals > _DEAREST_REVERSE * (task.size + 1):
        methods.remove("reverse")
    return next((method for method in methods if _allows(evaluator, method)), DIFFERENCES)


def _allows(evaluator: Evaluator, method: str) -> bool:
    """Whether the functions have derivatives in this mode. To find that they have none is slow."""
    leaves, structure = jax.tree.flatten(evaluator)
    key = None if is_traced(leaves) else (method, structure, *map(jax.typeof, leaves))
    allowed = _allowed.get(key)
    if allowed is None:
        try:
            # An inner solver refuses a derivative by its settings only once that is computed.
            allowed = not is_refused(_jacobian_at_a_corner.trace(method, evaluator).jaxpr.jaxpr)
        except (TypeError, ValueError, NotImplementedError):
            allowed = False  # such as a while_loop in reverse mode, or a custom_vjp in forward mode
        _allowed.put(key, allowed)
    return allowed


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

    fingerprints = [trace.summary.fingerprint for trace in evaluator.traces.values()]
    known_as = None if None in fingerprints else (method, evaluator.layout.key, *fingerprints)
    if known := _rules.get(known_as):
        return known

    def derivative(genes: Array, own: Evaluator, key: Array) -> Any:
        def values(genes: Array) -> Any:
            point = own.layout.decode(genes)
            return [own.traces[r](point, own.data, key) for r in own.traces if r != "repair"]

        if method == "forward":
            return jax.jvp(values, (genes,), (genes,))
        outputs, pull_back = jax.vjp(values, genes)
        return pull_back(outputs)

    trace = Trace(derivative, evaluator.layout.bounds()[0], evaluator, key_shape())
    found = trace.digest() + trace.inner_digest(), trace.key()
    _rules.put(known_as, found)
    return found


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


class Jacobians(NamedTuple):
    """The derivatives at some points, in the user's sign, and zero where they are not finite."""

    matrix: Array
    """(points, functions, genes). A fit's objective is the sum of its squared residuals."""
    normal: NormalEquations | None


def _reduced(jacobian: Array, residuals: Array | None, units: Array) -> Jacobians:
    """From one point's Jacobian, in which a fit has a row for each of its `residuals`."""
    jacobian = _finite(jacobian)
    if residuals is None:
        return Jacobians(jacobian, None)
    of_residuals, of_constraints = jnp.split(jacobian, [len(residuals)])
    gradient = _finite(2 * jnp.sum(residuals[:, None] * of_residuals, axis=0))
    scaled = of_residuals * units
    normal = NormalEquations(product(scaled.T, scaled), product(residuals, scaled))
    return Jacobians(jnp.concatenate([gradient[None], of_constraints]), normal)


def jacobians_at(
    method: str, evaluator: Evaluator, units: Array, genes: Array, raw: Array, steps: Array | None
) -> Jacobians:
    """The derivatives at one point; by differences, with these `steps` along the genes."""
    values = functools.partial(_values, evaluator, raw=raw)
    if steps is None:
        jacobian = _jacobian(method, evaluator)(genes, raw)
        here = values(genes) if evaluator.is_fit else None
    else:
        # One batch, so that the point and its neighbours are rounded alike.
        moves = jnp.concatenate([jnp.zeros_like(steps)[None], jnp.diag(steps)])
        table = jax.vmap(values)(genes + moves)
        here = table[0]
        jacobian = ((table[1:] - here) / steps[:, None]).T
    residuals = here[: evaluator.widths.f] if here is not None and evaluator.is_fit else None
    return _reduced(jacobian, residuals, units)


def _neighbours(rows: Candidates, algorithm: Algorithm, task: Task) -> Array:
    """For each row that may want a gradient, the other value of each gene, inside the box."""
    assert rows.before is not None
    genes = rows.genes[: len(rows.gradients)]
    relative = algorithm.difference_step(rows.before.search, task)
    # A wide box says little of the scale on which the function bends.
    size = jnp.maximum(jnp.abs(genes), jnp.minimum(0.1 * task.width, 1))
    step = jnp.clip(relative * size, -task.width / 2, task.width / 2)
    inside = (genes + step <= task.ceiling) & (genes + step >= task.floor)
    return task.clip(genes + jnp.where(inside, step, -step) * task.continuous)


def difference_steps(rows: Candidates, algorithm: Algorithm, task: Task) -> Array:
    """The steps for `jacobians_at`, as they are once the neighbours have been rounded."""
    return _neighbours(rows, algorithm, task) - rows.genes[: len(rows.gradients)]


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
        reduced = _all_reduced(jacobian, task)
        task, cost = _attach(reduced, task.sign, wanted, task, cost)
        dense = task.linearised

        def linearised(row: Any) -> Linearisation:
            try:
                found = _without_matrix(self.evaluator, points[0][row], points[1][row], task)
                jax.eval_shape(found.times, found.gradient)
            except (TypeError, ValueError, NotImplementedError):
                return dense(row)  # there is no reverse mode
            return found

        return batch, replace(task, linearised=linearised), _charged(cost, task)


@dataclass(frozen=True)
class Given(Derivatives):
    """The derivatives that another program has computed, if the round may want any."""

    jacobians: Jacobians | None

    def with_slopes(
        self, rows: Candidates, batch: Population, task: Task, cost: Cost
    ) -> tuple[Population, Task, Cost]:
        if self.jacobians is None:
            return batch, task, cost
        task, cost = _attach(self.jacobians, task.sign, rows.gradients, task, cost)
        return batch, task, _charged(cost, task)


class _Differences(Derivatives):
    def with_probes(self, rows: Candidates, algorithm: Algorithm, task: Task) -> Candidates:
        """For each point that wants a gradient, a neighbour along each gene, inside the box."""
        if rows.before is None or not (count := len(rows.gradients)):
            return rows
        genes = rows.genes[:count, None]
        neighbours = _neighbours(rows, algorithm, task)[:, None]
        probes = jnp.where(np.eye(task.size, dtype=bool), neighbours, genes)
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
        reduced = _all_reduced(jnp.swapaxes(rise / run[..., None], 1, 2), task)
        already_signed = np.ones_like(task.sign)
        task, cost = _attach(reduced, already_signed, rows.gradients, task, cost)
        return batch[:own], replace(task, values=task.values[:own], active=task.active[:own]), cost


def derivatives_by(method: str | None, evaluator: Evaluator) -> Derivatives:
    """The `Derivatives` for a method from `choose_method`, or for `None`."""
    if method in _AUTODIFF:
        return _Autodiff(str(method), evaluator)
    return _Differences() if method == DIFFERENCES else Derivatives()


def _all_reduced(jacobian: Array, task: Task) -> Jacobians:
    """`_reduced` at the leading rows of a batch that has been evaluated."""
    residuals = task.misfits[: len(jacobian)] if task.residuals else None
    return jax.vmap(_reduced, (0, 0, None))(jacobian, residuals, task.width * task.continuous)


def _attach(
    jacobians: Jacobians, sign: np.ndarray, wanted: Array, task: Task, cost: Cost
) -> tuple[Task, Cost]:
    """Put the derivatives into the task, with the objectives' `sign`, and count them."""
    signs = np.concatenate([sign, np.ones(task.constraints, task.dtype)])
    matrix = jacobians.matrix * signs[:, None]
    slopes = Slopes(wanted, _finite(task.values[: len(wanted)]), matrix, jacobians.normal)
    linearised = functools.partial(_from_matrix, matrix, task.objectives)
    task = replace(task, slopes=slopes, linearised=linearised)
    return task, cost._replace(gradients=wanted.sum(dtype=int))


def _charged(cost: Cost, task: Task) -> Cost:
    """The cost with its gradients, whose points have not been counted as evaluations."""
    assert cost.gradients is not None
    return cost._replace(evaluations=cost.evaluations + cost.gradients * task.gradient_cost)


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)

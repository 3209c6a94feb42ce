"""Small array primitives that decide how well XLA compiles a generation."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

T = TypeVar("T")

PLAIN = "plain"
_SMALL_MATRIX = 16
_VECTORISED = 48
_LIGHT_STEPS = 250
_HEAVY = {
    "while",
    "scan",
    "cond",
    "sort",
    "dot_general",
    "cholesky",
    "triangular_solve",
    "lu",
    "eigh",
}
_backend: contextvars.ContextVar[str | None] = contextvars.ContextVar("backend", default=None)
_one_kernel = contextvars.ContextVar("one_kernel", default=False)


def backend() -> str:
    """The platform that kernels and batches are chosen for."""
    chosen = jax.default_device.value
    return _backend.get() or getattr(chosen, "platform", chosen) or jax.default_backend()


@contextlib.contextmanager
def tuned_for(platform: str) -> Iterator[None]:
    """Make the choices of another platform, so that a CPU can test those of a GPU.

    The platform `PLAIN` uses no trick at all: it is the reference that the others must agree with.
    """
    token = _backend.set(platform)
    try:
        yield
    finally:
        _backend.reset(token)


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """JAX's default promotion of types and ranks, which the library's own arithmetic relies on.

    A setting is entered only for a change: even an idle one misses JAX's caches.
    """
    usual: Any = {jax.numpy_dtype_promotion: "standard", jax.numpy_rank_promotion: "allow"}
    with contextlib.ExitStack() as stack:
        for setting, value in usual.items():
            if setting.value != value:
                stack.enter_context(setting(value))
        yield


def float_dtype() -> np.dtype:
    """The floating-point type in use: JAX's default."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def int_dtype() -> np.dtype:
    """The integer type in use: JAX's default."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.int64))


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer of a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def strongly_typed(value: Any) -> Array:
    """An array whose type no later arithmetic will change."""
    array = jnp.asarray(value)
    return lax.convert_element_type(array, array.dtype) if array.weak_type else array


def indices(size: int) -> Array:
    """0, 1, ... as int32, which vectorises twice as wide as the float64 mode's default.

    Args:
        size: Its length.

    Returns:
        The vector.

    Example:
        >>> print(jm.operators.indices(3))
        [0 1 2]
    """
    return lax.iota(jnp.int32, size)


def take(array: Array, index: Array | np.ndarray) -> Array:
    """`array[index]` for indices known to be in range: no clamping, no wrapping.

    Args:
        array: Any array.
        index: Places along its first axis.

    Returns:
        The items.

    Example:
        >>> print(jm.operators.take(jnp.array([5, 6, 7]), jnp.array([2, 0])))
        [7 5]
    """
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def rows_at(matrix: Array, index: Array) -> Array:
    """`take` of whole rows, for indices that took some work: that is then done once for a row.

    Args:
        matrix: Any matrix.
        index: Numbers of rows, in range.

    Returns:
        The rows.

    Example:
        >>> print(jm.operators.rows_at(jnp.eye(2), jnp.array([1])))
        [[0. 1.]]
    """
    return take(matrix, materialize(index))


def as_column(values: Array) -> Array:
    """A value for each row of a matrix, computed once and not for each of its elements.

    Args:
        values: A vector.

    Returns:
        The values with a last axis of 1.

    Example:
        >>> jm.operators.as_column(jnp.arange(3)).shape
        (3, 1)
    """
    return materialize(values)[..., None]


def select(mask: Array, chosen: T, other: T) -> T:
    """`jnp.where` over two pytrees, with `mask` aligned to each leaf's leading axes.

    Args:
        mask: Flags.
        chosen: Taken where the mask is true.
        other: Taken elsewhere.

    Returns:
        A pytree of the same structure.

    Example:
        >>> print(jm.operators.select(jnp.array([True, False]), jnp.ones((2, 1)), 0).ravel())
        [1. 0.]
    """

    mask = jnp.asarray(mask, bool)

    def select_leaf(a: Array, b: Array) -> Array:
        if (a is b and jnp.ndim(mask) == 0) or (_are_alike(a, b) and not a.size):
            return a
        trailing = max(jnp.ndim(a), jnp.ndim(b)) - jnp.ndim(mask)
        if _are_alike(a, b) and trailing >= 0 and jnp.shape(mask) == a.shape[: jnp.ndim(mask)]:
            # The same as below, in a third of the time to trace and to lower.
            axes = range(jnp.ndim(mask))
            return lax.select(lax.broadcast_in_dim(mask, a.shape, axes) if axes else mask, a, b)
        return jnp.where(jnp.reshape(mask, jnp.shape(mask) + (1,) * trailing), a, b)

    return jax.tree.map(select_leaf, chosen, other)


def _are_alike(a: Any, b: Any) -> bool:
    return (
        isinstance(a, Array) and isinstance(b, Array) and (a.shape, a.dtype) == (b.shape, b.dtype)
    )


def materialize(tree: T) -> T:
    """Compute these arrays once. XLA would repeat their arithmetic inside every consumer."""
    if backend() == PLAIN:
        return tree
    return jax.tree.map(_through_a_call if _one_kernel.get() else lax.optimization_barrier, tree)


def once_on_a_cpu(tree: T) -> T:
    """`materialize` for cheap arithmetic, which a GPU repeats sooner than it launches a kernel."""
    return materialize(tree) if backend() == "cpu" else tree


def _through_a_call(array: Array) -> Array:
    return set_xla_metadata(jax.jit(lambda same: same)(array), inlineable="false")


@contextlib.contextmanager
def inside_one_kernel() -> Iterator[None]:
    """Trace code that is to become a single kernel, where XLA accepts calls but no barriers."""
    token = _one_kernel.set(True)
    try:
        yield
    finally:
        _one_kernel.reset(token)


@custom_vmap
def any_trial(condition: Array) -> Array:
    """Whether a scalar condition holds in any trial of the enclosing `vmap`.

    Args:
        condition: This trial's flag.

    Returns:
        One flag for all trials.

    Example:
        >>> print(jax.vmap(jm.operators.any_trial)(jnp.array([False, True])))
        [ True  True]
    """
    return condition


@any_trial.def_vmap
def _any_trial_batched(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return any_trial(jnp.any(condition)), False


def update_if(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition`, else `value`.

    Under `vmap`, `lax.cond` runs both branches always; this skips the work unless a trial needs it.
    On a GPU a branch waits for the host, so light work is done anyway.

    Args:
        condition: A scalar flag.
        update: A function that keeps shapes and types.
        value: Any pytree of arrays.

    Returns:
        A pytree like `value`.

    Example:
        >>> print(jm.operators.update_if(jnp.bool_(True), lambda v: v + 1, jnp.zeros(2)))
        [1. 1.]
    """
    is_light = backend() == PLAIN
    if backend() not in ("cpu", PLAIN):
        update, is_light = _weighed(update, value)
    if is_light:
        return select(condition, update(value), value)
    return lax.cond(
        any_trial(condition), lambda v: select(condition, update(v), v), lambda v: v, value
    )


def _weighed(update: Callable[[T], T], value: T) -> tuple[Callable[[T], T], bool]:
    """`update` as it was traced once, since a second trace would draw other numbers; and whether
    it is likely to take fewer kernels than a wait is worth.
    """
    traced, shapes = jax.make_jaxpr(update, return_shape=True)(value)

    def names(jaxpr: Any) -> list[str]:
        inner = (name for part in core.subjaxprs(jaxpr) for name in names(part))
        return [*(step.primitive.name for step in jaxpr.eqns), *inner]

    def replayed(value: T) -> T:
        leaves = core.jaxpr_as_fun(traced)(*jax.tree.leaves(value))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    steps = names(traced.jaxpr)
    return replayed, len(steps) <= _LIGHT_STEPS and _HEAVY.isdisjoint(steps)


def in_batches(function: Callable[[Any], T], rows: Any, size: int | None) -> T:
    """`function` of a pytree of rows, called for at most `size` of them at a time."""
    count = len(jax.tree.leaves(rows)[0])
    if size is None or size >= count:
        return function(rows)
    batches = -(-count // size)
    size = -(-count // batches)
    # Copies fill the last batch, since a shorter one would be compiled apart.
    places = np.minimum(np.arange(batches * size), count - 1).reshape(batches, size)
    found = lax.map(function, jax.tree.map(lambda a: take(jnp.asarray(a), places), rows))
    return jax.tree.map(lambda a: a.reshape(batches * size, *a.shape[2:])[:count], found)


def zeros_like_result(function: Callable[[], T]) -> T:
    """Zeros with the structure that `function` returns, without running it.

    Args:
        function: A function without arguments.

    Returns:
        A pytree of zeros.

    Example:
        >>> print(jm.operators.zeros_like_result(lambda: jnp.ones(2)))
        [0. 0.]
    """
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(function))


def power(base: Array, exponent: Any) -> Array:
    """`base ** exponent` for a positive base, at half the cost of `pow`."""
    return jnp.exp(jnp.log(base) * exponent)


def product(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    """`a @ b` in the arrays' own precision, which an accelerator would lower by default.

    Args:
        a, b: Matrices or vectors.

    Returns:
        The product.

    Example:
        >>> print(jm.operators.product(jnp.eye(2), jnp.ones(2)))
        [1. 1.]
    """
    if backend() == "cpu" and a.ndim == b.ndim == 2 and a.size * b.shape[1] <= _SMALL_MATRIX**3:
        a, b = materialize((a, b))  # a library's call would cost more than the arithmetic
        return materialize((a[:, :, None] * b).sum(axis=1))
    if a.ndim == b.ndim == 2:  # a transposed left factor would go to a slower library
        a = once_on_a_cpu(a)
    return jnp.matmul(a, b, precision="highest")


def cholesky(matrix: Array) -> Array:
    """The lower factor. Small matrices of many trials are factored side by side, without LAPACK.

    Args:
        matrix: A symmetric, positive definite matrix.

    Returns:
        L, with L Lᵀ = `matrix`.

    Example:
        >>> print(jm.operators.cholesky(4 * jnp.eye(2)).diagonal())
        [2. 2.]
    """
    if backend() != "cpu" or len(matrix) > _SMALL_MATRIX:
        return trial_by_trial(jnp.linalg.cholesky)(matrix)
    factor = custom_vmap(_from_here(jnp.linalg.cholesky))
    factor.def_vmap(lambda size, batched, matrices: (_side_by_side(matrices), True))
    return factor(matrix)


@usual_promotion()
def _side_by_side(matrices: Array) -> Array:
    rest = materialize(jnp.moveaxis(matrices, 0, -1))
    columns = []
    for done in range(matrices.shape[-1]):
        column = materialize(rest[0] / jnp.sqrt(rest[0, 0]))
        columns.append(jnp.pad(column, ((done, 0), (0, 0))))
        rest = materialize(rest[1:, 1:] - column[1:, None] * column[1:])
    return jnp.stack(columns).T


def as_ordered_integers(values: Array) -> Array:
    """Floats that are not negative, as integers in the same order.

    A minimum or a maximum of floats must look out for NaN, and XLA does not vectorise that.
    """
    return lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}")


def first_largest(matrix: Array) -> Array:
    """The place of each row's largest value, which is not negative."""
    if backend() == PLAIN:
        return matrix.argmax(axis=1).astype(jnp.int32)
    words = as_ordered_integers(matrix)
    size = matrix.shape[1]
    largest = materialize(words.max(axis=1))
    return materialize(jnp.where(words == largest[:, None], indices(size), size - 1).min(axis=1))


def first_least(values: Array) -> Array:
    """The place of a vector's first least value. An `argmin` compares only one at a time."""
    if backend() != "cpu" or len(values) < _VECTORISED or values.dtype.kind != "f":
        return lax.argmin(values, 0, jnp.int32)
    words = as_ordered_integers(values)
    words = lax.select(words < 0, np.iinfo(words.dtype).min - words, words)
    places = indices(len(values))
    last = lax.full(values.shape, len(values) - 1, jnp.int32)
    return materialize(lax.select(words == materialize(words.min()), places, last).min())


def trial_by_trial(function: Callable[..., T]) -> Callable[..., T]:
    """On a CPU, make `vmap` loop over `function`: for linear algebra.

    jaxlib's batched LAPACK calls wait for the thread pool that they may be running on, and two at
    once can wait for ever.

    Args:
        function: A function of one trial's arrays.

    Returns:
        A function with the same results.

    Example:
        >>> jax.vmap(jm.operators.trial_by_trial(jnp.linalg.inv))(jnp.eye(2)[None]).shape
        (1, 2, 2)
    """
    return sequential_vmap(_from_here(function)) if backend() == "cpu" else function


def _from_here(function: Callable[..., T]) -> Callable[..., T]:
    """A trace knows the batching rules of this file by their source, and need not look inside."""

    def call(*arguments: Any, **keywords: Any) -> T:
        with usual_promotion():  # JAX may apply the rule long after the solver's trace
            return function(*arguments, **keywords)

    return call

"""What a solver does under a mesh of devices, and inside `shard_map`."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

T = TypeVar("T")


def spread_rows(function: Callable[[Any, Any], T], shared: Any, rows: Any) -> T:
    """`function(shared, rows)`, of whose rows each device of the mesh takes a share.

    Under `vmap` the trials are what the devices share, and where the data is sharded, that is.
    """
    mesh, count = jax.sharding.get_abstract_mesh(), len(jax.tree.leaves(rows)[0])
    axes = mesh.explicit_axes or mesh.auto_axes
    devices = math.prod(mesh.shape[axis] for axis in axes)
    if not 1 < devices <= count or any(map(_is_sharded, jax.tree.leaves(shared))):
        return function(shared, rows)
    put: Any = jax.sharding.reshard if mesh.explicit_axes else lax.with_sharding_constraint
    places = np.minimum(np.arange(count + -count % devices), count - 1)

    @custom_vmap
    def spread(shared: Any, rows: Any) -> T:
        padded = jax.tree.map(lambda a: a[places] if count % devices else a, rows)
        found = function(shared, put(padded, PartitionSpec(axes)))
        return jax.tree.map(lambda a: a[:count], put(found, PartitionSpec()))

    @spread.def_vmap
    def by_trial(size: int, batched: Any, shared: Any, rows: Any) -> Any:
        mapped = jax.tree.map(lambda own: 0 if own else None, tuple(batched))
        found = jax.vmap(function, mapped, axis_size=size)(shared, rows)
        return found, jax.tree.map(lambda _: True, found)

    return spread(shared, jax.tree.map(jnp.asarray, rows))


def _is_sharded(array: Any) -> bool:
    return any(jax.typeof(array).sharding.spec)


def on_each_device(program: Callable[..., T], solver: Any, *arguments: Any, **named: Any) -> T:
    """Call one of a solver's programs, inside `shard_map` as if there were no other device.

    There a loop's type says along which axes it varies, and may not change. A search has many
    loops that begin with constants, so it runs on values whose types say nothing of that.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return program(solver, *arguments, **named)
    given = solver.algorithm, solver.stop_rule, solver.x0, solver.region, arguments, named
    outputs = [v.aval for trace in solver.evaluator.traces.values() for v in trace.jaxpr.outvars]
    axes = varying_axes([*map(jax.typeof, jax.tree.leaves(given)), *outputs])
    leaves, structure = jax.tree.flatten((solver, arguments, named))
    solver, arguments, named = structure.unflatten(retyped(varying(leaves, axes)))
    leaves, structure = jax.tree.flatten(program(solver, *arguments, **named))
    return structure.unflatten([_retype.bind(leaf, axes=axes) for leaf in leaves])


def varying_axes(types: Sequence[Any]) -> frozenset[Any]:
    """The axes of a `shard_map` along which any of these types may differ between devices."""
    return frozenset().union(*(own.mat.varying for own in types if hasattr(own, "mat")))


def varying(tree: T, axes: frozenset[Any]) -> T:
    """The same values, with types that vary along these axes too."""

    def cast(leaf: Any) -> Any:
        lacking = tuple(axes - varying_axes([jax.typeof(leaf)]))
        return lax.pcast(jnp.asarray(leaf), lacking, to="varying") if lacking else leaf

    return jax.tree.map(cast, tree)


def retyped(leaves: list[Any], types: Sequence[Any] | None = None) -> list[Any]:
    """Each device's own values, said to vary as `types` do, or not at all."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return leaves

    def cast(leaf: Any, like: Any) -> Any:
        axes = varying_axes([like])
        return leaf if varying_axes([jax.typeof(leaf)]) == axes else _retype.bind(leaf, axes=axes)

    return [cast(*pair) for pair in zip(leaves, types or [None] * len(leaves), strict=True)]


# Unlike `pcast` it can also forget an axis, and its transpose sums nothing over the devices.
_retype = core.Primitive("retype")
_retype.def_impl(lambda value, axes: value)
_retype.def_abstract_eval(
    lambda own, axes: own.update(manual_axis_type=own.mat.update(varying=axes))
)
mlir.register_lowering(_retype, lambda context, value, axes: [value])
ad.deflinear2(_retype, lambda ct, own, axes: [_retype.bind(ct, axes=varying_axes([own.aval]))])
batching.defvectorized(_retype)

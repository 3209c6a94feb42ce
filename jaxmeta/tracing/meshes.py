"""What a solver does under a mesh of devices, and inside `shard_map`."""

import functools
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
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

T = TypeVar("T")

_NO_MESH = AbstractMesh((), ())


def spread_rows(function: Callable[[Any, Any], T], shared: Any, rows: Any) -> T:
    """`function(shared, rows)`, of whose rows each device of the mesh takes a share.

    Under `vmap` the trials are what the devices share, and where the data is sharded, that is.
    """
    mesh = jax.sharding.get_abstract_mesh()
    count = len(jax.tree.leaves(rows)[0])
    axes = mesh.explicit_axes or mesh.auto_axes
    devices = math.prod(mesh.shape[axis] for axis in axes)
    if not 1 < devices <= count or any(map(_is_sharded, jax.tree.leaves(shared))):
        return function(shared, rows)
    put: Any = jax.sharding.reshard if mesh.explicit_axes else lax.with_sharding_constraint
    places = np.minimum(np.arange(count + -count % devices), count - 1)

    @custom_vmap
    def spread(shared: Any, rows: Any) -> T:
        padded = jax.tree.map(lambda a: a[places] if count % devices else a, rows)
        placed = put(padded, PartitionSpec(axes))
        if mesh.explicit_axes:
            found = _on_own_rows(function, shared, placed, axes)
        else:
            found = function(shared, placed)
        # JAX would leave an empty array's type sharded.
        whole = jax.tree.map(
            lambda a: put(a, PartitionSpec()) if a.size else jnp.zeros(a.shape, a.dtype), found
        )
        return jax.tree.map(lambda a: a[:count], whole)

    @spread.def_vmap
    def by_trial(size: int, batched: Any, shared: Any, rows: Any) -> Any:
        mapped = jax.tree.map(lambda own: 0 if own else None, tuple(batched))
        found = jax.vmap(function, mapped, axis_size=size)(shared, rows)
        return found, jax.tree.map(lambda _: True, found)

    return spread(shared, jax.tree.map(jnp.asarray, rows))


def _on_own_rows(function: Callable[[Any, Any], T], shared: Any, rows: Any, axes: Any) -> T:
    """`function(shared, rows)` in `shard_map`, where each device sees only rows of its own.

    Along an explicit axis, JAX cannot infer the sharding of a `while_loop` or of most gathers.
    """
    own = PartitionSpec(axes)
    whole = PartitionSpec()
    sharded = jax.shard_map(
        function, in_specs=(whole, own), out_specs=own, axis_names=set(axes), check_vma=False
    )
    try:
        return sharded(shared, rows)
    except (NotImplementedError, ValueError):  # a custom derivative is tied to the mesh's types
        return function(shared, jax.sharding.reshard(rows, whole))


def _is_sharded(array: Any) -> bool:
    return any(jax.typeof(array).sharding.spec)


def by_device(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, of which a `vmap` over an explicitly sharded axis gives each device its trials.

    JAX cannot infer the sharding of most gathers, and this way no device waits for another.
    """

    def call(*arguments: Any, **named: Any) -> T:
        if not jax.sharding.get_abstract_mesh().explicit_axes:
            return function(*arguments, **named)
        leaves, structure = jax.tree.flatten((arguments, named))

        def plain(leaves: list[Any]) -> T:
            arguments, named = jax.tree.unflatten(structure, leaves)
            return function(*arguments, **named)

        def batched(size: int, flags: Any, leaves: list[Any]) -> Any:
            specs = [
                jax.typeof(a).sharding.spec[0]
                for a, own in zip(leaves, flags[0], strict=True)
                if own
            ]
            found = _mapped_over(next(filter(None, specs), None), plain, leaves, flags[0])
            return found, jax.tree.map(lambda _: True, found)

        mapped = custom_vmap(plain)
        mapped.def_vmap(batched)
        return mapped(leaves)

    return functools.wraps(function)(call)


def _mapped_over(axis: Any, function: Any, leaves: list[Any], mapped: list[bool]) -> Any:
    each = jax.vmap(function, ([0 if own else None for own in mapped],))
    if axis is None:
        return each(leaves)
    trials = PartitionSpec(axis)
    whole = PartitionSpec()
    given = [trials if own else whole for own in mapped]
    try:
        sharded = jax.shard_map(each, in_specs=(given,), out_specs=trials, check_vma=False)
        return sharded(jax.sharding.reshard(leaves, given))
    except (NotImplementedError, ValueError):  # a custom derivative is tied to the mesh's types
        return jax.sharding.reshard(each(jax.sharding.reshard(leaves, whole)), trials)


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

    def on_each(part: Any) -> Any:
        """A trace already sums the derivatives by its constants, along its own axes."""
        own = (
            varying_axes([v.aval for v in part.jaxpr.outvars]) if hasattr(part, "jaxpr") else set()
        )
        return varying(part, axes - own)

    given = jax.tree.map(
        on_each, (solver, arguments, named), is_leaf=lambda part: hasattr(part, "jaxpr")
    )
    leaves, structure = jax.tree.flatten(given)
    solver, arguments, named = jax.tree.unflatten(structure, retyped(leaves))
    leaves, structure = jax.tree.flatten(program(solver, *arguments, **named))
    return jax.tree.unflatten(structure, [_retype.bind(leaf, axes=axes) for leaf in leaves])


def traced_on_each_device(function: Callable[..., Any], shapes: Any) -> tuple[Any, Any]:
    """A function's jaxpr and output shapes."""
    # A new lambda, since JAX would hand back its earlier trace of the same function.
    tracing = jax.make_jaxpr(lambda *own: function(*own), return_shape=True)
    traced, outputs = _traced_in_any_mesh(tracing, shapes)
    if axes := varying_axes(traced.out_avals):
        # Devices with other values search other points, whose slopes must not be summed.
        zeros = jax.tree.map(
            lambda own: jnp.zeros(own.shape, own.dtype), jax.eval_shape(lambda own: own, shapes)
        )
        traced = tracing(*varying(zeros, axes))[0]
    return traced, outputs


def _traced_in_any_mesh(tracing: Callable[..., T], shapes: Any) -> T:
    """The trace in the current mesh, or else outside it.

    lineax refuses a vector and a matrix of which only one has the mesh in its type.
    """
    try:
        return tracing(*shapes)
    except ValueError as error:
        if jax.sharding.get_abstract_mesh().empty:
            raise
        try:
            with jax.sharding.use_abstract_mesh(_NO_MESH):
                return tracing(*jax.tree.map(_without_sharding, shapes))
        except ValueError:
            raise error from None


def _without_sharding(leaf: Any) -> jax.ShapeDtypeStruct:
    own = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(own.shape, own.dtype, weak_type=own.weak_type)


def unvarying(evaluate: Callable[[list[Any]], list[Any]], jaxpr: Any) -> Any:
    """What evaluates `jaxpr`, for a solver whose values' types do not say that they vary."""
    types = [variable.aval for variable in jaxpr.invars]
    if not jax.sharding.get_abstract_mesh().manual_axes or not varying_axes(types):
        return evaluate
    # A derivative would otherwise keep values of the jaxpr's own types.
    return jax.checkpoint(lambda given: retyped(evaluate(retyped(given, types))))


def as_traced(evaluate: Callable[[list[Any]], list[Any]], jaxpr: Any) -> Any:
    """What evaluates `jaxpr` outside the mesh, if it was traced there.

    Another library's primitive may have kept the types of its operands, and refuse any others.
    """
    if jax.sharding.get_abstract_mesh().empty or any(map(_was_traced_in_a_mesh, jaxpr.eqns)):
        return evaluate

    def in_this_mesh(leaves: list[Any], axes: frozenset[Any]) -> list[Any]:
        return [_retype.bind(leaf, axes=axes) for leaf in leaves]

    def outside(given: list[Any]) -> list[Any]:
        axes = varying_axes([*map(jax.typeof, given)])
        with jax.sharding.use_abstract_mesh(_NO_MESH):
            values = evaluate(in_this_mesh(given, frozenset()))
        return in_this_mesh(values, axes)

    return outside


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

    def cast(leaf: Any, like: Any) -> Any:
        axes = varying_axes([like])
        return leaf if varying_axes([jax.typeof(leaf)]) == axes else _retype.bind(leaf, axes=axes)

    return [cast(*pair) for pair in zip(leaves, types or [None] * len(leaves), strict=True)]


def _retyped_type(own: Any, axes: frozenset[Any]) -> Any:
    sharding = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec())
    return own.update(sharding=sharding, manual_axis_type=own.mat.update(varying=axes))


# Unlike `pcast` it can also forget an axis, and its transpose sums nothing over the devices.
_retype = core.Primitive("retype")
_retype.def_impl(lambda value, axes: value)
_retype.def_abstract_eval(_retyped_type)
mlir.register_lowering(_retype, lambda context, value, axes: [value])
ad.deflinear2(_retype, lambda ct, own, axes: [_retype.bind(ct, axes=varying_axes([own.aval]))])
batching.defvectorized(_retype)


def _was_traced_in_a_mesh(step: Any) -> bool:
    with step.ctx.manager:  # it restores the settings under which the operation was traced
        return not jax.sharding.get_abstract_mesh().empty

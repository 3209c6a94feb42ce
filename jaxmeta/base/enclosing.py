"""The `jax.vmap`s and `lax` loops that enclose the code that is being traced.

Their bodies are traced once and run many times, which `Random` must know. JAX has no public way to
ask, so this is the one file that reads its stack of traces.
"""

from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jax.extend import core

_LOOPS = ("scan", "fori_loop", "while_body", "while_cond")


class Enclosing(NamedTuple):
    """What encloses a place in the code."""

    maps: tuple[Any, ...]
    """JAX's trace of each `vmap`, the outermost first."""
    loops: int


def enclosing() -> Enclosing:
    """What encloses the caller."""
    with core.take_current_trace() as trace:
        return _around(trace)


def loops_around(value: object) -> int:
    """How many loops enclose the place where `value` was computed. It is constant in any others."""
    return _around(value._trace).loops if isinstance(value, jax.core.Tracer) else 0


def is_mapped_by(vmap: Any, value: Any) -> bool:
    """Whether `value` is known to have an element for each member of this `vmap`."""
    while type(value).__name__ == "BatchTracer":
        if value._trace is vmap:
            return value.batch_dim is not None
        value = value.val
    return False


def member_index(vmap: Any) -> Array:
    """The position of each member along the axis of this `vmap`."""
    with core.set_current_trace(vmap):
        return lax.axis_index(vmap.axis_data.name)


def _around(trace: Any) -> Enclosing:
    maps: list[Any] = []
    loops = 0
    inner_kind = ""
    while trace is not None:
        kind = type(trace).__name__
        # `jacfwd` maps a JVP over directions, all of which must see the same function.
        if kind == "BatchTrace" and inner_kind != "JVPTrace":
            maps.insert(0, trace)
        elif kind == "DynamicJaxprTrace":
            loops += trace.frame.debug_info.traced_for in _LOOPS
        inner_kind = kind
        trace = getattr(trace, "parent_trace", None)  # the outermost has none
    return Enclosing(tuple(maps), loops)

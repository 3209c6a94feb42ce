"""A Python function as the operations that it performs now.

JAX caches a compiled program by a function's identity, and so misses a change to anything that the
function reads. A `Trace` is equal to another only if both do the same.
"""

import hashlib
import re
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from .guarded_loops import evaluate_guarded
from .identity import Static, array_digest, key_of

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


@jax.tree_util.register_pytree_node_class
class Trace:
    """`function`, for arguments shaped as `shapes`. The arrays that it closes over are leaves."""

    def __init__(self, function: Callable[..., Any], *shapes: Any) -> None:
        # A new lambda, since JAX would hand back its earlier trace of the same function.
        traced, outputs = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*shapes)
        # JAX converts a NumPy array once for as long as the result lives: holding on to that
        # would hide a later change in place.
        self.constants = [_own_copy(constant) for constant in traced.consts]
        inputs = [*traced.jaxpr.constvars, *traced.jaxpr.invars]
        jaxpr = traced.jaxpr.replace(constvars=[], invars=inputs)
        reading = _Reading(jaxpr)
        structures = (jax.tree.structure(shapes), jax.tree.structure(outputs))
        self._static = Static(
            (jaxpr, outputs, reading.has_rules), (reading.digest, *reading.objects, *structures)
        )

    @property
    def outputs(self) -> Any:
        """The shapes of what it returns."""
        return self._static.value[1]

    @property
    def has_rules(self) -> bool:
        """Whether it holds Python rules for transformations, which its key cannot see into."""
        return self._static.value[2]

    def __call__(self, *arguments: Any) -> Any:
        jaxpr, outputs, _ = self._static.value
        values = evaluate_guarded(jaxpr, [], [*self.constants, *jax.tree.leaves(arguments)])
        return jax.tree.unflatten(jax.tree.structure(outputs), values)

    def key(self) -> Hashable:
        """Equal for equal operations on equal constants."""
        return self._static.key, *map(_constant_key, self.constants)

    def digest(self) -> str:
        """`key` as a text that is the same in another process with the same version of JAX."""
        texts = [self._static.key[0], *map(array_digest, self.constants)]  # type: ignore[index]
        return hashlib.sha256(" ".join(texts).encode()).hexdigest()[:16]

    def tree_flatten(self) -> tuple[list[Any], Static]:
        return self.constants, self._static

    @classmethod
    def tree_unflatten(cls, static: Static, constants: Any) -> "Trace":
        trace = object.__new__(cls)
        trace.constants, trace._static = list(constants), static
        return trace


def _own_copy(constant: Any) -> Any:
    if isinstance(constant, jax.Array | jax.core.Tracer):
        return constant
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(constant))


def _constant_key(constant: Any) -> Hashable:
    return key_of(constant) if isinstance(constant, jax.core.Tracer) else array_digest(constant)


class _Reading:
    """A jaxpr as a digest, and the Python objects in it that no text can stand for."""

    def __init__(self, jaxpr: Any) -> None:
        self.objects: list[Hashable] = []
        self._known: dict[int, str] = {}
        self.has_rules = False
        self.digest = self._of_jaxpr(jaxpr)

    def _of_jaxpr(self, jaxpr: Any) -> str:
        if id(jaxpr) in self._known:
            return self._known[id(jaxpr)]
        numbers: dict[Any, int] = {}

        def name(variable: Any) -> str:
            if isinstance(variable, core.Literal):
                return f"{variable.aval!r}{np.asarray(variable.val).tobytes().hex()}"
            return str(numbers.setdefault(variable, len(numbers)))

        lines = [f"{name(v)}{v.aval!r}" for v in (*jaxpr.constvars, *jaxpr.invars)]
        for step in jaxpr.eqns:
            # Other callables are rules for transformations, and are made anew in each trace.
            calls_back = "callback" in step.primitive.name
            settings = [(key, self._of(value, calls_back)) for key, value in step.params.items()]
            variables = [*map(name, step.invars), "->", *map(name, step.outvars)]
            lines.append(f"{step.primitive.name}{sorted(settings)}{variables}")
        lines += map(name, jaxpr.outvars)
        self._known[id(jaxpr)] = hashlib.sha256("\n".join(lines).encode()).hexdigest()
        return self._known[id(jaxpr)]

    def _of(self, value: Any, calls_back: bool) -> str:
        if isinstance(value, core.ClosedJaxpr):
            return self._of_jaxpr(value.jaxpr) + self._of(tuple(value.consts), calls_back)
        if isinstance(value, core.Jaxpr):
            return self._of_jaxpr(value)
        if isinstance(value, tuple | list):
            return str([self._of(item, calls_back) for item in value])
        if isinstance(value, np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
            return array_digest(value)
        if not isinstance(value, type) and (callable(value) or hasattr(value, "call_wrapped")):
            self.objects += [key_of(value)] * calls_back
            self.has_rules = True
            return "a function"
        text, addresses = _ADDRESS.subn("", repr(value))
        if isinstance(value, jax.core.Tracer):
            self.objects.append(key_of(value))
        elif addresses:
            self.objects.append(value if isinstance(value, Hashable) else key_of(value))
        return text

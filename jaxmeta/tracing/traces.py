"""Tracing a function to a jaxpr, and comparing functions by their jaxprs.

JAX caches a compiled program by a function's identity, and so misses a change to anything that the
function reads. A `Trace` is equal to another only if both do the same.
"""

import functools
import hashlib
import math
import re
import sys
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from ..base import kernels
from ..base.digests import UNKNOWN
from ..base.programs import Recent, Static, array_digest, is_library_code, key_of
from . import meshes
from .guarded_loops import evaluate_guarded

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_DERIVATIVE_RULES = ("custom_jvp_call", "custom_vjp_call")
_LONG_SUM = 4096
"""In a sum of more terms, the order of the additions matters."""
_LIBRARY_CALLABLES = ("impl", "ctx_mesh")
_lowered: Recent[str] = Recent(32)
"""The hashes of lowered programs, by their fingerprints."""


@jax.tree_util.register_pytree_node_class
class Trace:
    """The jaxpr of `function(point, shared, key)`, as a pytree whose leaves are its constants.

    A run maps it over points and keys, and never over `shared`. `jaxpr` takes the constants and
    then the flattened arguments, and `outputs` are the shapes of what it returns.
    """

    def __init__(self, function: Callable[..., Any], *shapes: Any) -> None:
        traced, outputs = meshes.traced_on_each_device(function, shapes)
        # JAX converts a NumPy array once for as long as the result lives: holding on to that
        # would hide a later change in place.
        self.constants = [_own_copy(constant) for constant in traced.consts]
        inputs = [*traced.jaxpr.constvars, *traced.jaxpr.invars]
        jaxpr = traced.jaxpr.replace(constvars=[], invars=inputs)
        summary = _Summary(jaxpr)
        if summary.is_opaque:
            summary.add_lowered(jaxpr, (self.constants, *shapes))
        structures = (jax.tree.structure(shapes), jax.tree.structure(outputs))
        key = (summary.digest, *summary.inner, *summary.objects, *structures)
        self.jaxpr = jaxpr
        self.outputs = outputs
        self.summary = summary
        self._static = Static((jaxpr, outputs, summary), key)

    @property
    def uses_key(self) -> bool:
        """Whether any operation reads its last argument."""
        return any(v is self.jaxpr.invars[-1] for step in self.jaxpr.eqns for v in step.invars)

    def rules_digest(self) -> str | None:
        """Hash its custom JVP rules; `None` if only tracing a derivative can show them."""
        summary = self.summary
        texts = []
        try:
            for step in summary.rules:  # a rule alone is traced several times sooner
                zeros = [False] * (len(step.invars) - step.params["num_consts"])
                jaxpr, constants, _ = step.params["jvp_jaxpr_fun"].call_wrapped(*zeros)
                if (rule := _Summary(jaxpr)).is_opaque or rule.objects:
                    return None
                texts += [rule.digest, *rule.inner, *map(array_digest, constants)]
        except Exception:  # a reverse rule, or one that JAX keeps in another way
            return None
        return None if summary.is_opaque else _hashed(*texts)[:16]

    def __call__(self, *arguments: Any) -> Any:
        evaluate = meshes.unvarying(functools.partial(evaluate_guarded, self.jaxpr, []), self.jaxpr)
        if self.summary.is_opaque:
            evaluate = meshes.as_traced(evaluate, self.jaxpr)
        values = evaluate([*self.constants, *jax.tree.leaves(arguments)])
        return jax.tree.unflatten(jax.tree.structure(self.outputs), values)

    def key(self) -> Hashable:
        """A cache key, equal for equal operations on equal constants."""
        return self._static.key, *map(_constant_key, self.constants)

    def digest(self) -> str:
        """Hash its operations and constants. The hash holds for one version of JAX."""
        return _hashed(self.summary.digest, *map(array_digest, self.constants))[:16]

    def inner_digest(self) -> str:
        """Hash the contents of operations that JAX keeps as objects; or `UNKNOWN`."""
        inner = self.summary.inner
        return UNKNOWN if UNKNOWN in inner else _hashed(*inner)[:16]

    def tree_flatten(self) -> tuple[list[Any], Static]:
        return self.constants, self._static

    @classmethod
    def tree_unflatten(cls, static: Static, constants: Any) -> "Trace":
        trace = object.__new__(cls)
        trace.jaxpr, trace.outputs, trace.summary = static.value
        trace.constants = list(constants)
        trace._static = static
        return trace


def _own_copy(constant: Any) -> Any:
    if isinstance(constant, jax.Array | jax.core.Tracer):
        return constant
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(constant))


def _constant_key(constant: Any) -> Hashable:
    return key_of(constant) if isinstance(constant, jax.core.Tracer) else array_digest(constant)


def _hashed(*texts: str) -> str:
    return hashlib.sha256(" ".join(texts).encode()).hexdigest()


def _terms(step: Any) -> int:
    """The most terms that an operation may sum. XLA merges a sum of sums."""
    name = step.primitive.name
    shapes = [getattr(v.aval, "shape", ()) for v in step.invars]
    if name == "dot_general":
        return math.prod(shapes[0][axis] for axis in step.params["dimension_numbers"][0][0])
    sums = name in ("reduce_sum", "reduce", "call_hi_primitive")
    return max(map(math.prod, shapes), default=0) if sums else 0


@functools.cache
def _library_primitives() -> set[Any]:
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax._src")]
    return {v for module in modules for v in vars(module).values() if isinstance(v, core.Primitive)}


def _outside_jit(jaxpr: Any) -> Iterator[Any]:
    """The operations of a jaxpr and of its loops and branches, but not those inside a `jit`."""
    for step in jaxpr.eqns:
        yield step
        if step.primitive.name != "jit":
            for inner in core.jaxprs_in_params(step.params):
                yield from _outside_jit(inner)


def _is_transparent(step: Any) -> bool:
    """Whether it is one of JAX's own operations, with no code or object of anyone else's."""

    def is_plain(value: Any) -> bool:
        if isinstance(value, tuple | list):
            return all(map(is_plain, value))
        is_code = callable(value) or hasattr(value, "call_wrapped")
        return is_library_code(type(value)) and not (is_code and not isinstance(value, type))

    return step.primitive in _library_primitives() and all(map(is_plain, step.params.values()))


class _Summary:
    """The hash of a jaxpr, and the Python objects in it that cannot be hashed.

    Whatever is not known to be JAX's own makes it opaque. The lowered program then has to tell,
    which takes ten times as long.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.inner: list[str] = []
        self.objects: list[Hashable] = []
        self.callbacks: list[Any] = []  # the Python functions that compute some of its values
        self.rules: list[Any] = []
        self.has_long_sums = self.is_opaque = False
        self._known: dict[int, str] = {}
        self.digest = self._of_jaxpr(jaxpr)  # stored runs hold this, so its form must not change
        self.fingerprint = self._fingerprint(jaxpr)

    def _fingerprint(self, jaxpr: Any) -> Hashable:
        """A key for all that the function does, derivatives included, that needs no lowering.

        JAX keeps its trace of a jitted function, as diffrax's solves are, and hands back the very
        same object. So the objects and rules inside one are known by its identity. With any outside
        a `jit`, there is no such key.
        """
        steps = list(_outside_jit(jaxpr))
        calls = [step.params["jaxpr"] for step in steps if step.primitive.name == "jit"]
        others = [step for step in steps if step.primitive.name != "jit"]
        if not all(map(_is_transparent, others)):
            return None
        return self.digest, *map(key_of, calls)

    def add_lowered(self, jaxpr: Any, arguments: tuple[Any, ...]) -> None:
        """Add the program as lowered for a batch. `arguments` begin with the constants."""
        mapped = zip((None, 0, None, 0), arguments, strict=True)
        axes = [axis for axis, argument in mapped for _ in jax.tree.leaves(argument)]
        shapes = [
            jax.ShapeDtypeStruct((2, 3) * (axis == 0) + v.aval.shape, v.aval.dtype)
            for axis, v in zip(axes, jaxpr.invars, strict=True)
        ]
        self.has_long_sums = True
        if text := _lowered.get(self.fingerprint):
            self.inner.append(text)
            return
        try:
            one = functools.partial(jax.core.eval_jaxpr, jaxpr, [])
            batch = jax.vmap(jax.vmap(one, axes), axes)
            self.inner.append(_hashed(jax.jit(batch).lower(*shapes).as_text()))
            _lowered.put(self.fingerprint, self.inner[-1])
        except Exception:  # a user's rule may raise anything
            self.inner.append(UNKNOWN)
            self.objects.append(object())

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
            self.is_opaque |= step.primitive not in _library_primitives()
            self.has_long_sums |= _terms(step) > _LONG_SUM
            settings = [(key, self._of(value, step, key)) for key, value in step.params.items()]
            variables = [*map(name, step.invars), "->", *map(name, step.outvars)]
            lines.append(f"{step.primitive.name}{sorted(settings)}{variables}")
        lines += map(name, jaxpr.outvars)
        self._known[id(jaxpr)] = _hashed("\n".join(lines))
        return self._known[id(jaxpr)]

    def _of(self, value: Any, step: Any, key: str) -> str:
        if isinstance(value, core.ClosedJaxpr):
            return self._of_jaxpr(value.jaxpr) + self._of(tuple(value.consts), step, key)
        if isinstance(value, core.Jaxpr):
            return self._of_jaxpr(value)
        if isinstance(value, tuple | list):
            return str([self._of(item, step, key) for item in value])
        if isinstance(value, np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
            return array_digest(value)
        if not isinstance(value, type) and (callable(value) or hasattr(value, "call_wrapped")):
            self._add_callable(value, step, key)
            return "a function"
        text, addresses = _ADDRESS.subn("", repr(value))
        if isinstance(value, jax.core.Tracer):
            self.objects.append(key_of(value))
        elif addresses or not is_library_code(type(value)):
            self.is_opaque = True
        return text

    def _add_callable(self, value: Any, step: Any, key: str) -> None:
        name = step.primitive.name
        if "callback" in name:
            self.objects.append(key_of(value))
            self.callbacks += [getattr(value, "callback_func", value)] * ("debug" not in name)
        elif name in _DERIVATIVE_RULES:
            self.rules.append(step)
        elif key == "_prim" and is_library_code(type(value)):  # in JAX 0.12, einsum and the like
            settings = [(own, self._of(part, step, own)) for own, part in value.params.items()]
            self.inner.append(f"{type(value).__name__}{settings}")
        elif name == "custom_vmap_call":
            source = step.params["call"].jaxpr.debug_info.func_src_info
            self.is_opaque |= kernels.__file__ not in source
        else:
            self.is_opaque |= not (key in _LIBRARY_CALLABLES and is_library_code(value))

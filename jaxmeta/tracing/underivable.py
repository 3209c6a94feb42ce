"""Refusing to differentiate through a search, where autodiff would give a wrong number."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.interpreters.partial_eval import dce_jaxpr

from ..base.errors import InputError

T = TypeVar("T")

_OF_A_STEP = "single steps have none, and only `Solver.run` has one of its `best`"


def _refuse(reason: str) -> Any:
    raise InputError(
        f"this answer has no derivative: {reason}. To differentiate your own function at the point "
        "that was found, give the solver jax.lax.stop_gradient(data)"
    )


def _forward(tangent: Array, reason: str, lenient: bool) -> Array:
    return jnp.full_like(tangent, jnp.nan) if lenient else _refuse(reason)


# A tangent that raises only once it is used, so an answer under stop_gradient is still allowed.
_refusal = core.Primitive("no_derivative")
_refusal.def_impl(_forward)
_refusal.def_abstract_eval(lambda tangent, **_: tangent)
mlir.register_lowering(_refusal, mlir.lower_fun(_forward, multiple_results=False))
ad.deflinear2(_refusal, lambda *_, reason, lenient: _refuse(reason))
batching.defvectorized(_refusal)


def refused(outputs: T, tangents: Any, reason: str, lenient: bool = False) -> T:
    """Tangents for `outputs` that raise `InputError`.

    Forward mode cannot tell which outputs are used, so there `lenient` ones are NaN.
    """
    floats = [t for t in jax.tree.leaves(tangents) if t.dtype != jax.dtypes.float0]
    refusal = _refusal.bind(
        sum(map(jnp.sum, floats), jnp.zeros(())), reason=reason, lenient=lenient
    )

    def tangent(output: Any) -> Any:
        if jnp.issubdtype(output.dtype, jnp.floating):
            return jnp.full_like(output, refusal)
        return np.zeros(output.shape, jax.dtypes.float0)

    return jax.tree.map(tangent, outputs)


def is_refused(derivative: Any) -> bool:
    """Whether the outputs of this jaxpr need a tangent from `refused`."""
    if not _holds_a_refusal(derivative):
        return False
    return _holds_a_refusal(dce_jaxpr(derivative, [True] * len(derivative.outvars))[0])


def _holds_a_refusal(jaxpr: Any) -> bool:
    inner = (own for step in jaxpr.eqns for own in core.jaxprs_in_params(step.params))
    is_here = any(step.primitive is _refusal for step in jaxpr.eqns)
    return is_here or any(map(_holds_a_refusal, inner))


def underivable(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, whose derivatives raise `InputError`."""
    guarded = jax.custom_jvp(function)

    @guarded.defjvp
    def derivative(inputs: Any, tangents: Any) -> tuple[T, Any]:
        outputs = function(*inputs)
        return outputs, refused(outputs, tangents, _OF_A_STEP)

    return functools.wraps(function)(lambda *arguments, **named: guarded(*arguments, **named))

"""Refusing to differentiate through a search, where autodiff would give a wrong number."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from .errors import InputError

T = TypeVar("T")


def _refuse(*_: Any) -> NoReturn:
    raise InputError(
        "a solver's answer has no derivative; give it jax.lax.stop_gradient(data), and "
        "differentiate your own function at the point that it finds"
    )


# A tangent that raises only once it is used, so an answer under stop_gradient is still allowed.
_refusal = core.Primitive("no_derivative")
_refusal.def_impl(_refuse)
_refusal.def_abstract_eval(lambda tangent: tangent)
mlir.register_lowering(_refusal, _refuse)
ad.deflinear2(_refusal, _refuse)
batching.defvectorized(_refusal)


def underivable(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, whose derivatives raise `InputError`."""
    guarded = jax.custom_jvp(function)

    @guarded.defjvp
    def derivative(inputs: Any, tangents: Any) -> tuple[T, Any]:
        floats = [t for t in jax.tree.leaves(tangents) if t.dtype != jax.dtypes.float0]
        refusal, outputs = _refusal.bind(sum(map(jnp.sum, floats))), function(*inputs)

        def tangent(output: Any) -> Any:
            if jnp.issubdtype(output.dtype, jnp.floating):
                return jnp.full_like(output, refusal)
            return np.zeros(output.shape, jax.dtypes.float0)

        return outputs, jax.tree.map(tangent, outputs)

    return functools.wraps(function)(lambda *arguments, **named: guarded(*arguments, **named))

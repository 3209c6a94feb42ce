"""Steps by a user's optax optimiser."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..base.errors import InputError


def require_usable(optimizer: Any, x: Array) -> None:
    """Refuse an optimiser that needs more than `stepped` gives it. `None` is our own."""
    if optimizer is None:
        return
    try:
        update, _ = jax.eval_shape(lambda: stepped(optimizer, x, optimizer.init(x), x, x[0]))
        if update.shape != x.shape:
            raise ValueError(f"its step has shape {update.shape}, not {x.shape}")
    except (TypeError, AttributeError, ValueError) as error:
        raise InputError(
            "optimizer is given only a flat vector, its gradient and its value, and this one needs "
            f"more ({error}). A line search cannot call the function, so use linesearch=None; "
            "lookahead and masks need parameters of another form"
        ) from error


def reads_values(optimizer: Any, x: Array) -> bool:
    """Whether it uses the objective's value, as `optax.contrib.reduce_on_plateau` does."""
    state = optimizer.init(x)
    step = jax.make_jaxpr(lambda value: _updated(optimizer, x, state, x, value))(x[0]).jaxpr
    (value,) = step.invars
    used = [*step.outvars, *(operand for equation in step.eqns for operand in equation.invars)]
    return any(operand is value for operand in used)


def stepped(optimizer: Any, gradient: Array, state: Any, x: Array, value: Array) -> tuple[Any, Any]:
    """The step from `x`, and the next state."""
    return _updated(optimizer, gradient, state, x, jnp.nan_to_num(value))


def _updated(
    optimizer: Any, gradient: Array, state: Any, x: Array, value: Array
) -> tuple[Any, Any]:
    try:
        return optimizer.update(gradient, state, x, value=value)
    except TypeError:  # some take no value, whatever their class says
        return optimizer.update(gradient, state, x)

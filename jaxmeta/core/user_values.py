"""Checking what a user hands a solver: told values, edited points, and the verdict of `until`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.errors import InputError
from ..base.kernels import float_dtype, is_traced, select
from ..base.masks import is_masked, missing_as_nan
from ..base.precision import RoundingWatch
from ..problem.evaluator import Evaluator
from ..problem.values import Evaluation
from ..tracing.advice import NOT_TRACEABLE
from .state import Candidates, State
from .task import Task


def checked_values(
    values: Evaluation, rows: int, task: Task, evaluator: Evaluator, watch: RoundingWatch | None
) -> Evaluation:
    """Each part as a matrix of floats, or `None` where the solver is to compute it."""
    widths = (task.residuals or task.objectives, task.inequalities, task.equalities)
    parts: dict[str, Any] = {}
    for name, part, width in zip(Evaluation._fields, values, widths, strict=True):
        if part is None and (values.f is None or evaluator.computes(name) or width == 0):
            continue
        if part is not None and not isinstance(part, jax.Array):
            part = _as_floats(part, are_residuals=name == "f" and task.residuals > 0)
        expected = (rows,) if width == 1 else (rows, width)
        if part is None or part.shape not in (expected, (rows, width)):
            given = "nothing" if part is None else f"shape {part.shape}"
            raise InputError(f"tell needs {name} of shape {expected}, got {given}")
        part = part.astype(float).reshape(rows, width)
        if name == "f" and watch is not None and isinstance(part, np.ndarray):
            part = watch.narrowed(part, float_dtype())
        parts[name] = part
    return Evaluation(*map(parts.get, Evaluation._fields))


def _as_floats(part: Any, are_residuals: bool) -> Any:
    """A value that is missing becomes NaN, as that of an evaluation which has failed."""
    if is_traced(part):
        return jnp.asarray(part, float)
    if are_residuals and any(map(is_masked, jax.tree.leaves(part))):
        raise InputError(
            "tell got residuals that are masked; tell residuals.filled(0) if the mask leaves "
            "measurements out of the fit, or residuals.filled(np.nan) if the model has failed there"
        )
    return missing_as_nan(part).astype(float)


def checked_test(until: Any, state: State, *_: Any) -> Array:
    """What the user's `until` says of one trial's state."""
    if not callable(until):
        raise InputError(f"until must be a function of a trial's state, got {until!r}")
    try:
        verdict = until(state)
    except NOT_TRACEABLE as error:
        raise InputError(
            "until uses NumPy, math, `and`, `or` or a Python `if` on the state, which JAX cannot "
            "trace; write it with jax.numpy, & and |, or use callback= instead"
        ) from error
    is_flag = isinstance(verdict, bool) or getattr(verdict, "dtype", None) == np.bool_
    if not is_flag or jnp.size(verdict) != 1:
        raise InputError(f"until must return one true or false, got {verdict!r}")
    return jnp.reshape(verdict, ())


def with_edits(candidates: Candidates, task: Task) -> tuple[Candidates, Array]:
    """Encode edited points as genes. Also returns the active rows outside the space."""
    layout = task.layout
    asked = jax.vmap(layout.decode)(candidates.genes)
    if jax.tree.map(jnp.shape, candidates.x) != jax.tree.map(jnp.shape, asked):
        raise InputError(
            f"candidates.x must keep its shape {jax.tree.map(jnp.shape, asked)}, "
            f"got {jax.tree.map(jnp.shape, candidates.x)}"
        )
    encoded = jax.vmap(layout.encode)(candidates.x)
    encoded = encoded if layout.bit_string else layout.project(task.clip(encoded))
    genes = select(_differ(candidates.x, asked, 4), encoded, candidates.genes)
    x = jax.vmap(layout.decode)(genes)
    outside = _differ(candidates.x, x, 64) & candidates.active
    return dataclasses.replace(candidates, x=x, genes=genes), outside


def _differ(first: Any, second: Any, roundings: int) -> Array:
    """For each row of two stacks of points, whether they differ by more than rounding."""

    def leaf(a: Array, b: Array) -> Array:
        tolerance = roundings * np.finfo(float_dtype()).eps * jnp.abs(b) * (b.dtype.kind == "f")
        return ~(jnp.abs(a.astype(float) - b) <= tolerance).reshape(len(b), -1).all(axis=1)

    return jnp.stack(jax.tree.leaves(jax.tree.map(leaf, first, second))).any(axis=0)

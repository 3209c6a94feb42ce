"""SciPy's constraints, `lb <= fun(x) <= ub`, as inequalities and equalities."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base.errors import InputError, known_name
from .evaluator import Function, signature_of
from .spaces import Layout
from .values import Declared, as_vector, plain_numbers


class _Limited(NamedTuple):
    """`low <= values <= high`, where the values are `matrix @ x`, `fun(x, *args)`, or else `x`."""

    low: np.ndarray
    high: np.ndarray
    matrix: np.ndarray | None = None
    fun: Any = None
    args: tuple[Any, ...] = ()

    def sides(self, role: str) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """A sign, the limits, and which values they hold for."""
        is_equality = self.low == self.high
        if role == "eq":
            return [(1, self.high, is_equality)]
        both = ((-1, self.low), (1, self.high))
        return [(sign, limit, np.isfinite(limit) & ~is_equality) for sign, limit in both]

    def values(self, x: Any, xp: Any) -> Any:
        if self.fun is None:
            return xp.ravel(x) if self.matrix is None else xp.asarray(self.matrix) @ xp.ravel(x)
        is_batched = isinstance(self.fun, Declared) and self.fun.batched
        point = jax.tree.map(lambda leaf: np.asarray(leaf)[None], x) if is_batched else x
        values = self.fun(point, *self.args)
        if isinstance(self.fun, Declared):
            return np.zeros(self.fun.widths[0]) + np.ravel(np.asarray(plain_numbers(values), float))
        return as_vector("a constraint", plain_numbers(values) if xp is np else values, xp)

    def rows(self, role: str, values: Any) -> list[Any]:
        if self.low.size not in (1, len(values)):
            raise InputError(f"a constraint has {len(values)} values, but {self.low.size} limits")
        whole = functools.partial(np.broadcast_to, shape=values.shape)
        return [
            sign * (values[whole(holds)] - whole(limit)[whole(holds)])
            for sign, limit, holds in self.sides(role)
        ]


def joined(role: str, own: Function | None, constraints: Any, layout: Layout) -> Function | None:
    """The function for "ineq" or "eq": the user's own, followed by the rows of `constraints`."""
    point = jax.eval_shape(layout.decode, jax.ShapeDtypeStruct((layout.size,), layout.dtype))
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    parts = [_read(constraint, point) for constraint in listed]
    parts = [part for part in parts if any(holds.any() for *_, holds in part.sides(role))]
    if not parts or not (own is None or callable(own)):
        return own
    external = next((f for f in (own, *(p.fun for p in parts)) if isinstance(f, Declared)), None)
    if external is not None:
        if own is not None:
            raise InputError(
                f"{role} cannot be joined with `constraints` when either is external; give it as "
                "one more NonlinearConstraint"
            )
        count = sum(len(row) for p in parts for row in p.rows(role, np.zeros(_width(p, point))))
        return external.around(functools.partial(_on_host, role, tuple(parts)), count)

    def function(x: Any, *data: Any, **keywords: Any) -> list[Any]:
        first = [] if own is None else [own(x, *data, **keywords)]
        return [*first, *(row for part in parts for row in part.rows(role, part.values(x, jnp)))]

    if own is not None:  # which tells whether it takes data and a key
        vars(function)["__signature__"] = signature_of(own)
    return function


def _on_host(role: str, parts: tuple[_Limited, ...], x: Any, *data: Any) -> np.ndarray:
    return np.concatenate([row for part in parts for row in part.rows(role, part.values(x, np))])


def _width(part: _Limited, point: Any) -> int:
    if isinstance(part.fun, Declared):
        return part.fun.widths[0]
    try:
        return len(jax.eval_shape(lambda x: part.values(x, jnp), point))
    except (TypeError, IndexError) as error:
        raise InputError("JAX cannot trace a constraint; wrap it: jm.external(fn)") from error


def _read(constraint: Any, point: Any) -> _Limited:
    if isinstance(constraint, Mapping) and "fun" in constraint:
        is_equality = known_name("constraint type", constraint.get("type"), ("eq", "ineq")) == "eq"
        limits = _limits(0, 0 if is_equality else np.inf)
        return _Limited(*limits, None, constraint["fun"], tuple(constraint.get("args", ())))
    if not (hasattr(constraint, "lb") and hasattr(constraint, "ub")):
        raise InputError(
            "constraints takes SciPy's LinearConstraint, NonlinearConstraint, Bounds and dicts, "
            f"got {constraint!r}; give a plain function as ineq or eq"
        )
    limits = _limits(constraint.lb, constraint.ub)
    if hasattr(constraint, "fun"):
        return _Limited(*limits, None, constraint.fun)
    if not isinstance(point, jax.ShapeDtypeStruct):
        raise InputError("a linear constraint needs one space, not several; use ineq or eq")
    if (matrix := getattr(constraint, "A", None)) is not None:
        matrix = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)
        if matrix.shape[1] != point.size:
            raise InputError(
                f"a LinearConstraint has {matrix.shape[1]} columns, for {point.size} variables"
            )
    return _Limited(*limits, matrix)


def _limits(lb: Any, ub: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        low, high = np.broadcast_arrays(*(np.ravel(np.asarray(a, float)) for a in (lb, ub)))
    except (TypeError, ValueError):
        low = high = np.array([np.nan])
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise InputError(f"a constraint needs limits with lb <= ub, got {lb!r} and {ub!r}")
    return low.copy(), high.copy()

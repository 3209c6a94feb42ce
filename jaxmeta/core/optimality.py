"""The Karush-Kuhn-Tucker conditions near an answer, and their root by Newton's method.

The unknowns are the real variables, in the user's units, and then a multiplier for each
inequality, each equality, and each variable's nearer bound. Discrete variables stay as they are.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres

from .evaluator import Evaluator
from .kernels import product, trial_by_trial
from .state import Best
from .values import NOTHING_KNOWN

Linear = Callable[[Array], Array]

_NEAR = 0.01
"""A constraint within this share of the variables' sizes is first taken as active."""
_FARTHEST = 0.05
"""Of the box: an optimum further from the answer is not the one that the run has found."""
_MOST_STEPS = 40
_LARGEST_DENSE = 1500
_PROBES = 3


@jax.tree_util.register_pytree_node_class
class Reals:
    """A problem as functions of one vector of its real variables. Its leaves are its parameters."""

    def __init__(self, evaluator: Evaluator, traced: Any, sign: float) -> None:
        self.evaluator, self.traced = evaluator, traced
        self.sign = sign
        self._places = [i for i, own in enumerate(evaluator.layout.spaces) if own.kind == "real"]

    def vector(self, x: Any) -> Array:
        """The real variables of a point, or of anything else with a leaf for each space."""
        leaves = jax.tree.leaves(x)
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(leaves[i]) for i in self._places)])

    def point(self, vector: Array, like: Any) -> Any:
        """The point `like`, with these real variables."""
        (leaves, structure), end = jax.tree.flatten(like), 0
        for i in self._places:
            start, end = end, end + leaves[i].size
            leaves[i] = vector[start:end].reshape(leaves[i].shape).astype(leaves[i].dtype)
        return structure.unflatten(leaves)

    def bounds(self) -> tuple[Array, Array]:
        """Of the vector."""
        spaces = self.evaluator.layout.holding(self.traced)
        return self.vector([s.lower for s in spaces]), self.vector([s.upper for s in spaces])

    def values(self, x: Any, with_aux: bool = False) -> tuple[Array, Array, Any]:
        """The objective to minimise, the inequalities followed by the equalities, and any aux."""
        rows = jax.tree.map(lambda a: a[None], x), jnp.ones(1, bool), jnp.zeros((1, 2), jnp.uint32)
        evaluator = self.evaluator
        f, ineq, eq = evaluator.evaluate(*rows, NOTHING_KNOWN)
        aux = evaluator.evaluate_with_aux(*rows, NOTHING_KNOWN)[1] if with_aux else None
        f = evaluator.objectives_of(f)[0, 0] * self.sign
        return f, jnp.append(ineq, eq), jax.tree.map(lambda a: a[0], aux)

    def tree_flatten(self) -> tuple[Any, float]:
        return (self.evaluator, self.traced), self.sign

    @classmethod
    def tree_unflatten(cls, sign: Any, children: Any) -> "Reals":
        return cls(children[0], children[1], sign)


class Optimum(NamedTuple):
    """Where Newton's method has ended."""

    conditions: "Conditions"
    root: Array
    solve: Callable[[Linear, Array], Array]
    """Solves the conditions' Jacobian there."""
    is_optimal: Array
    is_isolated: Array


@dataclasses.dataclass(frozen=True)
class Conditions:
    """The Lagrangian is stationary, active constraints hold, and the others have no multiplier."""

    reals: Reals
    best: Best
    at_upper: Array
    """Which variables are nearer to their upper bound."""
    active: Array

    def functions(self, vector: Array) -> tuple[Array, Array]:
        """The objective, and each constraint that has a multiplier."""
        f, constraints, _ = self.reals.values(self.reals.point(vector, self.best.x))
        lower, upper = self.reals.bounds()
        bound = jnp.where(self.at_upper, upper, lower)
        gap = jnp.where(jnp.isinf(bound), 0, bound) - vector
        outside = jnp.where(jnp.isinf(bound), -1, jnp.where(self.at_upper, -gap, gap))
        return f, jnp.append(constraints, outside)

    def lagrangian(self, root: Array) -> Array:
        """Less half the square of each multiplier that is to be zero."""
        vector, multipliers = jnp.split(root, [len(self.at_upper)])
        f, constraints = self.functions(vector)
        return f + jnp.sum(multipliers * jnp.where(self.active, constraints, -multipliers / 2))

    def residual(self, root: Array) -> Array:
        """Zero at an optimum. Its Jacobian is symmetric."""
        return _gradient(self.lagrangian, root)

    def answer(self, root: Array) -> Best:
        """The optimum in the user's terms. Its value is the Lagrangian, which is stationary."""
        x = self.reals.point(root[: len(self.at_upper)], self.best.x)
        best = Best(x, self.lagrangian(root) * self.reals.sign, self.best.violation)
        return best.with_aux(self.reals.values(x, with_aux=True)[2])

    @classmethod
    def polished(cls, reals: Reals, best: Best) -> Optimum:
        """Newton's steps from the answer. While the active set changes, the point stays."""
        start, (lower, upper), widths = reals.vector(best.x), reals.bounds(), reals.evaluator.widths
        size, precision = len(start), np.finfo(start.dtype).eps
        tolerance, width = precision**0.4, upper - lower
        scale = jnp.maximum(jnp.abs(start), jnp.minimum(0.01 * width, 1))
        slope = _gradient(lambda own: reals.values(reals.point(own, best.x))[0], start)
        at_upper = jnp.where(width == 0, slope < 0, upper - start < start - lower)
        always = jnp.append(np.arange(widths.ineq + widths.eq) >= widths.ineq, width == 0)
        first = cls(reals, best, at_upper, always)
        scale = jnp.where(scale > 0, scale, 1)
        probes = np.random.default_rng(0).normal(size=(_PROBES, size + len(always)))

        def reach_of(linear: Linear, sizes: Array) -> Array:
            """About how much each output changes when the inputs do by these sizes."""
            return jnp.abs(jax.vmap(linear)(probes[:, : len(sizes)] * sizes)).max(axis=0)

        def step(carry: Any) -> Any:
            root, active, count, _ = carry
            residual, times = jax.linearize(
                dataclasses.replace(first, active=active).residual, root
            )
            move = -_solver(times, len(root), size)(times, residual)
            values, slopes = jax.linearize(lambda own: first.functions(own)[1], root[:size])
            outside, slack = values + slopes(move[:size]), tolerance * reach_of(slopes, scale)
            multipliers = (root + move)[size:]
            stays = (multipliers >= 0) & (outside >= -slack)
            now = always | jnp.where(active, stays, outside > slack)
            moves = (now == active).all() & (count > 0)
            sizes = reach_of(times, jnp.append(scale, multipliers)) + jnp.pad(
                abs(slope), (0, len(now))
            )
            is_met = jnp.abs(residual + times(move)) <= tolerance * sizes + precision * sizes.max()
            ends = moves & is_met.all() & (jnp.abs(move[:size]) <= tolerance * scale).all()
            root = jnp.append(root[:size] + jnp.where(moves, move[:size], 0), multipliers * now)
            return root, now, count + 1, ends

        values, slopes = jax.linearize(lambda own: first.functions(own)[1], start)
        near = always | (values > -_NEAR * reach_of(slopes, scale))
        root, active, _, ended = lax.while_loop(
            lambda carry: ~carry[3] & (carry[2] < _MOST_STEPS),
            step,
            (jnp.append(start, jnp.zeros(len(near))), near, 0, False),
        )
        farthest = jnp.where(jnp.isinf(width), scale / 2, _FARTHEST * width) + tolerance * scale
        is_near = (jnp.abs(root[:size] - start) <= farthest).all()
        conditions = dataclasses.replace(first, active=active)
        times = jax.linearize(conditions.residual, root)[1]
        solve = _solver(times, len(root), size)
        # Only at an isolated optimum can a move make up for any tilt of the objective.
        tilt = jnp.pad(
            probes[0, :size] * reach_of(times, jnp.append(scale, root[size:]))[:size],
            (0, len(near)),
        )
        tilt = jnp.where((tilt == 0) & (np.arange(len(root)) < size), 1, tilt)
        is_isolated = (jnp.abs(times(solve(times, tilt)) - tilt) <= 0.1 * jnp.abs(tilt))[
            :size
        ].all()
        return Optimum(
            conditions, root, solve, ended & is_near & (best.violation == 0), is_isolated
        )


def _gradient(function: Callable[[Array], Array], at: Array) -> Array:
    try:
        return jax.grad(function)(at)
    except (ValueError, NotImplementedError):  # such as a while_loop, which has no reverse mode
        return jax.jacfwd(function)(at)


def _solver(times: Linear, unknowns: int, variables: int) -> Callable[[Linear, Array], Array]:
    """A least-squares solver for this symmetric operator, whose first rows hold a Hessian."""
    if unknowns > _LARGEST_DENSE:
        tolerance = np.finfo(jnp.zeros(()).dtype).eps ** 0.7
        options: Any = {"tol": tolerance, "restart": 100, "maxiter": 30}
        return lambda times, b: gmres(times, b, **options, solve_method="incremental")[0]
    if not unknowns:
        return lambda _, b: b
    matrix = jax.vmap(times)(jnp.eye(unknowns))
    # Rank is judged once every row has the size 1, since variables may have any units.
    curvature = jnp.abs(jnp.diagonal(matrix)) * (np.arange(unknowns) < variables)
    units = jnp.where(curvature > 0, lax.rsqrt(curvature), 1)

    def balanced(_: int, units: Array) -> Array:
        largest = jnp.abs(matrix * units * units[:, None]).max(axis=1)
        return units * jnp.where(largest > 0, lax.rsqrt(largest), 1)

    units = lax.fori_loop(0, 8, balanced, units)
    cutoff, units = np.finfo(matrix.dtype).eps ** 0.75, units * units[:, None]
    inverse = trial_by_trial(functools.partial(jnp.linalg.pinv, rtol=cutoff, hermitian=True))
    inverted = inverse(matrix * units) * units
    return lambda _, b: product(inverted, b)

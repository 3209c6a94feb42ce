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

from ...base.kernels import float_dtype, product, trial_by_trial
from ...problem.evaluator import Evaluator
from ...problem.values import NOTHING_KNOWN
from ...tracing.meshes import by_device
from ..state import Best

Linear = Callable[[Array], Array]

_NEAR = 0.01
"""A constraint within this share of the variables' sizes is first taken as active."""
_FARTHEST = 0.05
"""Of the box: an optimum further from the answer is not the one that the run has found."""
_CLOSE = 1e-3
_ROUGHNESS = 1e-6
"""Within this share of the variables' sizes, a jump of that share of the function's is taken for
the error of its computation, such as an adaptive integrator's."""
_MOST_STEPS = 40
_LARGEST_DENSE = 1500
_PROBES = 3


@jax.tree_util.register_pytree_node_class
class Reals:
    """A problem as functions of one vector of its real variables. Its leaves are its parameters."""

    def __init__(self, evaluator: Evaluator, traced: Any, sign: float) -> None:
        self.evaluator = evaluator
        self.traced = traced
        self.sign = sign
        self._places = [i for i, own in enumerate(evaluator.layout.spaces) if own.kind == "real"]

    def vector(self, x: Any) -> Array:
        """The real variables of a point, or of anything else with a leaf for each space."""
        leaves = jax.tree.leaves(x)
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(leaves[i]) for i in self._places)])

    def point(self, vector: Array, like: Any) -> Any:
        """The point `like`, with these real variables."""
        leaves, structure = jax.tree.flatten(like)
        end = 0
        for i in self._places:
            start = end
            end = end + leaves[i].size
            leaves[i] = vector[start:end].reshape(leaves[i].shape).astype(leaves[i].dtype)
        return jax.tree.unflatten(structure, leaves)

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


class Optimum(NamedTuple):
    """Where Newton's method has ended."""

    root: Array
    at_upper: Array
    active: Array
    inverse: Array | None
    """Of the conditions' Jacobian there, unless that is too large."""
    is_optimal: Array
    is_isolated: Array


@by_device
def polished(reals: Reals, best: Best) -> Optimum:
    """The optimum that Newton's steps reach from the answer."""
    start = reals.vector(best.x)
    lower, upper = reals.bounds()
    widths = reals.evaluator.widths
    size = len(start)
    width = upper - lower
    scale = jnp.maximum(jnp.abs(start), jnp.minimum(0.01 * width, 1))
    scale = jnp.where(scale > 0, scale, 1)
    slope = _gradient(lambda own: reals.values(reals.point(own, best.x))[0], start)
    at_upper = jnp.where(width == 0, slope < 0, upper - start < start - lower)
    always = jnp.append(np.arange(widths.ineq + widths.eq) >= widths.ineq, width == 0)
    conditions = Conditions(reals, best, at_upper, always)
    root, active, ended = _newton(conditions, start, scale, slope)
    farthest = jnp.where(jnp.isinf(width), scale / 2, _FARTHEST * width) + _tolerance() * scale
    is_optimal = ended & (jnp.abs(root[:size] - start) <= farthest).all() & (best.violation == 0)
    conditions = dataclasses.replace(conditions, active=active)
    times = jax.linearize(conditions.residual, root)[1]
    spans = jnp.minimum(scale, width)
    is_optimal &= _descends_smoothly(conditions, start, root, times, spans)
    inverse = _inverse(times, len(root), size)
    # Only at an isolated optimum can a move make up for any tilt of the objective.
    sizes = _reach(times, jnp.append(scale, root[size:]))[:size]
    tilt = jnp.where(sizes > 0, sizes, 1) * np.random.default_rng(0).uniform(1, 2, size)
    reached = times(solved(inverse, times, jnp.pad(tilt, (0, len(active)))))[:size]
    is_isolated = (jnp.abs(reached - tilt) <= 0.1 * tilt).all()
    return Optimum(root, at_upper, active, inverse, is_optimal, is_isolated)


def _descends_smoothly(
    conditions: Conditions, start: Array, root: Array, times: Linear, spans: Array
) -> Array:
    """Whether the values at the answer and at the root agree with the slopes between them.

    Newton's method sees only derivatives, so it steps over a jump that holds the answer back.
    `times` is the conditions' Jacobian at the root, and `spans` are the variables' sizes.
    """
    end, multipliers = jnp.split(root, [len(start)])
    move = start - end
    f_at_start, constraints = conditions.functions(start)
    f_at_end = conditions.functions(end)[0]
    at_start = jnp.append(start, multipliers)
    gain = conditions.lagrangian(at_start) - conditions.lagrangian(root)
    # The trapezoid rule, with no slope at the root. A convex function gains at most twice this.
    expected_gains = conditions.residual(at_start)[: len(start)] * move / 2

    precision = np.finfo(start.dtype).eps
    slopes = _reach(times, jnp.append(spans, multipliers))[: len(start)]
    is_close = (jnp.abs(move) <= _CLOSE * spans).all()
    roughness = jnp.where(is_close, _ROUGHNESS, 4 * precision)
    noise = 16 * precision * jnp.abs(f_at_start) + roughness * jnp.sum(slopes * spans)

    is_smooth = jnp.abs(gain - expected_gains.sum()) <= jnp.abs(expected_gains).sum() + noise
    # The answer may be better than the root by what it takes from `eq_tol`.
    slack = 2 * jnp.sum(jnp.maximum(multipliers * constraints, 0))
    return is_smooth & (f_at_end <= f_at_start + slack + noise)


def _newton(first: Conditions, start: Array, scale: Array, slope: Array) -> Any:
    """The root, the active set, and whether it has converged. While that set changes, the point
    stays where it is. The constraints that are active in `first` always are.
    """
    size = len(start)
    tolerance = _tolerance()
    precision = np.finfo(start.dtype).eps

    def constraints_at(vector: Array) -> tuple[Array, Linear, Array]:
        values, slopes = jax.linearize(lambda own: first.functions(own)[1], vector)
        return values, slopes, _reach(slopes, scale)

    def step(carry: Any) -> Any:
        root, active, _, count = carry
        residual, times = jax.linearize(dataclasses.replace(first, active=active).residual, root)
        move = -solved(_inverse(times, len(root), size), times, residual)
        values, slopes, reach = constraints_at(root[:size])
        outside = values + slopes(move[:size])
        multipliers = (root + move)[size:]
        stays = (multipliers >= 0) & (outside >= -tolerance * reach)
        now = first.active | jnp.where(active, stays, outside > tolerance * reach)
        moves = (now == active).all() & (count > 0)
        sizes = _reach(times, jnp.append(scale, multipliers)) + jnp.pad(abs(slope), (0, len(now)))
        is_met = jnp.abs(residual + times(move)) <= tolerance * sizes + precision * sizes.max(
            initial=0
        )
        ends = moves & is_met.all() & (jnp.abs(move[:size]) <= tolerance * scale).all()
        root = jnp.append(root[:size] + jnp.where(moves, move[:size], 0), multipliers * now)
        return root, now, ends, count + 1

    values, _, reach = constraints_at(start)
    near = first.active | (values > -_NEAR * reach)
    carry = (jnp.append(start, jnp.zeros(len(near))), near, jnp.bool_(False), 0)
    return lax.while_loop(lambda now: ~now[2] & (now[3] < _MOST_STEPS), step, carry)[:3]


def _tolerance() -> float:
    return float(np.finfo(float_dtype()).eps) ** 0.4


def _reach(linear: Linear, sizes: Array) -> Array:
    """About how much each output changes when the inputs do by these sizes."""
    probes = np.random.default_rng(0).normal(size=(_PROBES, len(sizes)))
    return jnp.abs(jax.vmap(linear)(sizes * probes)).max(axis=0)


def _gradient(function: Callable[[Array], Array], at: Array) -> Array:
    try:
        return jax.grad(function)(at)
    except (ValueError, NotImplementedError):  # such as a while_loop, which has no reverse mode
        return jax.jacfwd(function)(at)


def solved(inverse: Array | None, times: Linear, vector: Array) -> Array:
    """The least-squares solution of `times(x) = vector`: by the `inverse`, or else by GMRES."""
    if inverse is not None:
        return product(inverse, vector)
    tolerance = float(np.finfo(vector.dtype).eps) ** 0.7
    return gmres(times, vector, tol=tolerance, restart=100, maxiter=30, solve_method="incremental")[
        0
    ]


def _inverse(times: Linear, unknowns: int, variables: int) -> Array | None:
    """The pseudo-inverse of a symmetric operator whose first rows hold a Hessian."""
    if not 0 < unknowns <= _LARGEST_DENSE:
        return None if unknowns else jnp.zeros((0, 0))
    matrix = jax.vmap(times)(jnp.eye(unknowns))
    # Rank is judged once every row has the size 1, since variables may have any units.
    curvature = jnp.abs(jnp.diagonal(matrix)) * (np.arange(unknowns) < variables)
    units = jnp.where(curvature > 0, lax.rsqrt(curvature), 1)

    def balanced(_: int, units: Array) -> Array:
        largest = jnp.abs(matrix * units * units[:, None]).max(axis=1)
        return units * jnp.where(largest > 0, lax.rsqrt(largest), 1)

    units = lax.fori_loop(0, 8, balanced, units)
    cutoff = np.finfo(matrix.dtype).eps ** 0.75
    units = units * units[:, None]
    inverse = trial_by_trial(functools.partial(jnp.linalg.pinv, rtol=cutoff, hermitian=True))
    return inverse(matrix * units) * units

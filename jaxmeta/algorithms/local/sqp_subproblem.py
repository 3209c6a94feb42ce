"""A small dense quadratic program, by a primal-dual interior-point method of fixed shape."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from ...base.kernels import product

_MOST_ITERATIONS = 40
_CENTRING = 0.1


def elastic_step(
    gradient: Array, hessian: Array, values: Array, slopes: Array, penalty: Array
) -> tuple[Array, Array]:
    """The d that minimises gᵀd + ½ dᵀHd + Σ penalty max(0, values + slopes d), and the multipliers.

    A penalty in place of hard constraints gives an answer even when they contradict each other.
    """
    tolerance = 100 * jnp.finfo(gradient.dtype).eps

    def gap(point: tuple[Array, ...]) -> Array:
        _, multiplier, slack, excess = point
        return jnp.mean(slack * multiplier + excess * (penalty - multiplier)) / 2

    def iterate(carry: tuple[tuple[Array, ...], Array]) -> tuple[tuple[Array, ...], Array]:
        point, count = carry
        d, multiplier, slack, excess = point
        headroom = penalty - multiplier
        goal = _CENTRING * gap(point)
        weight = 1 / (slack / multiplier + excess / headroom)
        residual = values + product(slopes, d) + goal / multiplier - goal / headroom
        pull = gradient + product(hessian, d) + product(multiplier + weight * residual, slopes)
        move = -cho_solve(cho_factor(hessian + product(slopes.T * weight, slopes)), pull)
        change = weight * (product(slopes, move) + residual)
        to_slack = (goal - slack * change) / multiplier - slack
        to_excess = (goal + excess * change) / headroom - excess
        shrinking = (
            -change / multiplier,
            change / headroom,
            -to_slack / slack,
            -to_excess / excess,
        )
        length = 1 / jnp.maximum(jnp.stack(shrinking).max() / 0.995, 1)
        moved = tuple(
            a + length * b for a, b in zip(point, (move, change, to_slack, to_excess), strict=True)
        )
        sound = jnp.isfinite(moved[0]).all() & jnp.isfinite(gap(moved))
        kept = tuple(jnp.where(sound, new, old) for new, old in zip(moved, point, strict=True))
        return kept, jnp.where(sound, count + 1, _MOST_ITERATIONS)

    ones = jnp.ones_like(values)
    start: tuple[Array, ...] = (
        0 * gradient,
        ones,
        jnp.maximum(-values, 0) + 1,
        jnp.maximum(values, 0) + 1 / penalty,
    )
    point, _ = lax.while_loop(
        lambda carry: (carry[1] < _MOST_ITERATIONS) & (gap(carry[0]) > tolerance),
        iterate,
        (start, jnp.int32(0)),
    )
    return point[0], point[1]

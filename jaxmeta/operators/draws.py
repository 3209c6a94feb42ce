"""Draws from distributions that `Random` lacks."""

import jax.numpy as jnp
from jax import Array

from ..base.kernels import PLAIN, backend, materialize, take
from ..base.random import Random


def positive_cauchy(centres: Array, chosen: Array, spread: float, random: Random) -> Array:
    """Cauchy draws given that they are positive, by inverting the distribution function.

    Args:
        centres: The distributions' locations.
        chosen: For each draw, the index of its centre.
        spread: Their scale.
        random: The `Random` to draw from.

    Returns:
        A draw for each of `chosen`.

    Example:
        >>> random = jm.Random(jax.random.key(0))
        >>> centres, chosen = jnp.array([0.1, 0.5]), jnp.array([0, 1, 1])
        >>> print(jm.operators.positive_cauchy(centres, chosen, 0.1, random) > 0)
        [ True  True  True]
    """
    lowest = take(materialize(jnp.arctan(-centres / spread)), chosen)
    angle = lowest + (jnp.pi / 2 - lowest) * random.coarse_uniform(chosen.shape)
    return jnp.abs(take(centres, chosen) + spread * tangent(angle))


def tangent(angle: Array) -> Array:
    """`tan` within a quarter turn of 0, to six digits up to 1.5. XLA's own is not vectorised."""
    if backend() == PLAIN:
        return jnp.tan(angle)
    half = angle / 2
    square = angle**2 / 4
    # Lambert's continued fraction for the half angle, and then the rule for twice an angle.
    above = half * (945 - square * (105 - square))
    below = 945 - square * (420 - 15 * square)
    return 2 * above * below / (below**2 - above**2)

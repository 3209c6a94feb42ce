"""The test problem of the RPDE thesis."""

import math

import jax.numpy as jnp
from jax import Array

from ..base.errors import whole_number
from ..problem.problem import Problem
from ..problem.spaces import Real

_SQUARED_RADIUS = 0.3


def _mean_square(x: Array) -> Array:
    return jnp.mean(x**2)


def _outside_balls(x: Array) -> list[Array]:
    return [_mean_square(x - centre) - _SQUARED_RADIUS for centre in (1, 2)]


def two_balls(dim: int = 10) -> Problem:
    """Minimise mean(x²) inside the thin lens where two balls overlap, in [-5, 5].

    Args:
        dim: The number of variables.

    Returns:
        A problem with its `optimum`.

    Example:
        >>> round(jm.suites.two_balls(10).optimum, 3)
        2.109

    References:
        Sato, "Constrained Optimization Using Differential Evolution with Dynamic Adjustment of
        Reference Points".
    """
    return Problem(
        _mean_square,
        Real(-5, 5, size=whole_number("dim", dim)),
        ineq=_outside_balls,
        name="two_balls",
        optimum=(2 - math.sqrt(_SQUARED_RADIUS)) ** 2,
    )

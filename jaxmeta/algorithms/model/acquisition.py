"""What a point promises, as logarithms, which still differ where the promise is tiny.

Ament, Daulton, Eriksson, Balandat and Bakshy, "Unexpected Improvements to Expected Improvement for
Bayesian Optimization"; Golovin and Zhang, "Random Hypervolume Scalarizations for Provable
Multi-Objective Black Box Optimization".
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from ...base.random import Random

_TAIL = -4.0
_DIRECTIONS = 128
_SMOOTHING = 1e-4


def _log_density(z: Array) -> Array:
    return -(z**2) / 2 - math.log(2 * math.pi) / 2


def _distribution(z: Array) -> Array:
    return lax.erfc(-z * math.sqrt(0.5)) / 2


def log_chance_below(limit: Array | float, mean: Array, deviation: Array) -> Array:
    """That a normal variable is at most `limit`."""
    z = (limit - mean) / deviation
    tail = _log_density(z) - jnp.log(jnp.abs(z) + 1 / jnp.abs(z))
    return jnp.where(z > _TAIL, jnp.log(_distribution(z)), tail)


def log_expected_improvement(best: Array, mean: Array, deviation: Array) -> Array:
    """By how much a normal variable lies below `best`, on average, if it does."""
    z = (best - mean) / deviation
    body = jnp.log(jnp.exp(_log_density(z)) + z * _distribution(z))
    return jnp.log(deviation) + jnp.where(z > _TAIL, body, _log_density(z) - jnp.log(z**2 + 3))


def random_directions(objectives: int, random: Random) -> Array:
    """Unit vectors along which the dominated region is measured from its far corner."""
    directions = jnp.abs(random.normal((_DIRECTIONS, objectives))) + 1e-6
    return directions / jnp.linalg.norm(directions, axis=1, keepdims=True)


def reach(depth: Array, directions: Array) -> Array:
    """For points that lie `depth` below the far corner: how far each direction stays dominated."""
    return jnp.min(depth[..., None, :] / directions, axis=-1)


def log_volume_gain(draws: Array, covered: Array, objectives: int) -> Array:
    """The mean gain in hypervolume, from the `reach` of each point's draws and of the front."""
    gap = draws - covered
    gain = jnp.maximum(gap, 0) + _SMOOTHING / (1 + (jnp.minimum(gap, 0) / _SMOOTHING) ** 2)
    return jnp.log(jnp.mean(gain * jnp.maximum(covered, 0.1) ** (objectives - 1), axis=(0, -1)))

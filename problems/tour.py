"""The shortest round trip through 50 towns, which are drawn uniformly from the unit square."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmeta as jm

TOWNS = np.random.default_rng(0).uniform(size=(50, 2))


def length(order: Array, towns: Array) -> Array:
    path = towns[order]
    return jnp.linalg.norm(path - jnp.roll(path, 1, axis=0), axis=1).sum()


problem = jm.Problem(length, jm.Permutation(len(TOWNS)), data=TOWNS, name="tour")

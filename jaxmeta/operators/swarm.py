"""Particle moves, shared by PSO and PlasticEA."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..base.kernels import indices, materialize, select
from ..base.random import Random
from .ranking import precedes


def ring_leaders(keys: tuple[Array, ...]) -> Array:
    """For each member, the index of the best among itself and its two neighbours."""
    own = indices(len(keys[0]))
    leader = own
    best = keys
    for shift in (1, -1):
        neighbour = tuple(jnp.roll(key, shift) for key in keys)
        better = precedes(neighbour, best, False)
        leader, best = select(better, (jnp.roll(own, shift), neighbour), (leader, best))
    return materialize(leader)


def pulled(x: Array, velocity: Array, inertia: Any, pulls: list[Any], random: Random) -> Array:
    """The next velocity. Each (weight, point) pulls each coordinate by its own random factor."""
    velocity = inertia * velocity
    for weight, point in pulls:
        velocity += weight * random.coarse_uniform(x.shape) * (point - x)
    return velocity


def moved(start: Array, end: Array) -> Array:
    """`end - start`, as one long row: XLA does not vectorise a bare subtraction of short ones."""
    flat_start, flat_end = materialize((start.ravel(), end.ravel()))
    return materialize(flat_end - flat_start).reshape(end.shape)

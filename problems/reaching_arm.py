"""A network of 2,856 weights that drives a planar arm of four links to any of several goals.

The arm, its goals and the cost were made for this library; no optimum is known.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxmeta as jm

LINKS, LINK_LENGTH, DAMPING, MAX_TORQUE = 4, 0.25, 3.0, 6.0
STEP, STEPS = 0.08, 25
SIZES = (2 * LINKS + 2, 46, 46, LINKS)
GOALS = np.array(
    [
        [r * np.cos(a), r * np.sin(a)]
        for r, a in zip([0.8, 0.5] * 3, np.linspace(-2, 2, 6), strict=True)
    ]
)

Network = list[dict[str, Any]]


def first_network(seed: int = 0) -> Network:
    generator = np.random.default_rng(seed)
    return [
        {"weights": generator.normal(0, inputs**-0.5, (inputs, outputs)), "bias": np.zeros(outputs)}
        for inputs, outputs in itertools.pairwise(SIZES)
    ]


def torques(network: Network, senses: Array) -> Array:
    for layer in network:
        senses = jnp.tanh(senses @ layer["weights"] + layer["bias"])
    return MAX_TORQUE * senses


def hand(angles: Array) -> Array:
    headings = jnp.cumsum(angles)
    return LINK_LENGTH * jnp.stack([jnp.cos(headings).sum(), jnp.sin(headings).sum()])


def misses(network: Network, goal: Array) -> Array:
    """The hand's distance from the goal after each step. The arm starts straight and at rest."""

    def advance(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        angles, rates = state
        senses = jnp.concatenate([angles, rates, goal - hand(angles)])
        rates += STEP * (torques(network, senses) - DAMPING * rates)
        angles += STEP * rates
        return (angles, rates), jnp.linalg.norm(goal - hand(angles))

    return lax.scan(advance, (jnp.zeros(LINKS), jnp.zeros(LINKS)), length=STEPS)[1]


def cost(network: Network, goals: Array) -> Array:
    """The mean miss over the second half of each reach."""
    return jax.vmap(misses, in_axes=(None, 0))(network, goals)[:, STEPS // 2 :].mean()


problem = jm.Problem(cost, jm.around(first_network(), scale=0.1), data=GOALS, name="reaching_arm")

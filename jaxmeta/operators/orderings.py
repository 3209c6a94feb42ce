"""Moves and crossovers of orderings. A row holds each of 0 to n - 1 once, as int32."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..base.kernels import indices, materialize, take
from ..base.random import Random
from .ranking import scatter

REVERSAL = 0
INSERTION = 1
SWAP = 2


def reordered(orders: Array, move: Array | int, random: Random) -> Array:
    """Each row after its `move` between two random places; any other number leaves it as it is."""
    rows, size = orders.shape
    if size < 2:
        return orders
    start = random.integers(size, (rows, 1))
    (end,) = random.others(size, [start], 1)
    place = indices(size)
    move = jnp.reshape(move, (-1, 1))
    low = jnp.minimum(start, end)
    high = jnp.maximum(start, end)
    inserted = jnp.where(place == end, start, place + jnp.sign(end - start))
    swapped = jnp.where((place == low) | (place == high), low + high - place, place)
    source = jnp.select(
        [move == REVERSAL, move == INSERTION, move == SWAP],
        [low + high - place, inserted, swapped],
        place,
    )
    source = jnp.where((place >= low) & (place <= high), source, place)
    return jax.vmap(take)(orders, materialize(source))


def order_crossover(first: Array, second: Array, random: Random) -> Array:
    """A stretch of `first` stays in place, and the other items follow their order in `second`.

    Davis's order crossover, in the linear form of Falkenauer and Bouffouix, "A Genetic Algorithm
    for Job Shop", which does not join the two ends.
    """
    rows, size = first.shape
    cuts = random.integers(size + 1, (2, rows))

    def child(first: Array, second: Array, low: Array, high: Array) -> Array:
        place_in_first = take(scatter(first, indices(size)), second)
        stays = (place_in_first >= low) & (place_in_first < high)
        free = jnp.cumsum(~stays, dtype=jnp.int32) - 1
        return scatter(
            jnp.where(stays, place_in_first, free + (free >= low) * (high - low)), second
        )

    return jax.vmap(child)(first, second, cuts.min(axis=0), cuts.max(axis=0))


def edge_crossover(first: Array, second: Array, random: Random) -> Array:
    """A round trip that takes its parents' edges wherever it can, those of both before others.

    Starkweather et al., "A Comparison of Genetic Sequencing Operators".
    """
    size = first.shape[1]

    def child(first: Array, second: Array, lots: Array) -> Array:
        neighbours = jnp.stack(
            [scatter(p, jnp.roll(p, shift)) for p in (first, second) for shift in (1, -1)], axis=1
        )
        copies = (neighbours[:, :, None] == neighbours[:, None, :]).sum(axis=2)

        def visit(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            here, left = carry
            left = left.at[here].set(False)
            options = neighbours[here]
            # A neighbour with few edges left goes first, since it would soon be cut off.
            edges = (left[neighbours[options]] / copies[options]).sum(axis=1)
            cost = jnp.where(left[options], edges - 8 * copies[here] + lots[options] / 2, jnp.inf)
            jump = jnp.where(left, lots, 2).argmin().astype(jnp.int32)
            return (jnp.where(left[options].any(), options[cost.argmin()], jump), left), here

        return lax.scan(visit, (first[0], jnp.ones(size, bool)), length=size)[1]

    return jax.vmap(child)(first, second, random.coarse_uniform(first.shape))

"""The hypervolume that only one point dominates, and thinning a front by it.

Points are scaled so that the reference point is 1 in each objective. Of `alive` points none may
dominate or equal another; the others count for nothing.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.kernels import as_ordered_integers, indices, materialize, take
from . import ranking
from .directions import unit_directions

Measure = Callable[[Array], tuple[Array, Callable[[Array], Array]]]
"""From `alive` to the contributions, and to a function that, given each point's place in an order,
tells which points have a neighbour in an earlier place. Neighbours gain from each other's loss."""

_VECTOR = 32
"""The levels that a CPU compares at once."""


def measure_of(points: Array, samples: int) -> Measure:
    """Exact for two and three objectives, and beyond that from `samples` directions."""
    if points.shape[1] > 3:
        return _along_directions(points.astype(jnp.float32), samples)
    return _on_a_staircase(points) if points.shape[1] == 2 else _under_roofs(points)


def contributions(points: Array, alive: Array, samples: int = 2048) -> Array:
    """What the hypervolume would lose without each point."""
    return measure_of(points, samples)(alive)[0]


def thinned(points: Array, alive: Array, count: Any, samples: int) -> tuple[Array, Array]:
    """Which `count` points stay when the least contributing goes, again and again; and their worth.

    A loss only raises the neighbours' contributions. So each round drops all the points that are
    among the least and are less than their neighbours, which one by one would go too.
    """
    measure = measure_of(points, samples)

    def dropped(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        alive = carry[0]
        worth, waits = measure(alive)
        place = ranking.positions(jnp.where(alive, worth, jnp.inf))
        return alive & ((place >= alive.sum() - count) | waits(place)), worth.astype(jnp.float32)

    start = (alive, jnp.zeros(len(alive), jnp.float32))
    return lax.while_loop(lambda carry: carry[0].sum() > count, dropped, start)


def _on_a_staircase(points: Array) -> Measure:
    """Sorted by the first objective, a point alone covers the rectangle up to its neighbours."""
    size = len(points)
    order = ranking.order(points[:, 0])
    place = ranking.scatter(order, indices(size))
    x, y = take(points, order).T

    def measure(alive: Array) -> Any:
        own = take(alive, order)
        before = _shifted(lax.cummax(jnp.where(own, indices(size), -1)), 1, -1)
        after = _shifted(lax.cummin(jnp.where(own, indices(size), size), reverse=True), -1, size)

        def beside(values: Array, index: Array, otherwise: Any) -> Array:
            return take(jnp.pad(values, 1, constant_values=otherwise), index + 1)

        def waits(rank: Array) -> Array:
            rank = take(rank, order)
            earliest = jnp.minimum(beside(rank, before, size), beside(rank, after, size))
            return take(earliest < rank, place)

        return take(own * (beside(x, after, 1) - x) * (beside(y, before, 1) - y), place), waits

    return measure


def _shifted(array: Array, rows: int, fill: Any) -> Array:
    """Each row moved down by `rows`, or up if that is negative."""
    return lax.pad(array, jnp.asarray(fill, array.dtype), [(rows, -rows, 0)])


def _as_float(words: Array) -> Array:
    return lax.bitcast_convert_type(words, jnp.float32)


def _under_roofs(points: Array) -> Measure:
    """A ray from a point along an axis ends where another point begins to dominate: its parent on
    that axis. Only its three parents and its children bound the region that a point alone covers.

    With y upwards, the region has a floor, whose corners the children on y cut off, and flat
    roofs: one from the parent on y, and one from each child on x or z. Its volume is the sum of
    each roof's height times the floor beneath it.
    """
    size = len(points)
    levels, at_level, edges = _in_levels(points)
    x, y, z = levels
    own = indices(len(levels[0]))

    def edge(axis: int, level: Array) -> Array:
        return materialize(take(edges[axis], level.astype(jnp.int32)))

    def measure(alive: Array) -> Any:
        alive = jnp.pad(alive, (0, len(own) - size))
        living = materialize([jnp.where(alive, level, size) for level in levels])

        def ray(axis: int, *bounds: Array) -> Array:
            """The lowest level on `axis` of the points that are below `bounds` on the other two."""
            a, b = living[:axis] + living[axis + 1 :]
            bound_a, bound_b = materialize(bounds)
            below = (a < bound_a[:, None]) & (b < bound_b[:, None])
            return materialize(jnp.where(below, living[axis], size).min(axis=1))

        ends = [ray(0, y, z), ray(1, x, z), ray(2, x, y)]
        alive &= ends[0] > x  # scaling may have rounded a point to one that is dominated
        parents = [
            materialize(jnp.where(alive, take(point, end.astype(jnp.int32)), size))
            for point, end in zip(at_level, ends, strict=True)
        ]
        # A row for each roof: that which a point gives its parent on x, its own, and that on z.
        owner = materialize(jnp.concatenate([parents[0], jnp.where(alive, own, size), parents[2]]))
        top = materialize(jnp.concatenate([y, ends[1], y]))
        low_x, low_y, low_z = materialize([take(level, owner) for level in levels])
        left = edge(0, low_x.at[-len(x) :].set(x))
        right = edge(0, ray(0, top, low_z))
        near = edge(2, low_z.at[: len(z)].set(z))
        far = edge(2, ray(2, low_x, top))
        # A floor is a strip of full depth, and then a shallower strip from each child on y.
        first_cut = edge(0, ray(0, y, ends[2]))
        start = edge(0, x)
        stop = edge(0, ray(0, take(y, parents[1]), z))
        depth = edge(2, z)
        strips = _span(jnp.maximum(left[:, None], start), jnp.minimum(right[:, None], stop))
        strips *= _span(near[:, None], jnp.minimum(far[:, None], depth))
        floor = materialize(jnp.where(owner[:, None] == parents[1], strips, 0).sum(axis=1))
        floor += _span(left, jnp.minimum(right, take(first_cut, owner))) * _span(near, far)
        volume = materialize(floor * _span(edge(1, low_y), edge(1, top)))
        # A GPU would add scattered floats in an order that changes from run to run.
        worth = jnp.where(owner == own[:size, None], volume, 0).sum(axis=1)

        def waits(rank: Array) -> Array:
            parent = jnp.stack(parents)[:, :size]
            child = jnp.broadcast_to(own[:size], parent.shape)
            return _later(rank, child.ravel(), jnp.where(parent < size, parent, child).ravel())

        return worth, waits

    return measure


def _in_levels(points: Array) -> tuple[list[Array], list[Array], list[Array]]:
    """For each axis: each point's level, which is its place in their order; the point at each
    level; and each level's coordinate, as an ordered integer.

    Copies of the reference point follow: one to end a ray, and more to fill a CPU's last vector.
    """
    size = len(points)
    spare = ((0, 0), (0, _VECTOR - size % _VECTOR))
    levels = jax.vmap(ranking.positions)(points.T)
    at_level = jax.vmap(ranking.scatter, (0, None))(levels, indices(size))
    edges = jnp.pad(jnp.minimum(jax.vmap(take)(points.T, at_level), 1), spare, constant_values=1)
    edges = as_ordered_integers(jnp.abs(edges - edges[:, :1]).astype(jnp.float32))
    levels, at_level = (jnp.pad(a, spare, constant_values=size) for a in (levels, at_level))
    levels = levels.astype(jnp.int16 if size < 2**15 else jnp.int32)
    return materialize((list(levels), list(at_level), list(edges)))


def _span(low: Array, high: Array) -> Array:
    """The length between two coordinates that are ordered integers, or 0 if they are reversed."""
    return _as_float(jnp.maximum(low, high)) - _as_float(low)


def _later(rank: Array, first: Array, second: Array) -> Array:
    """Which points have the later `rank` in some pair of neighbours."""
    ahead = take(rank, first) - take(rank, second)
    later = jnp.zeros(len(rank), bool).at[jnp.where(ahead > 0, first, second)]
    return later.max(ahead != 0, mode="promise_in_bounds", wrap_negative_indices=False)


def _along_directions(points: Array, samples: int) -> Measure:
    """Each ray from the reference point stays dominated as far as one point reaches. What lies
    beyond the second farthest is that point's alone.

    Deng and Zhang, "Approximating Hypervolume and Hypervolume Contributions Using Polar
    Coordinate".
    """
    size, objectives = points.shape
    slopes = 1 / unit_directions(objectives, samples).astype(np.float32)
    reaches = (
        as_ordered_integers(slope[:, None] * depth)
        for slope, depth in zip(slopes.T, materialize(jnp.maximum(1 - points.T, 0)), strict=True)
    )
    # The last bits of a reach give way to its point's index, so that one maximum finds both.
    mask = (1 << (size - 1).bit_length()) - 1
    tickets = materialize(functools.reduce(jnp.minimum, reaches) & ~mask | indices(size))
    share = (math.pi / 4) ** (objectives / 2) / math.gamma(objectives / 2 + 1) / samples

    def measure(alive: Array) -> Any:
        first = materialize(jnp.where(alive, tickets, 0).max(axis=1))
        second = materialize(jnp.where(alive & (tickets < first[:, None]), tickets, 0).max(axis=1))
        far, near = (_as_float(ticket & ~mask) for ticket in (first, second))
        owner = first & mask
        rival = second & mask
        worth = jnp.zeros(size, jnp.float32).at[owner].add(far**objectives - near**objectives)
        return worth * share, lambda rank: _later(rank, owner, rival)

    return measure

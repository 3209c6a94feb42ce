"""The hypervolume that only one point dominates, and thinning a front by it.

Points are scaled so that the reference point is 1 in each objective. Of `alive` points none may
dominate or equal another; the others count for nothing.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.kernels import as_ordered_integers, indices, materialize, product, take
from . import ranking
from .directions import unit_directions

Measure = Callable[[Array], tuple[Array, Callable[[Array], Array]]]
"""From `alive` to the contributions, and to a function that, given each point's place in an order,
tells which points have a neighbour in an earlier place. Neighbours gain from each other's loss."""

_ABSENT = 2.0


def measure_of(points: Array, samples: int) -> Measure:
    """Exact for two and three objectives, and beyond that from `samples` directions."""
    points = points.astype(jnp.float32) if points.shape[1] > 2 else points
    if points.shape[1] > 3:
        return _along_directions(points, samples)
    return _on_a_staircase(points) if points.shape[1] == 2 else _in_slabs(points)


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
    size, order = len(points), ranking.order(points[:, 0])
    place, (x, y) = ranking.scatter(order, indices(size)), take(points, order).T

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
    widths = [(rows, -rows, 0)] + [(0, 0, 0)] * (array.ndim - 1)
    return lax.pad(array, jnp.asarray(fill, array.dtype), widths)


def _strides(size: int) -> list[list[int]]:
    """Offsets, longest first, whose sums over the passes give each distance below `size` once."""
    passes = [[4**power * k for k in range(4) if 4**power * k < size] for power in range(16)]
    return [offsets for offsets in reversed(passes) if len(offsets) > 1]


def _windows(array: Array, offsets: list[int]) -> list[Array]:
    return [array[offset : len(array) - offsets[-1] + offset] for offset in offsets]


def _as_float(words: Array) -> Array:
    return lax.bitcast_convert_type(words, jnp.float32)


def _in_slabs(points: Array) -> Measure:
    """The points' first and third objectives cut the plane into cells. Over each cell, the point
    that is lowest in the second objective alone covers the height up to the next lowest.
    """
    size, order = len(points), ranking.order(points[:, 0], points[:, 1])
    place, (x, y, z) = ranking.scatter(order, indices(size)), take(points, order).T
    floors, strides = take(z, ranking.order(z)), _strides(size)
    widths, depths = (jnp.diff(jnp.minimum(edges, 1), append=1) for edges in (x, floors))
    levels = [
        ranking.ranks(column).astype(jnp.int16 if size < 2**15 else int) for column in points.T
    ]
    absent, top = (np.float32(height).view(np.int32) for height in (_ABSENT, 1))
    margin, heights = sum(offsets[-1] for offsets in strides), as_ordered_integers(jnp.abs(y))

    def measure(alive: Array) -> Any:
        own = jnp.where(take(alive, order), heights, absent)
        padded, starts = materialize(
            [jnp.pad(a, (margin + 1, 0), constant_values=2) for a in (own, z)]
        )
        lowest = jnp.where(starts[:, None] <= floors, padded[:, None], absent)
        second = jnp.full_like(lowest, top)
        for offsets in strides:
            (lowest, *others), (second, *seconds) = (_windows(a, offsets) for a in (lowest, second))
            for a, b in zip(others, seconds, strict=True):
                second = jnp.minimum(jnp.minimum(second, b), jnp.maximum(lowest, a))
                lowest = jnp.minimum(lowest, a)
            lowest, second = materialize((lowest, second))
        begins = lowest[1:] < lowest[:-1]
        area = jnp.maximum(_as_float(second[1:]) - _as_float(lowest[1:]), 0) * widths[:, None]
        area, lowest = materialize([jnp.pad(a, ((0, margin), (0, 0))) for a in (area, lowest[1:])])
        for offsets in strides:  # a point's cells in a slab follow each other
            owners = _windows(lowest[: len(area)], offsets)
            pieces = zip(owners, _windows(area, offsets), strict=True)
            area = materialize(
                functools.reduce(
                    jnp.add, (jnp.where(owner == owners[0], own, 0) for owner, own in pieces)
                )
            )
        worth = product(materialize(jnp.where(begins, area, 0)), depths)
        return take(worth, place), functools.partial(_waits_in_its_box, levels, alive)

    return measure


def _waits_in_its_box(levels: list[Array], alive: Array, rank: Array) -> Array:
    """A point that is no worse in all objectives but one limits another's region in that one.

    Only points within those limits can be its neighbours.
    """
    rank = materialize(rank.astype(levels[0].dtype))
    living = materialize([jnp.where(alive, level, len(level)) for level in levels])
    near = rank < rank[:, None]
    for m, level in enumerate(living):
        hems = rank != rank[:, None]
        for other in living[:m] + living[m + 1 :]:
            hems &= other <= other[:, None]
        near &= level <= materialize(jnp.where(hems, level, len(level)).min(axis=1))[:, None]
    return near.any(axis=1)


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
        owner, rival = first & mask, second & mask
        worth = jnp.zeros(size, jnp.float32).at[owner].add(far**objectives - near**objectives)

        def waits(rank: Array) -> Array:
            ahead = take(rank, owner) - take(rank, rival)
            later = jnp.where(ahead > 0, owner, rival)
            return jnp.zeros(size, bool).at[later].max(ahead != 0)

        return worth * share, waits

    return measure

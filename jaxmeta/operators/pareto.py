"""Non-dominated sorting and crowding distance. All objectives are minimised; none is NaN."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..base.kernels import PLAIN, backend, indices, materialize, product, take
from ..core.state import Population
from . import ranking

_MOST_SQUARED = 512
"""On a GPU, up to this many points a few products of matrices replace a loop over the fronts,
each test of which waits for the host. Their work grows with the cube of the number."""
_PEELS_FOR_A_WAIT = 4


def dominates(first: Array, second: Array) -> Array:
    """Whether `first` is nowhere worse than `second` and somewhere better, along the last axis.

    Args:
        first, second: Objectives to minimise, which broadcast.

    Returns:
        Flags, without the last axis.

    Example:
        >>> print(jm.operators.dominates(jnp.array([1, 2]), jnp.array([1, 3])))
        True
    """
    pairs = [(first[..., m], second[..., m]) for m in range(first.shape[-1])]
    nowhere_worse = functools.reduce(jnp.logical_and, (a <= b for a, b in pairs))
    return nowhere_worse & functools.reduce(jnp.logical_or, (a < b for a, b in pairs))


def beats(first: Population, second: Population) -> Array:
    """At [..., i, j], whether member i of `first` dominates member j of `second`.

    Less violation dominates; between feasible points, the objectives decide.
    """
    by_objectives = dominates(first.f[..., :, None, :], second.f[..., None, :, :])
    if not first.violations.shape[-1]:
        return by_objectives
    mine = first.violation[..., :, None]
    theirs = second.violation[..., None, :]
    return (mine < theirs) | (mine == 0) & (theirs == 0) & by_objectives


def front_numbers(f: Array, needed: int | None = None) -> Array:
    """Each point's front, 0 for the non-dominated.

    With `needed`, sorting may stop once that many points have a front; the rest share the next.

    Args:
        f: Objectives to minimise, a row for each point.
        needed: How many leading points must be in their right places; by default all.

    Returns:
        A number for each point.

    Example:
        >>> f = jnp.array([[1.0, 3.0], [2.0, 2.0], [3.0, 1.0], [3.0, 3.0]])
        >>> print(jm.operators.front_numbers(f))
        [0 0 0 1]
    """
    if _compares_all_pairs(f):
        return _peel(f, len(f) if needed is None else needed)
    ascending = ranking.order(*f.T)  # a point can now be dominated only by earlier ones
    sweep = _sweep_two_objectives if f.shape[1] == 2 else _sweep
    return ranking.scatter(ascending, sweep(take(f, ascending)))


def constrained_fronts(population: Population, needed: int | None = None) -> Array:
    """`front_numbers` of the feasible members; the others follow in order of violation."""
    if not population.violations.shape[-1]:
        return front_numbers(population.f, needed)
    feasible = population.violation == 0
    worst = len(population) if population.f.dtype == jnp.int16 else jnp.inf
    fronts = front_numbers(jnp.where(feasible[:, None], population.f, worst), needed)
    return jnp.where(feasible, fronts, len(population) + ranking.ranks(population.violation))


def _compares_all_pairs(f: Array) -> bool:
    """Past two objectives a sweep is quadratic too, and only saves memory.

    A GPU would make a sweep's steps one launch at a time.
    """
    if backend() not in ("cpu", PLAIN):
        return len(f) < 2**15
    return ranking.counts_comparisons(len(f)) or (f.shape[1] > 2 and len(f) <= 512)


def _levels(f: Array) -> Array:
    """Ranks, which order the points as `f` does and compare four times as many at a time."""
    if f.dtype == jnp.int16:
        return f
    return materialize(jax.vmap(ranking.ranks)(f.T).astype(jnp.int16)).T


def _peel(f: Array, needed: int) -> Array:
    """Take away the points that none of those left dominates, again and again."""
    levels = _levels(f)
    dominated_by = materialize(dominates(levels[None], levels[:, None]))
    on_a_cpu = backend() in ("cpu", PLAIN)
    if not on_a_cpu and len(f) <= _MOST_SQUARED:
        return _up_to(needed, _longest_chains(dominated_by, needed))

    def next_fronts(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        fronts, left = carry
        for _ in range(1 if on_a_cpu else _PEELS_FOR_A_WAIT):
            left = (dominated_by & left).any(axis=1)
            fronts += left
        return fronts, left

    def goes_on(carry: tuple[Array, Array]) -> Array:
        return carry[1].sum(dtype=jnp.int32) > len(f) - needed

    left = dominated_by.any(axis=1)
    fronts = lax.while_loop(goes_on, next_fronts, (left.astype(jnp.int32), left))[0]
    return fronts if on_a_cpu else _up_to(needed, fronts)


def _longest_chains(dominated_by: Array, longest: int) -> Array:
    """A point's front is the length of the longest chain of points that dominate it.

    Each squaring of the matrix doubles the length that is seen, until that is `longest`.
    """
    fronts = dominated_by.any(axis=1).astype(jnp.int32)
    steps = 1
    while steps < longest:
        if steps > 1:  # only whether a sum is zero matters, so the shortest floats do
            links = dominated_by.astype(jnp.bfloat16)
            dominated_by = product(links, links) > 0
        fronts = jnp.where(dominated_by, steps + fronts, fronts[:, None]).max(axis=1)
        fronts = materialize(fronts)
        steps = 2 * steps
    return fronts


def _up_to(needed: int, fronts: Array) -> Array:
    """The fronts that hold the first `needed` points, and all later ones as one."""
    return jnp.minimum(fronts, jnp.where(ranking.ranks(fronts) < needed, fronts + 1, 0).max())


def _sweep_two_objectives(f: Array) -> Array:
    """A point joins the first front whose lowest second objective is above its own: n log n."""
    size = len(f)
    repeated = (f == jnp.roll(f, 1, axis=0)).all(axis=1) & (indices(size) > 0)

    def place(carry: tuple[Array, Array, Array], point: tuple[Array, Array]) -> tuple:
        lowest, opened, previous = carry
        value, is_repeat = point
        front = jnp.where(is_repeat, previous, _first_above(value, lowest, opened))
        lowest = lax.dynamic_update_index_in_dim(lowest, value, front, 0)
        return (lowest, jnp.maximum(opened, front + 1), front), front

    start = (jnp.full(size, jnp.inf, f.dtype), jnp.int32(0), jnp.int32(0))
    return lax.scan(place, start, (f[:, 1], repeated))[1]


def _first_above(value: Array, ascending: Array, length: Array) -> Array:
    """Bisection of the first `length` entries, in a loop small enough to compile as one kernel."""

    def halve(span: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = span
        middle = (low + high) >> 1
        above = lax.dynamic_index_in_dim(ascending, middle, keepdims=False) > value
        return jnp.where(above, low, middle + 1), jnp.where(above, middle, high)

    return lax.while_loop(lambda span: span[0] < span[1], halve, (jnp.int32(0), length))[0]


def _sweep(f: Array) -> Array:
    """A point lies one front behind the last of those that dominate it: linear memory."""
    columns = materialize(f.T)

    def place(i: Array, fronts: Array) -> Array:
        behind = jnp.where(dominates(columns.T, f[i]), fronts + 1, 0).max()
        return lax.dynamic_update_index_in_dim(fronts, behind, i, 0)

    return lax.fori_loop(0, len(f), place, jnp.zeros(len(f), jnp.int32))


def crowding_distance(f: Array, fronts: Array, levels: Array | None = None) -> Array:
    """The gap between a point's two neighbours in its front, as a share of the front's range,
    summed over the objectives. It is infinite at a front's ends. `levels` are `f`'s ranks.

    Args:
        f: Objectives to minimise, a row for each point.
        fronts: Each point's front.
        levels: The ranks of `f`, if they are at hand.

    Returns:
        A distance for each point.

    Example:
        >>> f = jnp.array([[1.0, 3.0], [2.0, 2.0], [3.0, 1.0], [3.0, 3.0]])
        >>> print(jm.operators.crowding_distance(f, jnp.array([0, 0, 0, 1]))[:3])
        [inf  2. inf]
    """
    # Sorted by front and by any one objective, a front takes the places from `first` to `last`.
    size = len(f)
    first = ranking.ranks(fronts)

    def places(values: Array, level: Array | None) -> Array:
        if level is None or size**3 >= 2**31:
            return ranking.positions(first, values)
        # One integer holds all three keys, and one comparison orders them.
        return ranking.ranks((first * size + level) * size + indices(size))

    place = jax.vmap(places, in_axes=1)(f, levels)
    ends = jnp.zeros_like(first).at[first]
    last = take(ends.max(place[0], mode="promise_in_bounds", wrap_negative_indices=False), first)
    last = materialize(last)

    # All objectives are scattered as one long row, which is faster than a row for each.
    starts = size * indices(len(place))[:, None]
    ascending = ranking.scatter((starts + place).ravel(), f.T.ravel())

    def value_at(place: Array) -> Array:
        return take(ascending, starts + place)

    extent = value_at(last) - value_at(first)
    gap = value_at(jnp.minimum(place + 1, last)) - value_at(jnp.maximum(place - 1, first))
    # An objective on which the whole front agrees says nothing about crowding, and nor does one
    # with an infinite value, whose gaps would be NaN.
    telling = (extent > 0) & (extent < jnp.inf)
    at_an_end = (place == first) | (place == last)
    shares = materialize(jnp.where(telling, jnp.where(at_an_end, jnp.inf, gap / extent), 0))
    return jnp.where(first == last, jnp.inf, shares.sum(axis=0))


def crowded_order(population: Population, needed: int | None = None) -> Array:
    """The members' indices by front, and within a front the least crowded first.

    Args:
        population: Members with several objectives.
        needed: How many leading points must be in their right places; by default all.

    Returns:
        The indices, best first.

    Example:
        >>> f = jnp.array([[1.0, 3.0], [2.0, 2.0], [3.0, 1.0], [3.0, 3.0]])
        >>> print(jm.operators.crowded_order(jm.Population(f, f, jnp.zeros((4, 0))))[2:])
        [1 3]
    """
    levels = _levels(population.f) if _compares_all_pairs(population.f) else None
    ordinal = population if levels is None else dataclasses.replace(population, f=levels)
    fronts = constrained_fronts(ordinal, needed)
    if 2 * len(fronts) < 2**15:  # short integers are ranked faster
        fronts = fronts.astype(jnp.int16)
    return ranking.order(fronts, -crowding_distance(population.f, fronts, levels))


def repeats(population: Population) -> Array:
    """Which members have the same objectives and total violation as an earlier one."""
    columns = (*population.f.T, population.violation)
    size = len(population)
    if not ranking.counts_comparisons(size):
        return ranking.ranks(*columns) != ranking.positions(*columns)
    same = (column == column[:, None] for column in materialize(columns))
    earlier = indices(size) < indices(size)[:, None]
    return materialize(functools.reduce(jnp.logical_and, same, earlier).any(axis=1))

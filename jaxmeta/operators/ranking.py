"""Ranks and orders, by counting comparisons when that beats sorting.

Each function takes one or more key vectors without NaN; the first key decides first.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..base.kernels import PLAIN, backend, indices, materialize, take
from . import radix

_MOST_PASSES = 6
"""Past this, one sort with a comparison of all keys is the faster."""


def counts_comparisons(size: int) -> bool:
    """Whether the quadratic kernel is the faster at this size, on this backend."""
    return size <= {"cpu": 256, PLAIN: 0}.get(backend(), 2048)


def precedes(first: tuple[Array, ...], second: tuple[Array, ...], on_tie: Array | bool) -> Array:
    """Elementwise lexicographic `first < second`, and `on_tie` where all keys are equal."""
    a = first[-1]
    b = second[-1]
    if isinstance(on_tie, bool):
        result = a <= b if on_tie else a < b
    else:
        result = (a < b) | (a == b) & on_tie
    for a, b in zip(first[-2::-1], second[-2::-1], strict=True):
        result = (a < b) | (a == b) & result
    return result


def ranks(*keys: Array) -> Array:
    """How many elements are strictly less than each: ties share the lowest rank (0, 0, 2)."""
    size = len(keys[0])
    if counts_comparisons(size):
        return _count_preceding(keys)
    source = order(*keys)
    ascending = [take(key, source) for key in keys]
    differs = jnp.stack([key != jnp.roll(key, 1) for key in ascending]).any(axis=0)
    return scatter(source, lax.cummax(jnp.where(differs, indices(size), 0)))


def positions(*keys: Array) -> Array:
    """Each element's place in the stable ascending order."""
    size = len(keys[0])
    if counts_comparisons(size):
        return _count_preceding(keys, by_index=True)
    return scatter(order(*keys), indices(size))


def order(*keys: Array) -> Array:
    """The indices that sort the elements; equal ones keep their order."""
    size = len(keys[0])
    if counts_comparisons(size):
        return scatter(positions(*keys), indices(size))
    if backend() == "cpu" and radix.passes(keys) <= _MOST_PASSES:
        return radix.order(keys)
    return lax.sort((*keys, indices(size)), num_keys=len(keys))[-1]


def scatter(places: Array, values: Array) -> Array:
    """`values` rearranged so that value i is at `places[i]`, a permutation."""
    target = jnp.zeros_like(values).at[places]
    return target.set(
        values, unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False
    )


def _count_preceding(keys: tuple[Array, ...], by_index: bool = False) -> Array:
    """Several keys become one integer of their ranks: a few plain counts beat one of tuples."""
    size = len(keys[0])
    if len(keys) == 1 and not by_index:
        return _count_less(keys[0])
    digits = [_count_less(key) for key in keys]
    if by_index:
        digits.append(indices(size))
    combined = digits[0]
    span = size
    for digit in digits[1:]:
        if span * size >= 2**31:
            combined = _count_less(combined)
            span = size
        combined = combined * size + digit
        span = span * size
    return _count_less(combined)


def _count_less(key: Array) -> Array:
    key = materialize(key)
    if key.dtype == bool:
        key = key.astype(jnp.int16)
    highest = jnp.inf if jnp.issubdtype(key.dtype, jnp.floating) else jnp.iinfo(key.dtype).max
    # A count as wide as the key adds a vector's comparisons without repacking them.
    width = max(16, 8 * key.dtype.itemsize)
    counts = (_in_whole_vectors(key, highest) < key[:, None]).sum(axis=1, dtype=f"int{width}")
    return materialize(counts.astype(jnp.int32))


def _in_whole_vectors(row: Array, fill: Any) -> Array:
    """`row`, padded for a CPU, which would take a last few elements one by one."""
    spare = -len(row) % min(64, 256 // row.dtype.itemsize)
    if backend() != "cpu" or not 0 < spare < len(row):
        return row
    return materialize(lax.pad(row, jnp.asarray(fill, row.dtype), [(0, spare, 0)]))

"""Cheap random draws that fuse with their consumers.

A draw hashes each element's position with Wellons's `triple32` integer mixer ("Prospecting for
Hash Functions"), keyed by 64 bits of an ordinary JAX key. It runs several times faster than
threefry, and compiles sooner. It is not cryptographic.
"""

import copy
import functools
import hashlib
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .enclosing import enclosing, is_mapped_by, loops_around, member_index
from .errors import InputError, size_of, whole_number
from .kernels import float_dtype, indices, materialize, once_on_a_cpu

Shape = int | tuple[int, ...]
_HASHED_APART = 256
"""From this size a matrix is hashed in its own kernel, as one long row that vectorises fully."""


def _mix(counter: Array, first: Array | np.uint32, second: Array) -> Array:
    x = counter + first
    x = (x ^ (x >> 17)) * np.uint32(0xED5AD4BB) ^ second
    x = (x ^ (x >> 11)) * np.uint32(0xAC4C1B51)
    x = (x ^ (x >> 15)) * np.uint32(0x31848BAB)
    return x ^ (x >> 14)


_mix = jax.jit(_mix, inline=True)  # traced once for each shape, not once for each draw


def _folded(index: Any, first: Array, second: Array) -> Array:
    halves = jnp.asarray(index).astype(jnp.uint32) ^ np.array([0, 0x9E3779B9], np.uint32)
    return _mix(_mix(halves, first, second), second, first)


def raw_key(key: Any) -> Array:
    """The two 32-bit words of a typed or raw JAX key."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if getattr(key, "dtype", None) != np.uint32 or key.shape not in ((2,), (4,)):
        raise InputError(
            f"key must be one JAX key, such as jax.random.key(0), got {key!r}; "
            "for many keys, use jax.vmap"
        )
    if key.shape == (2,):
        return jnp.asarray(key)
    return _mix(key[:2], np.uint32(0), key[2:])


def typed(raw: Any) -> Array:
    """Pairs of 32-bit words as ordinary JAX keys."""
    return jax.random.wrap_key_data(raw, impl="threefry2x32")


def raw_trial_keys(seed: int, trials: int) -> np.ndarray:
    """The raw key of each trial, made on the host so that nothing compiles."""
    seed = whole_number("seed", seed, 0)
    digests = (hashlib.blake2b(f"{seed}/{i}".encode(), digest_size=8) for i in range(trials))
    words = np.frombuffer(b"".join(digest.digest() for digest in digests), "<u4")
    return words.reshape(trials, 2).astype(np.uint32)


def trial_keys(seed: int, trials: int) -> Array:
    """The keys that `run` gives its trials. Key i depends only on `seed` and i.

    Args:
        seed: As in `run`.
        trials: How many keys.

    Returns:
        An array of JAX keys.

    Example:
        >>> jm.trial_keys(seed=0, trials=4).shape
        (4,)
    """
    return typed(raw_trial_keys(seed, size_of("trials", trials)))


class Random:
    """A source of draws for one call of `ask` or `tell`.

    Each call site gets a stream of its own while the function is traced, so there are no keys to
    split. Inside a `jax.vmap`, each member draws its own numbers. Inside a `lax` loop, draw from
    `random.fold(index)`; any other draw there would repeat itself, and is refused.

    Args:
        key: A JAX key.
        name: Sources with the same key and other names draw other numbers.
        words: Another name for `key`.

    Example:
        >>> random = jm.Random(jax.random.key(0))
        >>> random.normal((4, 3)).shape
        (4, 3)
    """

    raw_key: Array
    _halves: Any
    _name: str
    _draws: int
    _maps: int
    _loops: int
    """How many of the enclosing `vmap`s and loops, from the outermost in, its key varies with."""

    def __init__(self, key: Array | None = None, name: str = "", *, words: Any = None) -> None:
        if key is not None and words is not None:
            raise InputError("words is another name for key; give only one")
        given: Any = words if key is None else key
        self.words = raw_key(np.array(given, "u4") if isinstance(given, list | tuple) else given)
        # Keys that differ in a few bits, as those of neighbouring seeds do, would draw alike.
        vars(self).update(vars(self.unmixed(_folded(0, *self.words), name)), words=self.words)

    @classmethod
    def unmixed(cls, raw: Array, name: str = "") -> "Random":
        """A source whose raw key is random already, or that will only be folded."""
        random = object.__new__(cls)
        random.words = raw
        random.raw_key = raw
        random._name = name
        random._draws = 0
        random._halves = jnp.unstack(jnp.asarray(raw))
        around = enclosing()
        random._maps = len(around.maps)
        random._loops = around.loops
        return random

    def named(self, name: str) -> "Random":
        """A source with the same key, and other draws."""
        random = copy.copy(self)
        random._name = name
        random._draws = 0
        return random

    def fold(self, index: Any) -> "Random":
        """An independent source for each value of the traced integer `index`."""
        random = Random.unmixed(self.folded(index))
        random._loops = max(self._loops, loops_around(index))
        return random

    def folded(self, index: Any) -> Array:
        """The raw key of `fold(index)`."""
        maps = [vmap for vmap in enclosing().maps[self._maps :] if not is_mapped_by(vmap, index)]
        return _folded(index, *self._stream(self._halves_in(maps)))

    def row_keys(self, rows: int) -> Array:
        """A raw key for each candidate, for a function that draws."""
        return self.named("noise").bits((rows, 2))

    def key(self, shape: Shape = ()) -> Array:
        """Ordinary JAX keys, for `jax.random` and for users' functions."""
        return typed(self.bits((*_tuple(shape), 2)))

    def bits(self, shape: Shape = ()) -> Array:
        """Uniform 32-bit words."""
        shape = _tuple(shape)
        words = _mix(lax.iota(jnp.uint32, math.prod(shape)), *self._stream(self._halves_here()))
        if len(shape) > 1 and words.size >= _HASHED_APART:
            words = once_on_a_cpu(words)
        return words.reshape(shape)

    def uniform(self, shape: Shape = ()) -> Array:
        """Uniform on (0, 1), with 23 random bits in float32 and 52 in float64."""
        if float_dtype() == np.float32:
            return self.coarse_uniform(shape)
        return self._integer(shape, 26) * 2.0**-26 + (self._integer(shape, 26) + 0.5) * 2.0**-52

    def coarse_uniform(self, shape: Shape = ()) -> Array:
        """Uniform on (0, 1) from one word, 31 bits in float64: for multipliers, not positions."""
        width = 23 if float_dtype() == np.float32 else 31
        return (self._integer(shape, width) + 0.5) * 2.0**-width

    factor = coarse_uniform  # its released name

    def symmetric(self, shape: Shape = ()) -> Array:
        """Uniform on (-1, 1) in float32, whose logarithm and the like are several times cheaper."""
        return (self._integer(shape, 23, jnp.float32) + 0.5) * 2.0**-22 - 1

    def normal(self, shape: Shape = ()) -> Array:
        """Standard normal, at float32 resolution: the tails end at 5.3."""
        flat = materialize(lax.erf_inv(self.symmetric(math.prod(_tuple(shape)))))
        return flat.reshape(shape).astype(float_dtype()) * math.sqrt(2)

    def bernoulli(self, probability: Any, shape: Shape = ()) -> Array:
        """True with `probability`, resolved to 2^-30; exactly never at 0 and always at 1."""
        return chance(probability, self.bits(shape))

    def integers(self, count: Any, shape: Shape = ()) -> Array:
        """Uniform on 0 .. count - 1. `count` may be a traced array."""
        return below(count, self.bits(shape))

    def others(self, count: Any, taken: list[Array], draws: int) -> list[Array]:
        """`draws` index arrays below `count` that differ from each other and from all of `taken`.

        The arrays of `taken` must differ from each other too; an entry of `count` or more in any
        but the first excludes nothing. A draw from the free slots steps over the taken ones.
        """
        free = count - 1 - sum((index < count).astype(jnp.int32) for index in taken[1:])
        ascending: list[Array] = functools.reduce(_insert, taken, [])
        drawn: list[Array] = []
        shape = taken[0].shape
        # One hash for all the draws, each in a stream of its own.
        salts = np.stack([self._salt() for _ in range(draws)], axis=1)[..., None]
        counter = lax.broadcasted_iota(jnp.uint32, (draws, taken[0].size), 1)
        first, second = self._halves_here()
        words = _mix(counter, first + salts[0], second ^ salts[1])
        used = np.arange(draws, dtype=np.int32).reshape(-1, *[1] * len(shape))
        for index in jnp.unstack(below(free - used, words.reshape(draws, *shape))):
            ascending = _insert(ascending, drawn[-1]) if drawn else ascending
            for excluded in ascending:
                index = index + (index >= excluded)
            drawn.append(index)
        return list(jnp.unstack(once_on_a_cpu(jnp.stack(drawn))))

    def roulette(self, weights: Array, shape: Shape = ()) -> Array:
        """Indices drawn in proportion to `weights`, which are finite and not all zero."""
        edges = jnp.cumsum(weights)
        method = "compare_all" if weights.size <= 256 else "scan"
        index = jnp.searchsorted(edges, self.coarse_uniform(shape) * edges[-1], method=method)
        last = jnp.max(jnp.where(weights > 0, indices(weights.size), 0))
        return materialize(jnp.minimum(index.astype(jnp.int32), last))

    def _integer(self, shape: Shape, width: int, dtype: Any = None) -> Array:
        # AVX2 converts only signed integers to floats.
        return (self.bits(shape) >> (32 - width)).astype(jnp.int32).astype(dtype or float_dtype())

    def _salt(self) -> np.ndarray:
        self._draws += 1
        label = f"{self._name}/{self._draws}".encode()
        return np.frombuffer(hashlib.blake2b(label, digest_size=8).digest(), "<u4")

    def _stream(self, halves: Sequence[Array]) -> tuple[Array, Array]:
        salt = self._salt()
        return halves[0] + salt[0], halves[1] ^ salt[1]

    def _halves_here(self) -> Sequence[Array]:
        """The two words of the key for a draw at the caller's place in the code."""
        around = enclosing()
        if around.loops > self._loops:
            raise InputError(
                "a draw from `random` inside a lax loop (scan, map, fori_loop or while_loop) would "
                "give the same numbers in every iteration. Draw from random.fold(i), where i is "
                "the loop's counter, or draw before the loop"
            )
        return self._halves_in(around.maps[self._maps :])

    def _halves_in(self, maps: Sequence[object]) -> Sequence[Array]:
        """The two words of the key, made different for each member of these `vmap`s."""
        halves = self._halves
        for vmap in maps:
            halves = jnp.unstack(_folded(member_index(vmap), *halves))
        return halves


def chance(probability: Any, words: Array) -> Array:
    """Random words as flags that are true with `probability`."""
    return (words >> 2).astype(jnp.int32) < (jnp.asarray(probability) * 2.0**30).astype(jnp.int32)


def below(count: Any, words: Array) -> Array:
    """Random words as integers from 0 to count - 1."""
    count = count if isinstance(count, int | np.ndarray) else jnp.int32(count)
    halved = words >> 1
    if float_dtype() == np.float32:  # 23 bits would favour some values of a large count
        return lax.rem(*jnp.broadcast_arrays(halved.astype(jnp.int32), count))
    # AVX2 converts only signed integers to floats.
    return ((halved.astype(jnp.int32).astype(float) + 0.5) * (count * 2.0**-31)).astype(jnp.int32)


def _insert(ascending: list[Array], index: Array) -> list[Array]:
    merged = []
    for existing in ascending:
        merged.append(jnp.minimum(existing, index))
        index = jnp.maximum(existing, index)
    return [*merged, index]


def _tuple(shape: Shape) -> tuple[int, ...]:
    return (shape,) if isinstance(shape, int) else tuple(shape)

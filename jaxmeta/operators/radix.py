"""A stable order from sorts of single integers, which XLA's CPU backend does five times faster.

The keys' bits are laid end to end and cut into digits. Each pass sorts one digit, the least
significant first, with every element's present place in the low bits of the same word.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.kernels import indices, int_dtype, take, update_if


def passes(keys: Sequence[Array]) -> int:
    """How many sorts `order` would take."""
    return -(-sum(map(_width, keys)) // _digit_width(len(keys[0])))


def order(keys: Sequence[Array]) -> Array:
    """The indices that sort by `keys`, which hold no NaN. The first key decides first."""
    size = len(keys[0])
    width = _digit_width(size)
    place_bits = _word_width() - width

    def sort_by(ascending: Array, digit: Array) -> tuple[Array, None]:
        places = lax.sort(take(digit, ascending) << place_bits | indices(size)) % 2**place_bits
        return take(ascending, places.astype(jnp.int32)), None

    def exact(_: Array) -> Array:
        return lax.scan(sort_by, indices(size), _digits(keys, width))[0]

    if len(keys) > 1 or keys[0].dtype != np.float64:
        return exact(keys[0])
    # Doubles seldom differ in their last digits alone, and to check for that is cheap.
    leading = (_ordered_bits(keys[0]) >> _width(keys[0]) - width).astype(int_dtype())
    rough = sort_by(indices(size), leading)[0]
    ordered = take(keys[0], rough)
    return update_if((ordered[1:] < ordered[:-1]).any(), exact, rough)


def _digits(keys: Sequence[Array], width: int) -> Array:
    digits = [jnp.zeros(len(keys[0]), int_dtype())] * passes(keys)
    filled = 0
    for key in reversed(keys):
        bits = _ordered_bits(key)
        used = 0
        while used < _width(key):
            digit, offset = divmod(filled, width)
            count = min(_width(key) - used, width - offset)
            piece = bits >> used & bits.dtype.type(2**count - 1)
            digits[digit] |= piece.astype(int_dtype()) << offset
            used = used + count
            filled = filled + count
    return jnp.stack(digits)


def _ordered_bits(key: Array) -> Array:
    """Unsigned integers that compare as `key` does."""
    unsigned = np.dtype(f"uint{_width(key)}")
    top = unsigned.type(2 ** (_width(key) - 1))
    if jnp.issubdtype(key.dtype, jnp.floating):
        bits = lax.bitcast_convert_type(key, unsigned)
        return jnp.where(key == 0, top, jnp.where(key < 0, ~bits, bits | top))
    bits = key.astype(unsigned)
    return bits ^ top if jnp.issubdtype(key.dtype, jnp.signedinteger) else bits


def _width(key: Array) -> int:
    return 8 * key.dtype.itemsize


def _word_width() -> int:
    return 8 * int_dtype().itemsize - 1  # less the sign


def _digit_width(size: int) -> int:
    return max(1, _word_width() - (size - 1).bit_length())

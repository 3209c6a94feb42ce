"""The basic functions of CEC 2022, of a shifted and rotated point. Each is 0 at the origin."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.kernels import materialize, power
from ..classic import sin_pi, sine

_SCHWEFEL_X = 420.9687462275036
_SCHWEFEL_DEPTH = 418.9828872724338


def _cosine(angle: Array) -> Array:
    return 1 - 2 * sin_pi(angle / (2 * math.pi)) ** 2


def zakharov(z: Array) -> Array:
    weighted = jnp.sum(0.5 * np.arange(1, len(z) + 1) * z)
    return jnp.sum(z**2) + weighted**2 + weighted**4


def _valley(z: Array, following: Array) -> Array:
    return 100 * ((z + 1) ** 2 - (following + 1)) ** 2 + z**2


def rosenbrock(z: Array) -> Array:
    z = 0.02048 * z
    return jnp.sum(_valley(z[:-1], z[1:]))


def schaffer_f7(z: Array) -> Array:
    radius = jnp.sqrt(z[:-1] ** 2 + z[1:] ** 2)
    ripple = sin_pi(materialize(50 / math.pi * power(radius, 0.2))) ** 2
    return jnp.mean(jnp.sqrt(radius) * (1 + ripple)) ** 2


def rastrigin(z: Array) -> Array:
    z = 0.0512 * z
    return jnp.sum(z**2 + 20 * sin_pi(z) ** 2)


def levy(z: Array) -> Array:
    w = z / 4  # less 1, which changes no squared sine
    inner = jnp.sum(w[:-1] ** 2 * (1 + 10 * sin_pi(w[:-1] + 1 / math.pi) ** 2))
    return sin_pi(w[0]) ** 2 + inner + w[-1] ** 2 * (1 + sin_pi(2 * w[-1]) ** 2)


def bent_cigar(z: Array) -> Array:
    return z[0] ** 2 + 1e6 * jnp.sum(z[1:] ** 2)


def discus(z: Array) -> Array:
    return 1e6 * z[0] ** 2 + jnp.sum(z[1:] ** 2)


def elliptic(z: Array) -> Array:
    return jnp.sum(1e6 ** np.linspace(0, 1, len(z)) * z**2)


def _cat_parts(z: Array) -> tuple[Array, Array, Array]:
    z = 0.05 * z - 1
    squares = jnp.sum(z**2)
    total = jnp.sum(z)
    return squares, total, (0.5 * squares + total) / len(z) + 0.5


def hgbat(z: Array) -> Array:
    squares, total, bowl = _cat_parts(z)
    return jnp.sqrt(jnp.abs((squares - total) * (squares + total))) + bowl


def happy_cat(z: Array) -> Array:
    squares, _, bowl = _cat_parts(z)
    return jnp.sqrt(jnp.sqrt(jnp.abs(squares - len(z)))) + bowl


def katsuura(z: Array) -> Array:
    size = len(z)
    doubled = 0.05 * z[:, None] * 2.0 ** np.arange(1, 33)
    teeth = jnp.sum(jnp.abs(doubled - jnp.round(doubled)) * 0.5 ** np.arange(1, 33), axis=1)
    product = jnp.prod(1 + np.arange(1, size + 1) * teeth)
    return 10 / size**2 * (power(product, 10 / size**1.2) - 1)


def griewank(z: Array) -> Array:
    z = 6 * z
    return 1 + jnp.sum(z**2) / 4000 - jnp.prod(_cosine(z / np.sqrt(np.arange(1, len(z) + 1))))


def griewank_rosenbrock(z: Array) -> Array:
    valley = _valley(0.05 * z, 0.05 * jnp.roll(z, -1))
    return jnp.sum(valley**2 / 4000 - _cosine(valley) + 1)


def schwefel(z: Array) -> Array:
    """Beyond ±500 the function is folded back, with a penalty."""
    z = 10 * z + _SCHWEFEL_X
    size = jnp.abs(z)
    folded = jnp.where(size > 500, 500 * (1 + jnp.floor(size / 500)) - size, size)
    penalty = (jnp.maximum(size - 500, 0) / 100) ** 2 / len(z)
    return jnp.sum(_SCHWEFEL_DEPTH - jnp.sign(z) * folded * sine(jnp.sqrt(folded)) + penalty)


def schaffer_f6(z: Array) -> Array:
    squares = z**2 + jnp.roll(z, -1) ** 2
    ripple = sin_pi(jnp.sqrt(squares) / math.pi) ** 2
    return jnp.sum(0.5 + (ripple - 0.5) / (1 + 0.001 * squares) ** 2)

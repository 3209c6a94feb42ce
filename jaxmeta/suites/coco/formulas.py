"""The formulas of the BBOB functions, less their least values.

Functions that differ only in `data` have one formula, and so share a compiled program.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.kernels import materialize, product
from ..classic import sin_pi, sine

Data = dict[str, Array]
SCHWEFEL_X = 4.2096874637
LUNACEK_X = 2.5


def _ramp(z: Array) -> np.ndarray:
    return np.linspace(0, 1, len(z))


def _oscillated(z: Array) -> Array:
    """T_osz."""
    logarithm = materialize(jnp.log(jnp.where(z == 0, 1, jnp.abs(z))))
    fast = jnp.where(z > 0, 10, 5.5)
    slow = jnp.where(z > 0, 7.9, 3.1)
    waves = sine(fast * logarithm) + sine(slow * logarithm)
    return materialize(z * jnp.exp(0.049 * waves))


def _skewed(z: Array, beta: float) -> Array:
    """T_asy."""
    positive = jnp.where(z > 0, z, 1)
    return materialize(z * jnp.exp(beta * _ramp(z) * jnp.sqrt(positive) * jnp.log(positive)))


def _outside(x: Array) -> Array:
    """f_pen."""
    return jnp.sum(jnp.maximum(jnp.abs(x) - 5, 0) ** 2)


def _moved(x: Array, data: Data) -> Array:
    return product(data["turn"], x - data["optimum"])


def _ripples(z: Array) -> Array:
    return 20 * jnp.sum(sin_pi(z) ** 2)


def _valley_terms(x: Array, data: Data) -> Array:
    z = product(data["turn"], x) + data["lift"]
    return 100 * (z[:-1] ** 2 - z[1:]) ** 2 + (z[:-1] - 1) ** 2


def sphere(x: Array, data: Data) -> Array:
    return jnp.sum((x - data["optimum"]) ** 2)


def ellipsoid(x: Array, data: Data) -> Array:
    return jnp.sum(data["weights"] * _oscillated(_moved(x, data)) ** 2)


def rastrigin(x: Array, data: Data) -> Array:
    z = product(data["then"], _skewed(_oscillated(_moved(x, data)), 0.2))
    return _ripples(z) + jnp.sum(z**2)


def bueche_rastrigin(x: Array, data: Data) -> Array:
    z = _oscillated(x - data["optimum"]) * 10 ** (_ramp(x) / 2)
    z = jnp.where((z > 0) & (np.arange(len(x)) % 2 == 0), 10 * z, z)
    return _ripples(z) + jnp.sum(z**2) + 100 * _outside(x)


def linear_slope(x: Array, data: Data) -> Array:
    return jnp.sum(10 ** _ramp(x) * jnp.maximum(5 - jnp.sign(data["optimum"]) * x, 0))


def attractive_sector(x: Array, data: Data) -> Array:
    z = _moved(x, data)
    return _oscillated(jnp.sum(jnp.where(z * data["optimum"] > 0, 100 * z, z) ** 2)) ** 0.9


def step_ellipsoid(x: Array, data: Data) -> Array:
    """Its lowest step is flat, as in `ioh`. The report and COCO tilt it, by up to 5e-7."""
    smooth = _moved(x, data)
    steps = jnp.where(jnp.abs(smooth) > 0.5, 1, 10)
    z = product(data["then"], jnp.floor(0.5 + steps * smooth) / steps)
    return 0.1 * jnp.sum(100 ** _ramp(z) * z**2) + _outside(x)


def rosenbrock(x: Array, data: Data) -> Array:
    return jnp.sum(_valley_terms(x, data))


def bent_cigar(x: Array, data: Data) -> Array:
    z = product(data["turn"], _skewed(_moved(x, data), 0.5))
    return z[0] ** 2 + 1e6 * jnp.sum(z[1:] ** 2)


def sharp_ridge(x: Array, data: Data) -> Array:
    """Past 40 variables the ridge widens, as in `ioh`."""
    width = math.ceil(len(x) / 40)
    along, across = jnp.split(_moved(x, data) ** 2 / width, [width])
    return along.sum() + 100 * jnp.sqrt(across.sum())


def different_powers(x: Array, data: Data) -> Array:
    return jnp.sqrt(jnp.sum(jnp.abs(_moved(x, data)) ** (2 + 4 * _ramp(x))))


def weierstrass(x: Array, data: Data) -> Array:
    z = product(data["then"], _oscillated(_moved(x, data)))
    # cos 2π 3ᵏ (z + ½) - cos π 3ᵏ = 2 sin² π 3ᵏ z
    k = np.arange(12).repeat(len(z))
    waves = jnp.sum(2 * 0.5**k * sin_pi(3.0**k * materialize(jnp.tile(z, 12))) ** 2)
    return 10 * (waves / len(z)) ** 3 + 10 / len(x) * _outside(x)


def schaffer(x: Array, data: Data) -> Array:
    z = product(data["then"], _skewed(_moved(x, data), 0.5))
    s = jnp.sqrt(z[:-1] ** 2 + z[1:] ** 2)
    waves = sin_pi(50 / math.pi * materialize(s**0.2)) ** 2
    return jnp.mean(jnp.sqrt(s) * (1 + waves)) ** 2 + 10 * _outside(x)


def griewank_rosenbrock(x: Array, data: Data) -> Array:
    s = _valley_terms(x, data)
    return 10 * jnp.mean(s / 4000 + 2 * sin_pi(s / (2 * math.pi)) ** 2)


def schwefel(x: Array, data: Data) -> Array:
    offset = 2 * jnp.sign(data["optimum"]) * x - SCHWEFEL_X
    z = 10 ** (_ramp(x) / 2) * (offset + 0.25 * jnp.pad(offset[:-1], (1, 0))) + SCHWEFEL_X
    depth = jnp.mean(z * sine(10 * jnp.sqrt(jnp.abs(z))))
    return 4.189828872724339 - depth + 100 * _outside(z)


def gallagher(x: Array, data: Data) -> Array:
    z = materialize(product(data["turn"], x))
    distances = jnp.sum(data["widths"] * (z[:, None] - data["places"]) ** 2, axis=0)
    # Each peak's height there, as its logarithm's distance below that of 10.
    shortfall = jnp.min(distances / (2 * len(x)) + (data["log_heights"][0] - data["log_heights"]))
    return _oscillated(-10 * jnp.expm1(-shortfall)) ** 2 + _outside(x)


def katsuura(x: Array, data: Data) -> Array:
    z = materialize(_moved(x, data))
    n = len(x)
    scales = 2.0 ** np.arange(1, 33)
    teeth = jnp.sum(jnp.abs(z[:, None] * scales - jnp.round(z[:, None] * scales)) / scales, axis=1)
    logarithm = jnp.sum(jnp.log1p(np.arange(1, n + 1) * teeth))
    return 10 / n**2 * jnp.expm1(10 / n**1.2 * logarithm) + _outside(x)


def lunacek(x: Array, data: Data) -> Array:
    n = len(x)
    signed = 2 * jnp.sign(data["optimum"]) * x
    flatness = 1 - 1 / (2 * math.sqrt(n + 20) - 8.2)
    other = -math.sqrt((LUNACEK_X**2 - 1) / flatness)
    funnels = jnp.sum((signed - LUNACEK_X) ** 2), n + flatness * jnp.sum((signed - other) ** 2)
    ripples = _ripples(product(data["turn"], signed - LUNACEK_X))
    return jnp.minimum(*funnels) + ripples + 1e4 * _outside(x)

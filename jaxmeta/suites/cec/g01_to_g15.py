"""CEC 2006 problems g01 to g15, with the symbols and constraint order of Liang et al."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...problem.values import Evaluation


def g01(x: Array) -> Evaluation:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, _ = x
    f = 5 * jnp.sum(x[:4] - x[:4] ** 2) - jnp.sum(x[4:])
    ineq = [
        2 * x1 + 2 * x2 + x10 + x11 - 10,
        2 * x1 + 2 * x3 + x10 + x12 - 10,
        2 * x2 + 2 * x3 + x11 + x12 - 10,
        x[9:12] - 8 * x[:3],
        x10 - 2 * x4 - x5,
        x11 - 2 * x6 - x7,
        x12 - 2 * x8 - x9,
    ]
    return Evaluation(f, ineq)


def g02(x: Array) -> Evaluation:
    n = len(x)
    cos_squared = jnp.cos(x) ** 2
    bumps = jnp.sum(cos_squared**2) - 2 * jnp.prod(cos_squared)
    norm = jnp.sqrt(jnp.sum(np.arange(1, n + 1) * x**2))
    return Evaluation(-jnp.abs(bumps) / norm, [0.75 - jnp.prod(x), jnp.sum(x) - 7.5 * n])


def g03(x: Array) -> Evaluation:
    n = len(x)
    return Evaluation(-(n ** (n / 2)) * jnp.prod(x), eq=jnp.sum(x**2) - 1)


def g04(x: Array) -> Evaluation:
    x1, x2, x3, x4, x5 = x
    f = 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141
    u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    return Evaluation(f, [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w])


def g05(x: Array) -> Evaluation:
    x1, x2, x3, x4 = x
    f = 3 * x1 + 1e-6 * x1**3 + 2 * x2 + 2e-6 / 3 * x2**3
    eq = [
        1000 * (jnp.sin(-x3 - 0.25) + jnp.sin(-x4 - 0.25)) + 894.8 - x1,
        1000 * (jnp.sin(x3 - 0.25) + jnp.sin(x3 - x4 - 0.25)) + 894.8 - x2,
        1000 * (jnp.sin(x4 - 0.25) + jnp.sin(x4 - x3 - 0.25)) + 1294.8,
    ]
    return Evaluation(f, [x3 - x4 - 0.55, x4 - x3 - 0.55], eq)


def g06(x: Array) -> Evaluation:
    x1, x2 = x
    ineq = [100 - (x1 - 5) ** 2 - (x2 - 5) ** 2, (x1 - 6) ** 2 + (x2 - 5) ** 2 - 82.81]
    return Evaluation((x1 - 10) ** 3 + (x2 - 20) ** 3, ineq)


# Tables are copied at each use: JAX 0.10 mistypes one array that is traced in both precisions.
_G07_WEIGHTS = np.array([1, 4, 1, 2, 5, 7, 2, 1])
_G07_CENTRE = np.array([10, 5, 3, 1, 0, 11, 10, 7])


def g07(x: Array) -> Evaluation:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    separable = jnp.sum(_G07_WEIGHTS.copy() * (x[2:] - _G07_CENTRE.copy()) ** 2)
    f = x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + separable + 45
    ineq = [
        4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
        10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
        3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
        5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
        x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
        0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
        -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
    ]
    return Evaluation(f, ineq)


def g08(x: Array) -> Evaluation:
    x1, x2 = x
    sin1, sin2 = jnp.sin(2 * jnp.pi * x)
    # Dividing before cubing keeps a small x1 from underflowing.
    f = -((sin1 / x1) ** 3) * sin2 / (x1 + x2)
    return Evaluation(f, [x1**2 - x2 + 1, 1 - x1 + (x2 - 4) ** 2])


def g09(x: Array) -> Evaluation:
    x1, x2, x3, x4, x5, x6, x7 = x
    f = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    f += 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7
    ineq = [
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
    ]
    return Evaluation(f, ineq)


def g10(x: Array) -> Evaluation:
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    ineq = [
        0.0025 * (x4 + x6) - 1,
        0.0025 * (x5 + x7 - x4) - 1,
        0.01 * (x8 - x5) - 1,
        x1 * (100 - x6) + 833.33252 * x4 - 83333.333,
        x2 * (x4 - x7) + 1250 * (x5 - x4),
        x3 * (x5 - x8) + 2500 * (500 - x5),
    ]
    return Evaluation(x1 + x2 + x3, ineq)


def g11(x: Array) -> Evaluation:
    x1, x2 = x
    return Evaluation(x1**2 + (x2 - 1) ** 2, eq=x2 - x1**2)


def g12(x: Array) -> Evaluation:
    # The 729 centres form the grid {1, ..., 9}³, so rounding finds the nearest.
    nearest_centre = jnp.clip(jnp.round(x), 1, 9)
    f = jnp.sum((x - 5) ** 2) / 100 - 1
    return Evaluation(f, jnp.sum((x - nearest_centre) ** 2) - 0.0625)


def g13(x: Array) -> Evaluation:
    x1, x2, x3, x4, x5 = x
    eq = [jnp.sum(x**2) - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1]
    return Evaluation(jnp.exp(x1 * x2 * x3 * x4 * x5), eq=eq)


_G14_C = -np.array([6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179])


def g14(x: Array) -> Evaluation:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    eq = [
        x1 + 2 * x2 + 2 * x3 + x6 + x10 - 2,
        x4 + 2 * x5 + x6 + x7 - 1,
        x3 + x7 + x8 + 2 * x9 + x10 - 1,
    ]
    # Two logs, since the ratio of a tiny x to the sum can underflow to zero.
    log_share = jnp.log(x) - jnp.log(jnp.sum(x))
    return Evaluation(jnp.sum(x * (_G14_C.copy() + log_share)), eq=eq)


def g15(x: Array) -> Evaluation:
    x1, x2, x3 = x
    f = 1000 - x1**2 - 2 * x2**2 - x3**2 - x1 * x2 - x1 * x3
    return Evaluation(f, eq=[jnp.sum(x**2) - 25, 8 * x1 + 14 * x2 + 7 * x3 - 56])

"""CEC 2006 problems g16 to g24, with the symbols and constraint order of Liang et al."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.kernels import product
from ...problem.values import Evaluation

# Tables are copied at each use: JAX 0.10 mistypes one array that is traced in both precisions.
_G16_Y_RANGES = np.array(
    [
        (213.1, 405.23),
        (17.505, 1053.6667),
        (11.275, 35.03),
        (214.228, 665.585),
        (7.458, 584.463),
        (0.961, 265.916),
        (1.612, 7.046),
        (0.146, 0.222),
        (107.99, 273.366),
        (922.693, 1286.105),
        (926.832, 1444.046),
        (18.766, 537.141),
        (1072.163, 3247.039),
        (8961.448, 26844.086),
        (0.063, 0.386),
        (71084.33, 140000),
        (2802713, 12146108),
    ]
)
_BELOW_THEN_ABOVE = np.array([-1, 1])


def g16(x: Array) -> Evaluation:
    x1, x2, x3, x4, x5 = x
    y1 = x2 + x3 + 41.6
    y2 = 12.5 / (0.024 * x4 - 4.62) + 12
    y3 = x1 * (0.0003535 * x1 + 0.5311 + 0.08705 * y2) / (x1 * (0.052 + 0.002377 * y2) + 78)
    y4 = 19 * y3
    c4 = 0.04782 * (x1 - y3) + 0.1956 * (x1 - y3) ** 2 / x2 + 0.6376 * y4 + 1.594 * y3
    c6 = x1 - y3 - y4
    y5 = c6 * (0.95 - c4 / (100 * x2))
    y6 = c6 - y5
    c8 = 0.995 * (y4 + y5)
    y7 = c8 / y1
    y8 = c8 / 3798
    y9 = 96.82 / (y7 - 0.0663 * y7 / y8 - 0.3153) + 0.321 * y1
    y10 = 2.29 * y3 + 1.258 * y4 + 1.29 * y5 + 1.71 * y6
    y11 = 1.71 * x1 + 0.58 * y3 - 0.452 * y4
    c12 = 0.995 * y10 + 1998
    y12 = x1 * (12.3 / 752.3 + 1.75 * 0.995 * y2 / c12)
    y13 = c12 - 1.75 * y2
    c17 = y9 + x5
    y14 = 3623 + 64.4 * x2 + 58.4 * x3 + 146312 / c17
    c13 = 0.995 * y10 + 60.8 * x2 + 48 * x4 - 0.1121 * y14 - 5095
    y15 = y13 / c13
    y16 = 148000 - 331000 * y15 + y13 * (40 - 61 * y15)
    y17 = 1.413e7 - 1328 * y10 - 531 * y11 + (2324 * y10 - 2.874e7 * y2) / c12

    f = 0.1365 + 4.324e-3 * y5 + 0.0321 * y12 + 2.358e-5 * y13 + 1.17e-4 * y14 + 1.502e-6 * y16
    f += 1e-4 * (c13 - y13 / 0.52) / (1.104 - 0.72 * y15) + 37.48 * y2 / c12 - 5.843e-7 * y17
    y = jnp.stack([y1, y2, y3, y4, y5, y6, y7, y8, y9, y10, y11, y12, y13, y14, y15, y16, y17])
    ineq = [
        0.28 / 0.72 * y5 - y4,
        x3 - 1.5 * x2,
        3496 * y2 / c12 - 21,
        110.6 + y1 - 62212 / c17,
        jnp.ravel((y[:, None] - _G16_Y_RANGES.copy()) * _BELOW_THEN_ABOVE.copy()),
    ]
    return Evaluation(f, ineq)


def g17(x: Array) -> Evaluation:
    x1, x2, x3, x4, x5, x6 = x
    coupling = x3 * x4 / 131.078
    own3, own4 = 0.90798 / 131.078 * x[2:4] ** 2
    cos_own = math.cos(1.47588)
    sin_own = math.sin(1.47588)
    implied_x1 = 300 - coupling * jnp.cos(1.48477 - x6) + own3 * cos_own
    implied_x2 = own4 * cos_own - coupling * jnp.cos(1.48477 + x6)
    eq = [
        implied_x1 - x1,
        implied_x2 - x2,
        own4 * sin_own - coupling * jnp.sin(1.48477 + x6) - x5,
        own3 * sin_own - coupling * jnp.sin(1.48477 - x6) + 200,
    ]
    rate1 = jnp.where(x1 < 300, 30, 31)
    rate2 = jnp.where(x2 < 100, 28, jnp.where(x2 < 200, 29, 30))
    # As in the competition's C code, the rates multiply the values that the equalities imply,
    # which gives the best-known 8853.5396748. The report prints x1 and x2 themselves, and
    # then the equality tolerance lets feasible points undercut that value by 0.0058.
    return Evaluation(rate1 * implied_x1 + rate2 * implied_x2, eq=eq)


def g18(x: Array) -> Evaluation:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    chords = [
        x3**2 + x4**2,
        x9**2,
        x5**2 + x6**2,
        x1**2 + (x2 - x9) ** 2,
        (x1 - x5) ** 2 + (x2 - x6) ** 2,
        (x1 - x7) ** 2 + (x2 - x8) ** 2,
        (x3 - x5) ** 2 + (x4 - x6) ** 2,
        (x3 - x7) ** 2 + (x4 - x8) ** 2,
        x7**2 + (x8 - x9) ** 2,
    ]
    doubled_areas = jnp.stack([x1 * x4 - x2 * x3, x3 * x9, -x5 * x9, x5 * x8 - x6 * x7])
    return Evaluation(-0.5 * jnp.sum(doubled_areas), [jnp.stack(chords) - 1, -doubled_areas])


_G19_A = np.array(
    [
        [-16, 2, 0, 1, 0],
        [0, -2, 0, 0.4, 2],
        [-3.5, 0, 2, 0, 0],
        [0, -2, 0, -4, -1],
        [0, -9, -2, 1, -2.8],
        [2, 0, -4, 0, 0],
        [-1, -1, -1, -1, -1],
        [-1, -2, -3, -2, -1],
        [1, 2, 3, 4, 5],
        [1, 1, 1, 1, 1],
    ]
)
_G19_B = np.array([-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1])
_G19_C = np.array(
    [
        [30, -20, -10, 32, -10],
        [-20, 39, -6, -31, 32],
        [-10, -6, 10, -6, -10],
        [32, -31, -6, 39, -20],
        [-10, 32, -10, -20, 30],
    ]
)
_G19_D = np.array([4, 8, 10, 6, 2])
_G19_E = np.array([-15, -27, -36, -18, -12])


def g19(x: Array) -> Evaluation:
    head = x[:10]
    tail = x[10:]
    # By default, accelerators multiply float32 matrices with fewer digits.
    head_a = product(head, _G19_A.copy())
    tail_c = product(tail, _G19_C.copy())
    f = jnp.sum(tail_c * tail + 2 * _G19_D.copy() * tail**3) - jnp.sum(_G19_B.copy() * head)
    return Evaluation(f, head_a - 2 * tail_c - 3 * _G19_D.copy() * tail**2 - _G19_E.copy())


# The report's a and b have 24 entries, of which the last 12 repeat the first.
_G20_A, _G20_B, _G20_C, _G20_D = np.transpose(
    [
        (0.0693, 44.094, 123.7, 31.244),
        (0.0577, 58.12, 31.7, 36.12),
        (0.05, 58.12, 45.7, 34.784),
        (0.2, 137.4, 14.7, 92.7),
        (0.26, 120.9, 84.7, 82.7),
        (0.55, 170.9, 27.7, 91.6),
        (0.06, 62.501, 49.7, 56.708),
        (0.1, 84.94, 7.1, 82.7),
        (0.12, 133.425, 2.1, 80.8),
        (0.18, 82.507, 17.7, 64.517),
        (0.1, 46.07, 0.85, 49.4),
        (0.09, 60.097, 0.64, 49.1),
    ]
)
_G20_E = np.array([0.1, 0.3, 0.4, 0.3, 0.6, 0.3])
_G20_K = 0.7302 * 530 * 14.7 / 40


def g20(x: Array) -> Evaluation:
    liquid = x[:12]
    vapour = x[12:]
    both = liquid + vapour
    total = jnp.sum(x)
    liquid_moles = liquid / _G20_B.copy()
    vapour_moles = vapour / _G20_B.copy()
    ineq = jnp.concatenate([both[:3], both[6:9]]) / (total + _G20_E.copy())
    eq = [
        vapour_moles / jnp.sum(vapour_moles)
        - _G20_C.copy() / 40 * liquid_moles / jnp.sum(liquid_moles),
        total - 1,
        jnp.sum(liquid / _G20_D.copy()) + _G20_K * jnp.sum(vapour_moles) - 1.671,
    ]
    return Evaluation(jnp.sum(_G20_A.copy() * both), ineq, eq)


def _sum_of_costs(sizes: Array) -> Array:
    """The sum of sizes**0.6, whose infinite slope at 0 is masked lest it spread NaN to others."""
    is_zero = sizes == 0
    return jnp.sum(jnp.where(is_zero, 0, jnp.where(is_zero, 1, sizes) ** 0.6))


def g21(x: Array) -> Evaluation:
    x1, x2, x3, x4, x5, x6, x7 = x
    eq = [
        (300 - x4) * (25 * (x5 - x6) - x3),
        (100 - x4) * (x2 + 25 * x7 - 155.365),
        jnp.log(900 - x4) - x5,
        jnp.log(300 + x4) - x6,
        jnp.log(700 - 2 * x4) - x7,
    ]
    return Evaluation(x1, 35 * _sum_of_costs(x[1:3]) - x1, eq)


def g22(x: Array) -> Evaluation:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11 = x[:11]
    x12, x13, x14, x15, x16, x17, x18, x19, x20, x21, x22 = x[11:]
    eq = [
        x5 - 1e5 * (x8 - 100),
        x6 - 1e5 * (x9 - x8),
        x7 - 1e5 * (500 - x9),
        x5 - 1e5 * (330 - x10),
        x6 - 1e5 * (440 - x11),
        x7 - 1e5 * (660 - x12),
        x5 - 120 * x2 * x13,
        x6 - 80 * x3 * x14,
        x7 - 40 * x4 * x15,
        x8 - x11 + x16,
        x9 - x12 + x17,
        jnp.log(jnp.stack([x10 - 100, 300 - x8, x16, 400 - x9, x17])) - x[17:],
        x13 * (x18 - x19) - x8 - x10 + 400,
        x14 * (x20 - x21) + x8 - x9 - x11 + 400,
        x15 * (x22 - 4.60517) + x9 - x12 + 100,
    ]
    return Evaluation(x1, _sum_of_costs(x[1:4]) - x1, eq)


def g23(x: Array) -> Evaluation:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    f = 6 * x1 + 16 * x2 - 9 * x5 + 10 * (x6 + x7) - 15 * x8
    ineq = [x9 * x3 + 0.02 * x6 - 0.025 * x5, x9 * x4 + 0.02 * x7 - 0.015 * x8]
    eq = [x1 + x2 - x3 - x4, 0.03 * x1 + 0.01 * x2 - x9 * (x3 + x4), x3 + x6 - x5, x4 + x7 - x8]
    return Evaluation(f, ineq, eq)


def g24(x: Array) -> Evaluation:
    x1, x2 = x
    # The report's quartics, factored so that their large terms do not cancel in float32.
    ineq = [x2 - 2 * (x1 * (x1 - 2)) ** 2 - 2, x2 - 4 * ((x1 - 1) * (x1 - 3)) ** 2]
    return Evaluation(-x1 - x2, ineq)

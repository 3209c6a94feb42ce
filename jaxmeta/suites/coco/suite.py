"""The 24 noiseless BBOB functions: which formula each has, and with what data."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from ...base.errors import whole_number
from ...problem.problem import Problem
from ...problem.spaces import Real
from ..labels import bbob_name
from . import formulas
from .instances import Instance, normal, uniform

Formula = Callable[[Array, formulas.Data], Array]
_LAST_OF_EACH_GROUP = {
    5: "separable",
    9: "moderate",
    14: "ill-conditioned",
    19: "multimodal",
    24: "weak structure",
}
_LAST_INSTANCE = 200_000
"""Past this, the generator's seed would overflow."""


def bbob(number: int, dim: int = 10, instance: int = 1) -> Problem:
    """One of the 24 noiseless BBOB functions, in [-5, 5], with the values of the `ioh` package.

    From Hansen, Finck, Ros and Auger, "Real-Parameter Black-Box Optimization Benchmarking 2009:
    Noiseless Functions Definitions". The least values are as large as 1,000, so only float64 can
    resolve the last target, 1e-8 above them. As in `ioh`, the lowest step of function 7 is flat,
    where the report tilts it by up to 5e-7.

    Args:
        number: The function, from 1 to 24.
        dim: The number of variables, from 2 to 1,000.
        instance: Each instance has its own optimum and rotations, and compiles nothing new.

    Returns:
        A problem with its `optimum` and `group`. The best point is `data["optimum"]`.

    Example:
        >>> problem = jm.suites.bbob(1, dim=2)
        >>> problem.optimum, problem.group
        (79.48, 'separable')
    """
    number = whole_number("number", number, 1, 24)
    dim = whole_number("dim", dim, 2, 1000)
    instance = whole_number("instance", instance, 1, _LAST_INSTANCE)
    drawn = Instance(number, dim, instance)
    formula, data = _definition(number, drawn)
    least = drawn.least_value()
    problem = Problem(
        _raised(formula),
        Real(-5, 5, size=dim),
        data={"optimum": drawn.centre(), "least": np.float64(least)} | data,
        optimum=least,
        optimum_tol=1e-8,
        group=next(name for last, name in _LAST_OF_EACH_GROUP.items() if number <= last),
    )
    return problem.renamed(bbob_name(number, dim, instance))


@functools.cache
def _raised(formula: Formula) -> Formula:
    return lambda x, data: formula(x, data) + data["least"]


def _definition(number: int, drawn: Instance) -> tuple[Formula, dict[str, Any]]:
    """`turn` is the first matrix that a point goes through, and `then` a later one."""
    n = drawn.dim
    r = drawn.r
    stretched_q = drawn.stretched_q
    same = np.eye(n)
    steep = 1e6**drawn.ramp
    valley = max(1, math.sqrt(n) / 8)
    match number:
        case 1:
            return formulas.sphere, {}
        case 2 | 10:
            return formulas.ellipsoid, {"turn": same if number == 2 else r(), "weights": steep}
        case 3:
            return formulas.rastrigin, {"turn": same, "then": np.diag(drawn.stretch(10))}
        case 4:
            centre = np.where(np.arange(n) % 2, drawn.centre(), np.abs(drawn.centre()))
            return formulas.bueche_rastrigin, {"optimum": centre}
        case 5:
            return formulas.linear_slope, {"optimum": 5 * np.sign(drawn.centre())}
        case 6:
            return formulas.attractive_sector, {"turn": r() @ stretched_q(10)}
        case 7:
            return formulas.step_ellipsoid, {"turn": stretched_q(10), "then": r()}
        case 8:
            centre = 0.75 * drawn.centre()
            data = {"optimum": centre, "turn": valley * same, "lift": 1 - valley * centre}
            return formulas.rosenbrock, data
        case 9 | 19:
            q = drawn.q()
            centre = q.sum(axis=0) / (2 * valley)
            data = {"optimum": centre, "turn": valley * q, "lift": np.full(n, 0.5)}
            return formulas.rosenbrock if number == 9 else formulas.griewank_rosenbrock, data
        case 11:
            return formulas.ellipsoid, {"turn": r(), "weights": np.where(same[0], 1e6, 1.0)}
        case 12:
            return formulas.bent_cigar, {"optimum": drawn.centre(second=True), "turn": r()}
        case 13:
            return formulas.sharp_ridge, {"turn": r() @ stretched_q(10)}
        case 14:
            return formulas.different_powers, {"turn": r()}
        case 15:
            return formulas.rastrigin, {"turn": r(), "then": r() @ stretched_q(10)}
        case 16:
            return formulas.weierstrass, {"turn": r(), "then": r() @ stretched_q(1 / 100)}
        case 17 | 18:
            return formulas.schaffer, {
                "turn": r(),
                "then": stretched_q(1000 if number == 18 else 10),
            }
        case 20:
            signs = np.sign(uniform(n, drawn.seed) - 0.5)
            return formulas.schwefel, {"optimum": formulas.SCHWEFEL_X / 2 * signs}
        case 21:
            return formulas.gallagher, drawn.peaks(101, 5, math.sqrt(1000))
        case 22:
            return formulas.gallagher, drawn.peaks(21, 4.9, 1000)
        case 23:
            return formulas.katsuura, {"turn": r() @ stretched_q(100)}
        case _:
            centre = formulas.LUNACEK_X / 2 * np.sign(normal(n, drawn.seed))
            return formulas.lunacek, {"optimum": centre, "turn": r() @ stretched_q(100)}

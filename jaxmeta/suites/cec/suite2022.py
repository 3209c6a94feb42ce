"""The 12 functions of the CEC 2022 competition on bound-constrained optimisation.

`suite2022.npz` holds the competition's shifts, rotations and shuffles, which are the work of Kumar,
Price, Mohamed, Hadi and Suganthan, as the `ioh` package distributes them (BSD 3-Clause licence).
"""

import functools
import importlib.resources
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.errors import InputError, whole_number
from ...base.kernels import materialize, product
from ...problem.problem import Problem
from ...problem.spaces import Real
from ..classic import ackley_formula as ackley
from ..labels import cec_name
from . import formulas2022 as basic

Formula = Callable[[Array], Array]
Data = dict[str, Any]

_LEAST = (300, 400, 600, 800, 900, 1800, 2000, 2200, 2300, 2400, 2600, 2700)
_GROUPS = {1: "unimodal", 5: "basic", 8: "hybrid", 12: "composition"}
_BASIC = (basic.zakharov, basic.rosenbrock, basic.schaffer_f7, basic.rastrigin, basic.levy)
_HYBRIDS: dict[int, list[tuple[Formula, int]]] = {
    # Each function, and how many tenths of the variables it takes.
    6: [(basic.bent_cigar, 4), (basic.hgbat, 4), (basic.rastrigin, 2)],
    7: [
        *((basic.hgbat, 1), (basic.katsuura, 2), (ackley, 2)),
        *((basic.rastrigin, 2), (basic.schwefel, 1), (basic.schaffer_f7, 2)),
    ],
    8: [
        *((basic.katsuura, 3), (basic.happy_cat, 2), (basic.griewank_rosenbrock, 2)),
        *((basic.schwefel, 1), (ackley, 2)),
    ],
}
_COMPOSITIONS: dict[int, list[tuple[Formula, float, int, int]]] = {
    # Each function with its factor λ, its reach σ and its bias.
    9: [
        (basic.rosenbrock, 1, 10, 0),
        (basic.elliptic, 1e-6, 20, 200),
        (basic.bent_cigar, 1e-26, 30, 300),
        (basic.discus, 1e-6, 40, 100),
        (basic.elliptic, 1e-6, 50, 400),
    ],
    10: [(basic.schwefel, 1, 20, 0), (basic.rastrigin, 1, 10, 200), (basic.hgbat, 1, 10, 100)],
    11: [
        (basic.schaffer_f6, 5e-4, 20, 0),
        (basic.schwefel, 1, 20, 200),
        (basic.griewank, 10, 30, 300),
        (basic.rosenbrock, 1, 30, 400),
        (basic.rastrigin, 10, 20, 200),
    ],
    12: [
        (basic.hgbat, 10, 10, 0),
        (basic.rastrigin, 10, 20, 300),
        (basic.schwefel, 2.5, 30, 500),
        (basic.bent_cigar, 1e-26, 40, 100),
        (basic.elliptic, 1e-6, 50, 400),
        (basic.schaffer_f6, 5e-4, 60, 200),
    ],
}
_UNROTATED = {(3, 0), (9, 4), (10, 0)}
"""Functions and their parts, counted from 0."""


def cec2022(number: int, dim: int = 10) -> Problem:
    """One of the 12 functions of CEC 2022, in [-100, 100], as the competition's code computes it.

    From Kumar, Price, Mohamed, Hadi and Suganthan, "Problem Definitions and Evaluation Criteria for
    the CEC 2022 Special Session and Competition on Single Objective Bound Constrained Numerical
    Optimization". Only float64 can resolve its tolerance, 1e-8 above the least value.

    Args:
        number: The function, from 1 to 12.
        dim: The number of variables, 10 or 20.

    Returns:
        A problem with its `optimum` and `group`. The best point is `data["shifts"][0]`.

    Example:
        >>> problem = jm.suites.cec2022(6, dim=20)
        >>> problem.optimum, problem.group
        (1800.0, 'hybrid')
    """
    number = whole_number("number", number, 1, 12)
    if (dim := whole_number("dim", dim)) not in (10, 20):
        raise InputError(f"dim must be 10 or 20, for which the competition has data; got {dim}")
    source = importlib.resources.files(__package__).joinpath("suite2022.npz")
    with source.open("rb") as file, np.load(file) as stored:
        shifts = stored[f"shifts {number}"][:, :dim]
        rotations = stored[f"rotations {number} {dim}"]
        if number in _HYBRIDS:  # a shuffle is one more rotation
            rotations = rotations[:, stored[f"order {number} {dim}"]]
    return Problem(
        _objective(number),
        Real(-100, 100, size=dim),
        data={"shifts": shifts, "rotations": rotations},
        name=cec_name(2022, f"F{number}", dim),
        optimum=_LEAST[number - 1],
        optimum_tol=1e-8,
        group=next(name for last, name in _GROUPS.items() if number <= last),
    )


@functools.cache
def _objective(number: int) -> Callable[[Array, Data], Array]:
    def objective(x: Array, data: Data) -> Array:
        if number in _COMPOSITIONS:
            return _composition(number, x, data) + _LEAST[number - 1]
        z = _moved(number, 0, x, data)
        excess = _hybrid(number, z) if number in _HYBRIDS else _BASIC[number - 1](z)
        return excess + _LEAST[number - 1]

    return objective


def _moved(number: int, part: int, x: Array, data: Data) -> Array:
    z = x - data["shifts"][part]
    return z if (number, part) in _UNROTATED else product(data["rotations"][part], z)


def _hybrid(number: int, z: Array) -> Array:
    total = jnp.zeros(())
    start = 0
    for formula, tenths in _HYBRIDS[number]:
        size = tenths * len(z) // 10
        # In the competition's code, Schaffer's function reads the first variables, not its own.
        own = z[:size] if formula is basic.schaffer_f7 else z[start : start + size]
        total = total + formula(own)
        start = start + size
    return total


def _composition(number: int, x: Array, data: Data) -> Array:
    formulas, factors, reaches, biases = zip(*_COMPOSITIONS[number], strict=True)
    values = [formula(_moved(number, part, x, data)) for part, formula in enumerate(formulas)]
    squares = jnp.sum((x - data["shifts"]) ** 2, axis=1)
    squares = materialize(jnp.maximum(squares, math.sqrt(np.finfo(x.dtype).tiny)))
    weights = jnp.exp(-squares / (2 * len(x) * np.square(reaches))) * jax.lax.rsqrt(squares)
    return jnp.average(np.array(factors) * jnp.stack(values) + np.array(biases), weights=weights)

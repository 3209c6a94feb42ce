"""The ZDT, DTLZ and Kursawe problems, each with its true front where one is known."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.errors import flag, known_name, size_of, whole_number
from ..base.kernels import power
from ..problem.problem import Problem
from ..problem.spaces import Gray, Real, Space
from .classic import sin_pi
from .shapes import FRONT_POINTS, nondominated, on_simplex, on_unit_sphere, products, quarter_turn

_ZDT6_LEAST_F1 = 0.2807753188


def _space(lower: Any, upper: Any, dim: int, bits: int | None) -> Space:
    return Real(lower, upper, dim) if bits is None else Gray(lower, upper, dim, bits)


def _zdt_shape(number: int, f1: Any, g: Any, xp: Any) -> Any:
    """f2, from f1 and the distance function g, which is 1 on the front."""
    ratio = f1 / g
    h = 1 - (ratio**2 if number in (2, 6) else xp.sqrt(ratio))
    return g * (h - ratio * xp.sin(10 * math.pi * f1) if number == 3 else h)


def _zdt(number: int, default_dim: int, doc: str) -> Callable[..., Problem]:
    def objective(x: Array) -> list[Array]:
        f1 = x[0]
        rest = x[1:]
        if number == 4:
            g = 1 + jnp.sum(rest**2 + 20 * sin_pi(2 * rest) ** 2)
        elif number == 6:
            f1 = 1 - jnp.exp(-4 * f1) * jnp.sin(6 * math.pi * f1) ** 6
            g = 1 + 9 * jnp.mean(rest) ** 0.25
        else:
            g = 1 + 9 * jnp.mean(rest)
        return [f1, _zdt_shape(number, f1, g, jnp)]

    def make(dim: int = default_dim, *, bits: int | None = None) -> Problem:
        dim = size_of("dim", dim, 2)
        lower = np.zeros(dim)
        upper = np.ones(dim)
        if number == 4:
            lower[1:] = -5
            upper[1:] = 5
        f1 = np.linspace(_ZDT6_LEAST_F1 * (number == 6), 1, FRONT_POINTS * (1 + 3 * (number == 3)))
        front = nondominated(np.column_stack([f1, _zdt_shape(number, f1, 1.0, np)]))
        return Problem(objective, _space(lower, upper, dim, bits), name=make.__name__, front=front)

    make.__name__ = make.__qualname__ = f"zdt{number}"
    make.__doc__ = f"""{doc}.

    Args:
        dim: The number of variables.
        bits: Search the variables in Gray code of this length.

    Returns:
        A problem of two objectives, with its true `front`.

    Example:
        >>> jm.suites.zdt{number}(10).front.shape[1]
        2

    References:
        Zitzler, Deb and Thiele, "Comparison of Multiobjective Evolutionary Algorithms: Empirical
        Results".
    """
    return make


def _on_sphere(position: Any, xp: Any) -> Any:
    return products(*quarter_turn(position, xp), xp)


def _dtlz7_last(position: Any, g: Any, xp: Any) -> Any:
    waves = position / (1 + g) * (1 + xp.sin(3 * math.pi * position))
    return (1 + g) * (position.shape[-1] + 1 - waves.sum(axis=-1))


def _dtlz_values(number: int, position: Array, offset: Array) -> Array:
    """`offset` is how far each distance variable is from its best value."""
    if number == 7:
        g = 1 + 9 * jnp.mean(jnp.abs(offset))
        return jnp.append(position, _dtlz7_last(position, g, jnp))
    if number in (1, 3):
        g = 100 * jnp.sum(offset**2 + 2 * sin_pi(10 * offset) ** 2)
    else:
        g = jnp.sum(jnp.abs(offset) ** 0.1 if number == 6 else offset**2)
    if number == 1:
        return 0.5 * (1 + g) * products(position, 1 - position, jnp)
    if number == 4:
        position = position**100
    if number in (5, 6):
        position = ((1 + 2 * g * position) / (2 * (1 + g))).at[0].set(position[0])
    return (1 + g) * _on_sphere(position, jnp)


def _dtlz_front(number: int, objectives: int) -> np.ndarray | None:
    if number <= 4:
        return on_simplex(objectives) / 2 if number == 1 else on_unit_sphere(objectives)
    if objectives > 3:  # DTLZ5 and DTLZ6 are then no longer a curve, and DTLZ7's grid explodes
        return None
    if number == 7:
        axis = np.linspace(0, 1, 2000 if objectives == 2 else 100)
        position = np.array(list(itertools.product(axis, repeat=objectives - 1)))
        return nondominated(np.column_stack([position, _dtlz7_last(position, 1.0, np)]))
    position = np.full((FRONT_POINTS, objectives - 1), 0.5)
    position[:, 0] = np.linspace(0, 1, FRONT_POINTS)
    return _on_sphere(position, np)


def _dtlz(number: int, distance_variables: int, doc: str) -> Callable[..., Problem]:
    def objective(x: Array, best: Array) -> Array:
        return _dtlz_values(number, x[: -len(best)], x[-len(best) :] - best)

    def make(
        dim: int | None = None,
        objectives: int = 3,
        *,
        shift: bool = False,
        seed: int = 0,
        bits: int | None = None,
    ) -> Problem:
        objectives = whole_number("objectives", objectives, 2, 100)
        usual = objectives - 1 + distance_variables
        dim = size_of("dim", usual if dim is None else dim, objectives)
        best = np.full(dim - objectives + 1, 0.0 if number >= 6 else 0.5)
        if flag("shift", shift):
            best = np.random.default_rng(whole_number("seed", seed, 0)).uniform(0.2, 0.8, len(best))
        front = _dtlz_front(number, objectives)
        return Problem(
            objective, _space(0, 1, dim, bits), data=best, name=make.__name__, front=front
        )

    make.__name__ = make.__qualname__ = f"dtlz{number}"
    make.__doc__ = f"""{doc}.

    Args:
        dim: The number of variables; by default `objectives` and {distance_variables - 1} more.
        objectives: The number of objectives.
        shift: Move the distance variables' best values, off every decimal grid, to places drawn
            from `seed`. The front stays the same.
        seed: Of the shift.
        bits: Search the variables in Gray code of this length.

    Returns:
        A problem, with its true `front` where that is known.

    Example:
        >>> jm.suites.dtlz{number}(objectives=3).front.shape[1]
        3

    References:
        Deb, Thiele, Laumanns and Zitzler, "Scalable Multi-Objective Optimization Test Problems".
    """
    return make


def _kur_first(x: Array) -> Array:
    return jnp.sum(-10 * jnp.exp(-0.2 * jnp.sqrt(x[:-1] ** 2 + x[1:] ** 2)))


def _kur_cubed_argument(x: Array) -> list[Array]:
    return [_kur_first(x), jnp.sum(power(jnp.abs(x), 0.8) + 5 * jnp.sin(x**3))]


def _kur_cubed_sine(x: Array) -> list[Array]:
    return [_kur_first(x), jnp.sum(power(jnp.abs(x), 0.8) + 5 * jnp.sin(x) ** 3)]


def kur(dim: int = 3, *, form: str = "sin(x^3)", bits: int | None = None) -> Problem:
    """Kursawe's problem: in the common form "sin(x^3)", or the DPMOGA thesis's "sin(x)^3".

    Args:
        dim: The number of variables.
        form: Which second objective.
        bits: Search the variables in Gray code of this length.

    Returns:
        A problem of two objectives.

    Example:
        >>> print(jm.suites.kur().evaluate(np.zeros(3)).f)
        [-20.   0.]

    References:
        Kursawe, "A Variant of Evolution Strategies for Vector Optimization".
    """
    forms = {"sin(x^3)": _kur_cubed_argument, "sin(x)^3": _kur_cubed_sine}
    space = _space(-5, 5, size_of("dim", dim, 2), bits)
    return Problem(forms[known_name("form", form, forms)], space, name="kur")


zdt1 = _zdt(1, 30, "A convex front")
zdt2 = _zdt(2, 30, "A concave front")
zdt3 = _zdt(3, 30, "A front in five pieces")
zdt4 = _zdt(4, 10, "A convex front behind many local ones")
zdt6 = _zdt(6, 10, "A concave front, unevenly reached")
dtlz1 = _dtlz(1, 5, "A flat front behind many local ones")
dtlz2 = _dtlz(2, 10, "A spherical front")
dtlz3 = _dtlz(3, 10, "A spherical front behind many local ones")
dtlz4 = _dtlz(4, 10, "A spherical front, unevenly reached")
dtlz5 = _dtlz(5, 10, "A front that is a curve")
dtlz6 = _dtlz(6, 10, "A front that is a curve, hard to reach")
dtlz7 = _dtlz(7, 20, "A front in pieces")

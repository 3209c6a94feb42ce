"""The WFG problems, whose objectives have unlike scales and whose variables mislead or interact.

Most of the toolkit's transformations are broken lines, written here by their corners.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.errors import InputError, size_of, whole_number
from ..problem.problem import Problem
from ..problem.spaces import Real
from .classic import sin_pi
from .shapes import FRONT_POINTS, nondominated, on_unit_sphere, products, quarter_turn

_BEST = 0.35


def _broken_line(y: Array, *corners: tuple[float, float]) -> Array:
    value = jnp.zeros_like(y)
    for (left, low), (right, high) in itertools.pairwise(corners):
        # Measured from its lower end, a piece is exact there.
        start, level = (left, low) if low < high else (right, high)
        value = jnp.where(y >= left, level + (y - start) * ((high - low) / (right - left)), value)
    return value


def _shifted(y: Array) -> Array:
    return _broken_line(y, (0, 1), (_BEST, 0), (1, 1))


def _deceptive(y: Array) -> Array:
    return _broken_line(y, (0, 0.05), (_BEST - 1e-3, 1), (_BEST, 0), (_BEST + 1e-3, 1), (1, 0.05))


def _multimodal(y: Array, hill: float) -> Array:
    shift = _shifted(y)
    return (2 * sin_pi(30.5 * shift) ** 2 + hill * shift**2) / (hill + 2)


def _biased(y: Array, others: Array) -> Array:
    return y ** _broken_line(others, (0, 0.02), (0.5, 1), (1, 50))


def _entangled(groups: Array) -> Array:
    size = groups.shape[-1]
    half = math.ceil(groups.shape[-1] / 2)
    gaps = jnp.abs(groups[..., None] - groups[..., None, :]).sum(axis=(-2, -1))
    return (groups.sum(axis=-1) + gaps) / (half * (1 + 2 * size - 2 * half))


def _means_after(y: Array) -> Array:
    return jnp.cumsum(y[:0:-1])[::-1] / jnp.arange(len(y) - 1, 0, -1)


def _transformed(number: int, y: Array, k: int) -> tuple[Array, Array]:
    """The position and the distance variables, before they are gathered into groups."""
    if number == 1:
        flat = _broken_line(_shifted(y[k:]), (0, 0), (0.75, 0.8), (0.85, 0.8), (1, 1))
        return y[:k] ** 0.02, flat**0.02
    if number in (2, 3):
        return y[:k], _entangled(_shifted(y[k:]).reshape(-1, 2))
    if number in (4, 5):
        y = _multimodal(y, 10) if number == 4 else _deceptive(y)
        return y[:k], y[k:]
    if number == 7:
        return _biased(y[:k], _means_after(y)[:k]), _shifted(y[k:])
    if number == 8:
        return y[:k], _shifted(
            _biased(y[k:], (jnp.cumsum(y)[:-1] / jnp.arange(1, len(y)))[k - 1 :])
        )
    if number == 9:
        y = jnp.append(_biased(y[:-1], _means_after(y)), y[-1])
        return _deceptive(y[:k]), _multimodal(y[k:], 95)
    return y[:k], _shifted(y[k:])


def _shape(number: int, x: Any, xp: Any) -> Any:
    cosine, sine = quarter_turn(x, xp)
    if number >= 3:
        return products(x, 1 - x, xp) if number == 3 else products(sine, cosine, xp)
    first = x[..., :1]
    if number == 1:
        last = 1 - first + xp.sin(10 * math.pi * first) / (10 * math.pi)
    else:
        last = 1 - first * xp.cos(5 * math.pi * first) ** 2
    return xp.concatenate([products(1 - cosine, 1 - sine, xp)[..., :-1], last], axis=-1)


def _values(number: int, z: Array, objectives: int, k: int) -> Array:
    weights = 2.0 * jnp.arange(1, len(z) + 1)
    position, distance = _transformed(number, jnp.clip(z / weights, 0, 1), k)

    def gathered(groups: Array, own: Array) -> Array:
        if number in (6, 9):
            return _entangled(groups)
        return jnp.average(groups, -1, own.reshape(groups.shape) if number == 1 else None)

    t = gathered(position.reshape(objectives - 1, -1), weights[:k])
    gap = gathered(distance, weights[k:])
    if number == 3:
        t = (gap * (t - 0.5) + 0.5).at[0].set(t[0])
    return gap + 2.0 * jnp.arange(1, objectives + 1) * _shape(number, jnp.clip(t, 0, 1), jnp)


def _front(number: int, objectives: int) -> np.ndarray:
    scales = 2.0 * np.arange(1, objectives + 1)
    if number > 3:
        return scales * on_unit_sphere(objectives)
    x = np.full((FRONT_POINTS * (objectives - 1), objectives - 1), 0.5)
    if number < 3:  # products of uniform positions would crowd into a corner
        x = np.random.default_rng(0).random(x.shape) ** (1 / np.arange(objectives - 1, 0, -1))
    x[:, 0] = np.linspace(0, 1, len(x))
    corners = np.tri(objectives, objectives - 1, -1)[: objectives * (number < 3)]
    return scales * nondominated(_shape(number, np.vstack([x, corners]), np))


def _wfg(number: int, doc: str) -> Callable[..., Problem]:
    def make(
        dim: int | None = None, objectives: int = 3, *, position: int | None = None
    ) -> Problem:
        objectives = whole_number("objectives", objectives, 2, 100)
        k = max(4, 2 * (objectives - 1)) if position is None else size_of("position", position)
        dim = k + 20 if dim is None else size_of("dim", dim, k + 1)
        if k % (objectives - 1):
            raise InputError(f"position must be a multiple of {objectives - 1}, got {k}")
        if number in (2, 3) and (dim - k) % 2:
            raise InputError(f"wfg{number} needs an even dim - position, got {dim} - {k}")
        return Problem(
            lambda z: _values(number, z, objectives, k),
            Real(0, 2.0 * np.arange(1, dim + 1)),
            name=make.__name__,
            front=_front(number, objectives),
        )

    make.__name__ = make.__qualname__ = f"wfg{number}"
    make.__doc__ = f"""{doc}.

    Args:
        dim: By default `position` and 20 more.
        objectives: The number of objectives.
        position: The variables that move a point along the front; by default 2 (objectives - 1),
            and at least 4.

    Returns:
        A problem with its true `front`.

    Example:
        >>> jm.suites.wfg{number}(objectives=2).front.shape[1]
        2

    References:
        Huband, Hingston, Barone and While, "A Review of Multiobjective Test Problems and a Scalable
        Test Problem Toolkit".
    """
    return make


wfg1 = _wfg(1, "A convex and wavy front, very unevenly reached")
wfg2 = _wfg(2, "A convex front in pieces")
wfg3 = _wfg(3, "A front that is a line; past two objectives, `front` lacks a flag beside that line")
wfg4 = _wfg(4, "A concave front behind many local ones")
wfg5 = _wfg(5, "A concave front behind a deceptive one")
wfg6 = _wfg(6, "A concave front whose variables interact")
wfg7 = _wfg(7, "A concave front along which the distance variables bias the position")
wfg8 = _wfg(8, "A concave front whose best distance variables depend on the position")
wfg9 = _wfg(9, "A concave front that is biased, deceptive and multimodal")

"""DTLZ problems turned upside down, or with constraints."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..problem.problem import Problem
from ..problem.values import Evaluation
from .multiobjective import dtlz1, dtlz2, dtlz3, dtlz4


def _changed(base: Problem, name: str, change: Callable[[Any], Any], front: Any) -> Problem:
    def objective(x: Array, best: Array) -> Any:
        return change(base.objective(x, best))

    return Problem(objective, base.space, data=base.data, name=name, front=front)


def _limited(base: Problem, name: str, limit: Callable[[Any], Any], front: Any = None) -> Problem:
    front = base.front if front is None else front
    return _changed(base, name, lambda f: Evaluation(f, limit(f)), front)


def inverted_dtlz1(dim: int | None = None, objectives: int = 3) -> Problem:
    """A flat front that is an upside-down simplex, behind many local ones.

    Args:
        dim: The number of variables.
        objectives: The number of objectives.

    Returns:
        A problem with its true `front`.

    Example:
        >>> jm.suites.inverted_dtlz1(objectives=4).front.shape[1]
        4

    References:
        Jain and Deb, "An Evolutionary Many-Objective Optimization Algorithm Using Reference-Point
        Based Nondominated Sorting Approach, Part II".
    """
    base: Any = dtlz1(dim, objectives)
    return _changed(base, "inverted_dtlz1", lambda f: f.sum() - f, 0.5 - base.front)


def inverted_dtlz2(dim: int | None = None, objectives: int = 3) -> Problem:
    """A convex front that is an upside-down piece of a sphere.

    Args:
        dim: The number of variables.
        objectives: The number of objectives.

    Returns:
        A problem with its true `front`.

    Example:
        >>> jm.suites.inverted_dtlz2(objectives=4).front.shape[1]
        4

    References:
        Jain and Deb, "An Evolutionary Many-Objective Optimization Algorithm Using Reference-Point
        Based Nondominated Sorting Approach, Part II".
    """
    base: Any = dtlz2(dim, objectives)
    return _changed(base, "inverted_dtlz2", lambda f: jnp.linalg.norm(f) - f, 1 - base.front)


def c1_dtlz1(dim: int | None = None, objectives: int = 3) -> Problem:
    """DTLZ1, feasible only in a thin wedge beside its front.

    Args:
        dim: The number of variables.
        objectives: The number of objectives.

    Returns:
        A problem with its true `front`.

    Example:
        >>> jm.suites.c1_dtlz1(objectives=4).front.shape[1]
        4

    References:
        Jain and Deb, "An Evolutionary Many-Objective Optimization Algorithm Using Reference-Point
        Based Nondominated Sorting Approach, Part II".
    """
    return _limited(
        dtlz1(dim, objectives), "c1_dtlz1", lambda f: f[-1] / 0.6 + 2 * f[:-1].sum() - 1
    )


def c1_dtlz3(dim: int | None = None, objectives: int = 3) -> Problem:
    """DTLZ3 behind an infeasible shell.

    Args:
        dim: The number of variables.
        objectives: The number of objectives.

    Returns:
        A problem with its true `front`.

    Example:
        >>> jm.suites.c1_dtlz3(objectives=4).front.shape[1]
        4

    References:
        Jain and Deb, "An Evolutionary Many-Objective Optimization Algorithm Using Reference-Point
        Based Nondominated Sorting Approach, Part II".
    """
    base = dtlz3(dim, objectives)
    outer = 9 if objectives < 5 else 12.5 if objectives < 10 else 15
    return _limited(base, "c1_dtlz3", lambda f: (jnp.sum(f**2) - 16) * (outer**2 - jnp.sum(f**2)))


def c2_dtlz2(dim: int | None = None, objectives: int = 3) -> Problem:
    """DTLZ2, feasible only in balls about the corners and the middle of its front.

    Their radius is 0.4 for three objectives and 0.5 for more. For two it is 0.2, as in pymoo.

    Args:
        dim: The number of variables.
        objectives: The number of objectives.

    Returns:
        A problem with its true `front`.

    Example:
        >>> jm.suites.c2_dtlz2(objectives=4).front.shape[1]
        4

    References:
        Jain and Deb, "An Evolutionary Many-Objective Optimization Algorithm Using Reference-Point
        Based Nondominated Sorting Approach, Part II".
    """
    base: Any = dtlz2(dim, objectives)
    radius = {2: 0.2, 3: 0.4}.get(objectives, 0.5)

    def limit(f: Any, xp: Any = jnp) -> Any:
        nearest = xp.maximum(f.max(axis=-1), f.sum(axis=-1) / math.sqrt(objectives))
        return xp.sum(f**2, axis=-1) - 2 * nearest + 1 - radius**2

    return _limited(base, "c2_dtlz2", limit, base.front[limit(base.front, np) <= 0])


def c3_dtlz1(dim: int | None = None, objectives: int = 3) -> Problem:
    """DTLZ1 with a constraint for each objective, whose planes are the front.

    Args:
        dim: The number of variables.
        objectives: The number of objectives.

    Returns:
        A problem with its true `front`.

    Example:
        >>> jm.suites.c3_dtlz1(objectives=4).front.shape[1]
        4

    References:
        Jain and Deb, "An Evolutionary Many-Objective Optimization Algorithm Using Reference-Point
        Based Nondominated Sorting Approach, Part II".
    """
    base: Any = dtlz1(dim, objectives)
    front = base.front / (0.5 + base.front.min(axis=1, keepdims=True))
    return _limited(base, "c3_dtlz1", lambda f: 1 - f - f.sum(), front)


def c3_dtlz4(dim: int | None = None, objectives: int = 3) -> Problem:
    """DTLZ4 with a constraint for each objective, whose ellipsoids are the front.

    Args:
        dim: The number of variables.
        objectives: The number of objectives.

    Returns:
        A problem with its true `front`.

    Example:
        >>> jm.suites.c3_dtlz4(objectives=4).front.shape[1]
        4

    References:
        Jain and Deb, "An Evolutionary Many-Objective Optimization Algorithm Using Reference-Point
        Based Nondominated Sorting Approach, Part II".
    """
    base: Any = dtlz4(objectives + 4 if dim is None else dim, objectives)
    front = base.front / np.sqrt(1 - 0.75 * base.front.max(axis=1, keepdims=True) ** 2)
    return _limited(base, "c3_dtlz4", lambda f: 1 + 0.75 * f**2 - jnp.sum(f**2), front)

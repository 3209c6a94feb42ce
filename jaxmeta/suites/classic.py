"""The classic single-objective test functions, with shift and rotation. Each has the optimum 0."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.errors import InputError, real_number, size_of, whole_number
from ..base.kernels import product
from ..problem.problem import Problem
from ..problem.spaces import Real

Formula = Callable[[Array], Array]
_SCHWEFEL_X = 420.96874635998205
_SCHWEFEL_DEPTH = 418.98288727243374

_MOST_ROTATED = 20_000


def _sphere(z: Array) -> Array:
    return jnp.sum(z**2)


def _ellipsoid(z: Array) -> Array:
    return jnp.sum(np.logspace(0, 6, len(z)) * z**2)


def _rosenbrock(z: Array) -> Array:
    return jnp.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2)


def _rastrigin(z: Array) -> Array:
    # 10 - 10 cos 2πz, in a form that stays accurate near the optimum
    return jnp.sum(z**2 + 20 * sin_pi(z) ** 2)


def sin_pi(z: Array) -> Array:
    """± sin πz to rounding error, as a polynomial: XLA's float64 sine is not vectorised."""
    angle = math.pi * (z - jnp.round(z))
    square = angle**2
    series = jnp.zeros_like(z)
    for term in range(10, -1, -1):
        series = series * square + (-1) ** term / math.factorial(2 * term + 1)
    return angle * series


def sine(angle: Array) -> Array:
    """Likewise with its sign."""
    half_turns = angle / math.pi
    nearest = jnp.round(half_turns)
    return jnp.where(nearest == 2 * jnp.floor(nearest / 2), 1, -1) * sin_pi(half_turns)


def ackley_formula(z: Array) -> Array:
    funnel = -20 * jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(z**2)))
    return funnel - math.e * jnp.expm1(-2 * jnp.mean(sin_pi(z) ** 2))


def _griewank(z: Array) -> Array:
    return jnp.sum(z**2) / 4000 + 1 - jnp.prod(jnp.cos(z / np.sqrt(np.arange(1, len(z) + 1))))


def _schwefel(z: Array) -> Array:
    # The formula has deeper minima beyond ±500, which a shift or rotation would bring into the box.
    inside = jnp.clip(z, -500, 500)
    valley = _SCHWEFEL_DEPTH - inside * jnp.sin(jnp.sqrt(jnp.abs(inside)))
    return jnp.sum(valley + (z - inside) ** 2 / 100)


def _different_powers(z: Array) -> Array:
    return jnp.sum(jnp.abs(z) ** np.arange(2.0, len(z) + 2))


def plane_rotations(dim: int, degrees: float, planes: Iterable[Any] | None = None) -> np.ndarray:
    """The rotation by `degrees` in each of `planes` in turn; by default in each (i, i + 1)."""
    cos = math.cos(math.radians(degrees))
    sin = math.sin(math.radians(degrees))
    matrix = np.eye(dim)
    for axes in itertools.pairwise(range(dim)) if planes is None else planes:
        matrix[list(axes)] = np.array([[cos, -sin], [sin, cos]]) @ matrix[list(axes)]
    return matrix


def _rotation(rotation: Any, dim: int, generator: np.random.Generator) -> np.ndarray:
    if np.ndim(rotation) == 0:
        whole_number("dim, with a rotation,", dim, 1, _MOST_ROTATED)
    if rotation is True:
        q, r = np.linalg.qr(generator.standard_normal((dim, dim)))
        return q * np.sign(np.diag(r))
    if np.ndim(rotation) == 0:
        return plane_rotations(dim, real_number("rotation", rotation))
    matrix = np.asarray(rotation, dtype=float)
    if matrix.shape != (dim, dim) or not np.allclose(matrix @ matrix.T, np.eye(dim), atol=1e-5):
        raise InputError(f"rotation must be an orthogonal {dim} × {dim} matrix, got {rotation!r}")
    return matrix


def _optimum(shift: Any, centre: float, space: Real, generator: np.random.Generator) -> np.ndarray:
    if shift is True:
        return space.lower + (space.upper - space.lower) * generator.uniform(0.1, 0.9, space.shape)
    offset = np.asarray(shift)
    if offset.dtype.kind not in "iuf" or offset.shape not in ((), space.shape):
        raise InputError(f"shift must be true, a number or {space.shape[0]} numbers, got {shift!r}")
    optimum = np.broadcast_to(centre + offset, space.shape).astype(float)
    if not ((optimum >= space.lower) & (optimum <= space.upper)).all():
        raise InputError(f"shift={shift!r} moves the optimum out of {space!r}; use a smaller one")
    return optimum


def _family(
    name: str,
    formula: Formula,
    box: tuple[float, float],
    doc: str,
    centre: float = 0.0,
    min_dim: int = 1,
) -> Callable[..., Problem]:
    def moved(x: Array, data: dict[str, Array]) -> Array:
        offset = x - data["optimum"]
        if "rotation" in data:
            offset = product(data["rotation"], offset)
        return formula(offset + centre if centre else offset)

    def make(dim: int = 10, *, shift: Any = None, rotation: Any = None, seed: int = 0) -> Problem:
        dim = size_of("dim", dim, min_dim)
        space = Real(*box, size=dim)
        shifted, rotated = (given is not None and given is not False for given in (shift, rotation))
        if not (shifted or rotated):
            return Problem(formula, space, name=name, optimum=0.0)
        for_shift, for_rotation = np.random.default_rng(whole_number("seed", seed, 0)).spawn(2)
        data = {"optimum": _optimum(shift if shifted else 0.0, centre, space, for_shift)}
        if rotated:
            data["rotation"] = _rotation(rotation, dim, for_rotation)
        return Problem(moved, space, data=data, name=name, optimum=0.0)

    make.__name__ = make.__qualname__ = name
    make.__doc__ = f"""{doc}, in [{box[0]}, {box[1]}].

    Args:
        dim: The number of variables.
        shift: A number or a vector added to the optimum, or true for a place drawn from `seed`.
        rotation: About the optimum: degrees in each plane (i, i + 1), an orthogonal matrix, or
            true for one drawn from `seed`.
        seed: Of the shift and the rotation.

    Returns:
        A problem whose `optimum` is 0.

    Example:
        >>> jm.suites.{name}(5, shift=True, rotation=True).optimum
        0.0
    """
    return make


sphere = _family("sphere", _sphere, (-100, 100), "The sum of squares")
ellipsoid = _family("ellipsoid", _ellipsoid, (-5, 5), "A quadratic of condition 1e6")
rosenbrock = _family("rosenbrock", _rosenbrock, (-5, 10), "A curved valley", 1.0, min_dim=2)
rastrigin = _family("rastrigin", _rastrigin, (-5.12, 5.12), "A bowl with a grid of local minima")
ackley = _family("ackley", ackley_formula, (-32.768, 32.768), "A narrow funnel in a rippled plain")
griewank = _family("griewank", _griewank, (-600, 600), "A bowl with coupled ripples")
schwefel = _family(
    "schwefel", _schwefel, (-500, 500), "Deep minima far from each other", _SCHWEFEL_X
)
different_powers = _family(
    "different_powers", _different_powers, (-100, 100), "The sum of |x_i| ** (i + 1)"
)


def rotated_rastrigin(
    dim: int = 10,
    *,
    shift: Any = None,
    rotation: Any = 15,
    seed: int = 0,
    plane: tuple[int, int] | None = None,
) -> Problem:
    """`rastrigin`, turned by 15° in each plane (i, i + 1).

    Args:
        dim, shift, rotation, seed: As in `rastrigin`.
        plane: Two variables, counted from 0, such as `(0, 1)`: turn in their plane alone.

    Returns:
        A problem with its `optimum`.

    Example:
        >>> jm.suites.rotated_rastrigin(10, plane=(0, 1)).optimum
        0.0
    """
    if plane is not None:
        dim = size_of("dim", dim, 2)
        if np.shape(plane) != (2,) or plane[0] == plane[1]:
            raise InputError(f"plane must name two different variables, like (0, 1), got {plane!r}")
        axes = [whole_number("a variable of plane", axis, 0, dim - 1) for axis in plane]
        rotation = plane_rotations(dim, real_number("with a plane, rotation", rotation), [axes])
    return rastrigin(dim, shift=shift, rotation=rotation, seed=seed).renamed("rotated_rastrigin")

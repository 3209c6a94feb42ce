"""A point with the slopes of all functions, and the step that such a model suggests."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve

from ...base.kernels import product, trial_by_trial
from ...core.state import Population, state_class
from ...core.task import Task
from .sqp_subproblem import elastic_step

_USED_TOLERANCE = 0.9999
"""The share of `eq_tol` that a step may use. The rest is left for the equality's curvature."""
_PENALTY = 1e3
"""The price of a unit of distance outside a constraint, in units of the objective's slope."""


@state_class
class Point:
    """A point with its linear model, in units of the region. An equality is two inequalities."""

    population: Population
    gradient: Array
    values: Array
    slopes: Array


def movable(task: Task) -> Array:
    """The region's width along each real gene, and 0 along the others."""
    return task.width * task.continuous


def longest_move(task: Task) -> float:
    """In units of the region, which a search leaves only where a bound is missing."""
    return 1e9 if task.roams else 1


def margin(task: Task) -> float:
    """How far inside its constraints a step aims, so that rounding leaves it feasible."""
    return float(np.finfo(task.dtype).eps) ** 0.75


def norms(rows: Array) -> Array:
    """Each row's length, or 1 if it has none."""
    lengths = jnp.sqrt(jnp.sum(rows**2, axis=-1))
    return jnp.where(lengths > 0, lengths, 1)


def one_sided(values: Array, task: Task, tolerance: float = 0) -> Array:
    """The constraints' rows of an array with a row for each function, all as inequalities."""
    equalities = values[1 + task.inequalities :]
    both_sides = jnp.concatenate([equalities, -equalities]) - tolerance
    return jnp.concatenate([values[1 : 1 + task.inequalities], both_sides])


def modelled(population: Population, values: Array, slopes: Array, task: Task) -> Point:
    """A point's model, from the values of all functions and their slopes in units of the region."""
    limits = one_sided(values, task, _USED_TOLERANCE * task.eq_tol)
    return Point(population, slopes[0], limits, one_sided(slopes, task))


def centred(x: Array, task: Task, scatter: float = 0.04) -> Array:
    """The points with their reals drawn in to the region's centre, which is near to any optimum."""
    centre = task.lower + task.width / 2
    return jnp.where(task.continuous, centre + scatter * (x - centre), x)


def moved(x: Array, move: Array, task: Task) -> Array:
    """`x` after a move in units of the region. What ends within rounding of a bound ends on it."""
    near = margin(task) * jnp.minimum(movable(task), 1 + jnp.abs(x))
    x = x + move * movable(task)
    near = jnp.maximum(near, 10 * margin(task) * jnp.abs(move).max() * movable(task))
    return jnp.where(
        x < task.floor + near, task.floor, jnp.where(x > task.ceiling - near, task.ceiling, x)
    )


def newton_move(point: Point, inverse: Array, task: Task) -> Array:
    """The move to the model's minimum, which is zero at active bounds."""
    x = point.population.x[0]

    def pressing(move: Array) -> Array:
        return (x <= task.floor) & (move < 0) | (x >= task.ceiling) & (move > 0)

    def solved(held: Array) -> Array:
        move = -product(inverse, point.gradient * ~held)
        among_held = jnp.where(held & held[:, None], inverse, jnp.eye(task.size))
        forces = trial_by_trial(lambda a, b: cho_solve(cho_factor(a), b))(among_held, move * held)
        return (move - product(inverse, forces)) * ~held

    held = pressing(-point.gradient) | (movable(task) == 0)
    move = solved(held | pressing(solved(held)))
    descends = jnp.isfinite(move).all() & (product(move, point.gradient) < 0)
    return jnp.where(descends, move, -point.gradient * ~held * jnp.abs(jnp.diagonal(inverse)))


def constrained_move(
    point: Point, hessian: Array, radius: Array, task: Task
) -> tuple[Array, Array]:
    """The move within the box and the trust region, and the constraints' multipliers."""
    x = point.population.x[0]
    lengths = norms(point.slopes)
    identity = jnp.eye(task.size)
    scale = norms(point.gradient) + radius * jnp.diagonal(hessian).mean()
    room = jnp.concatenate([task.ceiling - x, x - task.floor]) / jnp.tile(task.unit, 2)
    room = jnp.where(jnp.tile(movable(task), 2) > 0, jnp.minimum(room / radius, 1), 1)
    # The unknown is the move over the radius, so that the program keeps its scale as steps shrink.
    outside = point.values / lengths
    normals = point.slopes / lengths[:, None]
    distances = jnp.clip((outside + _margins(outside, normals, task)) / radius, -1e3, 1e3)
    move, multipliers = trial_by_trial(elastic_step)(
        point.gradient / scale,
        hessian * (radius / scale) + margin(task) * identity,
        jnp.concatenate([distances, -room]),
        jnp.concatenate([normals, identity, -identity]),
        jnp.repeat(jnp.array([_PENALTY, 100 * _PENALTY]), np.array([len(lengths), 2 * task.size])),
    )
    met = multipliers[: len(lengths)] < _PENALTY / 2
    return move * radius, jnp.where(met, multipliers[: len(lengths)] * scale / lengths, 0)


def _margins(outside: Array, normals: Array, task: Task) -> Array:
    """Two constraints that face each other, as an equality's sides do, share the room between."""
    facing = product(normals, normals.T) < margin(task) - 1
    room = jnp.where(facing, -(outside[:, None] + outside), jnp.inf).min(axis=1, initial=jnp.inf)
    return jnp.clip(room / 2, 0, margin(task))

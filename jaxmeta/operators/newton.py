"""A Newton step onto the constraints."""

import jax
import jax.numpy as jnp
from jax import Array

from ..core.kernels import product, trial_by_trial
from ..core.task import Task


def constraint_step(x: Array, values: Array, jacobian: Array, task: Task) -> Array:
    """The shortest move of one point that zeroes, to first order, its equalities and its
    violated inequalities. Variables that the move would push through a bound stay where they are.

    Args:
        x: The point's genes.
        values: Its inequalities, then its equalities.
        jacobian: Their derivatives, a row for each.
        task: The `Task`.

    Returns:
        The move.

    Example:
        >>> line = jm.Problem(jnp.sum, jm.Real(-5, 5, 2), eq=lambda x: x.sum() - 2)
        >>> task, x, values = jm.Solver(line, jm.DE()).task, jnp.zeros(2), jnp.array([-2.0])
        >>> print(jm.operators.constraint_step(x, values, jnp.ones((1, 2)), task).round(3))
        [1. 1.]
    """
    wanted = (values > 0) | (jnp.arange(len(values)) >= task.inequalities)
    residual, slopes = jnp.where(wanted, values, 0), jnp.where(wanted[:, None], jacobian, 0)
    move = _least_norm(slopes * task.width, residual) * task.width
    blocked = (x <= task.floor) & (move < 0) | (x >= task.ceiling) & (move > 0)
    free = jnp.where(blocked, 0, task.width)
    return _least_norm(slopes * free, residual) * free


def _least_norm(slopes: Array, residual: Array) -> Array:
    """-pinv(slopes) @ residual. Rows are scaled alike, so a little damping can replace an SVD."""
    norms = jnp.sqrt(jnp.sum(slopes**2, axis=1))
    scale = jnp.where(norms > 0, 1 / norms, 0)
    slopes, residual = slopes * scale[:, None], residual * scale
    damping = 1e3 * jnp.finfo(slopes.dtype).eps * jnp.eye(len(slopes))
    gram = product(slopes, slopes.T) + damping
    multipliers = trial_by_trial(_solve_definite)(gram, residual)
    move = -product(multipliers, slopes)
    return jnp.where(jnp.isfinite(move).all(), move, 0)


def _solve_definite(matrix: Array, vector: Array) -> Array:
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), vector)

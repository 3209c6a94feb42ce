"""A Newton step onto the constraints."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import cg

from ..base.kernels import product, trial_by_trial
from ..core.gradients import Linearisation
from ..core.task import Task

_NORM_PROBES = 8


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
    residual = jnp.where(wanted, values, 0)
    slopes = jnp.where(wanted[:, None], jacobian, 0)
    free = _free_widths(x, _least_norm(slopes * task.width, residual) * task.width, task)
    return _least_norm(slopes * free, residual) * free


def step_from_products(x: Array, values: Array, slopes: Linearisation, task: Task) -> Array:
    """`constraint_step` with no matrix, by conjugate gradients."""
    probes = np.random.default_rng(0).normal(size=(_NORM_PROBES, task.size)).astype(task.dtype)
    norms = jnp.linalg.norm(jax.vmap(slopes.times)(probes * task.width), axis=0)
    wanted = (values > 0) | (jnp.arange(len(values)) >= task.inequalities)
    scale = jnp.where(wanted & (norms > 0), 1 / norms, 0)

    def least_norm(width: Array) -> Array:
        def move(pulls: Array) -> Array:
            return slopes.transposed(pulls * scale) * width**2

        def gram(pulls: Array) -> Array:
            return slopes.times(move(pulls)) * scale + np.finfo(task.dtype).eps * pulls

        found = move(cg(gram, -values * scale, tol=1e-4, maxiter=2 * len(values))[0])
        return jnp.where(jnp.isfinite(found).all(), found, 0)

    return least_norm(_free_widths(x, least_norm(task.width), task))


def _free_widths(x: Array, move: Array, task: Task) -> Array:
    blocked = (x <= task.floor) & (move < 0) | (x >= task.ceiling) & (move > 0)
    return jnp.where(blocked, 0, task.width)


def _least_norm(slopes: Array, residual: Array) -> Array:
    """-pinv(slopes) @ residual. Rows are scaled alike, so a little damping can replace an SVD."""
    norms = jnp.sqrt(jnp.sum(slopes**2, axis=1))
    scale = jnp.where(norms > 0, 1 / norms, 0)
    slopes = slopes * scale[:, None]
    residual = residual * scale
    damping = 1e3 * jnp.finfo(slopes.dtype).eps * jnp.eye(len(slopes))
    gram = product(slopes, slopes.T) + damping
    multipliers = trial_by_trial(_solve_definite)(gram, residual)
    move = -product(multipliers, slopes)
    return jnp.where(jnp.isfinite(move).all(), move, 0)


def _solve_definite(matrix: Array, vector: Array) -> Array:
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), vector)

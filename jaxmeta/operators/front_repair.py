"""Bringing a population's children onto equalities, and into thin feasible regions.

A few infeasible children take Newton steps, as in `EpsilonDE`. Their gradients also show which
equalities are linear, such as weights that sum to one. Every child is put on those at no cost.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.kernels import indices, product, select, update_if
from ..base.random import Random
from ..core.state import Population, state_class
from ..core.task import Task
from . import pareto, ranking
from .newton import constraint_step, step_from_products
from .whitening import inverse_cholesky

_NEWTON_STEPS = 4
_PROJECTIONS = 12
_MOST_FOR_A_MATRIX = 500
"""Constraints. More are repaired from the Jacobian's products alone."""


@state_class
class Repairs:
    x: Array
    """The children under repair."""
    steps_left: Array
    """For each; -1 where there is no such child."""
    normals: Array
    offsets: Array
    """The equalities, to first order at a recent point: `normals` x + `offsets`."""
    linear: Array
    """Which of them that form has predicted for nearly all of the last children."""


def difference_step(task: Task) -> float:
    """A Newton step forgives a rough slope, and a long difference survives rounded values."""
    return np.finfo(task.dtype).eps ** 0.25


def no_repairs(population: Population, slots: int, task: Task) -> Repairs:
    """The state before any gradient is known."""
    modelled = task.equalities * (task.equalities <= _MOST_FOR_A_MATRIX)
    return Repairs(
        x=population.x[jnp.zeros(slots, jnp.int32)],
        steps_left=jnp.full(slots, -1, jnp.int32),
        normals=jnp.zeros((modelled, task.size)),
        offsets=jnp.zeros(modelled),
        linear=jnp.zeros(modelled, bool),
    )


def on_linear_equalities(x: Array, repairs: Repairs, task: Task) -> Array:
    """Each row moved a short way, within the limits, to where the linear equalities hold."""
    if not len(repairs.normals):
        return x

    def projected(x: Array) -> Array:
        normals = repairs.normals * repairs.linear[:, None] * task.width * task.continuous
        lengths = jnp.linalg.norm(normals, axis=1)
        scales = jnp.where(lengths > 0, 1 / lengths, 0)
        units = normals * scales[:, None]
        whitening = inverse_cholesky(product(units, units.T) + 1e-5 * jnp.eye(len(units))) * scales
        basis = product(whitening, normals)

        def step(_: Array, x: Array) -> Array:
            residual = product(product(x, repairs.normals.T) + repairs.offsets, whitening.T)
            move = -product(residual, basis)
            move *= ~((x <= task.floor) & (move < 0) | (x >= task.ceiling) & (move > 0))
            # The free variables make up for those that rest on a bound.
            free = jnp.sum(move**2, axis=1)
            stretch = jnp.where(
                free > 0, jnp.minimum(jnp.sum(residual**2, axis=1) / free, task.size), 0
            )
            return task.clip(x + stretch[:, None] * move * task.width)

        return lax.fori_loop(0, _PROJECTIONS, step, x)

    return update_if(repairs.linear.any(), projected, x)


def next_repairs(
    repairs: Repairs,
    offspring: Population,
    members: Population,
    epsilon: Array,
    task: Task,
    random: Random,
) -> Repairs:
    """Each repair a step further; or, once it is done, that of a newly drawn child.

    `offspring` holds the repaired points and then the children.
    """
    slopes = task.slopes
    slots = len(repairs.x)
    assert slopes is not None
    repaired = offspring[:slots]
    children = offspring[slots:]
    goes_on = slopes.known & (repaired.violation > epsilon)

    def stepped(x: Array) -> Array:
        def move(x: Array, values: Array, row: Array) -> Array:
            if task.constraints > _MOST_FOR_A_MATRIX:
                return step_from_products(x, values, task.linearised(row), task)
            return constraint_step(x, values, slopes.jacobian[row, task.objectives :], task)

        return x + jax.vmap(move)(x, slopes.values[:, task.objectives :], indices(slots))

    x = update_if(goes_on.any(), stepped, repaired.x)
    # Inequalities alone are left to selection, once it has feasible members to work with.
    off_equalities = children.violations[:, task.inequalities :].sum(axis=1) > 0
    needy = off_equalities | ~(members.violation <= epsilon).any()
    needy &= (children.violation > epsilon) & jnp.isfinite(children.violation)
    beaten = (
        pareto.dominates(members.f[:, None], children.f) & (members.violation <= epsilon)[:, None]
    )
    lots = jnp.where(needy, beaten.any(axis=0) + random.coarse_uniform(len(children)), 3)
    drawn = ranking.order(lots)[indices(slots) % len(children)]
    x, left = select(
        goes_on,
        (x, repairs.steps_left - 1),
        (children.x[drawn], jnp.where(needy[drawn], _NEWTON_STEPS, -1).astype(jnp.int32)),
    )
    return Repairs(x, left, *_linear_model(repairs, offspring, task))


def _linear_model(
    repairs: Repairs, offspring: Population, task: Task
) -> tuple[Array, Array, Array]:
    slopes = task.slopes
    first = task.objectives + task.inequalities
    assert slopes is not None
    if not len(repairs.normals):
        return repairs.normals, repairs.offsets, repairs.linear
    row = slopes.known.argmax()
    normals = slopes.jacobian[row, first:]
    offsets = slopes.values[row, first:] - product(normals, offspring.x[row])
    renewed = slopes.known[row] & ~repairs.linear
    normals, offsets = select(renewed, (normals, offsets), (repairs.normals, repairs.offsets))
    error = jnp.abs(product(offspring.x, normals.T) + offsets - task.values[:, first:])
    right = (error <= task.eq_tol) & offspring.valid[:, None]
    return normals, offsets, (right.sum(axis=0) > 0.9 * offspring.valid.sum()) & normals.any(axis=1)

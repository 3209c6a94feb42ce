"""Sequential quadratic programming from many starts.

A trust-region method with an exact penalty and Powell's damped BFGS update, as in Nocedal and
Wright, "Numerical Optimization", chapter 18.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.algorithm import Algorithm
from ...core.kernels import select, trial_by_trial
from ...core.random import Random
from ...core.settings import setting
from ...core.state import Population, Proposal, state_class
from ...core.task import Task
from .sqp_subproblem import elastic_step

_PENALTY = 1e3
"""Of a unit of distance outside a constraint, in units of the objective's slope."""
_MODEL_ERROR = 0.2


@state_class
class Point:
    """A point with its linear model, in units of the box. An equality is two inequalities."""

    population: Population
    gradient: Array
    values: Array
    slopes: Array


@state_class
class SQPState:
    point: Point
    hessian: Array
    multipliers: Array
    radius: Array
    iterations: Array
    """Since this start; 0 until its first point has been evaluated."""
    trial: Array
    starts: Array


@dataclass(frozen=True)
class SQP(Algorithm):
    """Steps to the minimum of a quadratic model under linearised constraints; restarts when done.

    For smooth problems of up to about a hundred variables. A generation is one point with its
    gradient, which is charged as one evaluation for each variable. Only `Real` variables move; the
    others are drawn anew at each start.

    Args:
        radius: The first trust region, as a share of each variable's range.
    """

    handles_constraints = True

    radius: float = setting(0.2, 1e-9, 1, tune=(0.01, 1), log=True)

    def population_size(self, task: Task) -> int:
        return max(task.given, 1)

    def generation_size(self, task: Task) -> int:
        return 1 + task.size

    def gradient_rows(self, task: Task) -> int:
        return 1

    def members(self, state: SQPState) -> Population:
        return state.point.population

    def init(self, population: Population, task: Task, random: Random) -> SQPState:
        n, rows, zero = task.size, task.inequalities + 2 * task.equalities, jnp.int32(0)
        point = Point(population[:1], jnp.zeros(n), jnp.zeros(rows), jnp.zeros((rows, n)))
        radius = jnp.asarray(self.radius)
        return SQPState(point, jnp.eye(n), jnp.zeros(rows), radius, zero, population.x[0], zero + 1)

    def ask(self, state: SQPState, task: Task, random: Random) -> tuple[Proposal, SQPState]:
        return Proposal(state.trial[None], gradients=jnp.ones(1, bool)), state

    def tell(self, state: SQPState, offspring: Population, task: Task, random: Random) -> SQPState:
        old, new, fresh = state.point, _modelled(offspring, task), state.iterations == 0
        step = (new.population.x[0] - old.population.x[0]) / task.unit
        length = jnp.abs(step).max()
        usable = jnp.isfinite(offspring.f[0]) & jnp.isfinite(offspring.violation[0])
        accepted = usable & (fresh | _is_progress(old, new, state.multipliers, length))

        learned = _damped_bfgs(state.hessian, step, _lagrangian_change(old, new, state.multipliers))
        hessian = select(accepted, learned, state.hessian)
        hessian = select(fresh, _norms(new.gradient) * jnp.eye(task.size), hessian)
        radius = jnp.where(accepted, jnp.maximum(state.radius, 2 * length), length / 4)
        radius = jnp.where(fresh, self.radius, jnp.minimum(radius, 1e9 if task.roams else 1))
        point = select(accepted, new, old)
        move, multipliers = _subproblem(point, hessian, radius, task)

        converged = (
            accepted & ~fresh & (jnp.maximum(length, jnp.abs(move).max()) < 100 * _margin(task))
        )
        exhausted = (state.iterations > 50 + 5 * task.size) | (radius < _margin(task))
        restart = converged | exhausted | fresh & ~usable
        trial = point.population.x[0] + move * _movable(task)
        return SQPState(
            point=point,
            hessian=hessian,
            multipliers=multipliers,
            radius=radius,
            iterations=jnp.where(restart, 0, state.iterations + 1),
            trial=select(restart, task.uniform(random, 1)[0], trial),
            starts=state.starts + restart,
        )

    def diagnostics(self, state: SQPState, task: Task) -> dict[str, Array]:
        return {"restarts": state.starts - 1}


def _movable(task: Task) -> Array:
    return task.width * task.continuous


def _margin(task: Task) -> float:
    """How far inside its constraints a step aims, so that rounding leaves it feasible."""
    return float(np.finfo(task.dtype).eps) ** 0.75


def _norms(rows: Array) -> Array:
    norms = jnp.sqrt(jnp.sum(rows**2, axis=-1))
    return jnp.where(norms > 0, norms, 1)


def _modelled(population: Population, task: Task) -> Point:
    assert task.slopes is not None
    values, slopes = task.slopes.values[0], task.slopes.jacobian[0] * _movable(task)
    first = 1 + task.inequalities
    both_sides = jnp.concatenate([values[first:], -values[first:]]) - task.eq_tol
    return Point(
        population=population[:1],
        gradient=slopes[0],
        values=jnp.concatenate([values[1:first], both_sides]),
        slopes=jnp.concatenate([slopes[1:], -slopes[first:]]),
    )


def _is_progress(old: Point, new: Point, multipliers: Array, length: Array) -> Array:
    """Whether the point came nearer to the constraints, or improved while staying as near as
    their curvature allows. A merit function alone would refuse good steps along a curved boundary.
    """
    before, after = (jnp.sum(jnp.maximum(p.values, 0) / _norms(old.slopes)) for p in (old, new))
    lagrangians = [p.population.f[0] + multipliers @ p.values for p in (old, new)]
    improved = (new.population.f[0] < old.population.f[0]) | (lagrangians[1] < lagrangians[0])
    restoring = (after < before) & (before > 0.01 * length)
    return restoring | improved & (after <= jnp.maximum(before, _MODEL_ERROR * length))


def _lagrangian_change(old: Point, new: Point, multipliers: Array) -> Array:
    return new.gradient - old.gradient + multipliers @ (new.slopes - old.slopes)


def _damped_bfgs(hessian: Array, step: Array, change: Array) -> Array:
    expected = hessian @ step
    modelled, observed = step @ expected, step @ change
    trust = jnp.where(observed >= 0.2 * modelled, 1, 0.8 * modelled / (modelled - observed))
    change = trust * change + (1 - trust) * expected
    updated = hessian + jnp.outer(change, change / (step @ change))
    updated -= jnp.outer(expected, expected / modelled)
    return select(jnp.isfinite(updated).all(), updated, hessian)


def _subproblem(point: Point, hessian: Array, radius: Array, task: Task) -> tuple[Array, Array]:
    """The move within the box and the trust region, and the constraints' multipliers."""
    x, norms, identity = point.population.x[0], _norms(point.slopes), jnp.eye(task.size)
    scale = _norms(point.gradient) + radius * jnp.diagonal(hessian).mean()
    room = jnp.concatenate([task.ceiling - x, x - task.floor]) / jnp.tile(task.unit, 2)
    room = jnp.where(jnp.tile(_movable(task), 2) > 0, jnp.minimum(room / radius, 1), 1)
    # The unknown is the move over the radius, so that the program keeps its scale as steps shrink.
    distances = jnp.clip((point.values / norms + _margin(task)) / radius, -1e3, 1e3)
    move, multipliers = trial_by_trial(elastic_step)(
        point.gradient / scale,
        hessian * (radius / scale) + _margin(task) * identity,
        jnp.concatenate([distances, -room]),
        jnp.concatenate([point.slopes / norms[:, None], identity, -identity]),
        jnp.repeat(jnp.array([_PENALTY, 100 * _PENALTY]), np.array([len(norms), 2 * task.size])),
    )
    met = multipliers[: len(norms)] < _PENALTY / 2
    return move * radius, jnp.where(met, multipliers[: len(norms)] * scale / norms, 0)

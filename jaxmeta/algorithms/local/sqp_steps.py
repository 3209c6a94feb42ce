"""How `SQP` finds a step, one point at a time: by a line search, or in a trust region."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.kernels import product, select
from ...base.random import Random
from ...core.state import Population, state_class
from ...core.task import Task
from . import linear_model as linear
from .curvature import InverseHessian
from .linear_model import Point
from .restarts import next_start

# Why a path's next point is evaluated.
MEASURE = 0  # it is kept, and needs its gradient
MIRROR = 1  # for the other half of a central difference
TRY = 2  # it is a step that may be kept
SCOUT = 3  # it may become the next start

_MODEL_ERROR = 0.2
"""How far a step may leave the constraints, as a share of its length."""
_COARSER = 25.0
"""The factor from one level of difference steps to the next."""
_SCOUTS = 8
"""The uniform points, for each variable, of which the best is a new start."""


@state_class
class SQPPath:
    point: Point
    """The last point that was kept, with its linear model."""
    hessian: Array
    inverse: InverseHessian | None
    """Without constraints, it takes the place of `hessian`."""
    multipliers: Array
    radius: Array
    """Of the trust region, as a share of each variable's range."""
    iterations: Array
    """The points kept since this start; 0 until its first has been measured."""
    trial: Array
    """The genes to evaluate next."""
    starts: Array
    stage: Array
    """Why `trial` is evaluated: `MEASURE`, `MIRROR`, `TRY` or `SCOUT`."""
    tried: Point
    """The best point of this line search, or the first half of a central difference."""
    tries: Array
    level: Array
    """(2,): how coarse the difference steps are now, and at a new start."""
    gain: Array
    """A decaying maximum of the latest steps' gains."""


def difference_step(level: Array, task: Task) -> Array:
    """The relative step of finite differences at a level of coarseness."""
    return np.finfo(task.dtype).eps ** 0.5 * _COARSER**level


def resolution(path: SQPPath, task: Task) -> Array:
    """For each gene, a step that is too short to tell anything."""
    point = path.point
    precision = np.finfo(task.dtype).eps
    size = jnp.maximum(jnp.abs(point.population.x[0]), jnp.minimum(task.unit, 1) / 10)
    of_differences = task.by_differences * difference_step(path.level[0], task) / 30
    finest = 4 * linear.margin(task) if task.constraints else 8 * precision
    # The last digit may be all that keeps a point from meeting an equality.
    outside = jnp.max(point.values / linear.norms(point.slopes), initial=0)
    is_just_outside = (point.population.violation[0] > 0) & (outside < finest)
    finest = jnp.where(is_just_outside, precision / 4, finest)
    return size * jnp.maximum(of_differences, finest)


def has_stalled(path: SQPPath, task: Task) -> Array:
    """Whether the next step is too short to try."""
    step = jnp.abs(path.trial - path.point.population.x[0])
    step = jnp.minimum(step, path.radius * task.unit)  # the rest is a snap to a bound
    return (path.stage == TRY) & (step <= resolution(path, task)).all()


def with_model_minimum(path: SQPPath, task: Task) -> SQPPath:
    """The path with the minimum of its quadratic model as the next trial."""
    if path.inverse is None:
        move, multipliers = linear.constrained_move(path.point, path.hessian, path.radius, task)
    else:
        move = linear.newton_move(path.point, path.inverse.matrix, task)
        move *= jnp.minimum(1, path.radius / jnp.abs(move).max())
        multipliers = path.multipliers
    trial = linear.moved(path.point.population.x[0], move, task)
    return dataclasses.replace(path, trial=trial, multipliers=multipliers)


def after_a_try(path: SQPPath, new: Point, task: Task) -> SQPPath:
    """Keep the step to `new`, or prepare another."""
    judged = _in_a_trust_region if task.constraints else _on_a_line
    return dataclasses.replace(judged(path, new, task), tries=path.tries + 1)


def _in_a_trust_region(path: SQPPath, new: Point, task: Task) -> SQPPath:
    """Keep the step, or shrink the trust region.

    A step must come nearer to the constraints, or improve while staying as near as their curvature
    allows. A merit function alone would refuse good steps along a curved boundary.
    """
    old = path.point

    def distance_outside(point: Point) -> Array:
        return jnp.sum(jnp.maximum(point.values, 0) / linear.norms(old.slopes))

    def lagrangian(point: Point) -> Array:
        return point.population.f[0] + product(path.multipliers, point.values)

    length = jnp.abs((new.population.x[0] - old.population.x[0]) / task.unit).max()
    before = distance_outside(old)
    after = distance_outside(new)
    restores = (after < before * 0.9999) & (before > 0.01 * length)
    improves = (new.population.f[0] < old.population.f[0]) | (lagrangian(new) < lagrangian(old))
    stays_near = after <= jnp.maximum(before, _MODEL_ERROR * length)
    has_values = jnp.isfinite(new.population.f[0] + new.population.violation[0])
    is_kept = has_values & (restores | (improves & stays_near))
    return dataclasses.replace(
        path,
        stage=jnp.where(is_kept, MEASURE, TRY).astype(jnp.int32),
        radius=jnp.where(is_kept, path.radius, jnp.minimum(length, path.radius) / 4),
    )


def _on_a_line(path: SQPPath, new: Point, task: Task) -> SQPPath:
    """Try the minimum of the parabola through both values, unless the step was near it already.

    Nocedal and Wright, "Numerical Optimization", section 3.5.
    """
    old = path.point.population
    step = new.population.x[0] - old.x[0]
    slope = product(path.point.gradient, step / task.unit)
    rise = new.population.f[0] - old.f[0]
    vertex = jnp.nan_to_num(jnp.where(rise > slope, slope / (2 * (slope - rise)), 1e3))

    is_better = new.population.f[0] < path.tried.population.f[0]
    best = select(is_better, new, path.tried)
    share = jnp.where(is_better, jnp.clip(vertex, 0.1, 8), jnp.clip(vertex, 0.05, 0.5))
    following = task.clip(old.x[0] + share * step)

    has_no_gain = best.population.f[0] >= old.f[0]
    is_far_off = (jnp.abs(share - 1) > 0.3) & ((path.tries == 0) | (share > 2))
    is_new = (following != new.population.x[0]).any()
    goes_on = has_no_gain | (is_better & is_far_off & is_new)
    return dataclasses.replace(
        path,
        trial=jnp.where(goes_on, following, best.population.x[0]),
        stage=jnp.where(goes_on, TRY, MEASURE).astype(jnp.int32),
        tried=best,
    )


def after_a_scout(
    path: SQPPath, new: Point, record: Population, task: Task, random: Random
) -> SQPPath:
    """Go on looking for a start, or settle on one."""
    if not task.constraints:
        path = _with_best_uniform_point(path, new, task, random)
    elif not task.continuous.all():
        path = _with_possible_discrete_move(path, new, record, task, random)
    return dataclasses.replace(path, tries=path.tries + 1)


def _with_best_uniform_point(path: SQPPath, new: Point, task: Task, random: Random) -> SQPPath:
    """A few single values cost less than the steps that they save."""
    is_better = (path.tries == 0) | (new.population.f[0] < path.tried.population.f[0])
    best = select(is_better, new, path.tried)
    has_enough = path.tries >= _SCOUTS * task.size
    return dataclasses.replace(
        path,
        trial=jnp.where(has_enough, best.population.x[0], task.uniform(random, 1)[0]),
        stage=jnp.where(has_enough, MEASURE, SCOUT).astype(jnp.int32),
        tried=best,
    )


def _with_possible_discrete_move(
    path: SQPPath, new: Point, record: Population, task: Task, random: Random
) -> SQPPath:
    """A discrete move is drawn again if it breaks a constraint that no real could mend."""
    is_beyond_repair = (new.values > 0) & ~path.point.slopes.any(axis=1)
    is_redrawn = is_beyond_repair.any() & (path.tries < _SCOUTS)
    return dataclasses.replace(
        path,
        trial=jnp.where(is_redrawn, next_start(record.x[0], task, random)[0], path.trial),
        stage=jnp.where(is_redrawn, SCOUT, MEASURE).astype(jnp.int32),
    )

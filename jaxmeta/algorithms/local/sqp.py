"""Sequential quadratic programming from many starts."""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ...base.kernels import product, select, update_if
from ...base.random import Random
from ...base.settings import setting
from ...core.hints import Hints
from ...core.state import Population, Proposal
from ...core.task import Task
from ...operators.constraints import FeasibilityRules
from ..hopeless import hopeless_gain
from ..member import Assessment, last_that_holds
from . import linear_model as linear
from . import sqp_steps as steps
from .curvature import InverseHessian, damped_update
from .descent import Descent, DescentState
from .linear_model import Point
from .restarts import next_start
from .sqp_steps import MEASURE, MIRROR, SCOUT, TRY, SQPPath
from .tally import Tally

_NUDGE = 0.02
"""The first point lies this share of the region off the centre, which may be a saddle."""
_COARSEST = 0.02
"""The largest relative step of finite differences."""
_BEATEN = 0.3
"""With discrete variables, the share of its gap to the record that each step must close."""
_MOST_INFEASIBLE_STEPS = 20
"""With discrete variables, which may leave no feasible point for the reals to find."""


@dataclass(frozen=True)
class SQP(Descent[SQPPath]):
    """Steps to the minimum of a quadratic model under linearised constraints; restarts when done.

    For smooth problems of up to about a hundred variables. A generation is one point, with its
    gradient if the point is kept; that is charged as one evaluation for each variable. Where a
    descent on differences stalls, they become central and coarser, which suits rounded or noisy
    values. Only `Real` variables descend, and each new start moves the others a little.

    Args:
        radius: The longest first step, as a share of each variable's range.

    Example:
        >>> result = jm.run(jm.suites.two_balls(3), jm.SQP(), evaluations=200)
        >>> result.best.f < 2.11
        True

    References:
        BFGS updates, in a trust region with an exact penalty where there are constraints and with a
        line search where there are none, as in Nocedal and Wright, "Numerical Optimization",
        chapters 6 and 18.
    """

    handles_constraints = True

    radius: float = setting(0.2, 1e-9, 1, tune=(0.01, 1), log=True)

    def hints(self, task: Task) -> Hints:
        return Hints(trials_diverge=True)

    def generation_size(self, task: Task) -> int:
        return 1 + task.size

    def sample(self, task: Task, random: Random) -> Array:
        return linear.centred(super().sample(task, random), task, scatter=0)

    def difference_step(self, state: DescentState[SQPPath], task: Task) -> Array:
        step = steps.difference_step(state.path.level[0], task)
        return jnp.where(state.path.stage == MIRROR, -step, step)

    def first_path(self, start: Population, task: Task, random: Random) -> SQPPath:
        size = task.size
        rows = task.inequalities + 2 * task.equalities
        nudge = 0 if task.given else _NUDGE * linear.movable(task) * random.symmetric(size)
        point = Point(start, jnp.zeros(size), jnp.zeros(rows), jnp.zeros((rows, size)))
        return SQPPath(
            point=point,
            hessian=jnp.eye(size),
            inverse=None if task.constraints else InverseHessian.guessed(size, jnp.zeros(())),
            multipliers=jnp.zeros(rows),
            radius=jnp.asarray(self.radius),
            iterations=jnp.int32(0),
            trial=start.x[0] + nudge,
            starts=jnp.int32(1),
            stage=jnp.int32(MEASURE),
            tried=point,
            tries=jnp.int32(0),
            level=jnp.zeros(2, jnp.int32),
            gain=jnp.zeros(()),
        )

    def position(self, path: SQPPath) -> Population:
        return path.point.population

    def trial_points(self, path: SQPPath, tally: Tally, task: Task, random: Random) -> Proposal:
        needs_gradient = (path.stage == MEASURE) | (path.stage == MIRROR)
        return Proposal(path.trial[None], gradients=needs_gradient[None])

    def advanced(
        self, path: SQPPath, offspring: Population, tally: Tally, task: Task, random: Random
    ) -> tuple[SQPPath, Array]:
        assert task.slopes is not None
        slopes = task.slopes.jacobian[0] * linear.movable(task)
        new = linear.modelled(offspring[:1], task.slopes.values[0], slopes, task)

        # What the new point means depends on the stage that asked for it.
        measured, ended = self._with_gradient(path, new, tally.record, task)
        half_measured = dataclasses.replace(path, stage=jnp.int32(MIRROR), tried=new)
        needs_mirror = (path.stage == MEASURE) & (path.level[0] > 0)
        measured = select(needs_mirror, half_measured, measured)
        tried = select(path.stage == TRY, steps.after_a_try(path, new, task), measured)
        scouted = steps.after_a_scout(path, new, tally.record, task, random)
        ended &= ~needs_mirror & (path.stage != TRY) & (path.stage != SCOUT)
        path = select(path.stage == SCOUT, scouted, tried)

        # A line search keeps its direction, and a trust region solves the model again.
        needs_plan = ~ended & (path.stage == TRY) & ((path.tries == 0) | (task.constraints > 0))
        path = update_if(needs_plan, lambda own: steps.with_model_minimum(own, task), path)

        stalled = ~ended & steps.has_stalled(path, task)
        if not task.by_differences:
            return path, ended | stalled
        retries = stalled & _is_worth_coarser_differences(path, tally.record, task)
        return select(retries, _with_coarser_differences(path), path), ended | (stalled & ~retries)

    def _with_gradient(
        self, path: SQPPath, new: Point, record: Population, task: Task
    ) -> tuple[SQPPath, Array]:
        """Move to a kept point and update the model there. Also says whether the descent ends."""
        old = path.point
        other_side = select(path.stage == MIRROR, path.tried, new)
        gradient = (new.gradient + other_side.gradient) / 2
        slopes = (new.slopes + other_side.slopes) / 2
        new = Point(new.population, gradient, new.values, slopes)

        is_start = path.iterations == 0
        step = (new.population.x[0] - old.population.x[0]) / task.unit * ~is_start
        has_moved = step.any()
        # After a discrete move, the reals may have far to go.
        follows_a_jump = is_start & (path.starts > 1) & (not task.continuous.all())
        path = _with_curvature(path, new, step, follows_a_jump, task)

        length = jnp.abs(step).max()
        radius = jnp.minimum(jnp.maximum(path.radius, 2 * length), linear.longest_move(task))
        if task.constraints:  # the subproblem's rounding errors are in proportion to the radius
            radius = jnp.minimum(radius, 100 * length)
        radius = jnp.where(has_moved, radius, jnp.where(follows_a_jump, 1, self.radius))

        value = new.population.f[0]
        recent_gain = jnp.maximum(jnp.abs(old.population.f[0] - value), path.gain / 4)
        gain = jnp.where(has_moved, recent_gain, jnp.abs(value - record.f[0]))
        ended = _has_ended(path, new.population, gain, has_moved, record, task)

        # Differences that have led to a long step serve the next start too.
        is_long = (jnp.abs(step * task.unit) > 1e3 * steps.resolution(path, task)).any()
        path = dataclasses.replace(
            path,
            point=new,
            multipliers=path.multipliers * ~is_start,
            radius=radius,
            iterations=path.iterations + 1,
            stage=jnp.int32(TRY),
            tried=new,
            tries=jnp.int32(0),
            level=jnp.where(has_moved & is_long, path.level[0], path.level),
            gain=gain,
        )
        return path, ended

    def next_path(self, ended: SQPPath, tally: Tally, task: Task, random: Random) -> SQPPath:
        start, is_random = next_start(tally.record.x[0], task, random)
        path = _started_at(start, ended)
        scouting = dataclasses.replace(path, stage=jnp.int32(SCOUT), tries=jnp.int32(0))
        if not task.constraints:
            return select(is_random, scouting, path)
        return path if task.continuous.all() else scouting

    def adopt(
        self, state: DescentState[SQPPath], point: Population, task: Task, random: Random
    ) -> DescentState[SQPPath]:
        """Start from the point, and keep what is known of the differences' step."""
        tally = dataclasses.replace(state.tally, record=point)
        return dataclasses.replace(state, path=_started_at(point.x[0], state.path), tally=tally)

    def assessment(self, state: DescentState[SQPPath], task: Task) -> Array:
        has_just_ended = (state.path.starts > 1) & (state.path.iterations == 0)
        return last_that_holds({Assessment.DESCENDED: has_just_ended})


def _with_curvature(
    path: SQPPath, new: Point, step: Array, follows_a_jump: Array, task: Task
) -> SQPPath:
    """The BFGS update by the Lagrangian's gradient; at a start, a guess from the slope."""
    old = path.point
    is_start = path.iterations == 0
    change = new.gradient - old.gradient + product(path.multipliers, new.slopes - old.slopes)
    slope = linear.norms(new.gradient)
    if path.inverse is None:
        guess = slope * jnp.where(follows_a_jump, 0.1, 1) * jnp.eye(task.size)
        updated = damped_update(path.hessian, step, change)
        return dataclasses.replace(path, hessian=select(is_start, guess, updated))
    inverse = select(
        is_start | (path.inverse.flatness == 0),
        InverseHessian.guessed(task.size, 1 / slope),
        path.inverse.updated(step, change),
    )
    return dataclasses.replace(path, inverse=inverse)


def _has_ended(
    path: SQPPath, new: Population, gain: Array, has_moved: Array, record: Population, task: Task
) -> Array:
    """Whether the step from `path.point` to `new` shows that the descent is not worth going on."""
    value = new.f[0]
    violation = new.violation[0]
    has_record = record.feasible[0]
    if task.continuous.all():
        is_comparable = has_record & (violation <= 10 * task.eq_tol)
        is_hopeless = has_moved & is_comparable & (gain < hopeless_gain(value, record.f[0]))
    else:  # the many starts are the search, so each must be brief
        old = path.point.population
        latest = jnp.abs(old.f[0] - value)
        is_beaten = has_record & (latest <= hopeless_gain(value, record.f[0], _BEATEN))
        is_stuck = (violation >= 0.9 * old.violation[0]) & (latest <= 1e-6 * jnp.abs(value))
        is_stuck &= (value >= record.f[0]) | (violation > 0)
        is_hopeless = has_moved & (is_beaten | is_stuck)
        is_hopeless |= (violation > 0) & (path.iterations > _MOST_INFEASIBLE_STEPS)

    most_steps = 60 + 6 * task.size if task.constraints else 200 + 50 * task.size
    return ~jnp.isfinite(value + violation) | is_hopeless | (path.iterations >= most_steps)


def _is_worth_coarser_differences(path: SQPPath, record: Population, task: Task) -> Array:
    """Rounded values stall a descent early. Only the best one, or one just begun, tries again."""
    is_best = FeasibilityRules().wins(path.point.population, record, task)[0]
    has_coarser = steps.difference_step(path.level[0] + 1, task) < _COARSEST
    return has_coarser & (is_best | (path.iterations <= 2))


def _with_coarser_differences(path: SQPPath) -> SQPPath:
    here = path.point.population.x[0]
    level = path.level.at[0].add(1)
    return dataclasses.replace(path, trial=here, stage=jnp.int32(MEASURE), level=level)


def _started_at(x: Array, earlier: SQPPath) -> SQPPath:
    return dataclasses.replace(
        earlier,
        trial=x,
        stage=jnp.int32(MEASURE),
        iterations=jnp.int32(0),
        level=jnp.full(2, earlier.level[1]),
        starts=earlier.starts + 1,
    )

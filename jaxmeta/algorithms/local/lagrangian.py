"""An augmented Lagrangian, and the minimum of its model in a box, from products alone."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...base.kernels import product, select
from ...core.gradients import Linearisation
from ...core.task import Task
from .curvature import LimitedHessian

_ACCURACY = (0.01, 0.2)
"""About the share by which a move may miss the model's minimum: without constraints, and with."""
_ROUNDING = 1e-4
"""The share of the first gradient that is enough in any case."""
_LENGTH_STEPS = 2


class Lagrangian(NamedTuple):
    """f + Σ (pull² - multiplier²) / (2 weight), after Powell, Hestenes and Rockafellar."""

    multipliers: Array
    weights: Array
    margins: Array
    """How far inside each inequality it aims."""
    task: Task

    def pulls(self, limits: Array) -> Array:
        """The first-order estimates of the multipliers, at these values of the constraints."""
        pulls = self.multipliers + self.weights * (limits + self.margins)
        return jnp.where(self._is_slack(pulls), 0, pulls)

    def misses(self, limits: Array) -> Array:
        """Each constraint's residual. That of a slack one is what brings its multiplier to zero."""
        aim = limits + self.margins
        let_go = self._is_slack(self.multipliers + self.weights * aim)
        return jnp.where(let_go, -self.multipliers / self.weights, aim)

    def merit(self, values: Array) -> Array:
        """The Lagrangian's value at each row of the objective and the constraints."""
        misses = self.misses(values[..., 1:])
        return values[..., 0] + jnp.sum(misses * (self.multipliers + self.weights * misses / 2), -1)

    def stiffness(self, limits: Array) -> Array:
        """The second derivative along each constraint."""
        return self.weights * (self.pulls(limits) != 0)

    def _is_slack(self, pulls: Array) -> Array:
        return (pulls < 0) & (np.arange(self.task.constraints) < self.task.inequalities)


class _Search(NamedTuple):
    move: Array
    limits: Array
    """The constraints' linear model there."""
    slope: Array
    """The gradient of the objective's quadratic model there."""
    downhill: Array
    direction: Array
    length: Array
    steps: Array


def model_minimum(
    merit: Lagrangian,
    limits: Array,
    linear: Linearisation,
    hessian: LimitedHessian,
    box: tuple[Array, Array],
    most_steps: int,
) -> tuple[Array, Array, Array]:
    """The move, the constraints' predicted values, and whether the minimum was reached.

    The model takes the objective as quadratic and the constraints as linear. Conjugate gradients,
    projected onto the box, descend on it; so even an unfinished move lowers the true merit.
    """
    constrained = len(limits) > 0

    def downhill_at(move: Array, limits: Array, slope: Array) -> Array:
        downhill = -slope - linear.transposed(merit.pulls(limits)) if constrained else -slope
        return downhill * ~_is_blocked(move, downhill, box)

    def step(now: _Search) -> _Search:
        # Project the step onto the box, and minimise the model along what is left of it.
        unbounded = now.move + now.length * now.direction
        end = jnp.clip(unbounded, *box)
        is_cut = (end != unbounded).any()
        line = jnp.where(end != unbounded, end - now.move, now.length * now.direction)
        bend = hessian.times(line)
        change = linear.times(line) if constrained else limits
        rate = product(now.slope, line)
        curvature = product(bend, line)
        share = jnp.zeros(())
        for _ in range(_LENGTH_STEPS if constrained else 1):  # Newton's, across the kinks
            there = now.limits + share * change
            first = rate + share * curvature + product(merit.pulls(there), change)
            share -= first / (curvature + product(merit.stiffness(there), change**2))
        wanted = jnp.maximum(jnp.nan_to_num(share), 0)
        room = jnp.where(line > 0, box[1] - now.move, box[0] - now.move) / line
        share = jnp.minimum(
            wanted, jnp.where(is_cut, 1, jnp.min(room, where=line != 0, initial=1e9))
        )
        move = jnp.where(share == 1, end, jnp.clip(now.move + share * line, *box))
        moved = move, now.limits + share * change, now.slope + share * bend

        # The next direction is Hestenes and Stiefel's, among the genes that are free to move.
        downhill = downhill_at(*moved)
        turn = (now.downhill - downhill) * (downhill != 0)
        carried = -product(downhill, turn) / product(line, turn)
        direction = downhill + jnp.maximum(carried, 0) * line * (downhill != 0)
        direction = select((product(direction, downhill) > 0) & (share > 0), direction, downhill)
        length = now.length * jnp.clip(1.5 * wanted, 0.1, 10)
        return _Search(*moved, downhill, direction, length, now.steps + 1)

    start = jnp.zeros_like(linear.gradient), limits, linear.gradient
    downhill = downhill_at(*start)
    precision = np.finfo(downhill.dtype).eps
    least = jnp.maximum(
        _ROUNDING * jnp.linalg.norm(downhill), 10 * precision * jnp.linalg.norm(linear.gradient)
    )

    def is_open(now: _Search) -> Array:
        enough = _ACCURACY[constrained] * jnp.linalg.norm(now.slope - linear.gradient)
        return jnp.linalg.norm(now.downhill) > jnp.maximum(enough, least)

    first = _Search(*start, downhill, downhill, 1 / hessian.scale, jnp.int32(0))
    last = lax.while_loop(lambda now: is_open(now) & (now.steps < most_steps), step, first)
    return jnp.nan_to_num(last.move), last.limits, ~is_open(last)


def _is_blocked(move: Array, direction: Array, box: tuple[Array, Array]) -> Array:
    return (move <= box[0]) & (direction < 0) | (move >= box[1]) & (direction > 0)

"""The parameters of an augmented Lagrangian, and how they follow a descent."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.kernels import select
from ...base.random import Random
from ...core.gradients import Linearisation
from ...core.state import state_class
from ...core.task import Task
from . import linear_model as linear
from .lagrangian import Lagrangian

_FIRST_STIFFNESS = 10.0
_STIFFER = 3.0
_FIRST_MARGIN = 1e-4
_NORM_PROBES = 8


@state_class
class Penalties:
    """The multipliers and the penalty weight. Distances are in units of the region."""

    multipliers: Array
    estimates: Array
    """The multipliers at the model's minimum."""
    shortfall: Array
    """That minimum's distance from the constraints, divided by the distance that is allowed."""
    norms: Array
    """The estimated length of each constraint's gradient."""
    stiffness: Array
    margin: Array
    """How far inside the inequalities it aims, since it comes to them from outside."""

    @classmethod
    def first(cls, task: Task) -> "Penalties":
        """The penalties before any gradient is known."""
        each = jnp.zeros(task.constraints)
        one = jnp.ones(())
        return cls(each, each, one, each + 1, one, one * _FIRST_MARGIN)

    def lagrangian(self, task: Task) -> Lagrangian:
        """The merit function that they make."""
        margins = self.margin * self.norms * (np.arange(task.constraints) < task.inequalities)
        return Lagrangian(self.multipliers, self.stiffness / self.norms**2, margins, task)

    def rescaled(
        self, slopes: Linearisation, is_first: Array, curvature: Array, task: Task, random: Random
    ) -> "Penalties":
        """Estimate the norms from random products; at first, match the objective's `curvature`."""
        rises = jax.vmap(slopes.times)(random.normal((_NORM_PROBES, task.size)))
        norms = linear.norms(rises.T / _NORM_PROBES**0.5)
        return replace(
            self,
            norms=jnp.where(is_first, norms, (3 * self.norms + norms) / 4),
            stiffness=jnp.where(is_first, _FIRST_STIFFNESS * curvature, self.stiffness),
        )

    def aiming(self, limits: Array, predicted: Array, move: Array, task: Task) -> "Penalties":
        """Update the estimates for a move that should take the constraints to `predicted`."""
        merit = self.lagrangian(task)
        before, after = (jnp.linalg.norm(merit.misses(c) / self.norms) for c in (limits, predicted))
        allowed = jnp.maximum(before / 2, 1e-3 * jnp.linalg.norm(move))
        return replace(self, estimates=merit.pulls(predicted), shortfall=after / allowed)

    def adapted(
        self, trusts: Array, is_exact: Array, is_short: Array, feasible: Array, task: Task
    ) -> "Penalties":
        """Adapt the stiffness after a step. If it `trusts` the step, it takes the estimates.

        A stiff penalty makes steps short and the model hard to solve, so it is no stiffer than
        the constraints need.
        """
        too_soft = trusts & is_exact & (self.shortfall > 1)
        too_stiff = is_short | (self.shortfall < jnp.where(is_exact, 0.1, 0.5))
        factor = jnp.where(too_soft, _STIFFER, jnp.where(too_stiff, 1 / _STIFFER, 1))
        nearer = jnp.maximum(self.margin / 4, linear.margin(task))
        return replace(
            self,
            multipliers=select(trusts, self.estimates, self.multipliers),
            stiffness=self.stiffness * factor,
            margin=jnp.where(trusts & feasible, nearer, self.margin),
        )

    def stiffer(self) -> "Penalties":
        """The penalties for a model whose objective has been stiffened too."""
        return replace(self, stiffness=self.stiffness * _STIFFER)

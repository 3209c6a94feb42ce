"""Gradient descent from the best point that another algorithm found."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...core.algorithm import Algorithm
from ...core.kernels import indices, select
from ...core.random import Random
from ...core.settings import optimizer_field, part, setting
from ...core.state import Population, Proposal, state_class
from ...core.task import Task
from ...operators.constraints import FeasibilityRules
from ..optimizers import require_usable, stepped
from .chain import TwoStages

_STEP_LENGTHS = (1, 3, 1 / 3, 1 / 10)
_SHORTEST = 1e-12


@state_class
class DescentState:
    population: Population
    """The current point, as a population of one."""
    optimizer: Any
    direction: Array
    length: Array
    """The factor on `direction`; it falls while the line search fails."""
    needs_gradient: Array


@dataclass(frozen=True)
class _Descent(Algorithm):
    """Takes a gradient, then tries a few steps along the optimiser's direction, in turn.

    A step is kept only if it is better by the feasibility rules.
    """

    handles_constraints = True

    optimizer: Any = optimizer_field()

    def label(self) -> str:
        return "L-BFGS" if self.optimizer is None else "gradient descent"

    def population_size(self, task: Task) -> int:
        return 1

    def generation_size(self, task: Task) -> int:
        return len(_STEP_LENGTHS)

    def gradient_rows(self, task: Task) -> int:
        return 1

    def _transformation(self) -> Any:
        import optax

        return self.optimizer or optax.lbfgs(linesearch=None)

    def init(self, population: Population, task: Task, random: Random) -> DescentState:
        x = population.x[0]
        require_usable(self.optimizer, x)
        optimizer = self._transformation().init(x)
        return DescentState(population, optimizer, jnp.zeros_like(x), jnp.ones(()), jnp.bool_(True))

    def adopt(
        self, state: DescentState, point: Population, task: Task, random: Random
    ) -> DescentState:
        return self.init(point, task, random)

    def ask(self, state: DescentState, task: Task, random: Random) -> tuple[Proposal, DescentState]:
        lengths = jnp.where(state.needs_gradient, 0, state.length * jnp.array(_STEP_LENGTHS))
        x = state.population.x + lengths[:, None] * state.direction
        active = ~state.needs_gradient | (indices(len(x)) == 0)
        return Proposal(x, active, state.needs_gradient[None]), state

    def tell(
        self, state: DescentState, offspring: Population, task: Task, random: Random
    ) -> DescentState:
        return select(
            state.needs_gradient,
            self._turned(state, task),
            self._searched(state, offspring, task, random),
        )

    def _turned(self, state: DescentState, task: Task) -> DescentState:
        """The state with a new direction. The optimiser works in units of the box."""
        assert task.slopes is not None
        x, gradient = state.population.x[0], task.slopes.jacobian[0, 0] * task.width
        free = ~((x <= task.floor) & (gradient > 0) | (x >= task.ceiling) & (gradient < 0))
        gradient = jnp.where(free, gradient, 0)
        update, optimizer = stepped(
            self._transformation(), gradient, state.optimizer, x / task.unit, state.population.f[0]
        )
        direction = jnp.where(free & jnp.isfinite(update), update, 0) * task.width
        return DescentState(state.population, optimizer, direction, jnp.ones(()), jnp.bool_(False))

    def _searched(
        self, state: DescentState, offspring: Population, task: Task, random: Random
    ) -> DescentState:
        rules = FeasibilityRules()
        leader = offspring[rules.best(offspring, task)[None]]
        better = rules.wins(leader, state.population, task, on_tie=False)
        point = state.population.replace_where(better, leader)
        shorter = state.length * min(_STEP_LENGTHS) / max(_STEP_LENGTHS) / 3
        going_on = DescentState(point, state.optimizer, state.direction, shorter, better[0])
        # A direction that fails at every length comes from stale memory: start again without it.
        return select(shorter < _SHORTEST, self.init(point, task, random), going_on)


@dataclass(frozen=True)
class Refined(TwoStages):
    """`algorithm`, and then gradient descent from its best point.

    The descent stays in the box, never trades feasibility away, and never accepts a worse point.
    A gradient is charged as one evaluation for each variable; one that is NaN counts as zero.

    Args:
        algorithm: The search that goes first.
        optimizer: An optax optimiser that gives the directions, with no line search of its own; by
            default L-BFGS.
        share: The part of the budget that the descent gets.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.Refined(jm.DE()), evaluations=3000)
        >>> result.best.f < 0.01
        True
    """

    bit_strings = False
    orderings = False

    algorithm: Algorithm = part(dataclasses.MISSING, Algorithm)
    optimizer: Any = optimizer_field()
    share: float = setting(0.1, 0, 1, tune=(0.01, 0.9))

    @property
    def stages(self) -> tuple[Algorithm, ...]:
        return self.algorithm, _Descent(self.optimizer)

    @property
    def trials_diverge(self) -> Any:
        return getattr(self.algorithm, "trials_diverge", False)

    @property
    def first_share(self) -> Any:
        return 1 - self.share

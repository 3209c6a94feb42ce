"""A descent that takes a gradient, and then tries several lengths of one direction at once."""

import abc
import dataclasses
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from ...base.kernels import indices, once_on_a_cpu, select
from ...base.random import Random
from ...core.state import Population, Proposal, state_class
from ...core.task import Task
from ...operators.constraints import FeasibilityRules
from .descent import Descent
from .tally import Tally

Model = TypeVar("Model")


@state_class
class Line(Generic[Model]):
    """The current point, and the line from it. Moves and steps are in units of the region."""

    population: Population
    """The current point, as a population of one."""
    move: Array
    """The search direction, scaled to the step of length 1."""
    step: Array
    """The step that led to the current point."""
    needs_gradient: Array
    iterations: Array
    """The gradients that this path has taken."""
    slight_steps: Array
    """The consecutive line searches that have gained next to nothing."""
    first_value: Array
    model: Model
    """What the method has learnt of the function, such as its curvature."""


class LineOutcome(NamedTuple):
    """What a line search has found."""

    row: Array
    """The best of the trial points."""
    is_taken: Array
    gains: Array
    """What each trial point gains, by the measure that chose among them."""


class LineSearchDescent(Descent[Line[Model]]):
    """A subclass gives the `direction`, and says in `reviewed` when a path has ended."""

    step_lengths: ClassVar[tuple[float, ...]]
    """The multiples of the move that a line search tries. The earlier wins a tie."""
    shrinkage: ClassVar[float]
    """After a line search that fails, the next goes on below its shortest step."""

    @abc.abstractmethod
    def first_model(self, start: Population, task: Task) -> Model:
        """The model before any gradient is known."""

    @abc.abstractmethod
    def direction(
        self, line: Line[Model], tally: Tally, task: Task, random: Random
    ) -> tuple[Array, Model]:
        """The next move and the updated model, from the gradient in `task.slopes`."""

    @abc.abstractmethod
    def reviewed(
        self, old: Line[Model], new: Line[Model], outcome: LineOutcome, tally: Tally, task: Task
    ) -> tuple[Line[Model], Array]:
        """The line after a search has led from `old` to `new`, and whether the path has ended."""

    def chosen(self, line: Line[Model], offspring: Population, task: Task) -> LineOutcome:
        """By default the best trial point, if it beats the current one by the feasibility rules."""
        rules = FeasibilityRules()
        row = rules.best(offspring, task)
        is_better = rules.wins(offspring[row[None]], line.population, task, on_tie=False)
        return LineOutcome(row, is_better[0], line.population.f - offspring.f)

    def is_unusable(self, task: Task) -> Array:
        """Whether the path ends at the point whose gradient has just been taken."""
        return jnp.bool_(False)

    def generation_size(self, task: Task) -> int:
        return len(self.step_lengths)

    def first_path(self, start: Population, task: Task, random: Random) -> Line[Model]:
        return Line(
            population=start,
            move=jnp.zeros(task.size),
            step=jnp.zeros(task.size),
            needs_gradient=jnp.bool_(True),
            iterations=jnp.int32(0),
            slight_steps=jnp.int32(0),
            first_value=start.f[0],
            model=self.first_model(start, task),
        )

    def position(self, path: Line[Model]) -> Population:
        return path.population

    def trial_points(self, path: Line[Model], tally: Tally, task: Task, random: Random) -> Proposal:
        """Either the current point with its gradient, or every length along the line."""
        moves = jnp.array(self.step_lengths)[:, None] * path.move * ~path.needs_gradient
        x = path.population.x + moves * task.unit
        active = ~path.needs_gradient | (indices(len(x)) == 0)
        return Proposal(x, active, path.needs_gradient[None])

    def advanced(
        self, path: Line[Model], offspring: Population, tally: Tally, task: Task, random: Random
    ) -> tuple[Line[Model], Array]:
        def with_direction(_: Line[Model]) -> Line[Model]:
            measured = dataclasses.replace(path, population=offspring[:1])
            move, model = self.direction(measured, tally, task, random)
            return dataclasses.replace(
                measured,
                move=move,
                model=model,
                needs_gradient=jnp.bool_(False),
                iterations=path.iterations + 1,
                first_value=jnp.where(path.iterations == 0, offspring.f[0], path.first_value),
            )

        searched, ended = self._searched(path, offspring, tally, task)
        line = self.only_if(path.needs_gradient, with_direction, searched)
        ended = jnp.where(path.needs_gradient, self.is_unusable(task), ended)
        return line, once_on_a_cpu(ended)

    def _searched(
        self, old: Line[Model], offspring: Population, tally: Tally, task: Task
    ) -> tuple[Line[Model], Array]:
        """Step to the chosen point, or else shorten the line."""
        outcome = self.chosen(old, offspring, task)
        point = once_on_a_cpu(
            select(outcome.is_taken, offspring[outcome.row[None]], old.population)
        )
        new = dataclasses.replace(
            old,
            population=point,
            step=(point.x[0] - old.population.x[0]) / task.unit,
            move=old.move * self.shrinkage,
            needs_gradient=outcome.is_taken,
        )
        return self.reviewed(old, new, outcome, tally, task)


def counting_slight_steps(line: Line[Model], is_slight: Array) -> Line[Model]:
    """The line with one more slight step, or with none after a step that has gained."""
    return dataclasses.replace(line, slight_steps=jnp.where(is_slight, line.slight_steps + 1, 0))


def free_genes(x: Array, gradient: Array, task: Task) -> Array:
    """Mask of the genes that are not at a bound which the steepest descent would cross."""
    at_floor = (x <= task.floor) & (gradient > 0)
    at_ceiling = (x >= task.ceiling) & (gradient < 0)
    return ~(at_floor | at_ceiling)

"""Annealing along one line at a time: the axes, and then the direction that they moved in."""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ...base.kernels import as_column, indices, select, update_if
from ...base.random import Random
from ...base.settings import setting
from ...core.state import Population, state_class
from ...core.task import Task
from ...operators.moves import metropolis
from .sa import SA, Heat

_STEPS_PER_CYCLE_COUNT = 5
_QUENCH_STEPS = 8
_SHORTEST_VECTOR = 1e-3
"""In units of the box: the paper's 0.01 in a box of width 10.24."""


@state_class
class LineState:
    population: Population
    """The current point, as a population of one."""
    heat: Heat
    line: Array
    """The axis being searched, or one past the last for the search vector."""
    steps_taken: Array
    line_best: Population
    """The best point tried on this line, which is never its starting point."""
    record: Population
    """The best point at which a line search has ended."""
    cycle_start: Array
    steps_wanted: Array
    vector: Array
    """The net move of this cycle's finished axis searches."""


@dataclass(frozen=True)
class SplitSA(SA):
    """Dimension-split annealing: K steps along each axis in turn, then on to that line's best.

    The other settings are those of `SA`; T and the width change once a cycle.

    Args:
        width, temperature, final_temperature, quench, samples, cooling: As in `SA`.
        steps: K. By default five times the number of cycles that the budget then allows.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.SplitSA(), evaluations=3000)
        >>> result.best.f < 1
        True

    References:
        Hiwa, "Simulated Annealing with Adaptive Search Vector" (in Japanese).
    """

    bit_strings = False
    orderings = False

    steps: int | None = setting(None, 1, tune=(10, 5000), log=True, integer=True)

    def lines(self, task: Task) -> int:
        """Line searches in a cycle."""
        return task.size

    def init(self, population: Population, task: Task, random: Random) -> LineState:
        start = super().init(population, task, random)
        point = start.population
        zero = jnp.int32(0)
        return LineState(
            population=point,
            heat=start.heat,
            line=zero,
            steps_taken=zero,
            line_best=point.voided(jnp.ones(1, bool)),
            record=point,
            cycle_start=point.x,
            steps_wanted=self.line_length(task),
            vector=jnp.zeros_like(point.x),
        )

    def ask(self, state: LineState, task: Task, random: Random) -> tuple[Array, LineState]:
        return state.population.x + self.move(state, task, random), state

    def adopt(self, state: LineState, point: Population, task: Task, random: Random) -> LineState:
        """A new cycle begins at the point, since the end of this line would lead back."""
        begun = dataclasses.replace(
            state,
            population=point,
            line=jnp.zeros_like(state.line),
            steps_taken=jnp.zeros_like(state.steps_taken),
            line_best=point.voided(jnp.ones(1, bool)),
            record=state.record.replace_where(point.f < state.record.f, point),
            cycle_start=point.x,
            vector=jnp.zeros_like(state.vector),
        )
        return select(point.f[0] < state.population.f[0], begun, state)

    def move(self, state: LineState, task: Task, random: Random) -> Array:
        """A uniform step along the current axis."""
        step = as_column(self.width * state.heat.shrinkage * random.symmetric(1))
        return jnp.where(indices(task.size) == state.line, step * task.width, 0)

    def line_length(self, task: Task) -> Array:
        """K. The quench needs many cycles, and short lines suffice near a minimum."""
        usual = jnp.sqrt(_STEPS_PER_CYCLE_COUNT * (task.generations / self.lines(task)))
        steps = usual if self.steps is None else self.steps
        quenching = task.generation > (1 - self.quench) * task.generations
        return jnp.where(quenching, jnp.minimum(steps, _QUENCH_STEPS), steps).astype(jnp.int32)

    def tell(
        self, state: LineState, offspring: Population, task: Task, random: Random
    ) -> LineState:
        current = metropolis(state.population, offspring, state.heat.temperature, random)
        line_best = state.line_best.replace_where(offspring.f < state.line_best.f, offspring)

        line_ends = state.steps_taken + 1 >= state.steps_wanted
        cycle_ends = line_ends & (state.line == self.lines(task) - 1)
        current = current.replace_where(line_ends & (line_best.f < jnp.inf), line_best)
        record = state.record.replace_where(line_ends & (current.f < state.record.f), current)
        # The search wanders off its best point, which is the one that the quench should refine.
        current = current.replace_where(cycle_ends[None] & (state.heat.shrinkage < 1), record)
        heat, steps_wanted = update_if(
            cycle_ends,
            lambda _: (self.heat_at(state.heat.spread, task), self.line_length(task)),
            (state.heat, state.steps_wanted),
        )
        return LineState(
            population=current,
            heat=heat,
            line=jnp.where(cycle_ends, 0, state.line + line_ends),
            steps_taken=jnp.where(line_ends, 0, state.steps_taken + 1),
            line_best=line_best.voided(line_ends[None]),
            record=record,
            cycle_start=select(cycle_ends, current.x, state.cycle_start),
            steps_wanted=steps_wanted,
            vector=select(line_ends, current.x - state.cycle_start, state.vector),
        )


@dataclass(frozen=True)
class SAASV(SplitSA):
    """`SplitSA` whose cycle ends with K steps of `x + t u`, u being the cycle's net move.

    If u is too short to give a direction, those steps are plain `SA` steps.

    Args:
        width, temperature, final_temperature, quench, samples, cooling: As in `SA`.
        steps: As in `SplitSA`.
        reach: t is uniform within ± this.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.SAASV(), evaluations=3000)
        >>> result.best.f < 1
        True

    References:
        Hiwa, "Simulated Annealing with Adaptive Search Vector" (in Japanese).
    """

    reach: float = setting(1.0, 0, tune=(0.3, 4), log=True)

    def lines(self, task: Task) -> int:
        return task.size + 1

    def move(self, state: LineState, task: Task, random: Random) -> Array:
        along_vector = as_column(self.reach * random.symmetric(1)) * state.vector
        length_squared = jnp.sum((state.vector / task.unit) ** 2)
        has_vector = as_column(length_squared > (_SHORTEST_VECTOR * state.heat.shrinkage) ** 2)
        last_line = jnp.where(
            has_vector, along_vector, self.any_direction(state.heat, task, random)
        )
        return jnp.where(state.line < task.size, super().move(state, task, random), last_line)

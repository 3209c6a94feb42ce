"""A search along one variable at a time: by parabolas while they gain, and then by jumps."""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.kernels import indices, select
from ...base.random import Random
from ...base.settings import count, setting
from ...core.algorithm import Algorithm
from ...core.state import Population, Proposal, state_class
from ...core.task import Task
from ...operators.constraints import FeasibilityRules
from .linear_model import centred

_SHORTEST_JUMP = 0.005
"""As a share of the variable's range."""
_SETTLED = 1e-3
"""Once a variable's step is below this share of its range, each visit to it also tries jumps."""
_IDLE_SWEEPS = 150
"""The search starts again after this many sweeps over all variables with no gain."""


@state_class
class CoordinateState:
    population: Population
    """The current point, as a population of one."""
    gene: Array
    """The index of the gene that is being visited."""
    steps: Array
    """For each gene, in its own unit; 0 once parabolas gain nothing more."""
    vertex: Array
    """The place of the parabola's minimum, if that is to be tried next, and else NaN."""
    idle: Array
    """Visits since the last gain; below zero while a new start is being evaluated."""


@dataclass(frozen=True)
class CoordinateSearch(Algorithm):
    """Changes one variable at a time, which solves separable problems in few evaluations.

    A visit tries a step to each side and then the minimum of their parabola. Once a variable has
    settled, it also tries jumps, to find a deeper valley. It restarts when nothing gains any more.

    Args:
        step: The first step, as a share of each variable's range.
        jumps: The jumps in a visit.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.CoordinateSearch(), evaluations=300)
        >>> result.best.f < 0.01
        True

    References:
        It follows the idea of Baudiš and Pošík, "Global Line Search Algorithm Hybridized with
        Quadratic Interpolation and Its Extension to Separable Functions", with random jumps of
        every length in place of their bookkeeping of intervals.
    """

    handles_constraints = True

    step: float = setting(0.2, 1e-12, 1, tune=(0.01, 0.5), log=True)
    jumps: int = count(6, 0)

    def population_size(self, task: Task) -> int:
        return max(task.given, 1)

    def generation_size(self, task: Task) -> int:
        return 2 + self.jumps

    def fewest_rows(self, task: Task) -> int:
        return 2

    def sample(self, task: Task, random: Random) -> Array:
        return centred(super().sample(task, random), task)

    def init(self, population: Population, task: Task, random: Random) -> CoordinateState:
        start = population[FeasibilityRules().best(population, task)[None]]
        zero = jnp.int32(0)
        return CoordinateState(
            start, zero, self.step * task.width, jnp.full((), jnp.nan, float), zero
        )

    def ask(
        self, state: CoordinateState, task: Task, random: Random
    ) -> tuple[Proposal, CoordinateState]:
        """A step to each side along one gene, and then the jumps; or a single point."""
        x = state.population.x[0]
        gene = state.gene
        step = state.steps[gene]
        width = jnp.asarray(task.width)[gene]
        is_whole = ~jnp.asarray(task.continuous)[gene]
        rows = indices(2 + self.jumps)

        # The jumps' lengths are log-uniform, so that valleys of every size are reached.
        draws = random.symmetric(self.jumps)
        lengths = jnp.concatenate([jnp.full(2, step), width * _SHORTEST_JUMP ** jnp.abs(draws)])
        lengths = jnp.where(is_whole, jnp.maximum(jnp.round(lengths), 1), lengths)
        moves = jnp.concatenate([jnp.array([1, -1]), jnp.sign(draws)]) * lengths
        is_below = x[gene] + moves < jnp.asarray(task.floor)[gene]
        is_above = x[gene] + moves > jnp.asarray(task.ceiling)[gene]
        tries = x[gene] + jnp.where((rows > 1) & (is_below | is_above), -moves, moves)

        has_settled = (step <= _SETTLED * width) | (is_whole & (step < 1))
        active = jnp.where(rows < 2, step > 0, has_settled)
        if not self.jumps:
            active |= rows == 0

        # The parabola's minimum and a new start are tried alone.
        restarts = state.idle < 0
        is_alone = ~jnp.isnan(state.vertex) | restarts
        tries = jnp.where(is_alone, state.vertex, tries)
        points = jnp.where(indices(task.size) == gene, tries[:, None], x)
        points = jnp.where(restarts, task.uniform(random, 1), points)
        return Proposal(points, jnp.where(is_alone, rows == 0, active)), state

    def tell(
        self, state: CoordinateState, offspring: Population, task: Task, random: Random
    ) -> CoordinateState:
        rules = FeasibilityRules()
        old = state.population
        gene = state.gene
        step = state.steps[gene]
        is_whole = ~jnp.asarray(task.continuous)[gene]
        was_vertex = ~jnp.isnan(state.vertex)

        chosen = rules.best(offspring, task)
        gains = rules.wins(offspring[chosen[None]], old, task, on_tie=False)[0]
        new = select(gains, offspring[chosen[None]], old)
        has_jumped = gains & (chosen > 1)
        moved = jnp.abs(new.x[0, gene] - old.x[0, gene])

        vertex = jnp.where(was_vertex | has_jumped, jnp.nan, _vertex(old, offspring, gene))
        distance = jnp.abs(vertex - old.x[0, gene])
        vertex = jnp.where(is_whole & (jnp.abs(vertex - new.x[0, gene]) < 1), jnp.nan, vertex)

        # The next step follows the distance to the minimum; without one, success or failure.
        by_success = jnp.where(gains, 3 * step, step / 4)
        by_distance = jnp.clip(distance / 2, step / 30, 8 * step)
        following = jnp.where(jnp.isnan(distance), by_success, by_distance)
        following = jnp.where(was_vertex, step, jnp.where(has_jumped, moved / 20, following))
        following = jnp.minimum(following, 1e9 * jnp.asarray(task.width)[gene])

        # Steps end once the values no longer differ, or the gene would not change.
        precision = 4 * np.finfo(task.dtype).eps
        is_flat = (jnp.abs(offspring.f[:2] - old.f) <= precision * jnp.abs(old.f)).all()
        is_too_short = step <= precision * jnp.abs(old.x[0, gene])
        is_spent = ~gains & ~was_vertex & (is_flat | is_whole | is_too_short)
        steps = state.steps.at[gene].set(jnp.where(is_spent, 0, following))

        # A gain along one variable may move the minimum along those that had settled.
        woken = gains * moved / jnp.asarray(task.unit)[gene] * task.width / 10
        steps = jnp.where((steps == 0) & (indices(task.size) != gene), woken, steps)

        idle = jnp.where(gains, 0, state.idle + 1)
        going_on = CoordinateState(
            population=new,
            gene=jnp.where(jnp.isnan(vertex), (gene + 1) % task.size, gene),
            steps=steps,
            vertex=vertex,
            idle=jnp.where(idle > _IDLE_SWEEPS * task.size, -1, idle),
        )
        return select(state.idle < 0, self.init(offspring[:1], task, random), going_on)

    def adopt(
        self, state: CoordinateState, point: Population, task: Task, random: Random
    ) -> CoordinateState:
        apart = jnp.abs(point.x[0] - state.population.x[0])
        steps = jnp.maximum(state.steps, apart / 10)
        return dataclasses.replace(self.init(point, task, random), gene=state.gene, steps=steps)


def _vertex(centre: Population, sides: Population, gene: Array) -> Array:
    """The minimum of the parabola through three feasible points, or NaN if it has none."""
    offsets = sides.x[:2, gene] - centre.x[0, gene]
    rises = sides.f[:2] - centre.f[0]
    slopes = rises / offsets
    curvature = (slopes[0] - slopes[1]) / (offsets[0] - offsets[1])
    move = (offsets[0] - slopes[0] / curvature) / 2
    usable = (
        (curvature > 0)
        & jnp.isfinite(move)
        & (sides.violation[:2].sum() + centre.violation[0] == 0)
    )
    reach = 8 * jnp.abs(offsets).max()
    return jnp.where(
        usable & (move != 0), centre.x[0, gene] + jnp.clip(move, -reach, reach), jnp.nan
    )

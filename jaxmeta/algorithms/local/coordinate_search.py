"""A search along one variable at a time: by parabolas while they gain, and then by jumps."""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.algorithm import Algorithm
from ...core.kernels import indices, select
from ...core.random import Random
from ...core.settings import count, setting
from ...core.state import Population, Proposal, state_class
from ...core.task import Task
from ...operators.constraints import FeasibilityRules
from .linear_model import centred

_SHORTEST_JUMP = 0.005
_SETTLED = 1e-3
"""Of a step, as a share of the range: from here on, a variable's every visit jumps too."""
_IDLE_SWEEPS = 150


@state_class
class CoordinateState:
    population: Population
    """The current point, as a population of one."""
    gene: Array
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
        start, zero = population[FeasibilityRules().best(population, task)[None]], jnp.int32(0)
        return CoordinateState(
            start, zero, self.step * task.width, jnp.full((), jnp.nan, float), zero
        )

    def ask(
        self, state: CoordinateState, task: Task, random: Random
    ) -> tuple[Proposal, CoordinateState]:
        x, i, rows = state.population.x[0], state.gene, indices(2 + self.jumps)
        width, whole = jnp.asarray(task.width)[i], ~jnp.asarray(task.continuous)[i]
        u = random.symmetric(self.jumps)
        lengths = jnp.concatenate(
            [jnp.full(2, state.steps[i]), width * _SHORTEST_JUMP ** jnp.abs(u)]
        )
        lengths = jnp.where(whole, jnp.maximum(jnp.round(lengths), 1), lengths)
        moves = jnp.concatenate([jnp.array([1, -1]), jnp.sign(u)]) * lengths
        floor, ceiling = jnp.asarray(task.floor)[i], jnp.asarray(task.ceiling)[i]
        leaves = (rows > 1) & ((x[i] + moves < floor) | (x[i] + moves > ceiling))
        tries = x[i] + jnp.where(leaves, -moves, moves)
        settled = (state.steps[i] <= _SETTLED * width) | whole & (state.steps[i] < 1)
        active = jnp.where(rows < 2, state.steps[i] > 0, settled)
        if not self.jumps:
            active |= rows == 0

        alone = ~jnp.isnan(state.vertex) | (state.idle < 0)
        points = jnp.where(
            indices(task.size) == i, jnp.where(alone, state.vertex, tries)[:, None], x
        )
        points = jnp.where(state.idle < 0, task.uniform(random, 1), points)
        return Proposal(points, jnp.where(alone, rows == 0, active)), state

    def tell(
        self, state: CoordinateState, offspring: Population, task: Task, random: Random
    ) -> CoordinateState:
        rules, old, i = FeasibilityRules(), state.population, state.gene
        chosen = rules.best(offspring, task)
        gains = rules.wins(offspring[chosen[None]], old, task, on_tie=False)[0]
        new = select(gains, offspring[chosen[None]], old)
        step, at_vertex = state.steps[i], ~jnp.isnan(state.vertex)
        vertex = jnp.where(at_vertex | (gains & (chosen > 1)), jnp.nan, _vertex(old, offspring, i))
        distance = jnp.abs(vertex - old.x[0, i])
        whole = ~jnp.asarray(task.continuous)[i]
        vertex = jnp.where(whole & (jnp.abs(vertex - new.x[0, i]) < 1), jnp.nan, vertex)

        following = jnp.where(gains, 3 * step, step / 4)
        following = jnp.where(
            jnp.isnan(distance), following, jnp.clip(distance / 2, step / 30, 8 * step)
        )
        jumped = jnp.abs(new.x[0, i] - old.x[0, i])
        following = jnp.where(
            at_vertex, step, jnp.where(gains & (chosen > 1), jumped / 20, following)
        )
        # The values no longer differ, or the step would not change the gene.
        precision = 4 * np.finfo(task.dtype).eps
        flat = (jnp.abs(offspring.f[:2] - old.f) <= precision * jnp.abs(old.f)).all()
        spent = ~gains & ~at_vertex & (flat | whole | (step <= precision * jnp.abs(old.x[0, i])))
        steps = state.steps.at[i].set(
            jnp.where(spent, 0, jnp.minimum(following, 1e9 * jnp.asarray(task.width)[i]))
        )
        # A gain along one variable may move the minimum along those that had settled.
        woken = gains * jumped / jnp.asarray(task.unit)[i] * task.width / 10
        steps = jnp.where((steps == 0) & (indices(task.size) != i), woken, steps)

        idle = jnp.where(gains, 0, state.idle + 1)
        going_on = CoordinateState(
            population=new,
            gene=jnp.where(jnp.isnan(vertex), (i + 1) % task.size, i),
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
    offsets, rises = sides.x[:2, gene] - centre.x[0, gene], sides.f[:2] - centre.f[0]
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

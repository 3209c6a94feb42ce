"""Bayesian optimisation, for functions that can be called only a few hundred times."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...base.random import Random
from ...core.algorithm import Algorithm
from ...core.state import Population
from ...core.task import Task
from ...operators import (
    count,
    indices,
    pareto,
    product,
    ranking,
    select,
    take,
)
from . import gaussian_process
from .candidates import features, fingerprints, latin_hypercube, snapped, varied
from .models import ModelState, promise_of, refitted, with_values

_REMEMBERED = 1024
"""Points that it will not propose again, whether or not the models hold them."""
_CANDIDATES = 160
_ROUNDS = 6
_LEADERS = 4
_FIRST_FIT = 20
_REFIT = 2


@dataclass(frozen=True)
class ModelSearch(Algorithm):
    """Fits a Gaussian process to each function, and evaluates the point that promises the most.

    That is the expected improvement, of the best value or of the front's hypervolume, times the
    chance that the point is feasible and that its call succeeds. Choosing a point takes some
    milliseconds for each function. With no budget given, it makes 300 evaluations.

    Args:
        population: The points that are spread over the space before the models are trusted.
        memory: The most points in the models. Past it, poor points that lie near others make room.

    Example:
        >>> result = jm.run(jm.suites.sphere(2), jm.ModelSearch(), evaluations=30)
        >>> result.best.f < 10
        True

    References:
        Jones, Schonlau and Welch, "Efficient Global Optimization of Expensive Black-Box Functions";
        Gardner, Kusner, Xu, Weinberger and Cunningham, "Bayesian Optimization with Inequality
        Constraints".
    """

    several_objectives = True
    bit_strings = True
    orderings = True
    handles_constraints = True
    steady = True

    population: int = count(10)
    memory: int = count(160, minimum=8, maximum=2000)

    def population_size(self, task: Task) -> int:
        return max(self.population, task.given)

    def generation_size(self, task: Task) -> int:
        return 1

    def default_evaluations(self, task: Task) -> int:
        return 300

    def known_points(self, task: Task) -> int:
        return self.memory

    def sample(self, task: Task, random: Random) -> Array:
        return latin_hypercube(self.population_size(task), task, random)

    def init(self, population: Population, task: Task, random: Random) -> ModelState:
        rows = jnp.zeros(self.memory, jnp.int32)
        functions = task.values.shape[1] + 1
        fit = gaussian_process.first_fit(features(population.x, task).shape[1])
        empty = ModelState(
            population=population[rows].voided(rows == 0),
            values=task.values[rows],
            visited=rows > 0,
            fits=jax.tree.map(lambda a: jnp.tile(a, (functions, 1)), fit),
            seen=jnp.zeros(_REMEMBERED, jnp.uint32),
        )
        return refitted(self._with_points(empty, population, task), task, _FIRST_FIT)

    def ask(self, state: ModelState, task: Task, random: Random) -> tuple[Array, ModelState]:
        x = state.population.x
        visited = state.visited
        seen = state.seen
        if task.pending is not None:
            x, visited = jax.tree.map(jnp.append, (x, visited), task.pending)
            x = x.reshape(len(visited), -1)
            seen = jnp.append(seen, fingerprints(features(task.pending[0], task)) * task.pending[1])
        known = features(x, task)
        promise = promise_of(state, known, visited, task, random)
        few_values = with_values(state).sum() < 3
        spreading = few_values | (visited.sum() < min(self.population, self.memory))

        def worth(points: Array) -> Array:
            own = features(points, task)
            gap = jnp.where(visited, _squared_distances(own, known), jnp.inf).min(axis=1)
            value = jnp.where(spreading, jnp.minimum(gap, 1e9), promise(own))
            is_new = ~(fingerprints(own)[:, None] == seen).any(axis=1)
            value = jnp.nan_to_num(value, nan=-1e30, neginf=-1e30)
            if task.screen is not None:
                excess = task.screen(points)
                value = jnp.where(excess > 0, -1e30 * (2 + jnp.log1p(excess)), value)
            return jnp.where(is_new, value, -jnp.inf)

        return _most_promising(worth, state, spreading, task, random)[None], state

    def tell(
        self, state: ModelState, offspring: Population, task: Task, random: Random
    ) -> ModelState:
        return refitted(self._with_points(state, offspring, task), task, _REFIT)

    def can_adopt(self, task: Task) -> bool:
        """Its models need each constraint's value, which a point's violations do not tell."""
        return not task.constraints

    def adopt(self, state: ModelState, point: Population, task: Task, random: Random) -> ModelState:
        if not self.can_adopt(task):
            return state
        told = dataclasses.replace(task, values=point.f.reshape(1, -1), active=point.valid)
        return self._with_points(state, point, told)

    def _with_points(self, state: ModelState, new: Population, task: Task) -> ModelState:
        marks = fingerprints(features(new.x, task))
        fresh = task.active & (task.noisy | ~(marks[:, None] == state.seen).any(axis=1))
        pool = state.population.join(new.voided(~fresh | ~jnp.isfinite(task.values).all(axis=1)))
        values = jnp.vstack([state.values, task.values])
        visited = jnp.append(state.visited, fresh)
        order = _best_first(pool, visited, task)
        pool = pool[order]
        values = take(values, order)
        visited = take(visited, order)

        own = features(pool.x, task)
        rank = indices(len(pool))
        gap = jnp.where(rank < rank[:, None], _squared_distances(own, own), jnp.inf).min(axis=1)
        is_elite = rank < self.memory // (4 if task.objectives == 1 else 2)
        dropped = (
            ranking.positions(~visited * 1.0, -jnp.where(is_elite, jnp.inf, gap)) >= self.memory
        )
        kept = jnp.nonzero(~dropped, size=self.memory)[0]
        seen = jnp.append(marks * fresh, state.seen)[:_REMEMBERED]
        return ModelState(pool[kept], take(values, kept), take(visited, kept), state.fits, seen)


def _best_first(pool: Population, visited: Array, task: Task) -> Array:
    if task.objectives > 1:
        standing = ranking.scatter(pareto.crowded_order(pool), indices(len(pool)))
    else:
        standing = ranking.ranks(pool.violation, pool.f)
    return ranking.order(2 - pool.valid.astype(jnp.int32) - visited, standing)


def _squared_distances(a: Array, b: Array) -> Array:
    return jnp.sum(a**2, axis=1)[:, None] + jnp.sum(b**2, axis=1) - 2 * product(a, b.T)


def _most_promising(
    worth: Callable[[Array], Array], state: ModelState, spreading: Array, task: Task, random: Random
) -> Array:
    """A small evolution strategy: from all over, from the best points, then from its leaders."""
    x = state.population.x
    elites = jnp.minimum(with_values(state).sum(), 8 if task.objectives == 1 else len(x) // 2)

    def improved(turn: Array, leaders: tuple[Array, Array]) -> Any:
        draw = random.fold(turn)
        known = take(x, draw.integers(jnp.maximum(elites, 1), _CANDIDATES))
        parents = select(turn < 2, known, take(leaders[0], draw.integers(_LEADERS, _CANDIDATES)))
        anywhere = snapped(task.uniform(draw, _CANDIDATES), task)
        points = select((turn == 0) | spreading, anywhere, varied(parents, task, draw))
        # The farthest of many points would be a corner.
        judged = ~spreading | (turn == 0) & (indices(_CANDIDATES) < 16)
        values = jnp.minimum(worth(points), jnp.where(judged, jnp.inf, -1e30))
        points = jnp.vstack([leaders[0], points])
        values = jnp.append(leaders[1], values)
        values, best = lax.top_k(values, _LEADERS)
        return take(points, best), values

    start = (task.uniform(random, _LEADERS), jnp.full(_LEADERS, -jnp.inf, float))
    return lax.fori_loop(0, _ROUNDS, improved, start)[0][0]

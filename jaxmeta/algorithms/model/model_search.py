"""Bayesian optimisation, for functions that can be called only a few hundred times.

Jones, Schonlau and Welch, "Efficient Global Optimization of Expensive Black-Box Functions";
Gardner, Kusner, Xu, Weinberger and Cunningham, "Bayesian Optimization with Inequality
Constraints".
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.algorithm import Algorithm
from ...core.random import Random
from ...core.state import Population
from ...core.task import Task
from ...operators import (
    count,
    indices,
    pareto,
    product,
    ranking,
    select,
    state_class,
    take,
    update_if,
    zeros_like_result,
)
from . import acquisition, gaussian_process
from .candidates import features, fingerprints, latin_hypercube, snapped, varied
from .gaussian_process import Fit

_REMEMBERED = 1024
"""Points that it will not propose again, whether or not the models hold them."""
_CANDIDATES, _ROUNDS, _LEADERS = 160, 6, 4
_FIRST_FIT, _REFIT = 20, 2
_CEILING = 3.5
_BOLDNESS = 0.25
"""Of the model's uncertainty, in half of the proposals: those then stay near what is good."""
_DRAWS = 8
_MARGIN = 0.2
"""Of the front's extent: how far beyond it the hypervolume is measured."""


@state_class
class ModelState:
    population: Population
    """The points in the models: best first, then those that failed, then free rows."""
    values: Array
    """Their objectives and constraints."""
    visited: Array
    fits: Fit
    """For each function, and last for failing."""
    seen: Array
    """The fingerprints of the latest points."""


@dataclass(frozen=True)
class ModelSearch(Algorithm):
    """Fits a Gaussian process to each function, and evaluates the point that promises the most.

    That is the expected improvement, of the best value or of the front's hypervolume, times the
    chance that the point is feasible and that its call succeeds. Choosing a point takes some
    milliseconds for each function. With no budget given, it makes 300 evaluations.

    Args:
        population: The points that are spread over the space before the models are trusted.
        memory: The most points in the models. Past it, poor points that lie near others make room.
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
        rows, functions = jnp.zeros(self.memory, jnp.int32), task.values.shape[1] + 1
        fit = gaussian_process.first_fit(features(population.x, task).shape[1])
        empty = ModelState(
            population=population[rows].voided(rows == 0),
            values=task.values[rows],
            visited=rows > 0,
            fits=jax.tree.map(lambda a: jnp.tile(a, (functions, 1)), fit),
            seen=jnp.zeros(_REMEMBERED, jnp.uint32),
        )
        return _refitted(self._with_points(empty, population, task), task, _FIRST_FIT)

    def ask(self, state: ModelState, task: Task, random: Random) -> tuple[Array, ModelState]:
        x, visited, seen = state.population.x, state.visited, state.seen
        if task.pending is not None:
            x, visited = jax.tree.map(jnp.append, (x, visited), task.pending)
            x = x.reshape(len(visited), -1)
            seen = jnp.append(seen, fingerprints(features(task.pending[0], task)) * task.pending[1])
        known = features(x, task)
        promise = _promise(state, known, visited, task, random)
        spreading = (visited.sum() < min(self.population, self.memory)) | (_valued(state).sum() < 3)

        def worth(points: Array) -> Array:
            own = features(points, task)
            gap = jnp.where(visited, _squared_distances(own, known), jnp.inf).min(axis=1)
            value = jnp.where(spreading, jnp.minimum(gap, 1e9), promise(own))
            is_new = ~(fingerprints(own)[:, None] == seen).any(axis=1)
            return jnp.where(is_new, jnp.nan_to_num(value, nan=-1e30, neginf=-1e30), -jnp.inf)

        return _most_promising(worth, state, spreading, task, random)[None], state

    def tell(
        self, state: ModelState, offspring: Population, task: Task, random: Random
    ) -> ModelState:
        return _refitted(self._with_points(state, offspring, task), task, _REFIT)

    def adopt(self, state: ModelState, point: Population, task: Task, random: Random) -> ModelState:
        if task.constraints:  # a violation does not tell a constraint's value
            return state
        told = dataclasses.replace(task, values=point.f[:, None], active=point.valid)
        return self._with_points(state, point, told)

    def _with_points(self, state: ModelState, new: Population, task: Task) -> ModelState:
        marks = fingerprints(features(new.x, task))
        fresh = task.active & (task.noisy | ~(marks[:, None] == state.seen).any(axis=1))
        pool = state.population.join(new.voided(~fresh | ~jnp.isfinite(task.values).all(axis=1)))
        values, visited = jnp.vstack([state.values, task.values]), jnp.append(state.visited, fresh)
        order = _best_first(pool, visited, task)
        pool, values, visited = pool[order], take(values, order), take(visited, order)

        own, rank = features(pool.x, task), indices(len(pool))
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


def _valued(state: ModelState) -> Array:
    return state.population.valid


@state_class
class _Scales:
    """A value is measured from `zero` in units of `unit`, beyond one unit by its logarithm, and
    only up to a ceiling.

    A few huge values would otherwise be all that a model sees.
    """

    zero: Array
    unit: Array

    @classmethod
    def of(cls, state: ModelState, task: Task) -> "_Scales":
        valued = _valued(state)[:, None]
        is_objective = indices(state.values.shape[1]) < task.objectives
        least = jnp.where(valued, state.values, jnp.inf).min(axis=0)
        zero = jnp.where(is_objective & valued.any(), least, 0)
        sizes = jnp.sort(jnp.where(valued, jnp.abs(state.values - zero), jnp.inf), axis=0)
        usual, largest = sizes[valued.sum() * 3 // 5], sizes[jnp.maximum(valued.sum() - 1, 0)]
        unit = jnp.where(usual > 0, usual, largest)
        return cls(zero, jnp.where((unit > 0) & (unit < jnp.inf), unit, 1))

    def warped(self, values: Array) -> Array:
        return jnp.clip(jnp.arcsinh((values - self.zero) / self.unit), -_CEILING, _CEILING)


def _targets(state: ModelState, scales: _Scales) -> tuple[Array, Array]:
    """For each model, what it learns at each point, and which points have that."""
    valued = _valued(state)
    y = jnp.where(valued, scales.warped(state.values).T, 0)
    has_value = jnp.vstack([jnp.broadcast_to(valued, y.shape), state.visited])
    return jnp.vstack([y, jnp.where(valued, -1.0, 1.0)]), has_value


def _has_failures(state: ModelState) -> Array:
    return (state.visited & ~_valued(state)).any()


def _for_each(function: Callable[..., Any], needed: Array, *stacks: Any) -> Any:
    """`function` of one model after another, and zeros for those that are not needed."""

    def one(given: Any) -> Any:
        blank = zeros_like_result(lambda: function(*given[1:]))
        return update_if(given[0], lambda _: function(*given[1:]), blank)

    return lax.map(one, (needed, *stacks))


def _refitted(state: ModelState, task: Task, steps: int) -> ModelState:
    own, (y, has_value) = (
        features(state.population.x, task),
        _targets(state, _Scales.of(state, task)),
    )
    each = jnp.full(len(y), steps).at[-1].multiply(_has_failures(state))
    fits = lax.map(
        lambda given: gaussian_process.refitted(given[0], own, *given[1:]),
        (state.fits, y, has_value, each),
    )
    return dataclasses.replace(state, fits=fits)


def _promise(
    state: ModelState, known: Array, visited: Array, task: Task, random: Random
) -> Callable[[Array], Array]:
    """From points' features to the logarithm of what they promise."""
    scales, objectives = _Scales.of(state, task), task.objectives
    extra = ((0, 0), (0, len(known) - len(state.visited)))
    y, has_value = (jnp.pad(array, extra) for array in _targets(state, scales))
    needed = (indices(len(y)) < len(y) - 1) | _has_failures(state)
    models = _for_each(
        lambda fit, y, valued: gaussian_process.posterior(fit, known, y, valued, visited),
        needed,
        *(state.fits, y, has_value),
    )

    def predicted(own: Array) -> tuple[Array, Array]:
        return _for_each(lambda model: model.at(own), needed, models)

    tolerance = scales.warped(jnp.full(len(y) - 1, task.eq_tol))[objectives:, None]
    limits = tolerance * (indices(task.constraints) >= task.inequalities)[:, None]
    feasible = jnp.pad(_valued(state) & (state.population.violation == 0), extra[1])
    if task.pending is not None:  # they are taken to turn out as predicted
        believed, first = predicted(known[len(state.visited) :])[0], len(state.visited)
        hopeful = task.pending[1] & (believed[objectives:-1] <= limits).all(axis=0)
        y, feasible = (
            y.at[:, first:].set(believed),
            feasible.at[first:].set(hopeful & feasible.any()),
        )
    if objectives > 1:
        gain = _gain_in_volume(y[:objectives].T, feasible, random)
    else:
        best = jnp.where(feasible, y[0], jnp.inf).min()

        def gain(mean: Array, deviation: Array) -> Array:
            return acquisition.log_expected_improvement(best, mean[0], deviation[0])

    boldness = jnp.where(random.bernoulli(0.5), _BOLDNESS, 1)

    def promise(own: Array) -> Array:
        mean, deviation = predicted(own)
        total = jnp.where(
            feasible.any(), gain(mean[:objectives], boldness * deviation[:objectives]), 0
        )
        spread = jnp.sqrt(deviation[-1] ** 2 + models.variance[-1] * models.noise[-1])
        total += jnp.where(
            _has_failures(state), acquisition.log_chance_below(0, mean[-1], spread), 0
        )
        mean, deviation = mean[objectives:-1], deviation[objectives:-1]
        below = acquisition.log_chance_below(limits, mean, deviation)
        above = acquisition.log_chance_below(limits, -mean, deviation)[task.inequalities :]
        return total + below.sum(axis=0) + above.sum(axis=0)

    return promise


def _gain_in_volume(y: Array, feasible: Array, random: Random) -> Callable[[Array, Array], Array]:
    f, objectives = jnp.sinh(y), y.shape[1]
    on_front = feasible & ~(pareto.dominates(f[:, None], f) & feasible[:, None]).any(axis=0)
    ideal = jnp.where(on_front[:, None], f, jnp.inf).min(axis=0)
    nadir = jnp.where(on_front[:, None], f, -jnp.inf).max(axis=0)
    # A front of a few points says little of its extent.
    extent = nadir - ideal + 1 / on_front.sum() ** 2
    directions = acquisition.random_directions(objectives, random)

    def reach(points: Array) -> Array:
        return acquisition.reach(1 + _MARGIN - (points - ideal) / extent, directions)

    covered = jnp.where(on_front[:, None], reach(f), 0).max(axis=0)
    half = random.normal((_DRAWS // 2, 1, objectives))
    noise = jnp.concatenate([half, -half])

    def gain(mean: Array, deviation: Array) -> Array:
        draws = jnp.sinh(jnp.clip(mean.T + deviation.T * noise, -20, 20))
        return acquisition.log_volume_gain(reach(draws), covered, objectives)

    return gain


def _most_promising(
    worth: Callable[[Array], Array], state: ModelState, spreading: Array, task: Task, random: Random
) -> Array:
    """A small evolution strategy: from all over, from the best points, then from its leaders."""
    x = state.population.x
    elites = jnp.minimum(_valued(state).sum(), 8 if task.objectives == 1 else len(x) // 2)

    def improved(turn: Array, leaders: tuple[Array, Array]) -> Any:
        draw = random.fold(turn)
        known = take(x, draw.integers(jnp.maximum(elites, 1), _CANDIDATES))
        parents = select(turn < 2, known, take(leaders[0], draw.integers(_LEADERS, _CANDIDATES)))
        anywhere = snapped(task.uniform(draw, _CANDIDATES), task)
        points = select((turn == 0) | spreading, anywhere, varied(parents, task, draw))
        # The farthest of many points would be a corner.
        judged = ~spreading | (turn == 0) & (indices(_CANDIDATES) < 16)
        values = jnp.minimum(worth(points), jnp.where(judged, jnp.inf, -1e30))
        points, values = jnp.vstack([leaders[0], points]), jnp.append(leaders[1], values)
        values, best = lax.top_k(values, _LEADERS)
        return take(points, best), values

    start = (task.uniform(random, _LEADERS), jnp.full(_LEADERS, -jnp.inf, float))
    return lax.fori_loop(0, _ROUNDS, improved, start)[0][0]

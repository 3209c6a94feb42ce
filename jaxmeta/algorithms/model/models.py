"""A model of each function and of failing, and what they together promise of a point."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ...base.random import Random
from ...core.state import Population
from ...core.task import Task
from ...operators import (
    indices,
    pareto,
    state_class,
    update_if,
    zeros_like_result,
)
from . import acquisition, gaussian_process
from .candidates import features
from .gaussian_process import Fit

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


def with_values(state: ModelState) -> Array:
    """The rows whose evaluation succeeded."""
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
        valued = with_values(state)[:, None]
        is_objective = indices(state.values.shape[1]) < task.objectives
        least = jnp.where(valued, state.values, jnp.inf).min(axis=0)
        zero = jnp.where(is_objective & valued.any(), least, 0)
        sizes = jnp.sort(jnp.where(valued, jnp.abs(state.values - zero), jnp.inf), axis=0)
        usual = sizes[valued.sum() * 3 // 5]
        largest = sizes[jnp.maximum(valued.sum() - 1, 0)]
        unit = jnp.where(usual > 0, usual, largest)
        return cls(zero, jnp.where((unit > 0) & (unit < jnp.inf), unit, 1))

    def warped(self, values: Array) -> Array:
        return jnp.clip(jnp.arcsinh((values - self.zero) / self.unit), -_CEILING, _CEILING)


def _targets(state: ModelState, scales: _Scales) -> tuple[Array, Array]:
    """For each model, what it learns at each point, and which points have that."""
    valued = with_values(state)
    y = jnp.where(valued, scales.warped(state.values).T, 0)
    has_value = jnp.vstack([jnp.broadcast_to(valued, y.shape), state.visited])
    return jnp.vstack([y, jnp.where(valued, -1.0, 1.0)]), has_value


def _has_failures(state: ModelState) -> Array:
    return (state.visited & ~with_values(state)).any()


def _for_each(function: Callable[..., Any], needed: Array, *stacks: Any) -> Any:
    """`function` of one model after another, and zeros for those that are not needed."""

    def one(given: Any) -> Any:
        blank = zeros_like_result(lambda: function(*given[1:]))
        return update_if(given[0], lambda _: function(*given[1:]), blank)

    return lax.map(one, (needed, *stacks))


def refitted(state: ModelState, task: Task, steps: int) -> ModelState:
    """The state after so many steps of each model's fit."""
    own = features(state.population.x, task)
    y, has_value = _targets(state, _Scales.of(state, task))
    each = jnp.full(len(y), steps).at[-1].multiply(_has_failures(state))
    fits = lax.map(
        lambda given: gaussian_process.refitted(given[0], own, *given[1:]),
        (state.fits, y, has_value, each),
    )
    return dataclasses.replace(state, fits=fits)


def promise_of(
    state: ModelState, known: Array, visited: Array, task: Task, random: Random
) -> Callable[[Array], Array]:
    """From points' features to the logarithm of what they promise."""
    scales = _Scales.of(state, task)
    objectives = task.objectives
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
    feasible = jnp.pad(state.population.feasible, extra[1])
    if task.pending is not None:  # they are taken to turn out as predicted
        believed = predicted(known[len(state.visited) :])[0]
        first = len(state.visited)
        hopeful = task.pending[1] & (believed[objectives:-1] <= limits).all(axis=0)
        y = y.at[:, first:].set(believed)
        feasible = feasible.at[first:].set(hopeful & feasible.any())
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
        mean = mean[objectives:-1]
        deviation = deviation[objectives:-1]
        below = acquisition.log_chance_below(limits, mean, deviation)
        above = acquisition.log_chance_below(limits, -mean, deviation)[task.inequalities :]
        return total + below.sum(axis=0) + above.sum(axis=0)

    return promise


def _gain_in_volume(y: Array, feasible: Array, random: Random) -> Callable[[Array, Array], Array]:
    f = jnp.sinh(y)
    objectives = y.shape[1]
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

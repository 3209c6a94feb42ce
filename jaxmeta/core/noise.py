"""The answer to a noisy problem: not the luckiest draw, but a point that is evaluated afresh.

The search ends a little early. Its finalists then race, in turn, and the last evaluations measure
the winner alone, so that having been chosen does not flatter its value.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .budget import Budget
from .kernels import indices, int_dtype, product, select, update_if
from .scoring import first_minimum
from .state import Best, Estimate, Population, Stop
from .task import Task

SEARCH, RACE, MEASURE = 0, 1, 2
_MEASURING_SHARE = 0.02
_RACING_SHARE = 0.05


def blank(finalists: Array, task: Task) -> Estimate:
    """That of a trial that has just begun."""
    count, functions, zero = len(finalists), 1 + task.constraints, jnp.zeros((), int)
    return Estimate(
        phase=jnp.int32(SEARCH),
        finalists=finalists,
        draws=jnp.zeros(count),
        means=jnp.zeros((count, functions)),
        squares=jnp.zeros(count),
        asked=zero,
        lowest=jnp.full((), jnp.inf, float),
        deadline=zero,
        reason=jnp.int32(Stop.RUNNING.value),
    )


def reserves(budget: Budget, finalists: int, each: int) -> tuple[Array, Array]:
    """The evaluations for the measurement, and for that and the race together."""
    total = budget.evaluations
    measuring = jnp.minimum(jnp.clip(_MEASURING_SHARE * total, 8, 2000), total // 8)
    racing = jnp.minimum(jnp.maximum(_RACING_SHARE * total, 2 * finalists), total // 8) * (
        finalists > 1
    )
    unit = jnp.where(budget.by_generations, each, 1)  # then only whole generations can be set aside
    measuring, racing = (
        jnp.ceil(amount / unit).astype(int) * unit for amount in (measuring, racing)
    )
    return measuring, measuring + racing


def evaluations_left(estimate: Estimate, budget: Budget, each: int, task: Task) -> Array:
    """Before the generation that is being made."""
    planned = (budget.generations - task.generation + 1) * each
    left = jnp.where(budget.by_generations, planned, budget.evaluations - task.evaluations)
    stopping = estimate.reason != Stop.RUNNING.value
    return jnp.where(stopping, jnp.minimum(left, estimate.deadline - task.evaluations), left)


def prepared(
    estimate: Estimate, finalists: Callable[[], Array], budget: Budget, each: int, task: Task
) -> tuple[Estimate, Array]:
    """The estimate in the phase that is now due, and the evaluations that this phase has left."""
    count = len(estimate.finalists)
    measuring, both = reserves(budget, count, each)
    left = evaluations_left(estimate, budget, each, task)
    phase = jnp.maximum(estimate.phase, (left <= both).astype(jnp.int32) + (left <= measuring))
    ends_search = (estimate.phase == SEARCH) & (phase > SEARCH)
    points = update_if(ends_search, lambda _: finalists(), estimate.finalists)
    winner = first_minimum(*_standings(estimate, task))
    zeros = {
        name: jnp.zeros_like(getattr(estimate, name)) for name in ("draws", "means", "squares")
    }
    alone = dataclasses.replace(estimate, finalists=points[jnp.full(count, winner)], **zeros)
    estimate = dataclasses.replace(estimate, finalists=points)
    estimate = select((estimate.phase < MEASURE) & (phase == MEASURE), alone, estimate)
    spare = left - jnp.select([phase == SEARCH, phase == RACE], [both, measuring], 0)
    whole = budget.by_generations & (estimate.reason == Stop.RUNNING.value)
    return dataclasses.replace(estimate, phase=phase), jnp.where(
        whole, np.iinfo(int_dtype()).max, spare
    )


def entrants(estimate: Estimate, rows: int) -> Array:
    """For each row of a generation after the search, the finalist that it evaluates."""
    racing = (estimate.asked + indices(rows)) % len(estimate.finalists)
    return jnp.where(estimate.phase == RACE, racing, 0)


def observed(estimate: Estimate, offspring: Population, values: Array, active: Array) -> Estimate:
    """The estimate with a generation's values, a row of all functions for each point, added."""
    counts = offspring.valid & jnp.isfinite(values).all(axis=1) & (estimate.phase > SEARCH)
    whose = (entrants(estimate, len(values)) == indices(len(estimate.draws))[:, None]) & counts
    values, new = jnp.where(counts[:, None], values, 0), whose.sum(axis=1)
    draws = estimate.draws + new
    means = product(whose.astype(float), values) / jnp.maximum(new, 1)[:, None]
    shift, share = means - estimate.means, new / jnp.maximum(draws, 1)
    within = jnp.where(whose, (values[:, 0] - means[:, :1]) ** 2, 0).sum(axis=1)
    return dataclasses.replace(
        estimate,
        draws=draws,
        means=estimate.means + share[:, None] * shift,
        squares=estimate.squares
        + within
        + jnp.where(new > 0, shift[:, 0] ** 2, 0) * estimate.draws * share,
        asked=estimate.asked + active.sum(dtype=int) * (estimate.phase == RACE),
    )


def leader(recommended: Array, members: Population, task: Task) -> tuple[Array, Array]:
    """A point and its violation. Only one that was evaluated is known to meet constraints."""
    if not task.constraints:
        return recommended, jnp.zeros(())
    best = members[first_minimum(members.violation, members.f)]
    return best.x, best.violation


def answer(
    estimate: Estimate, leader: tuple[Array, Array], offspring: Population, before: Best, task: Task
) -> tuple[Estimate, Best, Array]:
    """The estimate, the trial's answer so far, and whether the search has improved.

    During the search the answer is the algorithm's `leader`, with its generation's mean value.
    """
    level = jnp.mean(offspring.f, where=offspring.valid)
    searching = (estimate.phase == SEARCH) & offspring.valid.any()
    guess = Best(task.layout.decode(leader[0]), level * task.sign[0], leader[1])
    violation, f = (column[0] for column in _standings(estimate, task))
    measured = Best(task.layout.decode(estimate.finalists[0]), f * task.sign[0], violation)
    best = select(searching, guess, before)
    best = select((estimate.phase == MEASURE) & (estimate.draws[0] > 0), measured, best)
    improved = searching & (level < estimate.lowest)
    return (
        dataclasses.replace(estimate, lowest=jnp.where(improved, level, estimate.lowest)),
        best,
        improved,
    )


def verdict(estimate: Estimate, stop: Array, spent: Array, reserve: Array, over: Array) -> Any:
    """The estimate and the `Stop` code: a target or patience ends only the search at first."""
    early = (stop != Stop.RUNNING.value) & ~over & (estimate.reason == Stop.RUNNING.value)
    early &= estimate.phase == SEARCH
    reason = jnp.where(early, stop, estimate.reason)
    deadline = jnp.where(early, spent + reserve, estimate.deadline)
    due = (reason != Stop.RUNNING.value) & (over | (spent >= deadline))
    code = jnp.where(due, reason, jnp.where(over, Stop.BUDGET.value, Stop.RUNNING.value))
    return dataclasses.replace(estimate, reason=reason, deadline=deadline), code.astype(jnp.int32)


def _standings(estimate: Estimate, task: Task) -> tuple[Array, Array]:
    """Each finalist's violation and objective, by its means; infinite before its first draw."""
    limits = estimate.means[:, 1 : 1 + task.inequalities]
    ties = jnp.abs(estimate.means[:, 1 + task.inequalities :]) - task.eq_tol
    violation = jnp.maximum(jnp.concatenate([limits, ties], axis=1), 0).sum(axis=1)
    return select(estimate.draws > 0, (violation, estimate.means[:, 0]), (jnp.inf, jnp.inf))  # type: ignore[return-value]

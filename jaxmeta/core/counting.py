"""A trial's counters after a round."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.kernels import int_dtype, select
from .keepers.best import Kept
from .scoring import Cost, signed
from .state import Best, State
from .task import Task
from .trial import Trial


def count(
    trial: Trial, before: State | None, task: Task, search: Any, kept: Kept, cost: Cost
) -> State:
    """Add a round to the counters, and apply the stop rule."""
    before = before or _unstarted(trial, kept.best, cost)
    generation = lax.select(before.done, before.generation, task.generation)
    spent = before.evaluations + cost.evaluations
    gradients = before.gradients if cost.gradients is None else before.gradients + cost.gradients
    value = _feasible_value(kept.best, task)
    was_infeasible = before.first_feasible < 0
    is_first_feasible = was_infeasible & (value < np.inf)

    # Where members move in turn, a generation counts once its last member has moved.
    turn = trial.algorithm.turn(search)
    completed = generation if turn is None else select(turn == 0, generation, before.generation)

    def spent_at(event: Array, earlier: Array | None) -> Array | None:
        return None if earlier is None else lax.select(event, spent, earlier)

    state = replace(
        before,
        search=search,
        best=kept.best,
        kept=kept.memory,
        generation=completed,
        evaluations=spent,
        gradients=gradients,
        nonfinite=before.nonfinite + cost.nonfinite,
        first_feasible=lax.select(is_first_feasible, generation, before.first_feasible),
        feasible_after=spent_at(was_infeasible, before.feasible_after),
        last_improved=lax.select(kept.improved, generation, before.last_improved),
        improved_after=spent_at(kept.improved, before.improved_after),
    )
    state = trial.stop_rule.judge(state, value, cost, trial.algorithm, trial.task_after)
    state = trial.keeper.judge(state)
    if cost.hosts_stop is not None or trial.stop_rule.watches_the_search:
        # These clauses may cease to hold, but a trial that has ended must not begin again.
        state = replace(state, stop=select(before.done, before.stop, state.stop))
    if turn is not None:  # a generation that is cut short counts as made
        state = replace(state, generation=select(state.done, generation, state.generation))
    return state


def _feasible_value(best: Best, task: Task) -> Array:
    """The first objective of the best point, to minimise; infinite if that is infeasible."""
    value = best.f[0] if best.f.ndim else best.f
    violation = best.violation[0] if best.violation.ndim else best.violation
    value = signed(value, task.sign[0])
    return jnp.where(violation == 0, value, jnp.inf) if task.constraints else value


def _unstarted(trial: Trial, best: Best, cost: Cost) -> State:
    """The counters before the first population. Those that the run does not need are `None`."""
    zero = jnp.zeros((), int_dtype())
    not_yet = zero - 1
    return State(
        search=None,
        best=best,
        generation=not_yet,
        evaluations=zero,
        gradients=zero,
        nonfinite=zero,
        first_feasible=not_yet,
        last_improved=zero,
        stop=jnp.int32(0),
        feasible_after=zero if trial.task.constraints else None,
        improved_after=None if trial.stop_rule.patience_unit is None else zero,
        staleness=None if cost.hosts_stop is None else zero,
    )

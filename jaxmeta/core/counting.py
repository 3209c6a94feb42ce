"""A trial's counters after a round."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .keepers.best import Kept
from .kernels import int_dtype, select
from .scoring import Cost, signed
from .state import State
from .task import Task
from .trial import Trial


def count(trial: Trial, before: Any, task: Task, search: Any, kept: Kept, cost: Cost) -> State:
    """Add a round to the counters, and apply the stop rule."""
    before, best = before or _unstarted(trial, cost), kept.best
    generation = lax.select(before.done, before.generation, task.generation)
    spent = before.evaluations + cost.evaluations
    value, violation = (a[0] if a.ndim else a for a in (best.f, best.violation))
    value = signed(value, task.sign[0])
    value = jnp.where(violation == 0, value, jnp.inf) if task.constraints else value
    seeking, turn = before.first_feasible < 0, trial.algorithm.turn(search)

    def dated(event: Array, count: Any) -> Any:
        return None if count is None else lax.select(event, spent, count)

    state = replace(
        before,
        search=search,
        best=best,
        kept=kept.memory,
        generation=generation if turn is None else select(turn == 0, generation, before.generation),
        evaluations=spent,
        gradients=before.gradients if cost.gradients is None else before.gradients + cost.gradients,
        nonfinite=before.nonfinite + cost.nonfinite,
        first_feasible=lax.select(seeking & (value < np.inf), generation, before.first_feasible),
        feasible_after=dated(seeking, before.feasible_after),
        last_improved=lax.select(kept.improved, generation, before.last_improved),
        improved_after=dated(kept.improved, before.improved_after),
    )
    state = trial.keeper.judge(trial.stop_rule.judge(state, value, cost, trial))
    if cost.hosts_stop is not None or trial.stop_rule.watches_the_search:  # an end is final
        state = replace(state, stop=select(before.done, before.stop, state.stop))
    if turn is not None:  # a generation that is cut short counts as made
        state = replace(state, generation=select(state.done, generation, state.generation))
    return state


def _unstarted(trial: Trial, cost: Cost) -> Any:
    zero: Any = jnp.zeros((), int_dtype())
    none = zero - 1
    optional = {
        "feasible_after": trial.task.constraints > 0,
        "improved_after": trial.stop_rule.patience_unit is not None,
        "staleness": cost.hosts_stop is not None,
    }
    counters: list[Any] = [None, None, none, zero, zero, zero, none, zero, jnp.int32(0)]
    return replace(State(*counters), **{name: zero for name, used in optional.items() if used})

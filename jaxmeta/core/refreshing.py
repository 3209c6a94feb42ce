"""Evaluating the points that a state keeps again, once the problem's data has changed."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from ..base.errors import InputError
from ..base.kernels import indices, select
from ..base.random import Random
from ..problem.values import NOTHING_KNOWN
from .counting import count
from .round import measure
from .scoring import Cost, leading
from .state import Candidates, Population, State, as_arrays
from .task import Task
from .trial import Trial


def refreshed(trial: Trial, state: State, key: Array) -> State:
    """The state with values of the new data only.

    An algorithm that `outlives_its_data` names its points and takes their new values. Any other
    begins again from its best points. The keeper and the stop rule always begin again.
    """
    algorithm = trial.algorithm
    random = trial.moment(state, key)[1].named("refresh")
    task = trial.task_after(replace(state, generation=state.generation - 1))
    best = jax.tree.map(lambda a: a[None], state.best.x) if task.objectives == 1 else state.best.x
    best = jax.vmap(task.layout.encode)(best)
    if algorithm.outlives_its_data:
        held = algorithm.points_to_refresh(state.search)
        rows = len(held)
        genes = jnp.concatenate([held.x, best]) if rows else best
        active = jnp.append(held.valid, jnp.ones(len(best), bool))
        batch, task, cost = _evaluated(trial, genes, active, task, random, key)
        search = algorithm.after_refresh(state.search, *leading(rows, batch, task), random)
    else:
        task = replace(task, given=1, start=best[0])
        genes = _first_population(trial, state, best, task, random)
        batch, task, cost = _evaluated(trial, genes, jnp.ones(len(genes), bool), task, random, key)
        search = algorithm.init(batch, task, random)
    search = as_arrays(search)
    reopened = replace(
        state,
        stop=jnp.zeros_like(state.stop),
        first_feasible=jnp.full_like(state.first_feasible, -1),
        anchor=None,
    )
    return count(trial, reopened, task, search, trial.keeper.keep(None, search, batch, task), cost)


def _evaluated(
    trial: Trial, genes: Array, active: Array, task: Task, random: Random, key: Array
) -> tuple[Population, Task, Cost]:
    """The `active` rows with their values, the task that holds those, and what they cost."""
    genes = trial.admit(genes, task, random)
    keys = trial.keeper.keys(random.bits((len(genes), 2)), None, key, task)
    x = jax.vmap(task.layout.decode)(genes)
    rows = Candidates(x, active, keys, genes, active[:0], random.raw_key, None)
    return measure(trial, rows, task, NOTHING_KNOWN, None)[1:]


def _first_population(trial: Trial, state: State, best: Array, task: Task, random: Random) -> Array:
    """The best points, then the other members from the best on, and then new ones."""
    drawn = trial.algorithm.sample(task, random)
    kept = best
    valid = jnp.ones(len(best), bool)
    try:
        members = trial.algorithm.members(state.search)
        is_best = members.f.reshape(len(members), -1) == state.best.f * task.sign
        others = members.valid & ~(is_best & (jnp.cumsum(is_best, axis=0) == 1)).any(axis=1)
        order = jnp.lexsort((members.f.reshape(len(members), -1)[:, 0], members.violation, ~others))
        kept = jnp.concatenate([best, members.x[order]])
        valid = jnp.append(valid, others[order])
    except InputError:  # a user's algorithm need not show any
        pass
    rows = indices(len(drawn))
    return select((rows < len(kept)) & valid[rows % len(kept)], kept[rows % len(kept)], drawn)

"""Evaluating the points that a state keeps again, once the problem's data has changed."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .counting import count
from .errors import InputError
from .kernels import indices, select
from .random import Random
from .round import measure
from .state import Candidates, Population, State, as_arrays
from .task import Task
from .trial import Trial
from .values import NOTHING_KNOWN


def refreshed(trial: Trial, state: State, key: Array) -> State:
    """The state with new values. An algorithm that has learnt from the old ones begins again, from
    its best points.
    """
    algorithm, random = trial.algorithm, trial.moment(state, key)[1].named("refresh")
    task = trial.task_after(replace(state, generation=state.generation - 1))
    best = jax.tree.map(lambda a: a[None], state.best.x) if task.objectives == 1 else state.best.x
    genes = jax.vmap(task.layout.encode)(best)
    parts, structure = jax.tree.flatten(state.search, lambda part: isinstance(part, Population))
    kept = [part for part in parts if isinstance(part, Population)]
    if algorithm.outlives_its_data:
        active = jnp.concatenate([*(own.valid.ravel() for own in kept), jnp.ones(len(genes), bool)])
        genes = jnp.concatenate([*(own.x.reshape(-1, task.size) for own in kept), genes])
    else:
        task = replace(task, given=1, start=genes[0])
        genes = _first_population(trial, state, genes, task, random)
        active = jnp.ones(len(genes), bool)
    genes = trial.admit(genes, task, random)
    keys = trial.keeper.keys(random.bits((len(genes), 2)), None, key, task)
    x = jax.vmap(task.layout.decode)(genes)
    rows = Candidates(x, active, keys, genes, active[:0], random.raw_key, None)
    _, batch, task, cost = measure(trial, rows, task, NOTHING_KNOWN, None)
    if algorithm.outlives_its_data:
        search = jax.tree.unflatten(structure, _with_values(parts, batch))
    else:
        search = as_arrays(algorithm.init(batch, task, random))
    stop, never = jnp.zeros_like(state.stop), jnp.full_like(state.first_feasible, -1)
    reopened = replace(state, stop=stop, first_feasible=never, anchor=None)
    return count(trial, reopened, task, search, trial.keeper.keep(None, search, batch, task), cost)


def _first_population(trial: Trial, state: State, best: Array, task: Task, random: Random) -> Array:
    """The best points, then the other members from the best on, and then new ones."""
    drawn = trial.algorithm.sample(task, random)
    kept, valid = best, jnp.ones(len(best), bool)
    try:
        members = trial.algorithm.members(state.search)
        is_best = members.f.reshape(len(members), -1) == state.best.f * task.sign
        others = members.valid & ~(is_best & (jnp.cumsum(is_best, axis=0) == 1)).any(axis=1)
        order = jnp.lexsort((members.f.reshape(len(members), -1)[:, 0], members.violation, ~others))
        kept, valid = jnp.concatenate([best, members.x[order]]), jnp.append(valid, others[order])
    except InputError:  # a user's algorithm need not show any
        pass
    rows = indices(len(drawn))
    return select((rows < len(kept)) & valid[rows % len(kept)], kept[rows % len(kept)], drawn)


def _with_values(parts: list[Any], batch: Population) -> list[Any]:
    """The parts, of which each `Population` is now the next rows of `batch`."""
    ends = np.cumsum([part.valid.size if isinstance(part, Population) else 0 for part in parts])
    return [
        jax.tree.map(
            lambda new, old: new.reshape(old.shape), batch[end - own.valid.size : end], own
        )
        if isinstance(own, Population)
        else own
        for own, end in zip(parts, ends, strict=True)
    ]

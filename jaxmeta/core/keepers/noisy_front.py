"""A noisy problem's front: not the luckiest draws, but points that are evaluated afresh.

As with one objective, finalists race. Those that no other's means dominate are then measured.
"""

import dataclasses
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...base.kernels import select
from ..state import Best, Population, State
from ..task import Task
from .best import Keeper, Kept
from .noisy import MEASURE, SEARCH, Estimate, NoisyEstimate


@dataclasses.dataclass(frozen=True)
class NoisyFront(NoisyEstimate):
    """Answers with the winners' mean values, and until then with the algorithm's own front."""

    measuring_share = 0.1
    racing_share = 0.1
    most_measuring = 20_000

    def start(self, population: Population, task: Task, search: Any) -> Estimate:
        estimate = super().start(population, task, search)
        squares = jnp.zeros((len(estimate.finalists), task.objectives))
        return replace(estimate, squares=squares, winners=jnp.int32(1))

    def finalists(self, search: Any, task: Task) -> Array:
        """Few lucky points fill an archive, so members take its free places."""
        answers = self.algorithm.answers(search)
        pool = answers.join(self.algorithm.members(search))
        is_repeat = jnp.tril((pool.f[:, None] == pool.f).all(axis=-1), -1).any(axis=1)
        return pool.x[jnp.argsort(~pool.valid | is_repeat)[: len(answers)]]

    def after_race(self, estimate: Estimate, task: Task) -> Estimate:
        raced = _by_means(estimate, task)
        f = raced.f
        violation = raced.violation
        dominates = (f[:, None] <= f).all(axis=-1) & (f[:, None] < f).any(axis=-1)
        beats = (violation[:, None] < violation) | (violation[:, None] == violation) & dominates
        codes = jax.vmap(task.layout.codes)(raced.x)
        is_copy = jnp.tril((codes[:, None] == codes).all(axis=-1), -1)
        loses = beats.any(axis=0) | (is_copy & ~beats.any(axis=0)).any(axis=1)
        winners = jnp.sum(~loses, dtype=jnp.int32)
        return replace(estimate, finalists=raced.x[jnp.argsort(loses)], winners=winners)

    def answer(
        self, before: Best | None, memory: Any, search: Any, batch: Population, task: Task
    ) -> Kept:
        batch = batch.voided(jnp.broadcast_to(memory.phase > SEARCH, len(batch)))
        drawn = Keeper().answer(before, memory, search, batch, task)
        measured = Keeper().answer(None, memory, search, _by_means(memory, task), task)
        return drawn._replace(best=select(_is_measured(memory), measured.best, drawn.best))

    def answers(self, state: State, found: Population, task: Task) -> Population:
        return select(_is_measured(state.kept), _by_means(state.kept, task), found)


def _is_measured(estimate: Estimate) -> Array:
    return (estimate.phase == MEASURE) & (estimate.draws > 0).any()


def _by_means(estimate: Estimate, task: Task) -> Population:
    f = estimate.means[:, : task.objectives]
    return Population(estimate.finalists, f, estimate.excess(task)).voided(estimate.draws == 0)

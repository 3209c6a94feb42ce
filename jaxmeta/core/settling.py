"""The clause of the stop rule that `tol` adds: whether a trial's answer has stopped moving."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.errors import InputError
from ..base.kernels import select, update_if
from .algorithm import Algorithm
from .state import State, state_class
from .task import Task

_RAYS = 512
"""The directions along which the distance to a front is measured."""


@state_class
class Anchor:
    """The answer as it was when it last moved."""

    x: Array
    f: Array
    """To minimise; for a front, a row for each point. NaN stands for no feasible point."""
    since: Array
    """The evaluations that had been spent by then."""
    due: Array
    """The evaluations after which the answer is looked at again."""


@state_class
class Settling:
    """Looks at the answer now and then, and compares it with the anchor."""

    tol: Any
    window: Any
    """The fewest evaluations between two looks."""
    idle: Any
    """An answer that has not moved for this many evaluations has settled."""
    eager: Any
    """Whether one window is enough, once the search has gathered at the answer."""

    def judge(self, state: State, algorithm: Algorithm, task: Task) -> tuple[Anchor, Array]:
        """The anchor after a round, and whether the answer has settled."""
        spent = state.evaluations

        def answer() -> Anchor:
            due = spent + jnp.maximum(self.window, spent // 8)
            if task.objectives > 1:
                front = algorithm.answers(state.search).feasible_values(1)
                return Anchor(jnp.zeros(()), front, spent, due)
            f = jnp.where(state.best.violation == 0, state.best.f * task.sign[0], jnp.nan)
            return Anchor(task.layout.encode(state.best.x).astype(float), f, spent, due)

        def look(pair: tuple[Anchor, Array]) -> tuple[Anchor, Array]:
            old = pair[0]
            new = answer()
            if task.objectives > 1:
                before, now = _volumes(old.f, new.f)
                still = now - before < self.tol * now
                gathered = jnp.bool_(True)
            else:
                still = self._is_near(old.x, old.f, new, task)
                gathered = self._has_gathered(algorithm, state.search, new, task)
            settled = still & ((spent - old.since >= self.idle) | (self.eager & gathered))
            return select(still, replace(old, due=new.due), new), settled

        if state.anchor is None:
            return answer(), jnp.bool_(False)
        return update_if(spent >= state.anchor.due, look, (state.anchor, jnp.bool_(False)))

    def _is_near(self, x: Array, f: Array, answer: Anchor, task: Task) -> Array:
        """Whether points match the answer in value, or in place: near zero, no value settles."""
        size = jnp.clip(jnp.abs(answer.x), self.tol * task.unit, task.unit)
        in_place = (jnp.abs(x - answer.x) <= self.tol * size).all(axis=-1)
        in_value = jnp.abs(f - answer.f) <= self.tol * jnp.abs(answer.f)
        return (in_place | in_value) & jnp.isfinite(f + answer.f)

    def _has_gathered(self, algorithm: Algorithm, search: Any, answer: Anchor, task: Task) -> Array:
        """Whether most members are at the answer, which can stand for long while they are apart."""
        try:
            members = algorithm.members(search)
        except InputError:  # a user's algorithm need not show any
            return jnp.bool_(True)
        near = self._is_near(members.x.astype(float), members.f, answer, task)
        return 2 * near.sum() > members.valid.sum()


def _volumes(*fronts: Array) -> Array:
    """A cheap stand-in for each front's hypervolume: its mean distance from the worst corner."""
    values = jnp.stack(fronts)
    low = jnp.nanmin(values, axis=(0, 1))
    high = jnp.nanmax(values, axis=(0, 1))
    depths = jnp.nan_to_num(0.1 + (high - values) / jnp.where(high > low, high - low, 1))
    rays = np.random.default_rng(0).dirichlet(np.ones(len(low)), _RAYS) ** 0.5
    return (depths[:, :, None] / rays.astype(depths.dtype)).min(axis=-1).max(axis=1).mean(axis=1)

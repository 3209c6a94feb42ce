"""The base of an algorithm that is built around another."""

import abc
import dataclasses
from typing import Any, Self

from jax import Array

from ...base.random import Random
from ...core.algorithm import Algorithm
from ...core.state import Population, Proposal
from ...core.task import Task


class Wrapper(Algorithm):
    """Forwards every hook to `inner`, so that a subclass changes only what it overrides.

    `hints` are not forwarded, since they describe the inner algorithm's own state.
    """

    @property
    @abc.abstractmethod
    def inner(self) -> Algorithm:
        """The algorithm that it is built around, which its first field holds."""

    def with_inner(self, inner: Algorithm) -> Self:
        """A copy that is built around another algorithm."""
        own: Any = self
        return dataclasses.replace(own, **{dataclasses.fields(own)[0].name: inner})

    def unwrap(self, state: Any) -> Any:
        """The inner algorithm's part of the state."""
        return state.search

    def rewrap(self, state: Any, search: Any) -> Any:
        """The state with `search` as the inner algorithm's part."""
        return state.replace(search=search)

    # Hooks that change the state

    def ask(self, state: Any, task: Task, random: Random) -> tuple[Array | Proposal, Any]:
        asked, search = self.inner.ask(self.unwrap(state), task, random)
        return asked, self.rewrap(state, search)

    def tell(self, state: Any, offspring: Population, task: Task, random: Random) -> Any:
        return self.rewrap(state, self.inner.tell(self.unwrap(state), offspring, task, random))

    def adopt(self, state: Any, point: Population, task: Task, random: Random) -> Any:
        return self.rewrap(state, self.inner.adopt(self.unwrap(state), point, task, random))

    def hear_of(self, state: Any, point: Population, task: Task, random: Random) -> Any:
        return self.rewrap(state, self.inner.hear_of(self.unwrap(state), point, task, random))

    def after_refresh(self, state: Any, points: Population, task: Task, random: Random) -> Any:
        search = self.inner.after_refresh(self.unwrap(state), points, task, random)
        return self.rewrap(state, search)

    def leading_rows(self, state: Any, rows: int) -> Any:
        return self.rewrap(state, self.inner.leading_rows(self.unwrap(state), rows))

    # Hooks that read the state

    def members(self, state: Any) -> Population:
        return self.inner.members(self.unwrap(state))

    def answers(self, state: Any) -> Population:
        return self.inner.answers(self.unwrap(state))

    def finalists(self, state: Any, task: Task) -> Array:
        return self.inner.finalists(self.unwrap(state), task)

    def points_to_refresh(self, state: Any) -> Population:
        return self.inner.points_to_refresh(self.unwrap(state))

    def live_rows(self, state: Any) -> Array | None:
        return self.inner.live_rows(self.unwrap(state))

    def turn(self, state: Any) -> Array | None:
        return self.inner.turn(self.unwrap(state))

    def difference_step(self, state: Any, task: Task) -> Any:
        return self.inner.difference_step(self.unwrap(state), task)

    def diagnostics(self, state: Any, task: Task) -> dict[str, Array]:
        return self.inner.diagnostics(self.unwrap(state), task)

    # Hooks that need no state

    @property
    def steady(self) -> bool:  # type: ignore[override]
        return self.inner.steady

    @property
    def needs_residuals(self) -> bool:  # type: ignore[override]
        return self.inner.needs_residuals

    def check(self, task: Task) -> None:
        super().check(task)
        self.inner.check(task)

    def sample(self, task: Task, random: Random) -> Array:
        return self.inner.sample(task, random)

    def population_size(self, task: Task) -> int:
        return self.inner.population_size(task)

    def generation_size(self, task: Task) -> int:
        return self.inner.generation_size(task)

    def default_evaluations(self, task: Task) -> int:
        return self.inner.default_evaluations(task)

    def known_points(self, task: Task) -> int:
        return self.inner.known_points(task)

    def patience_unit(self, task: Task) -> int:
        return self.inner.patience_unit(task)

    def keeps_to_the_box(self, task: Task) -> bool:
        return self.inner.keeps_to_the_box(task)

    def fewest_rows(self, task: Task) -> int | None:
        return self.inner.fewest_rows(task)

    def gradient_rows(self, task: Task) -> int:
        return self.inner.gradient_rows(task)

    def can_adopt(self, task: Task) -> bool:
        return self.inner.can_adopt(task)

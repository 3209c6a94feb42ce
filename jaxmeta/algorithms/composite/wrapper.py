"""The base of an algorithm that is built around another."""

import abc
from typing import Any

from ...core.algorithm import Algorithm
from ...core.random import Random
from ...core.state import Population
from ...core.task import Task


def _of_task(hook: str) -> Any:
    return lambda self, *given, **named: getattr(self.inner, hook)(*given, **named)


def _of_state(hook: str) -> Any:
    def forwarded(self: "Wrapper", state: Any, *given: Any, **named: Any) -> Any:
        return getattr(self.inner, hook)(self.unwrap(state), *given, **named)

    return forwarded


def _of_inner(flag: str) -> Any:
    return property(lambda self: getattr(self.inner, flag))


class Wrapper(Algorithm):
    """Forwards every hook to `inner`, so that a subclass changes only what it overrides."""

    @property
    @abc.abstractmethod
    def inner(self) -> Algorithm:
        """The algorithm that it is built around."""

    def unwrap(self, state: Any) -> Any:
        """The inner algorithm's part of the state."""
        return state.search

    def rewrap(self, state: Any, search: Any) -> Any:
        """The state with another such part."""
        return state.replace(search=search)

    def check(self, task: Task) -> None:
        super().check(task)
        self.inner.check(task)

    def ask(self, state: Any, task: Task, random: Random) -> tuple[Any, Any]:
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

    steady = _of_inner("steady")
    needs_residuals = _of_inner("needs_residuals")
    population_size = _of_task("population_size")
    generation_size = _of_task("generation_size")
    default_evaluations = _of_task("default_evaluations")
    known_points = _of_task("known_points")
    patience_unit = _of_task("patience_unit")
    keeps_to_the_box = _of_task("keeps_to_the_box")
    fewest_rows = _of_task("fewest_rows")
    gradient_rows = _of_task("gradient_rows")
    can_adopt = _of_task("can_adopt")
    sample = _of_task("sample")
    points_to_refresh = _of_state("points_to_refresh")
    live_rows = _of_state("live_rows")
    turn = _of_state("turn")
    difference_step = _of_state("difference_step")
    finalists = _of_state("finalists")
    members = _of_state("members")
    answers = _of_state("answers")
    diagnostics = _of_state("diagnostics")

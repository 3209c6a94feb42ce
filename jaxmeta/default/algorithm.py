"""The default as an ordinary algorithm, which knows its recipe and when it has converged."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from ..algorithms.composite.relay import Relay
from ..algorithms.composite.wrapper import Wrapper
from ..base.random import Random
from ..base.settings import part
from ..core.algorithm import Algorithm
from ..core.hints import Convergence, Hints
from ..core.inspection import Inspected, inspected
from ..core.state import Population
from ..core.task import Task
from ..problem.problem import Problem
from .recipes import RECIPES, first_that_applies
from .traits import Traits

# The share of the budget for which the best point must stand before a trial ends.
_IDLE_ON_FREE_REALS = 0.2
_IDLE_IN_A_RELAY = 0.35
_IDLE_ON_A_SCHEDULE = 0.5
"""Searches under constraints, or of discrete variables, follow a schedule and may gain late."""


@dataclass(frozen=True)
class Default(Wrapper):
    """A recipe's algorithm. It has that algorithm's label, settings and state.

    Args:
        algorithm: The recipe's members, composed.
        recipe: The recipe's name.
        reason: Why it was chosen.
    """

    hides_fixed_variables = True

    algorithm: Algorithm = part(dataclasses.MISSING, Algorithm)
    recipe: str = ""
    reason: str = ""

    @property
    def inner(self) -> Algorithm:
        return self.algorithm

    def __getattr__(self, name: str) -> Any:
        """The recipe's settings read as its own, as they are replaced and described."""
        inner = vars(self).get("algorithm")
        settings = inner.field_values() if isinstance(inner, Algorithm) else []
        for field, value in settings:
            if field.name == name:
                return value
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def hints(self, task: Task) -> Hints:
        hints = self.algorithm.hints(task)
        return dataclasses.replace(hints, convergence=self._convergence(task))

    def _convergence(self, task: Task) -> Convergence:
        has_free_reals = task.continuous.all() and not task.constraints
        if not isinstance(self.algorithm, Relay):
            share = _IDLE_ON_FREE_REALS if has_free_reals else _IDLE_ON_A_SCHEDULE
            return Convergence(test=None, is_test_enough=False, idle_share=share)
        is_enough = self.algorithm.always_concludes(task)
        share = _IDLE_ON_FREE_REALS if has_free_reals and is_enough else _IDLE_IN_A_RELAY
        return Convergence(self.algorithm.has_converged, is_enough, share)

    def init(self, population: Population, task: Task, random: Random) -> Any:
        return self.algorithm.init(population, task, random)

    def unwrap(self, state: Any) -> Any:
        return state

    def rewrap(self, state: Any, search: Any) -> Any:
        return search

    @property
    def outlives_its_data(self) -> bool:  # type: ignore[override]
        return self.algorithm.outlives_its_data

    def refusal(self, task: Task) -> str | None:
        return self.algorithm.refusal(task)

    def check(self, task: Task) -> None:
        self.algorithm.check(task)

    def label(self) -> str:
        return self.algorithm.label()

    def described_as(self) -> Algorithm:
        return self.algorithm

    def numeric_settings(self) -> dict[str, Mapping[str, Any]]:
        return self.algorithm.numeric_settings()

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, algorithm=self.algorithm.replace(**changes))


def default_algorithm(
    problem: Problem | Inspected,
    *,
    generations: int | None = None,
    evaluations: int | None = None,
    x0: Any = None,
) -> Algorithm:
    """What `run` uses for this problem, budget and start. A later release may choose better.

    To name it is the same run as to name none: with no budget, it stops once it has converged.

    Args:
        problem: What to optimise.
        generations, evaluations, x0: As in `run`.

    Returns:
        The algorithm, with its settings.

    Example:
        >>> jm.default_algorithm(jm.suites.sphere(10)).label()
        'MultistartDE + BFGS + AxisSearch + CMAES + DE'
    """
    traits = Traits.of(inspected(problem, drops_fixed=True), generations, evaluations, x0)
    recipe = first_that_applies(RECIPES, traits)
    algorithm = _with_room_for_starts(recipe.build(traits), traits.task)
    return Default(algorithm, recipe.name, recipe.reason.replace("`", ""))


def _with_room_for_starts(algorithm: Algorithm, task: Task) -> Algorithm:
    """The algorithm, with a first population that holds all of `x0`."""
    if algorithm.population_size(task) >= task.given:
        return algorithm
    if isinstance(algorithm, Wrapper):
        return algorithm.with_inner(_with_room_for_starts(algorithm.inner, task))
    return algorithm.replace(population=task.given)

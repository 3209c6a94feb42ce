"""One algorithm after another, within one budget."""

import abc
import dataclasses
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...base.random import Random
from ...base.settings import count, part, setting
from ...core.algorithm import Algorithm
from ...core.task import Task
from .alternation import Alternation, AlternationState, Horizon


class TwoStages(Alternation):
    """The first stage runs until `first_share` of the budget is spent, and the second after it."""

    @property
    @abc.abstractmethod
    def first_share(self) -> Any:
        """The first stage's share of the budget."""

    def label(self) -> str:
        return " then ".join(stage.label() for stage in self.stages)

    def horizon(self, stage: int, idle: Any, task: Task) -> Horizon:
        share = 1 if stage else self.first_share

        def end(total: Any) -> Array:
            """How much of the run's total is spent when this stage ends."""
            return jnp.maximum(jnp.asarray(share * total).astype(int), 1)

        budget = jnp.maximum(end(task.budget) - idle[1], 1)
        planned = self.planned(stage, budget, task)
        generations = jnp.where(task.by_generations, end(task.generations) - idle[0], planned)
        return Horizon(generations, budget, task.by_generations)

    def scheduled(self, state: AlternationState, task: Task, random: Random) -> AlternationState:
        is_over = (task.progress >= self.first_share) | self.is_stale(task)
        return self.handed_to(state.running | is_over, state, task)

    def diagnostics(self, state: AlternationState, task: Task) -> dict[str, Array]:
        return {"phase": state.running + 1}


@dataclass(frozen=True)
class Chain(TwoStages):
    """`first` for a share of the budget, then `second`. Each plans for its own share.

    The best point is handed over in the second's first population, so it needs no `adopt`. In a
    `Portfolio`, the other members' best point takes that way too, and `first` searches on its own.

    Args:
        first, second: The two algorithms.
        share: The first's part of the budget.
        carry: 1 puts the best point so far into the second's first population, as `x0` would; 0
            lets it start afresh.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.Chain(jm.DE(), jm.SNES()), evaluations=3000)
        >>> result.best.f < 0.01
        True
    """

    first: Algorithm = part(dataclasses.MISSING, Algorithm)
    second: Algorithm = part(dataclasses.MISSING, Algorithm)
    share: float = setting(0.5, 0, 1, tune=(0.05, 0.95))
    carry: int = count(1, 0, 1)

    @property
    def stages(self) -> tuple[Algorithm, ...]:
        return self.first, self.second

    @property
    def first_share(self) -> Any:
        return self.share

    def carries(self, stage: int) -> int:
        return self.carry

    def listens(self, stage: int) -> bool:
        """The first stage is there to find a valley, and would be drawn into the known one."""
        return stage > 0 or not self.carry

"""Gradient descent from the best point that another algorithm found."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from ...base.settings import optimizer_field, part, setting
from ...core.algorithm import Algorithm
from ...core.hints import Hints
from ...core.task import Task
from ..local.optax_descent import OptaxDescent
from .chain import TwoStages


@dataclass(frozen=True)
class Refined(TwoStages):
    """`algorithm`, and then gradient descent from its best point.

    The descent stays in the box, never trades feasibility away, and never accepts a worse point.
    A gradient is charged as one evaluation for each variable; one that is NaN counts as zero.

    Args:
        algorithm: The search that goes first.
        optimizer: An optax optimiser that gives the directions, with no line search of its own; by
            default L-BFGS.
        share: The part of the budget that the descent gets.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.Refined(jm.DE()), evaluations=3000)
        >>> result.best.f < 0.01
        True
    """

    bit_strings = False
    orderings = False

    algorithm: Algorithm = part(dataclasses.MISSING, Algorithm)
    optimizer: Any = optimizer_field()
    share: float = setting(0.1, 0, 1, tune=(0.01, 0.9))

    @property
    def stages(self) -> tuple[Algorithm, ...]:
        return self.algorithm, OptaxDescent(self.optimizer)

    def hints(self, task: Task) -> Hints:
        """All trials change stage at once, and the descent does equal work in each."""
        return Hints(trials_diverge=self.algorithm.hints(task).trials_diverge)

    @property
    def first_share(self) -> Any:
        return 1 - self.share

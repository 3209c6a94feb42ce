"""What an algorithm tells the runner about its shape, through `Algorithm.hints`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from jax import Array

from .task import Task


class Staged(Protocol):
    """An algorithm whose stages the runner compiles apart, each when a trial first reaches it.

    Given a `task.stage`, its methods serve only the trials in that stage. Without one they serve
    any trial, with the same draws, so a `Solver` needs to know nothing of stages.
    """

    @property
    def stages(self) -> Sequence[Any]:
        """The algorithm of each stage."""

    @property
    def second_stage(self) -> int | None:
        """The stage that every trial enters after the first, if there is one."""

    def moving_part(self, state: Any, stage: int) -> Any:
        """The state, with `None` for the parts that this stage does not change."""

    def next_stage(self, state: Any, task: Task) -> Array:
        """The stage that makes the next round. The first population belongs to stage 0."""


@dataclass(frozen=True)
class Convergence:
    """How an algorithm tells that it has converged, so that a run with no budget can end."""

    test: Callable[[Any, Task], Array] | None
    """Given the algorithm's state: whether its own searches agree on the answer."""
    is_test_enough: bool
    """Whether `test` can end every trial. If not, a trial also ends once it has been idle."""
    idle_share: float
    """The share of the budget for which the best point must stand, for a trial to be idle."""


@dataclass(frozen=True)
class Hints:
    """The defaults suit an algorithm with one population of a fixed size."""

    trials_diverge: bool = False
    """Trials do unequal work in a generation, so a CPU runs them one by one, without `vmap`."""
    steps_in_lanes: bool = False
    """Although they diverge, `run_each` gains by stepping several instances side by side."""
    shrinks: bool = False
    """`live_rows` and `leading_rows` can cut the state down as the population shrinks."""
    has_spare_rows: bool = False
    """`answers` is mostly void rows, which the result leaves out."""
    keeps_optima: bool = False
    """`answers` holds distinct local optima, for `Result.optima`."""
    staged: Staged | None = None
    convergence: Convergence | None = None

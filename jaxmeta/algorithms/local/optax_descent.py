"""A descent along the directions of an optax optimiser, which `Refined` ends with."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...base.random import Random
from ...base.settings import optimizer_field
from ...core.state import Population
from ...core.task import Task
from ..member import Assessment, last_that_holds
from ..optimizers import require_usable, stepped
from .descent import DescentState
from .line_search import Line, LineOutcome, LineSearchDescent, counting_slight_steps, free_genes
from .tally import Tally

_MOST_FAILURES = 7
"""After this many line searches that fail, the move has shrunk by more than 1e12."""


@dataclass(frozen=True)
class OptaxDescent(LineSearchDescent[Any]):
    """Its model is the optimiser's state. A step is kept only if the feasibility rules prefer it.

    Args:
        optimizer: An optax optimiser with no line search of its own; by default L-BFGS.
    """

    step_lengths = (1, 3, 1 / 3, 1 / 10)
    shrinkage = 1 / 90
    has_costly_steps = False
    handles_constraints = True

    optimizer: Any = optimizer_field()

    def label(self) -> str:
        return "L-BFGS" if self.optimizer is None else "gradient descent"

    def _transformation(self) -> Any:
        import optax

        return self.optimizer or optax.lbfgs(linesearch=None)

    def first_model(self, start: Population, task: Task) -> Any:
        require_usable(self.optimizer, start.x[0])
        return self._transformation().init(start.x[0])

    def direction(
        self, line: Line[Any], tally: Tally, task: Task, random: Random
    ) -> tuple[Array, Any]:
        """The optimiser's update, in units of the region, and zero at active bounds."""
        assert task.slopes is not None
        x = line.population.x[0]
        gradient = task.slopes.jacobian[0, 0] * task.width
        free = free_genes(x, gradient, task)
        gradient = jnp.where(free, gradient, 0)
        value = line.population.f[0]
        update, model = stepped(self._transformation(), gradient, line.model, x / task.unit, value)
        return jnp.where(free & jnp.isfinite(update), update, 0), model

    def reviewed(
        self, old: Line[Any], new: Line[Any], outcome: LineOutcome, tally: Tally, task: Task
    ) -> tuple[Line[Any], Array]:
        new = counting_slight_steps(new, ~outcome.is_taken)
        return new, new.slight_steps >= _MOST_FAILURES

    def next_path(self, ended: Line[Any], tally: Tally, task: Task, random: Random) -> Line[Any]:
        """A direction that fails at every length comes from stale memory, so that is dropped."""
        return self.first_path(ended.population, task, random)

    def assessment(self, state: DescentState[Line[Any]], task: Task) -> Array:
        return last_that_holds({Assessment.DESCENDED: state.tally.finished > 0})

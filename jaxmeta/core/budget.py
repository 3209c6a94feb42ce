"""When a trial ends."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .errors import InputError, real_number, whole_number
from .kernels import float_dtype, indices, int_dtype, update_if
from .state import Proposal, Stop, state_class
from .task import Clock, Task

DEFAULT_EVALUATIONS_PER_VARIABLE = 10_000
DEFAULT_EVALUATIONS_CAP = 1_000_000


def default_evaluations(task: Task) -> int:
    """The budget when none is given."""
    return min(DEFAULT_EVALUATIONS_PER_VARIABLE * task.layout.variables, DEFAULT_EVALUATIONS_CAP)


@state_class
class Budget:
    """The limits of a trial. All are traced, so other limits compile nothing."""

    by_generations: Any
    generations: Any
    """As given, or as many as `evaluations` is planned to take."""
    evaluations: Any
    """As given, or as many as `generations` is planned to take."""
    target: Any
    """The value to reach, as one to minimise."""
    patience: Any
    horizon: tuple[Any, Any]
    """The generations and evaluations that schedules plan for; by default the limits."""

    def clock(self, generation: Any, evaluations: Any) -> Clock:
        """The clock of a trial that is making `generation`."""
        return Clock(generation, evaluations, *self.horizon, self.by_generations)

    def remaining(self, spent: Array) -> Array:
        """How many more evaluations may count."""
        return jnp.where(self.by_generations, _never(), self.evaluations) - spent

    def exhausted(self, generation: Array, spent: Array, idles: bool = False) -> Array:
        """Unless it `idles`, a generation that counts nothing takes an evaluation's turn."""
        return jnp.where(
            self.by_generations,
            generation >= self.generations,
            (spent if idles else jnp.maximum(spent, generation)) >= self.evaluations,
        )

    def verdict(self, exhausted: Array, f: Array, stalled: Array) -> Array:
        """The `Stop` code of a trial whose best feasible value is `f`."""
        code = jnp.where(stalled >= self.patience, Stop.STAGNATION.value, Stop.RUNNING.value)
        code = jnp.where(exhausted, Stop.BUDGET.value, code)
        return jnp.where(f <= self.target, Stop.TARGET.value, code).astype(jnp.int32)


def afford(proposal: Proposal, remaining: Array, gradient_cost: int) -> tuple[Array, Array]:
    """The rows, and then the gradients, that the remaining budget pays for."""
    rows = len(proposal.x)
    if proposal.active is None:
        active = indices(rows) < jnp.minimum(remaining, rows).astype(jnp.int32)
    else:
        active = update_if(
            remaining < rows,
            lambda active: active & (jnp.cumsum(active) <= remaining),
            proposal.active,
        )
    if proposal.gradients is None:
        return active, jnp.zeros(0, bool)
    wanted = proposal.gradients & active[: len(proposal.gradients)]
    return active, wanted & (
        jnp.cumsum(wanted) * gradient_cost <= remaining - active.sum(dtype=int)
    )


def _never() -> int:
    return int(np.iinfo(int_dtype()).max)


def plan_budget(
    task: Task,
    first: int,
    each: int,
    generations: Any,
    evaluations: Any,
    target: Any,
    patience: Any,
    horizon: Any = None,
) -> Budget:
    """The budget for a first population of `first` points and `each` a generation after it."""
    if generations is not None and evaluations is not None:
        raise InputError(
            f"give generations or evaluations, not both; got {generations} and {evaluations}"
        )
    if task.objectives > 1 and (target is not None or patience is not None):
        raise InputError(
            f"target and patience need one objective, and the problem has {task.objectives}; "
            "stop by generations, evaluations, seconds or a callback"
        )
    by_generations = generations is not None
    whole = int_dtype().type

    def planned(name: str, amount: Any) -> tuple[Any, Any]:
        amount = whole_number(name, amount)
        steps = amount if by_generations else max(-((first - amount) // each), 0)
        spent = first + amount * each if by_generations else amount
        if spent > _never() // 2:
            raise InputError(
                f"a budget of {spent:,} evaluations is more than {int_dtype()} can count; "
                f"stay within {_never() // 2:,}, or turn on jax_enable_x64"
            )
        return whole(steps), whole(spent)

    given = ("generations", generations) if by_generations else ("evaluations", evaluations)
    limits = planned(*given)
    if not isinstance(target, jax.core.Tracer):
        goal = -np.inf * task.sign[0] if target is None else real_number("target", target)
        target = float_dtype().type(goal)
    return Budget(
        by_generations=np.bool_(by_generations),
        generations=limits[0],
        evaluations=limits[1],
        horizon=limits if horizon is None else planned("horizon", horizon),
        target=target * task.sign[0],
        patience=whole(_never() if patience is None else whole_number("patience", patience)),
    )

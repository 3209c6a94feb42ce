"""The stop rule: how much a trial may spend, and when it ends."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.kernels import int_dtype, update_if
from .algorithm import Algorithm
from .scoring import Cost
from .settling import Settling
from .state import Proposal, State, Stop, state_class
from .task import Clock, Task

_MOST_STALENESS = 1000
_ROUNDS_FOR_A_NEW_POINT = 25
"""A search that finds new points less often than this becomes stale, and ends."""


def never() -> int:
    """A count that no trial reaches."""
    return int(np.iinfo(int_dtype()).max)


@state_class
class StopRule:
    """The limits of a trial. All are traced, so other limits compile nothing."""

    by_generations: Any
    """Whether the budget was given in generations."""
    generations: Any
    """As given, or as many as `evaluations` is planned to take."""
    evaluations: Any
    """As given, or as many as `generations` is planned to take."""
    limits: tuple[Any, Any]
    """The most generations and evaluations. No trial makes more of the first than of the second."""
    horizon: tuple[Any, Any]
    """The generations and evaluations that schedules plan for."""
    target: Any
    """The value to reach, as one to minimise."""
    patience: Any
    patience_unit: Any = None
    """Where rounds may be tiny: the evaluations that count as one generation of patience."""
    settling: Settling | None = None
    converges: Any = None
    """For an algorithm that knows when it has converged: whether that ends the trial."""
    until: Any = None
    """The trace of the user's test."""

    def clock(self, generation: Any, evaluations: Any) -> Clock:
        """The clock of a trial that is making `generation`."""
        return Clock(generation, evaluations, *self.horizon, self.by_generations)

    def effort(self, state: State) -> Any:
        """How far a trial has come, in the unit of its budget. NumPy's arrays stay on the host."""
        where = jnp.where if isinstance(state.stop, Array) else np.where
        return where(self.by_generations, state.generation, state.evaluations)

    def allowance(self, spent: Any) -> Any:
        """How many more evaluations may count."""
        return self.limits[1] - spent

    def is_spent(self, state: State) -> Array:
        """Whether the budget is used up."""
        is_last = state.generation >= self.limits[0]
        if state.staleness is not None:  # rounds of free repeats use up no evaluations
            is_last &= self.by_generations
        return is_last | (state.evaluations >= self.limits[1])

    @property
    def watches_the_search(self) -> bool:
        """Whether a clause reads the algorithm's state, which goes on changing after the end."""
        return any(clause is not None for clause in (self.settling, self.converges, self.until))

    def judge(
        self,
        state: State,
        value: Array,
        cost: Cost,
        algorithm: Algorithm,
        task_after: Callable[[State], Task],
    ) -> State:
        """The state with its `Stop` code. `value` is its best feasible value, to minimise."""
        stop: Any = np.int32(Stop.RUNNING)
        if state.staleness is not None:
            state, stop = _with_staleness(state, cost)

        # Of the clauses that hold, the last gives the reason.
        clauses: dict[Stop, Any] = {}
        if self.converges is not None:
            task = task_after(state)
            clauses[Stop.CONVERGED] = self.converges & _reports_convergence(algorithm, state, task)
        if self.settling is not None:
            anchor, has_settled = self.settling.judge(state, algorithm, task_after(state))
            state = dataclasses.replace(state, anchor=anchor)
            clauses[Stop.CONVERGED] = clauses.get(Stop.CONVERGED, False) | has_settled
        clauses[Stop.STAGNATION] = self._is_out_of_patience(state)
        clauses[Stop.BUDGET] = self.is_spent(state)
        if self.until is not None:
            turn = algorithm.turn(state.search)
            clauses[Stop.UNTIL] = self.until(state) & (turn is None or turn == 0)
        clauses[Stop.TARGET] = value <= self.target
        for code, holds in clauses.items():
            stop = lax.select(holds, np.int32(code), stop)
        return dataclasses.replace(state, stop=stop)

    def _is_out_of_patience(self, state: State) -> Array:
        is_out = state.generation - state.last_improved >= self.patience
        if state.improved_after is not None:
            idle = state.evaluations - state.improved_after
            is_out &= idle // self.patience_unit >= self.patience
        return is_out


def _reports_convergence(algorithm: Algorithm, state: State, task: Task) -> Array:
    # Hints are static, so they are read without the traced clock.
    convergence = algorithm.hints(dataclasses.replace(task, clock=Clock())).convergence
    assert convergence is not None and convergence.test is not None
    return convergence.test(state.search, task)


def _with_staleness(state: State, cost: Cost) -> tuple[State, Array]:
    """Where a host answers repeats for free: the state, and its `Stop` code for repeating."""
    assert state.staleness is not None and cost.hosts_stop is not None
    staleness = jnp.maximum(state.staleness + 1 - _ROUNDS_FOR_A_NEW_POINT * cost.evaluations, 0)
    is_stale = staleness >= _MOST_STALENESS
    stop = jnp.where(is_stale, np.int32(Stop.REPEATING), np.int32(Stop.RUNNING))
    stop = jnp.where(cost.hosts_stop > 0, cost.hosts_stop, stop)
    return dataclasses.replace(state, staleness=staleness), stop


def afford(proposal: Proposal, allowance: Array, gradient_cost: int) -> tuple[Array, Any]:
    """Masks of the rows, and then of the gradients, that the allowance pays for."""
    rows = len(proposal.x)
    if proposal.active is None:
        active = lax.iota(int_dtype(), rows) < allowance
    else:
        active = update_if(
            allowance < rows, lambda own: own & (jnp.cumsum(own) <= allowance), proposal.active
        )
    if proposal.gradients is None:
        return active, np.zeros(0, bool)
    wanted = proposal.gradients & active[: len(proposal.gradients)]
    left = allowance - active.sum()
    return active, wanted & (jnp.cumsum(wanted) * gradient_cost <= left)

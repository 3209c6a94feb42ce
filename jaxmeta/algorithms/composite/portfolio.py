"""Several algorithms that share their best points and one budget."""

import dataclasses
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from ...base.errors import InputError, real_number
from ...base.kernels import indices, select, update_if
from ...base.random import Random
from ...base.settings import converted, parts, setting
from ...core.algorithm import Algorithm
from ...core.state import state_class
from ...core.task import Task
from .alternation import Alternation, AlternationState, Horizon

_TURN_PER_VARIABLE = 10
_LONGEST_TURN = 1000
"""A turn lasts for about this many evaluations: enough for a few gradients."""


def _amounts(name: str, value: Any) -> tuple[Any, ...]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise InputError(f"{name} must list a number for each algorithm, got {value!r}")
    return tuple(v if isinstance(v, jax.core.Tracer) else real_number(name, v, 0) for v in value)


@state_class
class Accounts:
    charged: Array
    """The evaluations that count against each member's share."""
    turn_began: Array
    """The running member's effort when its turn began."""
    best_before: Array
    """The violation and the objective of the best point when this turn began."""
    seen: Array
    """(members, 2): the same of the best point that each member knows."""


@dataclass(frozen=True)
class Portfolio(Alternation):
    """Its members take turns, and the one that is furthest behind its share goes next.

    A turn that improves on the best point is charged at a discount, so the budget goes to the
    members that are making progress. Each is handed the best point that the others have found.
    `CMAES` notes only its value, to end a hopeless run sooner: its runs are worth more for being
    independent. A `Chain` keeps it for its second part. A member that cannot adopt a point
    gets a warning.

    Args:
        algorithms: The members. Where two have the same claim, the earlier goes first.
        shares: Each member's part of the budget while none makes progress; by default equal.
        head_starts: The evaluations that each member gets before it is charged.
        discount: The part of a successful turn that is not charged.

    Example:
        >>> team = jm.Portfolio([jm.DE(), jm.PSO()])
        >>> result = jm.run(jm.suites.sphere(3), team, evaluations=6000)
        >>> result.best.f < 0.01
        True
    """

    algorithms: tuple[Algorithm, ...] = parts(Algorithm, dataclasses.MISSING)
    shares: tuple[float, ...] | None = converted(None, _amounts, traced=True)
    head_starts: tuple[float, ...] | None = converted(None, _amounts, traced=True)
    discount: float = setting(0.75, 0, 1, tune=(0, 1))

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.algorithms, tuple):
            raise InputError(f"Portfolio takes a list of algorithms, got {self.algorithms!r}")
        for name, given in (("shares", self.shares), ("head_starts", self.head_starts)):
            if given and len(given) != len(self.algorithms):
                raise InputError(
                    f"{name} has {len(given)} values for {len(self.stages)} algorithms"
                )
        if self.shares is not None and all(isinstance(s, float) and not s for s in self.shares):
            raise InputError("shares must not all be 0")

    @property
    def stages(self) -> tuple[Algorithm, ...]:
        return self.algorithms

    def with_inner(self, inner: Algorithm) -> Self:
        return dataclasses.replace(self, algorithms=(inner, *self.algorithms[1:]))

    def label(self) -> str:
        return " + ".join(member.label() for member in self.algorithms)

    def check(self, task: Task) -> None:
        super().check(task)
        unable = [member.label() for member in self.algorithms if not member.can_adopt(task)]
        if unable and len(self.algorithms) > 1:
            warnings.warn(
                f"in this Portfolio, {' and '.join(unable)} cannot adopt the points that the other "
                "members find, and will search alone after the first turn. Give an algorithm of "
                "your own a method `adopt`, or use a Chain, which hands its best point over as x0",
                stacklevel=2,
            )

    def patience_unit(self, task: Task) -> int:
        """A member of single points must not use up the patience that the others are due."""
        sizes = {member.generation_size(task) for member in self.algorithms}
        return max(super().patience_unit(task), max(sizes) if len(sizes) > 1 else 1)

    def _shares(self) -> Array:
        shares = jnp.array(self.shares or [1.0] * len(self.stages))
        return shares / shares.sum()

    def _head_starts(self) -> Array:
        return jnp.array(self.head_starts or [0.0] * len(self.stages))

    def horizon(self, stage: int, idle: Any, task: Task) -> Horizon:
        head_starts = self._head_starts()
        shared = jnp.maximum(task.budget - head_starts.sum(), 0)
        budget = jnp.maximum(head_starts[stage] + self._shares()[stage] * shared, 1).astype(int)
        return Horizon(self.planned(stage, budget, task), budget, by_generations=False)

    def first_rule(self, task: Task) -> Accounts:
        count = len(self.stages)
        unknown = jnp.full(2, jnp.inf, float)
        # After a refresh, the first member is not charged for all that went before.
        began = jnp.maximum(task.evaluations, task.generation).astype(int)
        return Accounts(jnp.zeros(count), began, unknown, jnp.tile(unknown, (count, 1)))

    def scheduled(self, state: AlternationState, task: Task, random: Random) -> AlternationState:
        accounts: Accounts = state.rule
        length = self._efforts(state, task)[state.running] - accounts.turn_began
        is_over = length >= min(_TURN_PER_VARIABLE * (task.size + 1), _LONGEST_TURN)
        is_over |= self.is_stale(task)
        # The members' states are left out, since `select` would copy them all.
        handed = dataclasses.replace(state, states=())
        handed = select(is_over, self._next_turn(handed, task), handed)

        # The member whose turn begins hears of a best point that it does not know yet.
        states = list(state.states)
        standing = _standing(state)
        for i, member in enumerate(self.stages):

            def heard(own: Any, i: int = i, member: Algorithm = member) -> Any:
                own_task = self.task_of(i, handed.idle[i], task)
                return member.hear_of(own, state.best, own_task, random)

            is_news = (accounts.seen[i] != standing).any() & state.begun[i] & (state.running != i)
            states[i] = update_if(is_over & (handed.running == i) & is_news, heard, states[i])
        return dataclasses.replace(handed, states=tuple(states))

    def _efforts(self, state: AlternationState, task: Task) -> Array:
        """Each member's evaluations, or its generations if more, so that repeats count too."""
        is_running = indices(len(self.stages)) == state.running
        generations = jnp.where(is_running, task.generation, state.paused[:, 0]) - state.idle[:, 0]
        return jnp.maximum(self.spent(state, task), generations)

    def _next_turn(self, state: AlternationState, task: Task) -> AlternationState:
        """Charge the turn that has ended, and hand over to the member that is furthest behind."""
        accounts: Accounts = state.rule
        standing = _standing(state)
        efforts = self._efforts(state, task)
        has_run = indices(len(self.stages)) == state.running

        has_improved = (standing != accounts.best_before).any()
        price = jnp.where(has_improved, 1 - self.discount, 1)
        chargeable = jnp.clip(efforts - self._head_starts(), 0, efforts - accounts.turn_began)
        charged = accounts.charged + jnp.where(has_run, price * chargeable, 0)

        used = jnp.where(self._shares() > 0, charged / self._shares(), jnp.inf)
        following = jnp.where(efforts < self._head_starts(), -1, used).argmin()
        following = jnp.where(self.is_stale(task), (state.running + 1) % len(has_run), following)
        seen = select(has_run, standing[None], accounts.seen)
        accounts = Accounts(charged, efforts[following], standing, seen)
        return dataclasses.replace(self.handed_to(following, state, task), rule=accounts)

    def diagnostics(self, state: AlternationState, task: Task) -> dict[str, Array]:
        return {"member_evaluations": self.spent(state, task), "best_member": state.finder}


def _standing(state: AlternationState) -> Array:
    """The best point's violation and objective."""
    return jnp.concatenate([state.best.violation, state.best.f])

"""Several algorithms that share their best points and one budget."""

import dataclasses
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...core.algorithm import Algorithm
from ...core.errors import InputError, real_number
from ...core.kernels import indices, select, update_if
from ...core.random import Random
from ...core.settings import converted, parts, setting
from ...core.state import state_class
from ...core.task import Task
from .alternation import Alternation, AlternationState

_TURN_PER_VARIABLE = 10


def _amounts(name: str, value: Any) -> tuple[Any, ...]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise InputError(f"{name} must list a number for each algorithm, got {value!r}")
    return tuple(v if isinstance(v, jax.core.Tracer) else real_number(name, v, 0) for v in value)


@state_class
class Ledger:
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
        for name in ("shares", "head_starts"):
            if len(given := getattr(self, name) or self.algorithms) != len(self.algorithms):
                raise InputError(
                    f"{name} has {len(given)} values for {len(self.stages)} algorithms"
                )
        if self.shares is not None and all(isinstance(s, float) and not s for s in self.shares):
            raise InputError("shares must not all be 0")

    @property
    def stages(self) -> tuple[Algorithm, ...]:
        return self.algorithms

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

    def horizon(self, stage: int, idle: Any, task: Task) -> tuple[Array, Array, Any]:
        shared = jnp.maximum(task.budget - self._head_starts().sum(), 0)
        budget = jnp.maximum(self._head_starts()[stage] + self._shares()[stage] * shared, 1).astype(
            int
        )
        return self.planned(stage, budget, task), budget, False

    def first_rule(self, task: Task) -> Ledger:
        count, unknown = len(self.stages), jnp.full(2, jnp.inf, float)
        # After a refresh, the first member is not charged for all that went before.
        began = jnp.maximum(task.evaluations, task.generation).astype(int)
        return Ledger(jnp.zeros(count), began, unknown, jnp.tile(unknown, (count, 1)))

    def scheduled(self, state: AlternationState, task: Task, random: Random) -> AlternationState:
        length = self._efforts(state, task)[state.running] - state.rule.turn_began
        due = (length >= _TURN_PER_VARIABLE * min(task.size + 1, 100)) | self.is_stale(task)
        states, books = state.states, dataclasses.replace(state, states=())
        books = select(due, self._next_turn(books, task), books)
        standing, adopted = _standing(state), []
        for i, (member, own) in enumerate(zip(self.stages, states, strict=True)):
            is_news = (state.rule.seen[i] != standing).any() & state.begun[i] & (state.running != i)
            own = update_if(
                due & (books.running == i) & is_news,
                lambda own, i=i, member=member: member.hear_of(  # type: ignore[misc]
                    own, state.best, self.task_of(i, books.idle[i], task), random
                ),
                own,
            )
            adopted.append(own)
        return dataclasses.replace(books, states=tuple(adopted))

    def _efforts(self, state: AlternationState, task: Task) -> Array:
        """Evaluations, or generations if more: a member that only repeats itself must give way."""
        is_running = indices(len(self.stages)) == state.running
        made = jnp.where(is_running, task.generation, state.paused[:, 0]) - state.idle[:, 0]
        return jnp.maximum(self.spent(state, task), made)

    def _next_turn(self, state: AlternationState, task: Task) -> AlternationState:
        ledger, standing, efforts = state.rule, _standing(state), self._efforts(state, task)
        ran = indices(len(self.stages)) == state.running
        price = jnp.where((standing != ledger.best_before).any(), 1 - self.discount, 1)
        chargeable = jnp.clip(efforts - self._head_starts(), 0, efforts - ledger.turn_began)
        charged = ledger.charged + jnp.where(ran, price * chargeable, 0)
        behind = jnp.where(self._shares() > 0, charged / self._shares(), jnp.inf)
        following = jnp.where(efforts < self._head_starts(), -1, behind).argmin()
        following = jnp.where(self.is_stale(task), (state.running + 1) % len(ran), following)
        seen = select(ran, standing[None], ledger.seen)
        ledger = Ledger(charged, efforts[following], standing, seen)
        return dataclasses.replace(self.handed_to(following, state, task), rule=ledger)

    def diagnostics(self, state: AlternationState, task: Task) -> dict[str, Array]:
        return {"member_evaluations": self.spent(state, task), "best_member": state.finder}


def _standing(state: AlternationState) -> Array:
    return jnp.concatenate([state.best.violation, state.best.f])

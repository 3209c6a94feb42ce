"""Who moves next: all members together, or one at a time, seeing what the earlier ones found."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..base.kernels import indices
from ..base.random import Random
from ..base.settings import option
from ..core.algorithm import Algorithm
from ..core.state import Population
from ..core.task import Task
from .constraints import ConstraintHandler

T = TypeVar("T")
TOGETHER = "together"
IN_TURN = "in-turn"


def update_order() -> Any:
    """The field by which an algorithm offers the choice.

    Returns:
        A dataclass field that takes "together" or "in-turn".

    Example:
        >>> @dataclass(frozen=True)
        ... class Mine(jm.operators.Settings):
        ...     update: str = jm.operators.update_order()
        >>> Mine().update
        'together'
    """
    return option(TOGETHER, IN_TURN)


def first_turn(update: str) -> Array | None:
    """What a new state holds as its `turn`.

    Args:
        update: The algorithm's `update` setting.

    Returns:
        0, or `None` if members move together.

    Example:
        >>> print(jm.operators.first_turn("in-turn"), jm.operators.first_turn("together"))
        0 None
    """
    return jnp.int32(0) if update == IN_TURN else None


class Movers(NamedTuple):
    """The member whose `turn` it is, or all `size` members if that is `None`."""

    size: int
    turn: Array | None

    @property
    def places(self) -> Array:
        """Their places in the population."""
        return indices(self.size) if self.turn is None else self.turn[None]

    @property
    def next_turn(self) -> Array | None:
        """The turn after theirs: 0 again once the last member has moved."""
        return None if self.turn is None else jnp.where(self.turn + 1 < self.size, self.turn + 1, 0)

    def of(self, tree: T) -> T:
        """Their rows of each array."""
        if (turn := self.turn) is None:
            return tree
        return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, turn, 1), tree)

    def put(self, tree: T, rows: T) -> T:
        """`tree` with `rows` in place of theirs."""
        if (turn := self.turn) is None:
            return rows
        return jax.tree.map(
            lambda leaf, row: lax.dynamic_update_slice_in_dim(leaf, row, turn, 0), tree, rows
        )

    def renewed(
        self, holders: Population, challengers: Population, handler: ConstraintHandler, task: Task
    ) -> Population:
        """`holders`, with each mover replaced by its challenger if that is no worse."""
        own = self.of(holders)
        among = None if self.turn is None else holders
        wins = handler.wins(challengers, own, task, among=among)
        return self.put(holders, own.replace_where(wins, challengers))


class TakesTurns(Algorithm):
    """An algorithm with an `update` setting, whose state has `population`, `handler` and `turn`.

    Example:
        >>> isinstance(jm.DE(update="in-turn"), jm.operators.TakesTurns)
        True
    """

    update: str

    def fewest_rows(self, task: Task) -> int | None:
        return 1 if self.update == IN_TURN else None

    def turn(self, state: Any) -> Array | None:
        return state.turn

    def adopt(self, state: Any, point: Population, task: Task, random: Random) -> Any:
        """The point takes the place of the worst member."""
        members = state.population
        worst = indices(len(members)) == state.handler.order(members, task)[-1]
        return dataclasses.replace(state, population=members.replace_where(worst, point))

    def movers(self, state: Any) -> Movers:
        """The members that move next."""
        return Movers(len(state.population), state.turn)

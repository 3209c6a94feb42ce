"""What an algorithm adds in order to be a member of a `Relay`."""

import abc
import enum
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ..core.algorithm import Algorithm
from ..core.task import Task


class Assessment(enum.IntEnum):
    """What a member concludes about the best point so far. From `GIVES_UP` on, its phase ends."""

    OPEN = 0
    DESCENDED = 1
    """A descent from the best point has ended."""
    OVERTURNED = 2
    """An independent search has found a better optimum."""
    GIVES_UP = 3
    LIKELY = 4
    """Enough independent searches have found it, although others found worse optima."""
    CONFIRMED = 5
    UNIMODAL = 6
    """Nearly all descents from random starts have ended at it."""


class Member(Algorithm):
    """An algorithm that can tell a relay when it is done. Any other runs for its whole share."""

    begins_by_adopting: ClassVar[bool] = False
    """It starts from the best point through `adopt`, and needs no first population of its own."""
    often_suffices: ClassVar[bool] = False
    """Most runs end with it, so the member after it is not compiled ahead."""

    @abc.abstractmethod
    def assessment(self, state: Any, task: Task) -> Array:
        """An `Assessment` code for the state after `tell`."""


def last_that_holds(conditions: dict[Assessment, Array]) -> Array:
    """The last assessment whose condition is true, or else `OPEN`."""
    assessment = jnp.int32(Assessment.OPEN)
    for code, holds in conditions.items():
        assessment = jnp.where(holds, jnp.int32(code), assessment)
    return assessment

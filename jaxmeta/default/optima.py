"""The algorithm that runs for `optima=k`."""

import dataclasses
from typing import Any

from .. import algorithms as jm
from ..algorithms.local.valleys import ValleysAfter, ValleySearch
from ..base.errors import whole_number
from ..core.algorithm import Algorithm
from .algorithm import Default
from .members import STEPS_IN_A_DESCENT
from .traits import Traits

_FIRST_STEP = 0.005
"""Short, so that a descent stays in a narrow valley."""
_DESCENTS_IN_TURN = 4
_MOST_SIDE_BY_SIDE = 16
"""So many descents run side by side that the budget still holds a few rounds of them."""
_LARGEST_FOR_DESCENTS_ALONE = 5
"""Among more variables, descents alone seldom find the deepest of many valleys."""
_POPULATION = 60
_POPULATION_SHARE = 0.3


def with_optima(algorithm: Algorithm | None, optima: Any, traits: Traits) -> Algorithm:
    """A `ValleySearch`, after `algorithm` if one is named."""
    task = traits.task
    optima = whole_number("optima", optima, 1)
    if algorithm is not None and algorithm.hints(task).keeps_optima:
        # It is a checkpoint's, which is refused later if it kept another number.
        is_chain = isinstance(algorithm.described_as(), ValleysAfter)
        return algorithm.replace(**{"second.optima" if is_chain else "optima": optima})

    one_descent = STEPS_IN_A_DESCENT * (task.size + 1)
    width = min(max(traits.budget // (_DESCENTS_IN_TURN * one_descent), 1), _MOST_SIDE_BY_SIDE)
    descent = (jm.SQP if traits.suits_matrices else jm.LBFGS)(radius=_FIRST_STEP)
    valleys = ValleySearch(descent, optima, width)
    valleys.check(task)
    if isinstance(algorithm, Default):
        return dataclasses.replace(algorithm, algorithm=ValleysAfter(algorithm.inner, valleys))
    if algorithm is not None:
        return ValleysAfter(algorithm, valleys)

    search: Algorithm = valleys
    is_large = task.size > _LARGEST_FOR_DESCENTS_ALONE and traits.suits_matrices
    if is_large and traits.is_ample and not traits.is_constrained:
        population = jm.LSHADE(max(_POPULATION, task.given))
        search = ValleysAfter(population, valleys, _POPULATION_SHARE)
    return Default(search, "optima", "several local optima")

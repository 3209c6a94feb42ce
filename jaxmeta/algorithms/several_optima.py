"""The algorithm that runs for `optima=k`."""

from typing import Any

from .. import algorithms as jm
from ..core.algorithm import Algorithm, keeps_optima
from ..core.errors import size_of
from ..core.task import Task
from .default import budget_of, suits_matrices
from .local.valleys import ValleysAfter, ValleySearch

_FIRST_STEP = 0.005
"""Short, so that a descent stays in a narrow valley."""
_DESCENT_IN_GRADIENTS = 100
_MOST_DESCENTS = 16
_LARGEST_FOR_DESCENTS_ALONE = 5


def with_optima(algorithm: Any, optima: Any, task: Task, **budget: Any) -> Algorithm:
    """A `ValleySearch`, after `algorithm` if one is named."""
    optima, total = size_of("optima", optima), budget_of(task, **budget)
    if keeps_optima(algorithm):  # a checkpoint's, which is refused later if it kept another number
        return algorithm.replace(**{"second." * hasattr(algorithm, "second") + "optima": optima})
    width = min(max(total // (4 * _DESCENT_IN_GRADIENTS * (task.size + 1)), 1), _MOST_DESCENTS)
    descent = (jm.SQP if suits_matrices(task) else jm.LBFGS)(radius=_FIRST_STEP)
    valleys = ValleySearch(descent, optima, width)
    valleys.check(task)
    if algorithm is not None:
        return ValleysAfter(algorithm, valleys)
    # Among many variables, descents alone seldom find the deepest of many valleys.
    is_large = task.size > _LARGEST_FOR_DESCENTS_ALONE and total > 1000 * task.size
    if is_large and suits_matrices(task) and not task.constraints:
        return ValleysAfter(jm.LSHADE(max(60, task.given)), valleys, 0.3)
    return valleys

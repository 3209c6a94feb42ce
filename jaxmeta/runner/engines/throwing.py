"""Finding the point at which a compiled function has thrown, as diffrax and lineax do by default.

XLA's error says nothing of it. So the chunk is replayed a generation at a time, and the points of
the generation that fails are evaluated apart.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ...problem.evaluator import Evaluator
from ...problem.values import NOTHING_KNOWN
from ...tracing.advice import RUNTIME_ERRORS


def throws(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether a compiled call fails as it runs."""
    try:
        jax.block_until_ready(function(*arguments))
    except RUNTIME_ERRORS:
        return True
    return False


def last_sound_state(step: Callable[[Any], Any], goes_on: Callable[[Any], Any], state: Any) -> Any:
    """The state from which `step` throws, or else the one at which it no longer `goes_on`."""
    while goes_on(state):
        try:
            state = jax.block_until_ready(step(state))
        except RUNTIME_ERRORS:
            break
    return state


def throwing_point(evaluator: Evaluator, x: Any, keys: Any) -> Any:
    """The first of a stack of points at which a function throws, or `None`."""
    points = x, np.ones(len(keys), bool), keys
    if not throws(_values, evaluator, *points):
        return None
    for row in range(len(keys)):
        alone = jax.tree.map(lambda a, row=row: a[row : row + 1], points)
        if throws(_values, evaluator, *alone):
            return jax.tree.map(lambda a: np.asarray(a)[0].tolist(), alone[0])
    return None


@jax.jit
def _values(evaluator: Evaluator, x: Any, active: jax.Array, keys: jax.Array) -> Any:
    return evaluator.evaluate(x, active, keys, NOTHING_KNOWN)

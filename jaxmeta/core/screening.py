"""With `feasible_only`: what an algorithm is told of a point that got no call."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..problem.evaluator import breaks_any
from ..problem.values import Evaluation
from .state import Candidates
from .trial import Trial

_STAND_IN = 1e15
"""Worse than any real value, and finite even as a sum of squares, so that the violation guides."""


def with_stand_ins(
    trial: Trial, rows: Candidates, values: Evaluation
) -> tuple[Candidates, Evaluation, Array]:
    """The candidates, their values with a stand-in where no call was made, and the paid rows.

    A steady algorithm asks `task.screen` by itself, and models values, so it sees no such point.
    """
    if not trial.evaluator.screens:
        return rows, values, rows.active
    spared = breaks_any(values.ineq) & jnp.isnan(jnp.hstack([values.f, values.eq])).any(axis=1)
    paid = rows.active & ~spared
    if trial.algorithm.steady:
        return replace(rows, active=paid), values, paid
    f, eq = (
        jnp.where(spared[:, None] & jnp.isnan(own), stand_in, own)
        for own, stand_in in ((values.f, _STAND_IN * trial.task.sign), (values.eq, 0))
    )
    return rows, values._replace(f=f, eq=eq), paid


def without_stand_ins(f: np.ndarray) -> np.ndarray:
    """Objective values for a user, which are infinite where no call was made."""
    return np.where(np.abs(f) >= 0.99 * _STAND_IN, np.copysign(np.inf, f), f).astype(f.dtype)

"""Stepping a shrinking population in ever smaller arrays, so that void rows cost nothing."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from ...base.kernels import backend
from ...core.algorithm import Algorithm
from ...core.solver import Solver
from ...core.state import State

_LONG_RUN = 5 * 10**7
"""Genes evaluated by all trials. Each width is compiled apart, which a shorter run cannot repay."""
_FEWEST_ROWS = 16
_RATIO = 2.5


def widths(solver: Solver, trials: int) -> tuple[int, ...]:
    """The numbers of rows to step in after the first, widest first. Usually there are none."""
    algorithm = solver.algorithm
    task = solver.task
    shrinks = algorithm.hints(task).shrinks and not task.noisy
    shrinks &= not solver.stop_rule.watches_the_search
    work = trials * int(solver.stop_rule.horizon[1]) * task.size
    if not shrinks or backend() != "cpu" or work < _LONG_RUN:
        return ()
    rows = algorithm.population_size(task)
    narrower = (8 * int(rows / _RATIO**i / 8) for i in range(1, 5))
    return tuple(width for width in narrower if width >= _FEWEST_ROWS)


def while_narrowing(
    algorithm: Algorithm,
    narrower: tuple[int, ...],
    goes_on: Callable[[State], Array],
    step: Callable[[State], State],
    state: State,
) -> State:
    """`lax.while_loop(goes_on, step, state)`, in the least width that holds every live member."""

    def needs_more(rows: int, now: State) -> Array:
        live: Any = algorithm.live_rows(now.search)
        return goes_on(now) & (live > rows).any()

    if not narrower:
        return lax.while_loop(goes_on, step, state)
    state = lax.while_loop(functools.partial(needs_more, narrower[0]), step, state)

    def in_fewer_rows(whole: State) -> State:
        cut = functools.partial(algorithm.leading_rows, rows=narrower[0])
        search = (jax.vmap(cut) if whole.generation.ndim else cut)(whole.search)
        part = dataclasses.replace(whole, search=search)
        part = while_narrowing(algorithm, narrower[1:], goes_on, step, part)
        return jax.tree.map(_with_leading, whole, part)

    return lax.cond(goes_on(state), in_fewer_rows, lambda same: same, state)


def _with_leading(whole: Array, part: Array) -> Array:
    if part.shape == whole.shape:
        return part
    return lax.dynamic_update_slice(whole, part, (0,) * whole.ndim)

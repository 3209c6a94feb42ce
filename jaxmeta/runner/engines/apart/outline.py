"""A solver without its functions and its bounds: all that a search's program is compiled from."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from ....core.gradients import GIVEN
from ....core.solver import Solver
from ....problem.spaces import Layout, Real
from ....problem.spaces.base import Space


def outlines_of(solvers: Sequence[Solver]) -> list[Solver]:
    """The outlines of solvers that differ only in their algorithms' numbers."""
    solver = solvers[0]
    task = solver.task
    layout = _without_bounds(task.layout)
    lower, upper = layout.bounds()
    floor, ceiling = layout.limits()
    outline = solver.holding(
        evaluator=solver.evaluator.outline(layout),
        task=dataclasses.replace(
            task, layout=layout, lower=lower, upper=upper, floor=floor, ceiling=ceiling, residuals=0
        ),
        region=_region_with_limits(solver),
        gradient_method=solver.gradient_method and GIVEN,
        _traced=None,
    ).with_own_key(bool(solver.gradient_method or solver.evaluator.with_aux))
    return [outline.holding(algorithm=own.algorithm) for own in solvers]


def _without_bounds(layout: Layout) -> Layout:
    """The layout in which a box of reals has the bounds that a solver's `region` gives it."""
    if type(layout) is not Layout:  # it holds the values of fixed variables
        return layout
    return Layout(jax.tree.map(_stand_in, layout.space))


def _stand_in(space: Space) -> Space:
    """The bounds of any other space decide how its genes are decoded or varied, so they stay."""
    if not isinstance(space, Real) or type(space) is not Real:
        return space
    if space.log or space.narrow is not None:
        return space
    if space.roams.any() or (space.lower == space.upper).any():
        return space
    stand_in = Real(size=space.shape)
    stand_in.traced = ("lower", "upper")
    return stand_in


def _region_with_limits(solver: Solver) -> tuple[np.ndarray, ...]:
    """The box to begin in, the genes of the spaces' starts, and the limits; see `Layout.region`."""
    task = solver.task
    if solver.region is None:
        no_start = np.full(task.size, np.nan, task.dtype)
        return task.lower, task.upper, no_start, task.floor, task.ceiling
    lower, upper, start, *limits = solver.region
    return lower, upper, start, *(limits or (task.floor, task.ceiling))

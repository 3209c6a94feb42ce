"""Tracing a problem's functions to find its numbers of objectives and constraints."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import InputError
from ..base.kernels import float_dtype
from ..base.precision import warn_of_offsets
from ..problem.evaluator import Evaluator
from ..problem.overflow import warn_of_overflow
from ..problem.problem import COMMON, Problem
from ..tracing.held_arrays import warn_of_changed_arrays
from .task import Task

_SUSPECT_OBJECTIVES = 50


class Inspected(NamedTuple):
    """A problem with its traced functions and its `Task`."""

    problem: Problem
    evaluator: Evaluator
    task: Task


def inspected(problem: Any, drops_fixed: bool = False) -> Inspected:
    """Trace a problem's functions, unless that has been done. They are not run."""
    if isinstance(problem, Inspected):
        return problem
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a jm.Problem(objective, space), got {problem!r}")
    problem = problem.on_free_variables() if drops_fixed else problem
    layout = problem.layout
    lower, upper = layout.bounds()
    layout.check_precision()
    evaluator = problem.evaluator()
    if traces := evaluator.traces.values():
        warn_of_offsets(evaluator.data, [array for trace in traces for array in trace.constants])
        warn_of_overflow(evaluator.traces, layout, evaluator.data)
    for role, function in problem.functions.items():
        if role in evaluator.traces:
            warn_of_changed_arrays(role, function, evaluator.traces[role])
    f, ineq, eq = evaluator.widths
    flags = np.atleast_1d(problem.maximize)
    if f == 0:
        raise InputError("objective must return at least one value, got an empty result")
    residuals, f = (f, 1) if problem.is_fit else (0, f)
    if f >= _SUSPECT_OBJECTIVES:
        warnings.warn(
            f"the objective returns {f} values, which are searched as {f} objectives; if they are "
            "the residuals of a fit, use jm.least_squares(residuals, space)",
            stacklevel=2,
        )
    if isinstance(problem.maximize, tuple) and len(flags) != f:
        raise InputError(f"maximize has {len(flags)} flags, but there are {f} objectives")
    if problem.front is not None and problem.front.shape[1:] != (f,):
        raise InputError(
            f"front must have shape (points, {f}), a column for each objective; "
            f"got {problem.front.shape}"
        )
    sign = np.where(np.broadcast_to(flags, f), -1, 1).astype(float_dtype())
    floor, ceiling = layout.limits()
    task = Task(lower, upper, floor, ceiling, layout, sign, ineq, eq, problem.eq_tol)
    task = replace(task, noisy=problem.is_noisy, shares_keys=problem.noisy == COMMON)
    return Inspected(problem, evaluator, replace(task, residuals=residuals))


def inspect_problem(problem: Problem) -> Task:
    """The `Task` that an algorithm would see for this problem."""
    return inspected(problem).task

"""Keeping tracers out of a solver's static part, which JAX's caches hold beyond their trace."""

import functools
import types
from typing import Any

from ..base.kernels import is_traced
from ..base.programs import bound_values
from .evaluator import Evaluator
from .problem import Problem

_DEEPEST = 3


def without_tracers(problem: Problem, evaluator: Evaluator) -> Problem:
    """The problem without its data, its traced bounds, and the functions that hold a tracer."""
    holders = [
        role
        for role, trace in evaluator.traces.items()
        if is_traced(trace.constants) or _holds_a_tracer(getattr(problem, role), _DEEPEST)
    ]
    noise = {"noisy": problem.noisy or problem.is_noisy} if holders else {}
    return problem.holding(None, traced=None, **dict.fromkeys(holders), **noise)


def with_functions(problem: Problem, evaluator: Evaluator) -> Problem:
    """The problem with traces in place of the functions that `without_tracers` took."""
    lacking = [role for role in evaluator.traces if getattr(problem, role) is None]
    made = {role: _as_function(evaluator, role) for role in lacking}
    return problem.holding(problem.data, **made) if made else problem


def _as_function(evaluator: Evaluator, role: str) -> Any:
    trace = (role == "objective" and evaluator.with_aux) or evaluator.traces[role]

    def function(x: Any, data: Any = None, *, key: Any) -> Any:
        return trace(x, data, key)

    function.__module__ = "user"  # so that a stored run knows it by its trace
    return function


def _holds_a_tracer(value: Any, depth: int) -> bool:
    """A closure may hold more than its trace reads."""
    if isinstance(value, functools.partial):
        held = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, types.FunctionType):
        held = [*bound_values(value).values()]
    else:
        return not isinstance(value, list) and is_traced(value)
    return depth > 0 and any(_holds_a_tracer(part, depth - 1) for part in held)
